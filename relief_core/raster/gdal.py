"""Opens rasters with GDAL kept to the one local file that was named."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from relief_core import limits
from relief_core.documents.text import reading
from relief_core.errors import ReliefError
from relief_core.output import PathLike
from relief_core.raster.tiff_pages import TIFF_STARTS, Contents, Page, contents
from relief_core.raster.video import is_video

# The driver follows from a file's first bytes, never from GDAL's own search: formats such as
# VRT name other files and hosts.
DRIVER_BY_START = {
    **dict.fromkeys(TIFF_STARTS, "GTiff"),
    b"\xff\xd8\xff": "JPEG",
    b"\x89PNG": "PNG",
    b"BM": "BMP",
    b"GIF8": "GIF",
    b"RIFF": "WEBP",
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
JPEG_QUIRKS = ("extraneous bytes", "Invalid SOS parameters", "unknown JFIF revision")

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def settings(strict: bool = True) -> rasterio.Env:
    """The context for every call to GDAL. Each thread enters its own."""
    return rasterio.Env(**SETTINGS | ({} if strict else {"GDAL_ERROR_ON_LIBJPEG_WARNING": "FALSE"}))


def file_contents(path: PathLike) -> Contents:
    """The pages of a TIFF. A camera's raw file is refused."""
    return contents(*_start_of(path))


def _start_of(path: PathLike) -> tuple[Path, bytes]:
    with reading(path) as file, file.open("rb") as stream:
        start = stream.read(16)
    if is_video(file):
        raise ReliefError(f"{file} is a video. Name one of its frames, as in {file.name}#0.")
    return file, start


def open_dataset(path: PathLike, strict: bool = True, page: Page | None = None) -> Any:
    """Without `strict`, a JPEG passes whatever its decoder warns of; see `is_untidy_jpeg`.

    `page` is one of `file_contents`; with none, it is whatever the file starts with.
    """
    file, start = _start_of(path)
    within = f"GTIFF_DIR:off:{page.directory}:" if page and not page.first else ""
    known = (driver for magic, driver in DRIVER_BY_START.items() if start.startswith(magic))
    driver = next(known, DRIVER_BY_SUFFIX.get(file.suffix.lower()))
    if driver is None:
        raise ReliefError(f"{file} is not a JPEG, PNG or TIFF image. Convert it to one of those.")
    try:
        with settings(strict), warnings.catch_warnings(action="ignore"):
            dataset = rasterio.open(within + str(file.resolve()), driver=driver)
            # GDAL parses XMP when first asked for colours, and only that time fails on bad XML.
            with suppress(CPLE_BaseError):
                _ = dataset.colorinterp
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
    if driver == "PNM" and _pnm_is_short(file, dataset):
        raise damaged(file, EOFError("the pixels end early"))
    return dataset


def _pnm_is_short(file: Path, dataset: Any) -> bool:
    """GDAL fills the rest of a cut PNM with zeros."""
    with file.open("rb") as stream:
        header = re.match(rb"P.(?:(?:\s|#.*+)++\d++){3}\s", stream.read(4096))
    samples = dataset.width * dataset.height * dataset.count
    needed = samples * (1 if dataset.dtypes[0] == "uint8" else 2)
    return not header or file.stat().st_size < header.end() + needed


def is_untidy_jpeg(file: PathLike, error: ReliefError) -> bool:
    """Whether a JPEG was refused only for a quirk that some cameras have, and is whole."""
    from PIL import JpegImagePlugin

    if not any(quirk in str(error.__cause__) + str(error) for quirk in JPEG_QUIRKS):
        return False
    try:  # the decoder tells of its first doubt only, so a cut could hide behind the quirk
        with JpegImagePlugin.JpegImageFile(Path(file)) as image:
            image.draft(None, (1, 1))
            image.load()
    except (OSError, SyntaxError, ValueError):
        return False
    return True


def damaged(file: Path, error: BaseException) -> ReliefError:
    while error.__cause__:
        error = error.__cause__
    cause = str(error).rpartition(": ")[2].strip().rstrip(".")
    return ReliefError(f"{file} is truncated or damaged ({cause}). Copy it again from its source.")
