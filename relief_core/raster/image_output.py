"""Writes a processed image as its original was: the same type, nodata, georeferencing and tags."""

import errno
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from relief_core.options import DEFAULT_MEMORY, memory_bytes
from relief_core.output import PathLike, check_output
from relief_core.raster import exif_output, gdal
from relief_core.raster.geotiff import write_raster
from relief_core.raster.images import Image
from relief_core.raster.side_files import check_rpc_files, with_rpc_files
from relief_core.raster.sources import TILE, Computed, Source, Store, stored
from relief_core.raster.windows import tile_windows

FORMATS = {".tif": "TIFF", ".tiff": "TIFF", ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
FORMATS |= {".pgm": "PNM", ".ppm": "PNM", ".pnm": "PNM", ".bmp": "BMP"}
TYPES = {"PNG": ("uint8", "uint16"), "JPEG": ("uint8",)}
TYPES |= {"PNM": TYPES["PNG"], "BMP": TYPES["JPEG"]}
BANDS = {".pgm": (1,), ".ppm": (3,)}
WITH_TAGS = {"PNG": exif_output.copy_png, "JPEG": exif_output.copy_jpeg}
CREATION = {"PNG": {"zlevel": 3}, "JPEG": {"quality": 95}}
ENDINGS = {"PNG": b"IEND\xaeB`\x82", "JPEG": b"\xff\xd9"}
JPEG_SIDE = 65_500
# A BMP's header has 32 bits for its length, which many programs read as signed.
BMP_BYTES = 2**31
# Metadata that describes the old values of the pixels, or that GDAL works out by itself.
STALE = ("STATISTICS_", "TIFFTAG_MINSAMPLEVALUE", "TIFFTAG_MAXSAMPLEVALUE")


@dataclass(frozen=True)
class BandInfo:
    """What a file says of its bands and its control points, beyond what `Image` tells."""

    alpha: bool = False
    scales: tuple[float, ...] = (1.0,)
    offsets: tuple[float, ...] = (0.0,)
    colours: list[Any] = field(default_factory=list)
    descriptions: list[str | None] = field(default_factory=list)
    control: tuple[list[Any], Any] = ([], None)

    @staticmethod
    def of(image: Image) -> "BandInfo":
        if image.path is None:
            return BandInfo()
        with gdal.settings(), gdal.open_dataset(image.path, page=image.page) as file:
            if file.colorinterp[0] == ColorInterp.palette:
                return BandInfo(control=file.gcps)
            kept = [i for i, c in enumerate(file.colorinterp) if not i or c != ColorInterp.alpha]
            return BandInfo(
                len(kept) < file.count,
                tuple(file.scales[i] for i in kept),
                tuple(file.offsets[i] for i in kept),
                [file.colorinterp[i] for i in kept],
                [file.descriptions[i] for i in kept],
                file.gcps,
            )

    @property
    def scaled(self) -> bool:
        return set(self.scales) != {1} or any(self.offsets)

    def unscaled(self, values: Array) -> Array:
        """Pixels as the file stores them."""
        offsets, scales = np.array([self.offsets, self.scales], np.float32)
        return (values - offsets) / scales if self.scaled else values


def check_image_output(
    path: PathLike, like: Image, overwrite: bool, grid: Image | None = None
) -> None:
    """Refuse, before any work is done, an output that could not hold an image such as `like`."""
    target = Path(path)
    if target.suffix.lower() not in FORMATS:
        raise UsageError(
            f"{target} must end in .tif, .png, .jpg, .pgm, .ppm, .pnm or .bmp, which says what "
            "to write."
        )
    if unfit := beyond_format(target.suffix, like):
        raise ReliefError(f"{target} cannot hold the {unfit} of {like.name}. Write a .tif.")
    check_output(target, overwrite)
    check_rpc_files(target, grid or like, overwrite)


def beyond_format(suffix: str, like: Image) -> str | None:
    """What of the image a file with this suffix, one of FORMATS, cannot hold."""
    form, kind = FORMATS[suffix.lower()], file_type(like)
    if form == "TIFF":
        return None
    if kind.name not in TYPES[form] or BandInfo.of(like).scaled:
        return f"{kind.name} values"
    if like.bands not in BANDS.get(suffix.lower(), (1, 3)):
        return f"{like.bands} bands" if like.bands > 1 else "single band"
    if form == "JPEG" and max(like.size) > JPEG_SIDE:
        return f"{max(like.size)} pixels a side"
    if form == "BMP" and like.size[0] * like.size[1] * like.bands >= BMP_BYTES:
        return f"{like.size[0]} x {like.size[1]} pixels"
    return None


def write_image(
    path: PathLike,
    source: Source,
    like: Image,
    *,
    grid: Image | None = None,
    overwrite: bool = False,
    memory: int | None = None,
) -> None:
    """Write `source`, which has the units and bands of `like`, whole or not at all.

    The georeferencing, the RPCs and the camera's tags are those of `grid`, the image on whose
    pixels the source lies: `like` itself, unless it was resampled. NaN becomes the nodata value
    of `like`; integers that have none get an alpha band.
    """
    target, grid = Path(path), grid or like
    check_image_output(target, like, overwrite, grid)
    form, kind = FORMATS[target.suffix.lower()], file_type(like)
    if not isinstance(source, Store | Image):
        source = stored(source, memory or memory_bytes(DEFAULT_MEMORY), "Computing the image")
    info = replace(BandInfo.of(like), control=BandInfo.of(grid).control)
    alpha = needs_alpha(source, like, info)
    blocks = exif_output.read_blocks(grid.path)
    blocks = replace(blocks, profile=exif_output.read_blocks(like.path).profile)
    with with_rpc_files(target, grid, overwrite) as partial:
        try:
            if form == "TIFF":
                _write_tiff(partial, source, like, grid, info, alpha)
                exif_output.add_to_tiff(partial, blocks)
                return
            keeps_voids = form == "PNG"
            nodata = like.nodata if keeps_voids else None
            plain = _encode(partial, form, source, kind, nodata, alpha and keeps_voids)
        except (RasterioError, CPLE_BaseError) as error:
            raise OSError(errno.EIO, str(error)) from error
        if form in WITH_TAGS:
            WITH_TAGS[form](plain, partial, blocks)
        else:
            plain.replace(partial)
    georeferenced = grid.transform is not None or grid.metadata("RPC") or info.control[0]
    only_in_gdal = not blocks.exif and any(key.startswith("EXIF_") for key in grid.metadata())
    untagged = only_in_gdal or (form not in WITH_TAGS and bool(blocks.exif or blocks.xmp))
    lost = ["georeferencing"] * bool(georeferenced) + ["camera tags"] * untagged
    lost += ["colour profile"] * (form not in WITH_TAGS and bool(blocks.profile))
    if lost := lost + ["nodata"] * (not keeps_voids and _has_voids(source)):
        progress.warn(f"{target.name} does not keep the {' or '.join(lost)}.", "Write a .tif.")


def needs_alpha(source: Source, like: Image, info: BandInfo) -> bool:
    whole_numbers = file_type(like).kind != "f"
    return like.nodata is None and (info.alpha or (whole_numbers and _has_voids(source)))


def _has_voids(source: Source) -> bool:
    return any(np.isnan(source.read(tile)).any() for tile in tile_windows(source.size, TILE))


def file_type(like: Image) -> np.dtype[Any]:
    return np.dtype({"bool": "uint8", "float16": "float32"}.get(like.dtype.name, like.dtype.name))


def _write_tiff(
    path: Path, source: Source, like: Image, grid: Image, info: BandInfo, alpha: bool
) -> None:
    def describe(file: Any) -> None:
        colours = info.colours or [c for c in file.colorinterp if c != ColorInterp.alpha]
        if list(file.colorinterp) != (colours := colours + [ColorInterp.alpha] * alpha):
            file.colorinterp = colours
        if info.scaled:
            file.scales, file.offsets = info.scales + (1,) * alpha, info.offsets + (0,) * alpha
        if info.control[0]:
            file.gcps = info.control

    general = {
        key: text
        for key, text in grid.metadata().items()
        if not key.startswith(STALE) and not exif_output.describes_pages(text)
    }
    write_raster(
        path,
        Computed(source.size, source.bands, lambda window: info.unscaled(source.read(window))),
        dtype=file_type(like),
        transform=grid.transform,
        crs=grid.crs,
        nodata=like.nodata,
        alpha=alpha,
        # In a photograph, other programs would take overviews for more pages.
        overviews=bool(grid.crs and grid.transform),
        metadata={None: general, "RPC": grid.metadata("RPC")},
        band_names=[name or "" for name in info.descriptions],
        describe=describe,
    )


def _encode(
    path: Path, form: str, source: Source, kind: np.dtype[Any], nodata: float | None, alpha: bool
) -> Path:
    """The image without tags, beside `path`. GDAL streams these formats only from another file."""
    suffix = (".pgm" if source.bands == 1 else ".ppm") if form == "PNM" else ""  # as GDAL expects
    tiled, plain = path, path.with_name(f".untagged{suffix}")  # progress shows the users' name
    write_raster(
        tiled, source, dtype=kind, nodata=nodata, alpha=alpha, overviews=False, compress=False
    )
    with gdal.settings():
        rasterio.shutil.copy(
            tiled.resolve(), plain.resolve(), driver=form, **CREATION.get(form, {})
        )
    tiled.unlink()
    # GDAL only logs an error that it meets while closing.
    if not _is_whole(plain, form):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return plain


def _is_whole(path: Path, form: str) -> bool:
    if form in ENDINGS:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - len(ENDINGS[form]), 0))
            return file.read() == ENDINGS[form]
    try:
        with gdal.settings(), gdal.open_dataset(path) as file:
            for row in (0, file.height - 1):  # a BMP ends with its top row
                file.read(window=((row, row + 1), (0, file.width)))
    except (ReliefError, RasterioError):
        return False
    return True
