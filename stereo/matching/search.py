"""The search of one level: each image against the other, in overlapping tiles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue

import numpy as np

from relief_core.arrays import Array
from relief_core.sources import Store
from relief_core.tiles import Window, for_each, threads_within, tile_windows
from stereo.matching.cost import BLOCK, RIM, Bands, cost_volume
from stereo.matching.paths import best_shifts
from stereo.matching.pyramid import View

# Width and height, in blocks. The paths run in from one block outside the tile, which is enough
# to leave no seam. A narrow tile keeps their rows in the processor's cache.
TILE = (16, 32)
# A tile with more cells is halved. This is fixed so that `memory` does not change the result.
MOST_CELLS = 32_000_000
# A cell takes 3 bytes; the rest is the images and their features.
TILE_BYTES = 3 * MOST_CELLS + 50_000_000


@dataclass(frozen=True)
class Task:
    """An image, the one to look for its pixels in, and where to look."""

    own: View
    other: View
    bands: Bands


class Searcher:
    """Runs tasks. It keeps each thread's volumes, because fresh memory is slow to touch."""

    def __init__(self, radius: int, memory: int) -> None:
        self._radius, self._memory = radius, memory
        self._spare: SimpleQueue[tuple[Array, Array]] = SimpleQueue()

    def __call__(self, *tasks: Task) -> list[Store]:
        """For each task, the shifts x_other - x_own of least cost, not yet checked."""
        stores = [Store(task.own.size, 1, self._memory) for task in tasks]

        def work(job: tuple[Task, Store, Window]) -> None:
            task, store, blocks = job
            tile, outer = _pixels(blocks).clipped(store.size), _with_margin(blocks, task.bands)
            store.write(tile, self._search(task, outer)[tile.within(_pixels(outer))])

        jobs = [
            (task, store, part)
            for task, store in zip(tasks, stores, strict=True)
            for blocks in tile_windows(task.bands.size, *TILE)
            for part in _small_enough(blocks, task.bands)
        ]
        for_each(work, jobs, "Searching", threads_within(self._memory // 2, TILE_BYTES))
        return stores

    def _search(self, task: Task, blocks: Window) -> Array:
        area, bands = _pixels(blocks), _part(task.bands, blocks)
        window = area.grown(RIM)
        own = task.own.grey(window)
        present = np.isfinite(own[area.within(window)])
        strips = present.reshape(blocks.height, BLOCK, -1).any(axis=1)
        occupied = strips.reshape(blocks.height, blocks.width, BLOCK).any(axis=2)
        bands = Bands(bands.first, bands.vectors * occupied)
        if not bands.cells:
            return np.full(present.shape, np.nan, np.float32)
        low, high = bands.span
        other = task.other.grey(window._replace(x=window.x + low, width=window.width + high - low))
        volume, sums = self._volumes(bands.cells)
        cost_volume(own, other, bands, self._radius, volume)
        shifts = best_shifts(volume, own, bands, sums)
        self._spare.put((volume, sums))
        shifts[~present] = np.nan
        return shifts

    def _volumes(self, cells: int) -> tuple[Array, Array]:
        with suppress(Empty):
            if cells <= MOST_CELLS:
                return self._spare.get_nowait()
        return np.empty(max(cells, MOST_CELLS), np.uint8), np.empty(
            max(cells, MOST_CELLS), np.int16
        )


def _small_enough(blocks: Window, bands: Bands) -> Iterator[Window]:
    x, y, width, height = blocks
    if max(width, height) == 1 or _part(bands, _with_margin(blocks, bands)).cells <= MOST_CELLS:
        yield blocks
    elif width > height:
        yield from _small_enough(Window(x, y, width // 2, height), bands)
        yield from _small_enough(Window(x + width // 2, y, width - width // 2, height), bands)
    else:
        yield from _small_enough(Window(x, y, width, height // 2), bands)
        yield from _small_enough(Window(x, y + height // 2, width, height - height // 2), bands)


def _with_margin(blocks: Window, bands: Bands) -> Window:
    return blocks.grown(1).clipped(bands.size)


def _part(bands: Bands, blocks: Window) -> Bands:
    return Bands(bands.first[blocks.slices].copy(), bands.vectors[blocks.slices].copy())


def _pixels(blocks: Window) -> Window:
    return Window(*(BLOCK * n for n in blocks))
