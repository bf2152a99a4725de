"""The one reader of images and of other rasters, such as DEMs."""

import os
import threading
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioError
from rasterio.windows import Window as GdalWindow

from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.options import DEFAULT_MEMORY, memory_bytes
from relief_core.output import PathLike
from relief_core.raster import gdal
from relief_core.raster.crs_encoding import dataset_crs
from relief_core.raster.exif import CameraTags, read_tags
from relief_core.raster.sources import Computed, Source, Store, read_padded
from relief_core.raster.tiff_pages import Contents, Page, open_tiff
from relief_core.raster.video import Video, frame_of
from relief_core.raster.windows import Window, tile_windows

STRIP_BYTES = 8_000_000
# Float rasters often mark voids with the type's extremes and do not declare it.
LARGEST_REAL_VALUE = 1e30
RGB = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]


class Image:
    """A source of pixels as they are stored, in their own units, and what is known of them.

    A palette is looked up, and alpha becomes nodata and is not a band. `transform` is GDAL's,
    from pixel corners, and None if there is none; `crs` is WKT.
    """

    name: str
    size: Size
    bands: int
    dtype: np.dtype[Any]
    path: Path | None = None
    nodata: float | None = None
    transform: Any = None
    crs: str | None = None
    scaled: bool = False
    """Whether the file has a scale or offset, so that `dtype` need not hold the values read."""
    rgb_bands: list[int]
    contents: Contents = Contents()
    page: Page | None = None
    """Which of the `contents` of a TIFF this is."""

    def read(self, window: Window) -> Array:
        return read_padded(self, window, self._read_inside)

    def metadata(self, domain: str | None = None) -> dict[str, str]:
        """GDAL's metadata: the default domain, or one such as RPC or xml:XMP."""
        return {}

    @cached_property
    def tags(self) -> CameraTags:
        return read_tags(self.path, self.metadata(), self.metadata("xml:XMP"))

    @cached_property
    def sample(self) -> Array:
        """N x bands valid pixels from patches all over the image, for statistics."""
        xs, ys = (np.unique(np.linspace(0, max(n - 32, 0), 12).astype(int)) for n in self.size)
        if self.size[0] <= 2048:  # fewer reads are quicker
            strips = (self.read(Window(0, int(y), max(self.size[0], 32), 32)) for y in ys)
            patches = [strip[:, x : x + 32] for strip in strips for x in xs]
        else:
            patches = [self.read(Window(int(x), int(y), 32, 32)) for y in ys for x in xs]
        pixels = np.concatenate(patches).reshape(-1, self.bands)
        return pixels[np.isfinite(pixels).all(axis=1)]

    @cached_property
    def white(self) -> float:
        """The value of full brightness: 255, or what the pixels suggest (4095 for 12 bits)."""
        if self.dtype == np.uint8:
            return 255.0
        top = float(self.sample.max(initial=0))
        if self.dtype.kind == "f" and top <= 2:
            return 1.0
        slack = 1.5 if self.dtype.kind == "f" else 1  # filtered floats overshoot
        depths = (2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
        return next((white for white in depths if top <= white * slack), top)

    def _read_inside(self, window: Window) -> Array:
        raise NotImplementedError


ImageLike = PathLike | Array | Image


def open_image(image: ImageLike, memory: int | None = None, name: str = "the image") -> Image:
    """Open a file, or wrap an array (RGB or RGBA order; NaN or masked is nodata) called `name`."""
    if isinstance(image, Image):
        return image
    if isinstance(image, np.ndarray):
        return _ArrayImage(image, name)
    if isinstance(image, str | os.PathLike) and (frame := frame_of(image)):
        return _ArrayImage(Video(frame[0]).frame(frame[1]), Path(image).name)
    opened = open_file(image, memory or memory_bytes(DEFAULT_MEMORY))
    if (count := len(opened.contents.pages)) > 1:
        remedy = "To use another, save it as a file of its own."
        progress.warn(f"{opened.name} has {count} pages, and only the first is used.", remedy)
    return opened


def open_file(path: PathLike, memory: int) -> Image:
    """The first page of a file, with no word of the others; `each_page` gives them all."""
    contents = gdal.file_contents(path)
    return _FileImage(path, memory, contents, next(iter(contents.pages), None))


def each_page(image: Image, memory: int) -> Iterator[Image]:
    """The pages of the TIFF that `open_file` opened.

    Under a header of ImageJ or OME a palette only says how to show the values, and is not used.
    """
    assert image.path
    for number, page in enumerate(image.contents.pages, 1):
        kind = _Plane if page.plane else _FileImage
        opened = kind(image.path, memory, image.contents, page, not image.contents.described)
        opened.name += f", page {number}" if len(image.contents.pages) > 1 else ""
        yield opened


def display_range(image: Image) -> tuple[float, float]:
    """The values that are shown as black and as white."""
    if image.dtype == np.uint8 or not image.sample.size:
        return 0.0, 255.0
    low, high = np.percentile(image.sample[:, image.rgb_bands], [0.1, 99.9]).tolist()
    return low, high


def colour(image: Image) -> Source:
    """Red, green and blue from 0 to 255, for display. Deeper images are stretched to fit."""
    low, high = display_range(image)

    def compute(window: Window) -> Array:
        pixels = image.read(window)
        if image.rgb_bands != list(range(image.bands)):
            pixels = pixels[..., image.rgb_bands]
        if image.dtype != np.uint8:
            pixels = np.clip((pixels - low) * (255 / ((high - low) or 1)), 0, 255)
        return np.ascontiguousarray(pixels)

    return Computed(image.size, 3, compute)


def with_pixels(image: Image, pixels: Source, dtype: DTypeLike | None = None) -> Image:
    """An image of the same name, type and bands, with other pixels: a part of it, or masked."""
    return _DerivedImage(image, pixels, image.dtype if dtype is None else np.dtype(dtype))


def _as_float(raw: Array, valid: Array | None, nodata: float | None = None) -> Array:
    with np.errstate(over="ignore"):
        pixels = raw.astype(np.float32, order="C")
    if raw.dtype.kind == "f":
        pixels[~(np.abs(pixels) < LARGEST_REAL_VALUE).all(axis=2)] = np.nan
    if nodata is not None and abs(nodata) < LARGEST_REAL_VALUE:
        void = pixels[..., 0] == np.float32(nodata)
        for band in range(1, pixels.shape[2]):  # a pure red pixel is not nodata 0
            void &= pixels[..., band] == np.float32(nodata)
        pixels[void] = np.nan
    if valid is not None:
        pixels[~valid] = np.nan
    return pixels


def _first_bands(bands: int) -> list[int]:
    return [0, 1, 2] if bands >= 3 else [0, 0, 0]


class _ArrayImage(Image):
    def __init__(self, array: Array, name: str) -> None:
        if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
            raise ReliefError(f"{name} must be an array of numbers, height x width (x bands).")
        self._pixels = np.atleast_3d(np.ma.getdata(array))
        self._valid: Array | None = None
        if np.ma.is_masked(array):
            self._valid = np.logical_not(np.atleast_3d(np.ma.getmaskarray(array)).any(axis=2))
        elif self._pixels.shape[2] == 4 and array.dtype == np.uint8:
            self._pixels, self._valid = self._pixels[..., :3], self._pixels[..., 3] > 0
        height, width, self.bands = self._pixels.shape
        self.name, self.size, self.dtype = name, (width, height), array.dtype
        self.rgb_bands = _first_bands(self.bands)

    def _read_inside(self, window: Window) -> Array:
        valid = None if self._valid is None else self._valid[window.slices]
        return _as_float(self._pixels[window.slices], valid)


class _DerivedImage(Image):
    def __init__(self, image: Image, pixels: Source, dtype: np.dtype[Any]) -> None:
        self._pixels = pixels
        self.name, self.size, self.bands = image.name, pixels.size, image.bands
        self.dtype, self.rgb_bands = dtype, image.rgb_bands

    def _read_inside(self, window: Window) -> Array:
        return self._pixels.read(window)


class _FileImage(Image):
    """Files that can be entered anywhere are read in place; others are decoded once to a store."""

    path: Path

    def __init__(
        self,
        path: PathLike,
        memory: int,
        contents: Contents,
        page: Page | None,
        palette: bool = True,
    ) -> None:
        self._strict, self.contents, self.page = True, contents, page
        try:
            self._dataset = gdal.open_dataset(path, page=page)
        except ReliefError as error:
            self._reopen_if_untidy(path, error)
        dataset, self._memory, self._lock = self._dataset, memory, threading.RLock()
        self._decoded: tuple[Store, Store | None] | None = None
        self.path, self.name = Path(path), Path(path).name
        self.size, self.dtype = (dataset.width, dataset.height), np.dtype(dataset.dtypes[0])
        with gdal.settings(self._strict):
            kinds = list(dataset.colorinterp)
            self.nodata = dataset.nodata
            self.transform = None if dataset.transform.is_identity else dataset.transform
            self.crs = dataset_crs(dataset)
            self._masked = MaskFlags.per_dataset in dataset.mask_flag_enums[0]
            palette &= kinds[0] == ColorInterp.palette
            self._palette = self._read_palette() if palette else None
            scaling = np.array([dataset.scales, dataset.offsets], np.float32)
        self._alpha = kinds.index(ColorInterp.alpha) + 1 if ColorInterp.alpha in kinds[1:] else 0
        self._indexes = [index for index in dataset.indexes if index != self._alpha]
        self.bands = len(self._indexes)
        self._scale, self._offset = scaling[:, np.subtract(self._indexes, 1)]
        self.scaled = bool((self._scale != 1).any() or self._offset.any())
        if self._palette is not None:
            self.bands, self.dtype, self.nodata = 3, np.dtype(np.uint8), None
        named = all(kind in kinds[: self.bands] for kind in RGB)
        self.rgb_bands = [kinds.index(kind) for kind in RGB] if named else _first_bands(self.bands)
        stored_bytes = dataset.width * dataset.height * self.bands * self.dtype.itemsize
        in_blocks = dataset.driver in ("GTiff", "JP2OpenJPEG") and (
            dataset.block_shapes[0][1] < dataset.width or not dataset.compression
        )
        self._in_place = in_blocks and stored_bytes > memory / 32

    def metadata(self, domain: str | None = None) -> dict[str, str]:
        with self._lock, gdal.settings(self._strict):
            try:
                return dict(self._dataset.tags(ns=domain))
            except UnicodeDecodeError as error:
                if not (domain and domain.startswith("xml:")):
                    raise
                return {domain: error.object.decode(errors="replace")}  # it is one text

    def _reopen_if_untidy(self, path: PathLike, error: ReliefError) -> None:
        if not self._strict or not gdal.is_untidy_jpeg(path, error):
            raise error
        self._strict, self._dataset = False, gdal.open_dataset(path, strict=False)
        remedy = "Some cameras write such files; if the picture looks damaged, copy it again."
        progress.warn(f"{path} departs from the JPEG standard, but decodes to its end.", remedy)

    def _read_palette(self) -> Array:
        palette = np.zeros((np.iinfo(self.dtype).max + 1, 4), np.uint8)
        for index, rgba in self._dataset.colormap(1).items():
            palette[index] = rgba
        return palette

    def _read_inside(self, window: Window) -> Array:
        if self._in_place:
            raw, valid = self._decode(window)
        else:
            pixels, mask = self._stores()
            raw, valid = pixels.read_raw(window), mask.read_raw(window)[..., 0] if mask else None
        values = _as_float(raw, valid, self.nodata)
        return values * self._scale + self._offset if self.scaled else values

    def _stores(self) -> tuple[Store, Store | None]:
        with self._lock:
            if self._decoded is None:
                try:
                    self._decoded = self._decode_all()
                except ReliefError as error:
                    self._reopen_if_untidy(self.path, error)
                    self._decoded = self._decode_all()
            return self._decoded

    def _decode_all(self) -> tuple[Store, Store | None]:
        block = self._dataset.block_shapes[0][0]
        rows = STRIP_BYTES // (self.size[0] * self.bands * self.dtype.itemsize) + 1
        rows = rows if block > 1024 else max(rows // block, 1) * block
        pixels = mask = None
        for strip in tile_windows(self.size, self.size[0], rows):
            raw, valid = self._decode(strip)
            # Only now, so that a header that claims a vast image takes no space.
            pixels = pixels or Store(self.size, self.bands, self._memory, self.dtype)
            pixels.write(strip, raw)
            if valid is not None:
                mask = mask or Store(self.size, 1, self._memory, bool)
                mask.write(strip, valid)
        assert pixels
        return pixels, mask

    def _decode(self, window: Window) -> tuple[Array, Array | None]:
        """Pixels in their own type, and where they are valid if the file says so apart."""
        dataset, part, valid = self._dataset, GdalWindow(*window), None
        indexes = [*self._indexes, self._alpha] if self._alpha else self._indexes
        raw = np.empty((window.height, window.width, len(indexes)), dataset.dtypes[0])
        try:
            with self._lock, gdal.settings(self._strict):
                dataset.read(indexes, window=part, out=raw.transpose(2, 0, 1))
                if self._masked and not self._alpha:
                    valid = dataset.read_masks(1, window=part) > 0
        except RasterioError as error:
            raise gdal.damaged(self.path, error) from error
        if self._palette is not None:
            raw = self._palette[raw[..., 0]]
        if self._alpha or self._palette is not None:
            raw, valid = raw[..., :-1], raw[..., -1] > 0
        return raw, valid


class _Plane(_FileImage):
    """A page with no directory of its own, whose pixels follow those of the page before."""

    def _decode(self, window: Window) -> tuple[Array, Array | None]:
        assert self.page
        with open_tiff(self.path) as file:
            first = file.pages.first
            start = first.dataoffsets[0] + self.page.plane * first.nbytes
            kind = first.dtype.newbyteorder(file.byteorder)
        separate, _, *shape = first.shaped
        pixels = np.memmap(self.path, kind, "r", start, (separate, *shape))
        raw = np.dstack(list(pixels[:, *window.slices])).astype(first.dtype)
        if self._palette is not None:
            raw = self._palette[raw[..., 0]]
        return raw[..., : self.bands], raw[..., -1] > 0 if raw.shape[2] > self.bands else None
