"""Two rasters of heights on one grid: the coarser one's, onto which the finer is averaged."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.raster.windows import Window, tile_windows
from restore.resampling.lattice import positions
from restore.resampling.resample import sample
from stereo.comparison.heights import Heights, pixels_in

# A coarse cell has a height if this share of it has.
LEAST_COVER = 0.5
# Cells that differ by less than this share count as alike, and the reference's grid is kept.
ALIKE = 0.01
# Samples of the finer raster are taken in squares of this side.
BLOCK = 512
OUTLINE_POINTS = 2048


@dataclass(frozen=True)
class HeightTile:
    dem: Array
    reference: Array
    shared: Array
    """Whether a cell is within the bounds of both rasters, with data or not."""


@dataclass(frozen=True)
class CommonGrid:
    """Windows are in the pixels of `coarse`. Each of its cells takes `samples` of the other."""

    dem: Heights
    reference: Heights
    on_dem: bool
    samples: Size
    beside_voids: tuple[str, ...] = ("bilinear", "nearest")

    @staticmethod
    def of(dem: Heights, reference: Heights) -> "CommonGrid":
        trial = CommonGrid(dem, reference, False, (1, 1))
        on_dem = abs(np.linalg.det(trial._fine_steps())) < (1 - ALIKE) ** 2
        trial = replace(trial, on_dem=bool(on_dem))
        steps = np.linalg.norm(trial._fine_steps(), axis=1)
        across, down = (math.ceil(n - ALIKE) or 1 for n in steps)
        return replace(trial, samples=(across, down))

    @property
    def coarse(self) -> Heights:
        return self.dem if self.on_dem else self.reference

    @property
    def fine(self) -> Heights:
        return self.reference if self.on_dem else self.dem

    @cached_property
    def area(self) -> Window:
        """The bounds of the overlap."""
        coarse, fine = self.coarse, self.fine
        own = _outline(coarse.source.size)
        other = pixels_in(coarse, fine, _outline(fine.source.size))
        inside = _within(pixels_in(fine, coarse, own), fine.source.size)
        points = np.concatenate([own[inside], other[_within(other, coarse.source.size)]])
        if len(points):
            low = np.floor(points.min(axis=0) + 0.501).astype(int)
            high = np.ceil(points.max(axis=0) + 0.499).astype(int)
            area = Window(*low.tolist(), *(high - low).tolist()).clipped(coarse.source.size)
            if not area.empty:
                return area
        places = (_place(each) for each in (self.dem, self.reference))
        raise ReliefError(f"{' and '.join(places)} do not overlap. Check the files and their CRS.")

    @property
    def centre(self) -> Array:
        return np.array(self.area[:2]) + (np.array(self.area.size) - 1) / 2

    def with_dem_moved(self, shift: Array) -> "CommonGrid":
        return replace(self, dem=self.dem.moved(shift))

    def read(self, window: Window) -> HeightTile:
        around = self.coarse.source.read(window.grown(1))[..., 0]
        count, total, across, down, bounded = self._sums(window)
        cell = math.prod(self.samples)
        count[count < LEAST_COVER * cell] = np.nan
        # On a slope, the mean of part of a cell is the height at that part's centroid.
        slope_x, slope_y = np.nan_to_num(slopes(around))
        mean = (total - across * slope_x - down * slope_y) / count
        pair = around[1:-1, 1:-1].astype(np.float64), mean
        dem, reference = pair if self.on_dem else pair[::-1]
        return HeightTile(dem, reference, bounded >= LEAST_COVER * cell)

    def _fine_steps(self) -> Array:
        """The fine pixels that one step along the coarse x, and one along y, cover; as rows."""
        at = pixels_in(self.fine, self.coarse, self.centre + np.array([[0, 0], [1, 0], [0, 1]]) / 8)
        return (at[1:] - at[0]) * 8

    def _sums(self, window: Window) -> Array:
        """For each cell, over its valid samples: 1, height, and x and y from the cell's centre.

        Last comes the number of its samples that are within the fine raster's bounds.
        """
        (across, down), per_cell = self.samples, np.array(self.samples)
        sums = np.zeros((5, window.height, window.width))

        def fine_from_sample(points: Array) -> Array:
            return pixels_in(self.fine, self.coarse, (points + 0.5) / per_cell - 0.5)

        for part in tile_windows((window.width * across, window.height * down), BLOCK):
            samples = part.moved(window.x * across, window.y * down)
            at = positions(fine_from_sample, samples, self.fine.source.size)
            heights, bounded = self._sampled(at.x, at.y)
            valid = np.isfinite(heights)
            rows, columns = (np.arange(each.start, each.stop) for each in part.slices)
            x, y = ((i % n + 0.5) / n - 0.5 for i, n in zip((columns, rows), per_cell, strict=True))
            rows, tops = np.unique(rows // down, return_index=True)
            columns, lefts = np.unique(columns // across, return_index=True)
            cells = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
            planes = valid, np.where(valid, heights, 0), valid * x, valid * y[:, None], bounded
            for total, plane in zip(sums, planes, strict=True):
                if across * down > 1:
                    strips = np.add.reduceat(plane, lefts, axis=1, dtype=np.float64)
                    plane = np.add.reduceat(strips, tops, axis=0)
                total[cells] += plane
        return sums

    def _sampled(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Beside voids a narrower kernel takes over, so that they do not grow."""
        width, height = size = self.fine.source.size
        bounded = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
        heights = np.full(x.shape, np.nan, np.float32)
        if bounded.any():
            x, y = x[bounded], y[bounded]
            left, top = int(x.min()), int(y.min())
            block = Window(left, top, int(x.max()) - left + 1, int(y.max()) - top + 1)
            block = block.grown(3).clipped(size)
            pixels, x, y = self.fine.source.read(block)[..., 0], x - block.x, y - block.y
            values = sample(pixels, x, y)
            for kernel in self.beside_voids:
                void = np.isnan(values)
                values[void] = sample(pixels, x[void], y[void], kernel)
            heights[bounded] = values
        return heights, bounded


def slopes(heights: Array) -> Array:
    """2 x (height - 2) x (width - 2) rises per cell along x and y; one-sided beside a void."""
    middle, found = heights[1:-1, 1:-1], []
    for before, after in (
        (heights[1:-1, :-2], heights[1:-1, 2:]),
        (heights[:-2, 1:-1], heights[2:, 1:-1]),
    ):
        central = (after - before) / 2
        found.append(np.where(np.isnan(central), np.fmax(after - middle, middle - before), central))
    return np.array(found)


def _outline(size: Size) -> Array:
    t, zero = np.linspace(0, 1, OUTLINE_POINTS), np.zeros(OUTLINE_POINTS)
    return np.hstack([[t, zero], [t, zero + 1], [zero, t], [zero + 1, t]]).T * size - 0.5


def _within(pixels: Array, size: Size) -> Array:
    return ((pixels > -0.501) & (pixels < np.array(size) - 0.499)).all(axis=1)


def _place(heights: Heights) -> str:
    x, y = heights.to_map(np.array([heights.source.size]) / 2 - 0.5)[0]
    return f"{heights.name} (about {x:.7g}, {y:.7g})"
