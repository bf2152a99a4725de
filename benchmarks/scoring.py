"""A DEM against a reference, by rasterio alone, so that relief does not mark its own work."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.warp import Resampling, reproject

from relief_core.arrays import Array
from relief_core.crs import horizontal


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
