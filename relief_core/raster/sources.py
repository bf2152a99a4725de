"""Rasters that are read a window at a time, so that their size does not set the memory used."""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each

# A run holds a dozen or so stores at once, beside its tiles and its libraries.
STORE_SHARE_OF_MEMORY = 1 / 32
# Rec. 601 weights of red, green and blue.
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
TILE = 1024


class Source(Protocol):
    """A raster that any thread may read."""

    @property
    def size(self) -> Size: ...

    @property
    def bands(self) -> int: ...

    def read(self, window: Window) -> Array:
        """A new float32 array, height x width x bands; NaN at nodata and outside the raster."""
        ...


def read_padded(source: Source, window: Window, read_inside: Callable[[Window], Array]) -> Array:
    """Serve any window from a function that can read only inside the raster."""
    inside = window.clipped(source.size)
    if inside == window and not inside.empty:
        return read_inside(window)
    padded = np.full((window.height, window.width, source.bands), np.nan, np.float32)
    if not inside.empty:
        padded[inside.within(window)] = read_inside(inside)
    return padded


@dataclass(frozen=True)
class Computed:
    """A source whose windows are worked out on demand. `compute` is asked only for the inside."""

    size: Size
    bands: int
    compute: Callable[[Window], Array]

    def read(self, window: Window) -> Array:
        return read_padded(self, window, self.compute)


def from_array(array: Array) -> Source:
    """A source over an array of height x width, or height x width x bands."""
    pixels = np.atleast_3d(array)
    height, width, bands = pixels.shape
    return Computed(
        (width, height), bands, lambda window: pixels[window.slices].astype(np.float32, order="C")
    )


class Store:
    """A raster to write and read back: in memory if it is small beside `memory`, else on disk.

    It starts as zeros. Threads may write windows that do not overlap. The file has no name, so
    it goes away with the store, even if the process is killed.
    """

    def __init__(self, size: Size, bands: int, memory: int, dtype: DTypeLike = np.float32) -> None:
        self.size, self.bands, self.dtype = size, bands, np.dtype(dtype)
        self._row_bytes = size[0] * bands * self.dtype.itemsize
        total = self._row_bytes * size[1]
        self._array: Array | None = None
        if total <= memory * STORE_SHARE_OF_MEMORY:
            self._array = np.zeros((size[1], size[0], bands), dtype)
            return
        try:
            self._file = tempfile.TemporaryFile(prefix="relief-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.truncate(total)
            # Take the space now: a mapped write to a full disk is a signal, not an error.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._file.fileno(), 0, total)
        except OSError as error:
            raise ReliefError(
                f"Cannot keep {total / 1e6:.0f} MB of working data in {tempfile.gettempdir()}: "
                f"{error.strerror}. Free some space, or point TMPDIR at a larger disk."
            ) from error

    def write(self, window: Window, values: Array) -> None:
        self._view(window)[...] = np.atleast_3d(values)

    def read(self, window: Window) -> Array:
        return read_padded(self, window, lambda inside: self._view(inside).astype(np.float32))

    def read_raw(self, window: Window) -> Array:
        """A copy of a window inside the raster, in the store's own type."""
        return self._view(window).copy()

    def _view(self, window: Window) -> Array:
        if self._array is not None:
            return self._array[window.slices]
        # Only these rows are mapped, and only while the view lives, so they do not stay resident.
        start = window.y * self._row_bytes
        lead = start % mmap.ALLOCATIONGRANULARITY
        length = lead + window.height * self._row_bytes
        rows = mmap.mmap(self._file.fileno(), length, offset=start - lead)
        shape = (window.height, self.size[0], self.bands)
        return np.ndarray(shape, self.dtype, rows, lead)[:, window.slices[1]]


def read_all(source: Source) -> Array:
    return source.read(Window.whole(source.size))


def stored(source: Source, memory: int, name: str) -> Store:
    """Work a source out once, on all cores, and keep it."""
    store = Store(source.size, source.bands, memory)
    for_each(lambda w: store.write(w, source.read(w)), tile_windows(source.size, TILE), name)
    return store


def cropped(source: Source, area: Window) -> Source:
    return Computed(area.size, source.bands, lambda part: source.read(part.moved(area.x, area.y)))


def stacked(*sources: Source) -> Source:
    """The bands of several sources of one size, in order."""
    bands = sum(each.bands for each in sources)
    return Computed(sources[0].size, bands, lambda w: np.dstack([each.read(w) for each in sources]))


def grey(source: Source) -> Source:
    """One band: the luma of three bands, or the mean of any other number."""
    if source.bands == 1:
        return source

    def mix(window: Window) -> Array:
        pixels = source.read(window)
        if source.bands == 3:
            import cv2

            return cv2.transform(pixels, LUMA[None])[..., None]
        return pixels.mean(axis=2, keepdims=True)

    return Computed(source.size, 1, mix)


def reduced(source: Source, factor: int) -> Source:
    """Means of `factor` x `factor` blocks; NaN where a block has any. Partial blocks are dropped.

    Pixel p of the result is centred on pixel `factor * p + (factor - 1) / 2` of the source.
    """
    if factor == 1:
        return source

    def means(window: Window) -> Array:
        import cv2

        result = np.empty((window.height, window.width, source.bands), np.float32)
        for part in window.tiles(max(1, TILE // factor)):
            block = source.read(Window(*(factor * n for n in part)))
            small = cv2.resize(block, part.size, interpolation=cv2.INTER_AREA)
            result[part.within(window)] = np.atleast_3d(small)
        return result

    width, height = source.size
    return Computed((max(width // factor, 1), max(height // factor, 1)), source.bands, means)


def overview(source: Source, longest: int) -> tuple[Array, int]:
    """The whole source, `reduced` until no side exceeds `longest`, and the factor used."""
    factor = max(1, math.ceil(max(source.size) / longest))
    return read_all(reduced(source, factor)), factor


def sampled(source: Source, stride: int) -> Array:
    """Every `stride`-th pixel of every `stride`-th row, from (0, 0), with no averaging."""
    side = stride * max(1, TILE // stride)
    width, height = (math.ceil(n / stride) for n in source.size)
    result = np.empty((height, width, source.bands), np.float32)
    for window in tile_windows(source.size, side):
        part = source.read(window)[::stride, ::stride]
        result[Window(window.x // stride, window.y // stride, *part.shape[1::-1]).slices] = part
    return result
