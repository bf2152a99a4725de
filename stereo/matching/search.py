"""The search of one level: each image against the other, in overlapping tiles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.sources import Store
from relief_core.tiles import Window, for_each, threads_within, tile_windows
from stereo.matching.cost import BLOCK, RIM, Bands, cost_volume
from stereo.matching.paths import best_shifts
from stereo.matching.pyramid import View

# In blocks. The paths run in from one block outside the tile, which is enough to leave no seam.
TILE = 24
# A tile with more cells is halved. This is fixed so that `memory` does not change the result.
MOST_CELLS = 40_000_000
# A cell takes 3 bytes; the rest is the images and their features.
TILE_BYTES = 3 * MOST_CELLS + 50_000_000


@dataclass(frozen=True)
class Side:
    """One image, the other, and the shifts x_other - x_own of least cost, not yet checked."""

    own: View
    other: View
    shifts: Store


def search_both(
    left: View, right: View, bands: tuple[Bands, Bands], radius: int, memory: int
) -> tuple[Side, Side]:
    sides = (
        Side(left, right, Store(left.brightness.size, 1, memory)),
        Side(right, left, Store(right.brightness.size, 1, memory)),
    )

    def work(job: tuple[int, Window]) -> None:
        side, blocks = sides[job[0]], job[1]
        tile = _pixels(blocks).clipped(side.shifts.size)
        outer = _with_margin(blocks, bands[job[0]])
        shifts = _search(side, _pixels(outer), _part(bands[job[0]], outer), radius)
        side.shifts.write(tile, shifts[tile.within(_pixels(outer))])

    jobs = [
        (index, part)
        for index, each in enumerate(bands)
        for blocks in tile_windows((each.first.shape[1], each.first.shape[0]), TILE)
        for part in _small_enough(blocks, each)
    ]
    for_each(work, jobs, "Searching", threads_within(memory // 2, TILE_BYTES))
    return sides


def _search(side: Side, area: Window, bands: Bands, radius: int) -> Array:
    window = area.grown(RIM)
    own = side.own.grey(window)
    present = np.isfinite(own[area.within(window)])
    rows, columns = bands.first.shape
    occupied = present.reshape(rows, BLOCK, -1).any(axis=1).reshape(rows, columns, -1).any(axis=2)
    bands = Bands(bands.first, bands.vectors * occupied)
    if not bands.cells:
        return np.full(present.shape, np.nan, np.float32)
    low, high = bands.span
    other = side.other.grey(window._replace(x=window.x + low, width=window.width + high - low))
    guide = own[None] if side.own.colours is None else side.own.guide(window)
    shifts = best_shifts(cost_volume(own, other, guide, bands, radius), own, bands)
    shifts[~present] = np.nan
    return shifts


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
    return blocks.grown(1).clipped((bands.first.shape[1], bands.first.shape[0]))


def _part(bands: Bands, blocks: Window) -> Bands:
    return Bands(bands.first[blocks.slices].copy(), bands.vectors[blocks.slices].copy())


def _pixels(blocks: Window) -> Window:
    return Window(*(BLOCK * n for n in blocks))
