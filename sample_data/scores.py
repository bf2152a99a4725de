"""A DEM against the heights that it was rendered from."""

from pathlib import Path

import numpy as np

from relief_core.arrays import Array, nmad
from relief_core.output import atomic_file
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import from_array
from stereo.surface.dem import Dem

TRUTH = "truth.tif"


def height_errors(dem: Dem, truth: Array) -> dict[str, float]:
    """Its bias, NMAD and RMSE, and the share of its errors within 1.96 times their sigma."""
    known = np.isfinite(dem.heights)
    errors = (dem.heights - truth)[known]
    return {
        "bias": float(errors.mean()),
        "nmad": nmad(errors),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "within_sigma": float(np.mean(np.abs(errors) < 1.96 * dem.sigma[known])),
    }


def write_truth(dem: Dem, truth: Array, folder: Path, overwrite: bool) -> None:
    with atomic_file(folder / TRUTH, overwrite) as file:
        write_raster(file, from_array(truth), transform=dem.transform, crs=dem.crs)
