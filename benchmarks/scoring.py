"""A DEM against a reference, by rasterio alone, so that relief does not mark its own work."""

from pathlib import Path

import numpy as np
import rasterio
from pyproj import Transformer
from rasterio.warp import Resampling, reproject
from scipy.ndimage import map_coordinates

from relief_core.arrays import Array
from relief_core.geodesy.crs import horizontal
from stereo import Dem


def on_reference(path: Path, reference: Path) -> Array:
    """A raster averaged onto the reference's cells."""
    with rasterio.open(path) as ours, rasterio.open(reference) as theirs:
        averaged = np.full(theirs.shape, np.nan, np.float32)
        reproject(
            ours.read(1),
            averaged,
            src_transform=ours.transform,
            src_crs=horizontal(ours.crs.to_wkt()),
            src_nodata=np.nan,
            dst_transform=theirs.transform,
            dst_crs=horizontal(theirs.crs.to_wkt()),
            dst_nodata=np.nan,
            resampling=Resampling.average,
        )
    return averaged


def heights_of(path: Path) -> Array:
    with rasterio.open(path) as file:
        return file.read(1, masked=True).astype(np.float32).filled(np.nan)


def differences(dem: Path, reference: Path) -> Array:
    """The DEM less the reference, on the reference's cells; NaN where either has no height."""
    return on_reference(dem, reference) - heights_of(reference)


def less_coarse(dem: Dem, reference: Path) -> Array:
    """The DEM less a reference with so few cells under it that it is interpolated instead."""
    with rasterio.open(reference) as file:
        to_reference = Transformer.from_crs(dem.crs, file.crs.to_wkt(), always_xy=True)
        columns, rows = ~file.transform * to_reference.transform(*dem.centres())
    return dem.heights - map_coordinates(
        heights_of(reference), [rows - 0.5, columns - 0.5], order=1, cval=np.nan
    )
