"""From the coarsest level, which searches everything, down to the search at full size."""

import math
from dataclasses import dataclass, replace

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.options import Span
from relief_core.raster.sources import Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel, threads_within
from stereo.matching.cells import whole_cells
from stereo.matching.checks import Direction
from stereo.matching.disparity import no_match
from stereo.matching.pyramid import ScaledImage, enlarged, halved, without_finest, without_shading
from stereo.matching.quality import Quality
from stereo.matching.ranges import Findings, affordable_span, narrow_ranges, whole_ranges
from stereo.matching.repeats import TOO_FINE
from stereo.matching.search import Search, Searcher
from stereo.matching.y_parallax import YParallax, measured_squares, refitted, without_y_parallax

Directions = tuple[Direction, ...]
"""The left image's, and the right's if that was searched too."""


# The top level has a cost volume of at most this many cells, and no side under SHORTEST_SIDE.
COARSEST_CELLS = 10_000_000
SHORTEST_SIDE = 40
# If little of it matches, a finer level with up to so many cells is tried in its place.
FINER_CELLS = 100_000_000
# A long strip, whose cost volume would have more cells than this, may get as narrow as this.
STRIP_CELLS, STRIP_SIDE = 240_000_000, 12
# With this share of the top level repeating, there are more levels, down to a side this short.
PATTERNED, PATTERNED_SIDE = 0.1, 28
TILE = (768, 384)
MARGIN = 24
TILE_BYTES = 60_000_000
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
class CoarseLevel:
    """What a coarse level passes on."""

    disparities: list[Store]
    """Of each direction, checked."""
    findings: list[Findings]
    squares: Array
    matched: int
    valid: int
    """The left image's pixels that are matched, and that are not nodata."""

    @property
    def share(self) -> float:
        return self.matched / max(self.valid, 1)


@dataclass(frozen=True)
class Searched:
    """The last search of the left image, at full or half size, and the images at full size."""

    side: Direction
    left: ScaledImage
    right: ScaledImage
    parallax: YParallax
    """What was removed from the right one."""


def _cells(left: Size, right: Size) -> int:
    """Of a search of everything."""
    return left[1] * max(left[0], right[0]) * (left[0] + right[0])


def level_count(left: Size, right: Size) -> int:
    """At least two levels if the size allows, so that a finer one can confirm the coarsest."""
    levels = 1
    while True:
        cells = _cells(left, right) / 8 ** (levels - 1)
        side = min(*left, *right) >> levels
        wanted = levels == 1 or cells > COARSEST_CELLS
        forced = cells > STRIP_CELLS and side >= STRIP_SIDE
        if not (forced or (wanted and side >= SHORTEST_SIDE)):
            return levels
        levels += 1


def search_everything(
    left: ScaledImage, right: ScaledImage, limits: Span, search: Searcher
) -> Directions:
    """Search every disparity within `limits` at which the images overlap."""
    low, high = max(limits[0], -right.size[0]), min(limits[1], left.size[0])
    tasks = (
        Search(left, right, whole_ranges(left.size, right.size[0], (low, high))),
        Search(right, left, whole_ranges(right.size, left.size[0], (-high, -low))),
    )
    forth, back = search(*tasks)
    found = forth.disparities, back.disparities
    sides = Direction(left, right, forth, found[1]), Direction(right, left, back, found[0])
    if left.repeating_share <= PATTERNED:
        return sides
    again = search(*(replace(t, guide=f, shun=True) for t, f in zip(tasks, found, strict=True)))
    return replace(sides[0], runner_up=again[0].disparities), replace(
        sides[1], runner_up=again[1].disparities
    )


def descend(
    lefts: list[ScaledImage], rights: list[ScaledImage], limits: Span, quality: Quality, memory: int
) -> Searched:
    search = Searcher(memory)
    if limits[1] <= -rights[0].size[0] or limits[0] >= lefts[0].size[0]:
        raise no_match(limits)
    top, (sides, level, removed) = _top(lefts, rights, limits, search, memory)
    parallax = refitted(removed, level.squares, 2**top)
    if not top:
        return Searched(sides[0], sides[0].reference, sides[0].target, removed)
    for index in reversed(range(top)):
        _require_overlap(level, sides[0].reference, limits)
        images = lefts[index], without_y_parallax(rights[index], parallax, 2**index, memory)
        if not index and _stands_in(sides[0].reference, quality):
            break
        sides = _narrowed(images, sides, level, limits, index, quality, search)
        if index > 1 or (index and not _stands_in(sides[0].reference, quality)):
            level = _examined(sides, memory)
            parallax = refitted(parallax, level.squares, 2**index)
    return Searched(sides[0], *images, parallax)


def _stands_in(half: ScaledImage, quality: Quality) -> bool:
    """Whether the search at half size is the last. It cannot be where a pattern is too fine."""
    return not quality.full_size and half.too_fine_share <= PATTERNED


