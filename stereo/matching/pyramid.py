"""An image at full size and at every halving, in units that do not depend on the camera's."""

from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array, Size
from relief_core.raster.sources import LUMA, Computed, Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel, threads_within

TILE = 512
# Every so many rows are enough to measure the contrast.
ROW_STRIDE = 5


@dataclass(frozen=True)
class ScaledImage:
    """One image at one scale. `step` is its mean difference between neighbours in a row."""

    brightness: Source
    step: float

    @property
    def size(self) -> Size:
        return self.brightness.size

    def grey(self, window: Window) -> Array:
        """Height x width, in steps."""
        pixels = self.brightness.read(window)[..., 0]
        pixels *= np.float32(1 / (self.step or 1))
        return pixels


def pyramid(source: Source, levels: int, memory: int) -> list[ScaledImage]:
    """Views from the finest to the coarsest. A pixel is NaN if any that it covers is."""
    width, height = source.size
    sizes = [(width >> level, height >> level) for level in range(levels)]
    stores = [Store(size, 1, memory) for size in sizes]

    def work(tile: Window) -> Array:
        pixels = source.read(tile)
        plane = cv2.transform(pixels, LUMA[None]) if source.bands == 3 else pixels[..., 0]
        plane[np.isinf(plane)] = np.nan
        sums = np.zeros((levels, 2))
        for level, store in enumerate(stores):
            part = Window(*(n >> level for n in tile))
            if part.empty:
                break
            if level:
                even = plane[: 2 * part.height, : 2 * part.width]
                plane = cv2.resize(even, part.size, interpolation=cv2.INTER_AREA)
            store.write(part, plane)
            steps = np.abs(np.diff(plane[::ROW_STRIDE]))
            steps = steps[steps > 0]  # neither nodata nor a flat fill tells of the contrast
            sums[level] = steps.sum(dtype=np.float64), steps.size
        return sums

    side = max(TILE, 2 ** (levels - 1))
    threads = threads_within(memory // 2, 40 * side**2)
    sums = sum(in_parallel(work, tile_windows(source.size, side), "Reducing", threads))
    return [
        ScaledImage(store, float(total / count) if count else 0.0)
        for store, (total, count) in zip(stores, np.asarray(sums), strict=True)
    ]


def enlarged(disparities: Source, size: Size) -> Source:
    """A level's disparities for the next finer one: bilinear, but not across an edge or a gap."""

    def compute(window: Window) -> Array:
        x, y, width, height = window
        small = Window(x // 2, y // 2, width // 2 + 2, height // 2 + 2).grown(1)
        large = Window(*(2 * n for n in small))
        values = disparities.read(small)[..., 0] * np.float32(2)
        nearest = cv2.resize(values, large.size, interpolation=cv2.INTER_NEAREST)
        smooth = cv2.resize(values, large.size, interpolation=cv2.INTER_LINEAR)
        np.copyto(nearest, smooth, where=np.abs(smooth - nearest) < 1)
        return nearest[window.within(large)][..., None].copy()

    return Computed(size, 1, compute)
