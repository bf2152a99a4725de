"""The search of one level: an image against the other, in overlapping tiles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from threading import Lock

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import Computed, Source, Store
from relief_core.raster.windows import Window, even_tiles
from relief_core.threads import for_each, threads_within
from stereo.matching.cells import per_pixel
from stereo.matching.cost import Prior, cost_volume
from stereo.matching.penalties import Penalties
from stereo.matching.pyramid import ScaledImage
from stereo.matching.sgm import Winners, back_disparities, best_disparities
from stereo.matching.simd import aligned
from stereo.matching.volume import BLOCK, RIM, SearchRanges
from stereo.matching.windows import spread

# Width and height, in blocks. The paths run in from one block outside the tile, which is enough
# to leave no seam.
TILE = (32, 24)
# A level with fewer cells is not worth sharing between two cores.
FEW_CELLS = 2_000_000
# A tile with more cells is halved. This is fixed so that `memory` does not change the result.
MOST_CELLS = 40_000_000
# A cell takes 2 bytes; the rest is the images and their features.
TILE_BYTES = 2 * MOST_CELLS + 60_000_000
# A disparity that is over LEEWAY pixels from the coarser level's costs this much more, out of 255.
LEEWAY, UNGUIDED = 0.75, 16
# That is not so within this many cells of so large a change, which the coarser level has blurred.
NEAR_EDGE, EDGE_HEIGHT = 4, 2.5
# On a repeating pattern, it costs OFF_PATTERN more, which outweighs chance, and OFF_GRID over the
# period, which outweighs what a false match gains by lying nearer to a whole pixel.
OFF_PATTERN, OFF_GRID = 30, 700


@dataclass(frozen=True)
class Search:
    """An image, the one to look for its pixels in, and where to look."""

    reference: ScaledImage
    target: ScaledImage
    ranges: SearchRanges
    guide: Source | None = None
    """The coarser level's disparities, which decide where the images hardly do."""
    shun: bool = False
    """Whether the guide is rather to be kept away from, to find its best rival on a pattern."""
    last: bool = False
    """Whether no finer level will be searched."""


class Found:
    """What a search gives, not yet checked."""

    def __init__(self, task: Search, memory: int) -> None:
        self.disparities = Store(task.reference.size, 1, memory)
        """x_reference - x_target."""
        self.margins = Store(task.reference.size, 1, memory, np.uint8)
        """By how much the best rival of each costs more."""
        self._keys, self._lock = Store(task.target.size, 1, memory, np.int32), Lock()

    def record(self, tile: Window, highest: int, left: int, winners: Winners) -> None:
        """`highest` and `left` are the first disparity and column that the tile searched."""
        inside = tile.clipped(self.disparities.size)
        self.disparities.write(inside, winners.disparities[inside.within(tile)])
        self.margins.write(inside, winners.margins[inside.within(tile)])
        there = Window(left - highest, tile.y, *winners.keys.shape[::-1])
        inside = there.clipped(self._keys.size)
        if inside.empty:
            return
        keys = winners.keys[inside.within(there)]
        with self._lock:
            self._keys.write(inside, np.maximum(keys, self._keys.read_raw(inside)[..., 0]))

    @property
    def back(self) -> Source:
        """The target's whole disparities, x_target - x_reference, from the same costs."""
        keys = self._keys
        return Computed(keys.size, 1, lambda window: back_disparities(keys.read_raw(window)))


class Searcher:
    """Runs tasks. It keeps each thread's volumes, because fresh memory is slow to touch."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._spare: SimpleQueue[Array] = SimpleQueue()

    def __call__(self, *tasks: Search) -> list[Found]:
        results = [Found(task, self._memory) for task in tasks]
        jobs = [
            (task, found, part)
            for task, found in zip(tasks, results, strict=True)
            for blocks in _tiles(task.ranges)
            for part in _small_enough(blocks, task.ranges)
        ]
        threads = threads_within(self._memory // 2, TILE_BYTES)
        for_each(lambda job: self._search(*job), jobs, "Searching", threads)
        return results

    def _search(self, task: Search, found: Found, inner: Window) -> None:
        blocks = _with_margin(inner, task.ranges)
        area, ranges, tile = _pixels(blocks), task.ranges.part(blocks), _pixels(inner)
        window = area.grown(RIM)
        reference = task.reference.grey(window)
        present = np.isfinite(reference[area.within(window)])
        strips = present.reshape(blocks.height, BLOCK, -1).any(axis=1)
        occupied = strips.reshape(blocks.height, blocks.width, BLOCK).any(axis=2)
        ranges = SearchRanges(ranges.first, ranges.counts * occupied)
        if not ranges.cells:
            found.disparities.write(tile.clipped(found.disparities.size), np.array(np.nan))
            return
        target = task.target.grey(
            window._replace(x=window.x - ranges.highest, width=window.width + ranges.count)
        )
        volumes = self._volumes(ranges.cells)
        prior = _prior(task, area)
        cost_volume(reference, target, ranges, prior, volumes[0])
        inner = inner.moved(-blocks.x, -blocks.y)
        penalties = Penalties.of(reference, prior.guide if prior else None, task.last)
        winners = best_disparities(volumes[0], penalties, ranges, inner, volumes[1])
        self._spare.put(volumes)
        winners.disparities[~present[tile.within(area)]] = np.nan
        found.record(tile, ranges.highest, area.x, winners)

    def _volumes(self, cells: int) -> Array:
        with suppress(Empty):
            if (spare := self._spare.get_nowait()).shape[1] >= cells:
                return spare
        # A small one comes from memory that was touched before.
        return aligned(2, cells if cells < MOST_CELLS // 3 else max(cells, MOST_CELLS))


def _prior(task: Search, area: Window) -> Prior | None:
    if task.guide is None:
        return None
    guide = task.guide.read(area)[..., 0]
    smooth = spread(guide[::2, ::2], *[2 * NEAR_EDGE + 1] * 2) < EDGE_HEIGHT
    penalty = per_pixel(smooth * np.int16(0 if task.shun else UNGUIDED))
    if (period := task.reference.period(area)) is not None:
        on_pattern = -255 if task.shun else OFF_PATTERN + OFF_GRID / np.maximum(period, 3.2)
        penalty = np.where(period > 0, on_pattern, penalty)
    return Prior(guide, penalty, LEEWAY)


def _tiles(ranges: SearchRanges) -> list[Window]:
    if ranges.cells < FEW_CELLS:
        return [Window.whole(ranges.size)]
    return even_tiles(ranges.size, *TILE)


def _small_enough(blocks: Window, ranges: SearchRanges) -> Iterator[Window]:
    x, y, width, height = blocks
    if max(width, height) == 1 or ranges.part(_with_margin(blocks, ranges)).cells <= MOST_CELLS:
        yield blocks
    elif width > height:
        yield from _small_enough(Window(x, y, width // 2, height), ranges)
        yield from _small_enough(Window(x + width // 2, y, width - width // 2, height), ranges)
    else:
        yield from _small_enough(Window(x, y, width, height // 2), ranges)
        yield from _small_enough(Window(x, y + height // 2, width, height - height // 2), ranges)


def _with_margin(blocks: Window, ranges: SearchRanges) -> Window:
    return blocks.grown(1).clipped(ranges.size)


def _pixels(blocks: Window) -> Window:
    return Window(*(BLOCK * n for n in blocks))
