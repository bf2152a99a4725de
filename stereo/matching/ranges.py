"""Which disparities each block searches: a narrow range round what the coarser level found."""

from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array, Size
from relief_core.options import Span
from relief_core.raster.windows import Window
from stereo.matching.quality import Quality
from stereo.matching.volume import BLOCK, SearchRanges

CELL = BLOCK // 4
"""The side of the cells in which a level's findings are kept. Two span a block of the next."""

# The scene may reach this share of its range, and so many pixels, beyond what a coarse level shows.
RANGE_MARGIN, LEAST_MARGIN = 0.25, 32


@dataclass(frozen=True)
class Findings:
    """For each cell of one view: the least and greatest disparity found, and the share matched."""

    low: Array
    high: Array
    share: Array

    @staticmethod
    def none(size: Size) -> "Findings":
        shape = tuple(BLOCK // CELL * count for count in _blocks(size))
        return Findings(*(np.full(shape, value, np.float32) for value in (np.inf, -np.inf, 1)))

    def record(self, tile: Window, disparities: Array, image: Array) -> None:
        """Note the checked disparities of a tile, which starts on a cell's corner."""
        rows, columns = -(-tile.height // CELL), -(-tile.width // CELL)
        cells = Window(tile.x // CELL, tile.y // CELL, columns, rows).slices
        padding = ((0, rows * CELL - tile.height), (0, columns * CELL - tile.width))

        def over_cells(combine: np.ufunc, values: Array, empty: float) -> Array:
            whole = np.pad(values, padding, constant_values=empty).reshape(rows, CELL, -1)
            strips = combine.reduce(whole, axis=1).reshape(rows, columns, CELL)
            return combine.reduce(np.ascontiguousarray(strips.transpose(2, 0, 1)), axis=0)

        self.low[cells] = np.fmin(over_cells(np.fmin, disparities, np.nan), np.inf)
        self.high[cells] = np.fmax(over_cells(np.fmax, disparities, np.nan), -np.inf)
        missed = (np.isnan(disparities) & np.isfinite(image)).astype(np.float32)
        self.share[cells] = 1 - over_cells(np.add, missed, 0) / CELL**2

    @property
    def span(self) -> tuple[float, float]:
        return float(self.low.min()), float(self.high.max())


def whole_ranges(size: Size, target_width: int, span: tuple[float, float]) -> SearchRanges:
    """The same range for every block."""
    shape = _blocks(size)
    return _ranges(np.full(shape, span[0] - 1), np.full(shape, span[1] + 1), target_width)


def affordable_span(size: Size, coarse: Findings, limits: Span, budget: float) -> Span | None:
    """All that the scene may reach, if that times the level's pixels is within the budget."""
    low, high = (2 * end for end in coarse.span)
    margin = max(RANGE_MARGIN * (high - low), LEAST_MARGIN)
    low, high = max(low - margin, limits[0]), min(high + margin, limits[1])
    return (low, high) if size[0] * size[1] * (high - low) <= budget else None


def narrow_ranges(
    size: Size, target_width: int, coarse: Findings, limits: tuple[float, float], quality: Quality
) -> SearchRanges:
    """SearchRanges for the level of this size, from the findings of the one half as large."""

    def per_block(cells: Array) -> Array:
        rows, columns = _blocks(size)
        grown = np.pad(cells, ((0, 2), (0, 2)), mode="edge")
        return np.ascontiguousarray(grown[: 2 * rows : 2, : 2 * columns : 2])

    # A block's own 2 x 2 cells and the ring round them.
    ring = np.ones((4, 4), np.uint8)
    lows = 2 * per_block(-_spread(-coarse.low, ring, (1, 1)))
    highs = 2 * per_block(_spread(coarse.high, ring, (1, 1)))
    doubtful = per_block(cv2.blur(coarse.share, (4, 4), anchor=(1, 1))) < quality.sure
    around = np.ones((3, 3), np.uint8)
    wanting = doubtful | ~np.isfinite(lows)
    while wanting.any():  # take in the neighbours' ranges, from as far as it takes to find one
        lows = np.where(wanting, -_spread(-lows, around), lows)
        highs = np.where(wanting, _spread(highs, around), highs)
        wanting = ~np.isfinite(lows)
    near = lows, highs
    lows, highs = lows - quality.slack, highs + quality.slack
    if span := affordable_span(size, coarse, limits, quality.budget):
        lows, highs = np.full_like(lows, span[0]), np.full_like(highs, span[1])
    # What the coarser level missed may be something too small for it, and taller than all else.
    lows = np.minimum(lows, np.where(doubtful, near[0] - quality.doubt, np.inf))
    highs = np.maximum(highs, np.where(doubtful, near[1] + quality.doubt, -np.inf))
    return _ranges(np.clip(lows, *limits) - 1, np.clip(highs, *limits) + 1, target_width)


def _spread(values: Array, shape: Array, anchor: tuple[int, int] = (-1, -1)) -> Array:
    return cv2.dilate(values, shape, anchor=anchor, borderType=cv2.BORDER_REPLICATE)


def _blocks(size: Size) -> tuple[int, int]:
    return -(-size[1] // BLOCK), -(-size[0] // BLOCK)


def _ranges(low: Array, high: Array, target_width: int) -> SearchRanges:
    """Of each range, the part that leads into the target image, and a little beyond."""
    x = BLOCK * np.arange(low.shape[1])
    low = np.maximum(np.floor(low), x - target_width).astype(np.int64)
    high = np.minimum(np.ceil(high), x + BLOCK).astype(np.int64)
    # An odd count keeps a block's rows from falling on the same few lines of the cache.
    return SearchRanges(high, np.where(high > low, high - low + 1 | 1, 0))
