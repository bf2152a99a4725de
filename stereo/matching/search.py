"""The search of one level: each image against the other, in overlapping tiles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each, threads_within
from stereo.matching.cost import BLOCK, RIM, SearchRanges, cost_volume, favour
from stereo.matching.pyramid import ScaledImage
from stereo.matching.sgm import best_disparities

# Width and height, in blocks. The paths run in from one block outside the tile, which is enough
# to leave no seam. A narrow tile keeps their rows in the processor's cache.
TILE = (16, 32)
# A tile with more cells is halved. This is fixed so that `memory` does not change the result.
MOST_CELLS = 32_000_000
# A cell takes 3 bytes; the rest is the images and their features.
TILE_BYTES = 3 * MOST_CELLS + 50_000_000


@dataclass(frozen=True)
class Search:
    """An image, the one to look for its pixels in, and where to look."""

    reference: ScaledImage
    target: ScaledImage
    ranges: SearchRanges
    guide: Source | None = None
    """The coarser level's disparities, which choose among the periods of a repeating pattern."""
    shun: bool = False
    """Whether the guide is rather to be kept away from, to find its best rival."""


class Searcher:
    """Runs tasks. It keeps each thread's volumes, because fresh memory is slow to touch."""

    def __init__(self, radius: int, memory: int) -> None:
        self._radius, self._memory = radius, memory
        self._spare: SimpleQueue[tuple[Array, Array]] = SimpleQueue()

    def __call__(self, *tasks: Search) -> list[Store]:
        """For each task, the disparities x_reference - x_target of least cost, not yet checked."""
        stores = [Store(task.reference.size, 1, self._memory) for task in tasks]

        def work(job: tuple[Search, Store, Window]) -> None:
            task, store, blocks = job
            tile, outer = _pixels(blocks).clipped(store.size), _with_margin(blocks, task.ranges)
            store.write(tile, self._search(task, outer)[tile.within(_pixels(outer))])

        jobs = [
            (task, store, part)
            for task, store in zip(tasks, stores, strict=True)
            for blocks in tile_windows(task.ranges.size, *TILE)
            for part in _small_enough(blocks, task.ranges)
        ]
        for_each(work, jobs, "Searching", threads_within(self._memory // 2, TILE_BYTES))
        return stores

    def _search(self, task: Search, blocks: Window) -> Array:
        area, ranges = _pixels(blocks), _part(task.ranges, blocks)
        window = area.grown(RIM)
        reference = task.reference.grey(window)
        present = np.isfinite(reference[area.within(window)])
        strips = present.reshape(blocks.height, BLOCK, -1).any(axis=1)
        occupied = strips.reshape(blocks.height, blocks.width, BLOCK).any(axis=2)
        ranges = SearchRanges(ranges.first, ranges.vectors * occupied)
        if not ranges.cells:
            return np.full(present.shape, np.nan, np.float32)
        target = task.target.grey(
            window._replace(x=window.x - ranges.highest, width=window.width + ranges.count)
        )
        volume, sums = self._volumes(ranges.cells)
        cost_volume(reference, target, ranges, self._radius, volume)
        if task.guide and (period := task.reference.period(area)) is not None:
            favour(task.guide.read(area)[..., 0], period, task.shun, ranges, volume)
        disparities = best_disparities(volume, reference, ranges, sums)
        self._spare.put((volume, sums))
        disparities[~present] = np.nan
        return disparities

    def _volumes(self, cells: int) -> tuple[Array, Array]:
        with suppress(Empty):
            if cells <= MOST_CELLS:
                return self._spare.get_nowait()
        return np.empty(max(cells, MOST_CELLS), np.uint8), np.empty(
            max(cells, MOST_CELLS), np.int16
        )


def _small_enough(blocks: Window, ranges: SearchRanges) -> Iterator[Window]:
    x, y, width, height = blocks
    if max(width, height) == 1 or _part(ranges, _with_margin(blocks, ranges)).cells <= MOST_CELLS:
        yield blocks
    elif width > height:
        yield from _small_enough(Window(x, y, width // 2, height), ranges)
        yield from _small_enough(Window(x + width // 2, y, width - width // 2, height), ranges)
    else:
        yield from _small_enough(Window(x, y, width, height // 2), ranges)
        yield from _small_enough(Window(x, y + height // 2, width, height - height // 2), ranges)


def _with_margin(blocks: Window, ranges: SearchRanges) -> Window:
    return blocks.grown(1).clipped(ranges.size)


def _part(ranges: SearchRanges, blocks: Window) -> SearchRanges:
    return SearchRanges(ranges.first[blocks.slices].copy(), ranges.vectors[blocks.slices].copy())


def _pixels(blocks: Window) -> Window:
    return Window(*(BLOCK * n for n in blocks))
