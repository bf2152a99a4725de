"""The one GeoTIFF writer. Its files are cloud-optimised (COG), and written a window at a time."""

import errno
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import DTypeLike
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, Resampling
from rasterio.errors import RasterioError
from rasterio.windows import Window as GdalWindow

from relief_core import progress
from relief_core.arrays import Array
from relief_core.raster import gdal
from relief_core.raster.crs_encoding import DOMAIN, ITEM, geokeys
from relief_core.raster.sources import TILE, Source
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import cores, in_parallel

BLOCK = 256


def write_raster(
    path: Path,
    source: Source,
    *,
    dtype: DTypeLike = np.float32,
    transform: Any = None,
    crs: str | None = None,
    nodata: float | None = None,
    alpha: bool = False,
    overviews: bool = True,
    compress: bool = True,
    metadata: Mapping[str | None, Mapping[str, str]] | None = None,
    band_names: Sequence[str] = (),
    describe: Callable[[Any], None] | None = None,
) -> None:
    """Write `source` to a path that `relief_core.output` gave. A failure is an OSError.

    NaN becomes `nodata` (NaN itself by default, for floats), or with `alpha` is transparent.
    `transform` is GDAL's, from pixel corners. `metadata` is by GDAL domain; None is the default.
    `describe` may set more on the open dataset, before any pixel is written.

    Without `overviews` the file is written in one pass, which is the cheap way for many frames.
    With them it is copied from an uncompressed draft beside it, since they have to come first.
    """
    kind = np.dtype(dtype)
    if kind.kind == "f" and nodata is None and not alpha:
        nodata = np.nan
    layout: dict[str, Any] = {"driver": "GTiff", "bigtiff": "if_safer", "tiled": True}
    layout |= {"blockxsize": BLOCK, "blockysize": BLOCK}
    layout |= {"photometric": "rgb" if source.bands == 3 else "minisblack"}
    profile: dict[str, Any] = {"width": source.size[0], "height": source.size[1]}
    profile |= {"count": source.bands + alpha}
    profile |= {"dtype": kind.name, "nodata": nodata, "transform": transform}
    domains = dict(metadata or {})
    if crs:
        keys = geokeys(crs)
        layout |= {"geotiff_keys_flavor": keys.flavour}
        profile |= {"crs": keys.wkt if keys.read_back else None}
        if not keys.whole:
            domains[DOMAIN] = {ITEM: crs}
        if not keys.read_back:
            progress.warn(
                f"GeoTIFF keys cannot hold this CRS, so only relief finds it in {path.name}.",
                "Assign the CRS in your GIS, or choose another.",
            )
    packing = {"compress": "deflate", "zlevel": 1, "predictor": 3 if kind.kind == "f" else 2}
    final = layout | (packing | {"num_threads": cores()} if compress else {})

    def encode(window: Window) -> tuple[Window, Array]:
        return window, np.moveaxis(as_type(source.read(window), kind, nodata, alpha), 2, 0)

    factors = [2**n for n in range(1, 20) if overviews and max(source.size) > BLOCK * 2 ** (n - 1)]
    draft = path.with_name(f".draft-{path.name[-100:]}") if overviews else path
    tiles, writing = tile_windows(source.size, TILE), draft
    try:
        with gdal.settings():
            options = profile | (layout if overviews else final)
            with rasterio.open(draft.resolve(), "w", **options) as file:
                for domain, items in domains.items():
                    file.update_tags(ns=domain, **items)
                for band, name in enumerate(band_names, 1):
                    file.set_band_description(band, name)
                if alpha:  # GDAL's own option takes the first extra band, not the last
                    colours = [c for c in file.colorinterp if c != ColorInterp.alpha]
                    file.colorinterp = [*colours[: source.bands], ColorInterp.alpha]
                if describe:
                    describe(file)
                for window, values in in_parallel(encode, tiles, f"Writing {path.name}"):
                    file.write(values, window=GdalWindow(*window))
            _check_whole(draft, 0)
            if factors:
                _add_overviews(draft, factors)
            if overviews:
                writing = path
                _copy_in_order(draft, path, profile.get("crs"), final)
                _check_whole(path, len(factors))
    except (RasterioError, CPLE_BaseError) as error:
        raise _failure(writing) from error
    finally:
        if overviews:
            draft.unlink(missing_ok=True)


def _add_overviews(path: Path, factors: list[int]) -> None:
    """Each cell is the mean of those under it that have data."""
    # GDAL can crash if the disk fills while it lays out overviews.
    _try_growing(path, path.stat().st_size // 2 + 100_000)
    with rasterio.open(path.resolve(), "r+", driver="GTiff") as file:
        file.build_overviews(factors, Resampling.average)
    _check_whole(path, len(factors))


def _copy_in_order(draft: Path, path: Path, crs: Any, options: dict[str, Any]) -> None:
    """As a COG has them: all directories, and then the tiles from the smallest overview up."""
    options = options | {"copy_src_overviews": True, "copy_src_mdd": True}
    with rasterio.open(draft.resolve(), "r+", driver="GTiff") as file:
        if crs:
            file.crs = crs  # as GDAL reads it from the keys, it may not write it again
        rasterio.shutil.copy(file, path.resolve(), **options)


def as_type(values: Array, kind: np.dtype[Any], nodata: float | None, alpha: bool = False) -> Array:
    """Float pixels in a file's type: rounded, clipped, and NaN made `nodata` or transparent."""
    void = np.isnan(values)
    top = 1.0
    if kind.kind != "f":
        bottom, top = np.iinfo(kind).min, np.iinfo(kind).max
        # A real pixel must not take the value that means nodata.
        values = np.clip(np.rint(values), bottom + (nodata == bottom), top - (nodata == top))
    if nodata is None or not np.isnan(nodata):
        values = np.where(void, np.float32(nodata or 0), values)
    if alpha:
        values = np.dstack([values, np.where(void[..., 0], np.float32(0), np.float32(top))])
    return values.astype(kind, copy=False)


def _check_whole(path: Path, overviews: int) -> None:
    """GDAL only logs an error that it meets while closing, so look for every block."""
    length = path.stat().st_size
    for level in ({}, *({"overview_level": n} for n in range(overviews))):
        with rasterio.open(path.resolve(), driver="GTiff", **level) as file:
            for (row, column), _ in file.block_windows(1):
                offset, size = (
                    int(file.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", 1) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                if not size or offset + size > length:
                    raise _failure(path)


def _try_growing(path: Path, count: int) -> None:
    """Raise the system's own error if the file cannot grow by `count` bytes."""
    with path.open("ab", buffering=0) as file:
        length = file.seek(0, os.SEEK_END)
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), length, count)
            elif shutil.disk_usage(path.parent).free < count:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        finally:
            file.truncate(length)


def _failure(path: Path) -> OSError:
    """GDAL does not pass on why a write failed, so ask the system again."""
    try:
        _try_growing(path, 10_000_000)
    except OSError as error:
        return error
    return OSError(errno.EIO, os.strerror(errno.EIO))
