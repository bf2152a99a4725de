"""An image at full size and at every halving, in units that do not depend on the camera's."""

from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.sources import LUMA, Source, Store, grey
from relief_core.tiles import Window, in_parallel, threads_within, tile_windows

TILE = 512
# Every so many rows are enough to measure the contrast.
ROW_STRIDE = 5


@dataclass(frozen=True)
class View:
    """One image at one scale. `step` is its mean difference between neighbours in a row."""

    brightness: Source
    colours: Source | None
    step: float

    def grey(self, window: Window) -> Array:
        """Height x width, in steps."""
        pixels = self.brightness.read(window)[..., 0]
        pixels *= np.float32(1 / self.step)
        return pixels

    def guide(self, window: Window) -> Array:
        """Bands x height x width, in steps."""
        if self.colours is None:
            return self.grey(window)[None]
        planes = self.colours.read(window).transpose(2, 0, 1)
        return np.multiply(planes, np.float32(1 / self.step), order="C")


def pyramid(source: Source, levels: int, colour: bool, memory: int) -> list[View]:
    """Views from the finest to the coarsest. A pixel is NaN if any that it covers is."""
    views = []
    if not (colour and source.bands == 3):
        source = grey(source)
    for level in range(levels):
        view, source = _view_and_half(source, level == 0, level == levels - 1, memory)
        views.append(view)
    return views


def _view_and_half(source: Source, given: bool, last: bool, memory: int) -> tuple[View, Source]:
    coloured = source.bands == 3
    brightness = Store(source.size, 1, memory) if given or coloured else None
    half = Store((max(source.size[0] // 2, 1), max(source.size[1] // 2, 1)), source.bands, memory)

    def work(tile: Window) -> tuple[float, int]:
        pixels = source.read(tile)
        pixels[np.isinf(pixels)] = np.nan
        plane = cv2.transform(pixels, LUMA[None]) if coloured else pixels[..., 0]
        if brightness:
            brightness.write(tile, plane)
        small = Window(*(n // 2 for n in tile))
        if not last and not small.empty:
            even = pixels[: 2 * small.height, : 2 * small.width]
            half.write(small, cv2.resize(even, small.size, interpolation=cv2.INTER_AREA))
        steps = np.abs(np.diff(plane[::ROW_STRIDE]))
        steps = steps[steps > 0]  # neither nodata nor a flat fill says anything of the contrast
        return float(steps.sum(dtype=np.float64)), steps.size

    tiles = tile_windows(source.size, 2 * TILE, TILE // 2)
    threads = threads_within(memory // 2, 64 * TILE**2)
    total, count = np.sum(list(in_parallel(work, tiles, "Reducing", threads)), axis=0)
    step = total / count if count else 1.0
    return View(brightness or source, source if coloured else None, float(step)), half
