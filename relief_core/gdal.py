"""Opens rasters with GDAL kept to the one local file that was named."""

import warnings
from pathlib import Path
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from relief_core import limits
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.text import reading

# The driver follows from a file's first bytes, never from GDAL's own search: formats such as
# VRT name other files and hosts.
DRIVER_BY_START = {
    b"II*\0": "GTiff",
    b"MM\0*": "GTiff",
    b"II+\0": "GTiff",
    b"MM\0+": "GTiff",
    b"\xff\xd8\xff": "JPEG",
    b"\x89PNG": "PNG",
    b"BM": "BMP",
    b"P5": "PNM",
    b"P6": "PNM",
    b"\0\0\0\x0cjP  ": "JP2OpenJPEG",
}
# Grids of heights that have no signature.
DRIVER_BY_SUFFIX = {".hgt": "SRTMHGT", ".gtx": "GTX", ".asc": "AAIGrid"}
SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",  # no side files
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # or a cut JPEG ends in grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that path takes a cut PNG without a word
    "GTIFF_REPORT_COMPD_CS": "YES",
    "GDAL_CACHEMAX": 48_000_000,
}

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def settings() -> rasterio.Env:
    """The context for every call to GDAL. Each thread enters its own."""
    return rasterio.Env(**SETTINGS)


def open_dataset(path: PathLike) -> Any:
    with reading(path) as file, file.open("rb") as stream:
        start = stream.read(16)
    known = (driver for magic, driver in DRIVER_BY_START.items() if start.startswith(magic))
    driver = next(known, DRIVER_BY_SUFFIX.get(file.suffix.lower()))
    if driver is None:
        raise ReliefError(f"{file} is not a JPEG, PNG or TIFF image. Convert it to one of those.")
    try:
        with settings(), warnings.catch_warnings(action="ignore"):
            dataset = rasterio.open(file.resolve(), driver=driver)
    except (RasterioError, UnicodeError) as error:
        raise damaged(file, error) from error
    width, height = dataset.width, dataset.height
    if max(width, height) > limits.IMAGE_SIDE or width * height > limits.IMAGE_PIXELS:
        raise ReliefError(
            f"{file} is {width} x {height}, over the limit of {limits.IMAGE_SIDE:,} pixels a side "
            f"and {limits.IMAGE_PIXELS:,} in all. Crop it."
        )
    if not 0 < dataset.count <= limits.IMAGE_BANDS or "complex" in dataset.dtypes[0]:
        raise ReliefError(f"{file} must have from 1 to {limits.IMAGE_BANDS} bands of real numbers.")
    return dataset


def damaged(file: Path, error: BaseException) -> ReliefError:
    while error.__cause__:
        error = error.__cause__
    cause = str(error).rpartition(": ")[2].strip().rstrip(".")
    return ReliefError(f"{file} is truncated or damaged ({cause}). Copy it again from its source.")