def _top(
    lefts: list[ScaledImage], rights: list[ScaledImage], limits: Span, search: Searcher, memory: int
) -> tuple[int, tuple[Directions, CoarseLevel, YParallax]]:
    """The level to start from, and what a search of everything finds there.

    While a pattern shows at the top, the pyramids are made higher: above it, matches are unique.
    If that finds too little, a finer level may tell the periods apart by their detail,
    or show a faint texture that the top has smoothed away.
    """
    top = usual = len(lefts) - 1

    def level(index: int) -> tuple[ScaledImage, ScaledImage]:
        bounds = _scaled(limits, index)
        return lefts[index].with_periods(bounds), rights[index].with_periods(bounds)

    left, right = level(top)
    while left.repeating_share > PATTERNED and min(*left.size, *right.size) >= 2 * PATTERNED_SIDE:
        lefts.append(halved(lefts[top], memory))
        rights.append(halved(rights[top], memory))
        left, right = level(top := top + 1)
    tried = []
    while True:
        if left.too_fine_share > PATTERNED:
            bounds = _scaled(limits, top)
            left, right = (without_finest(e, memory).with_periods(bounds) for e in (left, right))
        found = _coarsest(left, right, limits, top, search, memory)
        misled = top > usual or (top == usual and left.repeating_share > PATTERNED)
        thin = found[1].share < THIN_SHARE
        if not (thin and misled and top):
            tried.append((top, found))
        affordable = 8 * _cells(left.size, right.size) <= FINER_CELLS
        if not (thin and top and (misled or affordable)):
            return max(tried, key=lambda each: each[1][1].share)
        left, right = level(top := top - 1)


def _coarsest(
    left: ScaledImage, right: ScaledImage, limits: Span, index: int, search: Searcher, memory: int
) -> tuple[Directions, CoarseLevel, YParallax]:
    """Search everything; and if little matches, again without shading, and with the rows moved."""
    scale = 2**index

    def attempt(parallax: YParallax) -> tuple[Directions, CoarseLevel, YParallax]:
        moved = without_y_parallax(right, parallax, scale, memory)
        sides = search_everything(left, moved, _scaled(limits, index), search)
        return sides, _examined(sides, memory), parallax

    best = attempt(YParallax())
    if best[1].share < THIN_SHARE:
        shaded = left, right
        left, right = without_shading(left, memory), without_shading(right, memory)
        if (trial := attempt(YParallax()))[1].matched > best[1].matched:
            best = trial
        else:
            left, right = shaded
    for rows in ROW_TRIALS:
        if best[1].share >= THIN_SHARE:
            break
        trial = attempt(YParallax.constant(rows * scale))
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


def _narrowed(
    images: tuple[ScaledImage, ScaledImage],
    above: Directions,
    level: CoarseLevel,
    limits: Span,
    index: int,
    quality: Quality,
    search: Searcher,
) -> Directions:
    """Search a level round what each of the directions `above` found."""
    limits, last = _scaled(limits, index), index <= (0 if quality.full_size else 1)
    # A wide range has many false matches, which only a search from the other side shows up.
    wide = affordable_span(images[0].size, level.findings[0], limits, quality.budget)
    tasks = []
    for n, side in enumerate(above if wide or quality.both_ways else above[:1]):
        reference, target = images[n].with_periods(limits, side.reference), images[1 - n]
        span = (-limits[1], -limits[0]) if n else limits
        ranges = narrow_ranges(reference.size, target.size[0], level.findings[n], span, quality)
        tasks.append(
            Search(
                reference, target, ranges, enlarged(level.disparities[n], reference.size), last=last
            )
        )
    found = search(*tasks)
    backs = [found[1].disparities, found[0].disparities] if len(found) == 2 else [found[0].back]
    return tuple(
        Direction(task.reference, task.target, own, back, task.guide)
        for task, own, back in zip(tasks, found, backs, strict=True)
    )


def _scaled(limits: Span, level: int) -> Span:
    return limits[0] / 2**level, limits[1] / 2**level


def _examined(sides: Directions, memory: int) -> CoarseLevel:
    stores = [Store(side.reference.size, 1, memory) for side in sides]
    findings = [Findings.none(side.reference.size) for side in sides]

    def work(job: tuple[int, Window]) -> tuple[Array, int, int]:
        index, tile = job
        window = whole_cells(tile.grown(MARGIN).clipped(stores[index].size))
        match = sides[index].checked(window)
        disparities, image = (
            match.disparities[tile.within(window)],
            match.images.reference[tile.within(window)],
        )
        disparities = _across_repeats(disparities, sides[index], tile)
        stores[index].write(tile, disparities)
        findings[index].record(tile, disparities, image)
        if index:
            return np.empty((0, 5)), 0, 0
        matched, valid = (int(np.count_nonzero(np.isfinite(each))) for each in (disparities, image))
        return measured_squares(match, window, tile), matched, valid

    jobs = [(i, tile) for i, each in enumerate(stores) for tile in tile_windows(each.size, *TILE)]
    threads = threads_within(memory // 2, TILE_BYTES)
    squares, matched, valid = zip(*in_parallel(work, jobs, "Checking", threads), strict=True)
    return CoarseLevel(stores, findings, np.concatenate(squares), sum(matched), sum(valid))


def _across_repeats(disparities: Array, side: Direction, tile: Window) -> Array:
    """Where a pattern left this level unsure, or is too fine for it, the coarser answer goes on."""
    period = side.reference.period(tile)
    if period is None:
        return disparities
    coarse = np.nan if side.coarse is None else side.coarse.read(tile)[..., 0]
    unsure = (period == TOO_FINE) | ((period > 0) & np.isnan(disparities))
    return np.where(unsure, coarse, disparities)


def _require_overlap(level: CoarseLevel, left: ScaledImage, limits: Span) -> None:
    found = all(math.isfinite(each.span[0]) for each in level.findings)
    if found and level.matched >= LEAST_SHARE * level.valid:
        return
    raise no_match(limits, left.repeating_share)
