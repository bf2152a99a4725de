"""From the coarsest level, which searches everything, down to the search at full size."""

import math
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.sources import Source, Store
from relief_core.tiles import Window, in_parallel, threads_within, tile_windows
from stereo.matching.bands import Findings, narrow_bands, whole_bands
from stereo.matching.checks import Side
from stereo.matching.failures import no_match
from stereo.matching.pyramid import View, enlarged
from stereo.matching.quality import Quality
from stereo.matching.search import Searcher, Task
from stereo.matching.vertical import VerticalParallax, levelled, measured_squares, refitted

Span = tuple[float, float]
Sides = tuple[Side, Side]


# The coarsest level has at most this many pixels times shifts, and no side under SHORTEST_SIDE.
COARSEST_CELLS = 30_000_000
SHORTEST_SIDE = 48
# A long strip, which would otherwise take many times as long, may get as narrow as this.
STRIP_SIDE = 12
TILE = 512
MARGIN = 24
TILE_BYTES = 60_000_000
# From this many pixels on, a quality may spare itself part of the search at full size.
LARGE = 2_000_000
# Pixels by which shifts at full size may differ from the other direction's at half size.
HALF_SIZE_AGREEMENT = 1.5
# If less of the coarsest level than this is matched, these vertical offsets are tried, in its
# pixels; each finds a parallax within three quarters of a pixel. One is taken for a clear gain.
THIN_SHARE = 0.15
ROW_TRIALS = (1.5, -1.5, 3.0, -3.0, 4.5, -4.5)
CLEAR_GAIN = 2.0
# The coarsest level is searched again while its parallax changes by more than this.
SETTLED = 0.25
# Less of a level than this is no overlap to speak of.
LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Level:
    """What a coarse level passes on."""

    shifts: tuple[Source, Source]
    """Of the left image and of the right, checked."""
    findings: tuple[Findings, Findings]
    squares: Array
    matched: int
    valid: int
    """The left image's pixels that are matched, and that are not nodata."""


def level_count(left: Size, right: Size) -> int:
    """At least two levels if the size allows, so that a finer one can confirm the coarsest."""
    levels = 1
    while True:
        cells = left[1] * max(left[0], right[0]) * (left[0] + right[0]) / 8 ** (levels - 1)
        side = min(*left, *right) >> levels
        wanted = levels == 1 or cells > COARSEST_CELLS
        forced = cells > 8 * COARSEST_CELLS and side >= STRIP_SIDE
        if not (forced or (wanted and side >= SHORTEST_SIDE)):
            return levels
        levels += 1


def search_everything(left: View, right: View, limits: Span, search: Searcher) -> Sides:
    """Search every shift within `limits` at which the images overlap."""
    low, high = max(limits[0], -left.size[0]), min(limits[1], right.size[0])
    forth, back = search(
        Task(left, right, whole_bands(left.size, right.size[0], (low, high))),
        Task(right, left, whole_bands(right.size, left.size[0], (-high, -low))),
    )
    return Side(left, right, forth, back), Side(right, left, back, forth)


def descend(
    lefts: list[View], rights: list[View], limits: Span, quality: Quality, memory: int
) -> tuple[Side, VerticalParallax]:
    """The left image's shifts at full size, and the parallax that was taken out of the right."""
    search = Searcher(quality.radius, memory)
    if limits[1] <= -lefts[0].size[0] or limits[0] >= rights[0].size[0]:
        raise no_match(limits)
    top = len(lefts) - 1
    sides, level, removed = _coarsest(lefts[top], rights[top], limits, top, search, memory)
    parallax = refitted(removed, level.squares, 2**top)
    for index in reversed(range(top)):
        _require_overlap(level, limits)
        left, right = lefts[index], levelled(rights[index], parallax, 2**index, memory)
        coarse = enlarged(level.shifts[0], left.size), enlarged(level.shifts[1], right.size)
        directions = 2 if index or math.prod(left.size) < LARGE else quality.directions
        if directions == 0:
            return Side(left, right, coarse[0], None), parallax
        tasks = _narrow_tasks(left, right, level, _scaled(limits, index), quality)
        if directions == 1:
            (forth,), half = search(tasks[0]), enlarged(sides[1].shifts, right.size)
            return Side(left, right, forth, half, coarse[0], HALF_SIZE_AGREEMENT), parallax
        forth, back = search(*tasks)
        sides = Side(left, right, forth, back, coarse[0]), Side(right, left, back, forth, coarse[1])
        removed = parallax
        if index:
            level = _examined(sides, memory)
            parallax = refitted(parallax, level.squares, 2**index)
    return sides[0], removed


def _coarsest(
    left: View, right: View, limits: Span, index: int, search: Searcher, memory: int
) -> tuple[Sides, Level, VerticalParallax]:
    """Search everything; and again with the rows moved, if they seem not to correspond."""
    scale = 2**index

    def attempt(parallax: VerticalParallax) -> tuple[Sides, Level, VerticalParallax]:
        moved = levelled(right, parallax, scale, memory)
        sides = search_everything(left, moved, _scaled(limits, index), search)
        return sides, _examined(sides, memory), parallax

    best = attempt(VerticalParallax())
    for rows in ROW_TRIALS:
        if best[1].matched >= THIN_SHARE * best[1].valid:
            break
        trial = attempt(VerticalParallax.constant(rows * scale))
        if trial[1].matched > CLEAR_GAIN * best[1].matched:
            best = trial
    for _ in range(4):
        parallax = refitted(best[2], best[1].squares, scale)
        if abs(parallax.maximum - best[2].maximum) < SETTLED * scale:
            break
        trial = attempt(parallax)
        if trial[1].matched < best[1].matched:
            break
        best = trial
    return best


def _narrow_tasks(
    left: View, right: View, coarse: Level, limits: Span, quality: Quality
) -> tuple[Task, Task]:
    low, high = limits
    forth = narrow_bands(left.size, right.size[0], coarse.findings[0], (low, high), quality)
    back = narrow_bands(right.size, left.size[0], coarse.findings[1], (-high, -low), quality)
    return Task(left, right, forth), Task(right, left, back)


def _scaled(limits: Span, level: int) -> Span:
    return limits[0] / 2**level, limits[1] / 2**level


def _examined(sides: Sides, memory: int) -> Level:
    stores = (Store(sides[0].own.size, 1, memory), Store(sides[1].own.size, 1, memory))
    findings = (Findings.none(sides[0].shifts.size), Findings.none(sides[1].shifts.size))

    def work(job: tuple[int, Window]) -> tuple[Array, int, int]:
        index, tile = job
        window = tile.grown(MARGIN)
        match = sides[index].checked(window)
        shifts, image = match.shifts[tile.within(window)], match.patch.own[tile.within(window)]
        stores[index].write(tile, shifts)
        findings[index].record(tile, shifts, image)
        if index:
            return np.empty((0, 5)), 0, 0
        matched, valid = (int(np.count_nonzero(np.isfinite(each))) for each in (shifts, image))
        return measured_squares(match, window, tile), matched, valid

    jobs = [(i, tile) for i in (0, 1) for tile in tile_windows(sides[i].shifts.size, TILE)]
    threads = threads_within(memory // 2, TILE_BYTES)
    squares, matched, valid = zip(*in_parallel(work, jobs, "Checking", threads), strict=True)
    return Level(stores, findings, np.concatenate(squares), sum(matched), sum(valid))


def _require_overlap(level: Level, limits: Span) -> None:
    found = all(math.isfinite(each.span[0]) for each in level.findings)
    if found and level.matched >= LEAST_SHARE * level.valid:
        return
    raise no_match(limits)
