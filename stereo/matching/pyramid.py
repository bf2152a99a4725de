"""An image at full size and at every halving, in units that do not depend on the camera's."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from relief_core.arrays import Array, Size
from relief_core.options import Span
from relief_core.raster.sources import LUMA, Computed, Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel, threads_within
from stereo.matching.cells import interpolated, per_pixel, pooled, whole_cells
from stereo.matching.repeats import CELL, TOO_FINE, periods, spread_out
from stereo.matching.windows import known, mean

TILE = (1536, 384)
# Every so many rows are enough to measure the contrast.
ROW_STRIDE = 5
# What varies more slowly than over this many pixels is shading.
SHADING = 7


@dataclass(frozen=True)
class ScaledImage:
    """One image at one scale. `step` is its mean difference between neighbours in a row."""

    brightness: Source
    step: float
    periods: Array | None = None
    """As `repeats.periods` gives them, once they have been sought."""

    @property
    def size(self) -> Size:
        return self.brightness.size

    def grey(self, window: Window) -> Array:
        """Height x width, in steps."""
        pixels = self.brightness.read(window)[..., 0]
        pixels *= np.float32(1 / (self.step or 1))
        return pixels

    def period(self, window: Window) -> Array | None:
        """Of the pattern at each pixel, or 0; None if nothing repeats in the window."""
        if self.periods is None:
            return None
        cells = Window(window.x // CELL, window.y // CELL, *(n // CELL + 2 for n in window.size))
        return (
            spread_out(self.periods, window) if spread_out(self.periods, cells, 1).any() else None
        )

    def with_periods(self, limits: Span, coarser: "ScaledImage | None" = None) -> "ScaledImage":
        """A pattern misleads only if two of its periods lie within the `limits` of the search."""
        found = periods(self.brightness, self.step, coarser.periods if coarser else None)
        return replace(self, periods=found * (found < limits[1] - limits[0]))

    @property
    def repeating_share(self) -> float:
        return 0.0 if self.periods is None else float(np.mean(self.periods > 0))

    @property
    def too_fine_share(self) -> float:
        return 0.0 if self.periods is None else float(np.mean(self.periods == TOO_FINE))


def pyramid(source: Source, levels: int, memory: int) -> list[ScaledImage]:
    """Views from the finest to the coarsest. A pixel is NaN if any that it covers is."""

    def brightness(window: Window) -> Array:
        pixels = source.read(window)
        plane = cv2.transform(pixels, LUMA[None]) if source.bands == 3 else pixels[..., 0]
        plane[np.isinf(plane)] = np.nan
        return plane

    views = [_level(source.size, brightness, memory)]
    while len(views) < levels:
        views.append(halved(views[-1], memory))
    return views


def halved(image: ScaledImage, memory: int) -> ScaledImage:
    """By a binomial filter of six taps. Plain means would alias fine patterns into false ones."""

    def means(window: Window) -> Array:
        return pooled(_binomial(image, Window(*(2 * n for n in window)), (5, 5)))

    return _level((image.size[0] // 2, image.size[1] // 2), means, memory)


def without_finest(image: ScaledImage, memory: int) -> ScaledImage:
    """Smoothed along its rows, which removes a pattern that turns within two or three pixels."""
    return _level(image.size, lambda part: _binomial(image, part, (5, 1)), memory)


def without_shading(image: ScaledImage, memory: int) -> ScaledImage:
    """Less its local mean. On faint ground, vignetting and a hot spot outweigh the texture."""

    def compute(window: Window) -> Array:
        around = window.grown(SHADING // 2)
        plane = image.brightness.read(around)[..., 0]
        total, share = mean(cv2.patchNaNs(plane.copy(), 0), SHADING), mean(known(plane), SHADING)
        return (plane - total / np.maximum(share, np.float32(1e-3)))[window.within(around)]

    return replace(_level(image.size, compute, memory), periods=image.periods)


def _binomial(image: ScaledImage, window: Window, size: Size) -> Array:
    around = window.grown(2).clipped(image.size)
    plane = image.brightness.read(around)[..., 0]
    if not np.isnan(plane).any():
        return cv2.GaussianBlur(plane, size, 0)[window.within(around)]
    present = known(plane)
    smooth = cv2.GaussianBlur(cv2.patchNaNs(plane, 0), size, 0)
    smooth /= np.where(present, cv2.GaussianBlur(present, size, 0), np.nan)
    return smooth[window.within(around)]


def _level(size: Size, compute: Callable[[Window], Array], memory: int) -> ScaledImage:
    store = Store(size, 1, memory)

    def work(tile: Window) -> Array:
        store.write(tile, plane := compute(tile))
        steps = np.abs(np.diff(plane[::ROW_STRIDE]))
        steps = steps[steps > 0]  # neither nodata nor a flat fill tells of the contrast
        return np.array([steps.sum(dtype=np.float64), steps.size])

    threads = threads_within(memory // 2, 60 * TILE[0] * TILE[1])
    total, count = np.sum(
        list(in_parallel(work, tile_windows(size, *TILE), "Reducing", threads)), 0
    )
    return ScaledImage(store, float(total / count) if count else 0.0)


def enlarged(disparities: Source, size: Size) -> Source:
    """A level's disparities for the next finer one: bilinear, but not across an edge or a gap."""

    def compute(window: Window) -> Array:
        large = whole_cells(window.grown(2))
        cells = disparities.read(Window(*(n // 2 for n in large)))[..., 0] * np.float32(2)
        return interpolated(cells, per_pixel(cells))[window.within(large)][..., None].copy()

    return Computed(size, 1, compute)
