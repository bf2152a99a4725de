"""From the coarsest level, which searches everything, down to the search at full size."""

import math
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.tiles import Window, in_parallel, threads_within, tile_windows
from stereo.matching.bands import Findings, narrow_bands, whole_bands
from stereo.matching.checks import checked
from stereo.matching.pyramid import View
from stereo.matching.quality import Quality
from stereo.matching.search import Side, search_both
from stereo.matching.vertical import VerticalParallax, levelled, measured_squares, refitted

Span = tuple[float, float]


class MatchError(ReliefError):
    """A pair that gives no disparities. The message does not name the files."""


# The coarsest level has at most this many pixels times shifts, and no side under SHORTEST_SIDE.
COARSEST_CELLS = 30_000_000
SHORTEST_SIDE = 48
TILE = 512
MARGIN = 24
TILE_BYTES = 60_000_000
# A false surface costs most at the coarsest level, where it would widen the range.
COARSEST_EVIDENCE = 2.0
# Less of the coarsest level than this is no overlap to speak of.
LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Level:
    """What a coarse level passes on."""

    findings: tuple[Findings, Findings]
    squares: Array
    matched: int


def level_count(left: Size, right: Size) -> int:
    levels = 1
    while min(*left, *right) >> levels >= SHORTEST_SIDE:
        cells = left[1] * max(left[0], right[0]) * (left[0] + right[0]) / 8 ** (levels - 1)
        if cells <= COARSEST_CELLS and levels > 1:
            break
        levels += 1
    return levels


def search_everything(
    left: View, right: View, limits: Span, radius: int, memory: int
) -> tuple[Side, Side]:
    """Search every shift within `limits` at which the images overlap."""
    left_size, right_size = left.brightness.size, right.brightness.size
    low, high = max(limits[0], -left_size[0]), min(limits[1], right_size[0])
    bands = (
        whole_bands(left_size, right_size[0], (low, high)),
        whole_bands(right_size, left_size[0], (-high, -low)),
    )
    return search_both(left, right, bands, radius, memory)


def descend(
    lefts: list[View], rights: list[View], limits: Span, quality: Quality, memory: int
) -> tuple[tuple[Side, Side], VerticalParallax]:
    """The unchecked shifts at full size, and the parallax that was taken out of the right view."""
    top = len(lefts) - 1
    parallax = VerticalParallax()
    for _ in range(3):
        right = levelled(rights[top], parallax, 2**top, memory)
        sides = search_everything(lefts[top], right, _scaled(limits, top), quality.radius, memory)
        level = _examined(sides, COARSEST_EVIDENCE, memory)
        before, parallax = parallax, refitted(parallax, level.squares, 2**top)
        if abs(parallax.maximum - before.maximum) < 0.3 * 2**top:
            break
    _require_overlap(level, lefts[top], limits)
    if top == 0:
        return sides, before
    for index in reversed(range(top)):
        left, right = lefts[index], levelled(rights[index], parallax, 2**index, memory)
        left_size, right_size = left.brightness.size, right.brightness.size
        low, high = _scaled(limits, index)
        bands = (
            narrow_bands(left_size, right_size[0], level.findings[0], (low, high), quality),
            narrow_bands(right_size, left_size[0], level.findings[1], (-high, -low), quality),
        )
        sides = search_both(left, right, bands, quality.radius, memory)
        if index:
            level = _examined(sides, 1.0, memory)
            _require_overlap(level, left, limits)
            parallax = refitted(parallax, level.squares, 2**index)
    return sides, parallax


def _scaled(limits: Span, level: int) -> Span:
    return limits[0] / 2**level, limits[1] / 2**level


def _examined(sides: tuple[Side, Side], evidence: float, memory: int) -> Level:
    findings = (Findings.none(sides[0].shifts.size), Findings.none(sides[1].shifts.size))

    def work(job: tuple[int, Window]) -> tuple[Array, int]:
        index, tile = job
        window = tile.grown(MARGIN)
        match = checked(sides[index], sides[1 - index], window, evidence)
        shifts = match.shifts[tile.within(window)]
        findings[index].record(tile, shifts, match.patch.own[tile.within(window)])
        if index:
            return np.empty((0, 5)), 0
        return measured_squares(match, window, tile), int(np.isfinite(shifts).sum())

    jobs = [(i, tile) for i in (0, 1) for tile in tile_windows(sides[i].shifts.size, TILE)]
    threads = threads_within(memory // 2, TILE_BYTES)
    squares, counts = zip(*in_parallel(work, jobs, "Checking", threads), strict=True)
    return Level(findings, np.concatenate(squares), sum(counts))


def _require_overlap(level: Level, left: View, limits: Span) -> None:
    found = all(math.isfinite(each.span[0]) for each in level.findings)
    if found and level.matched >= LEAST_SHARE * math.prod(left.brightness.size):
        return
    raise no_match(limits)


def no_match(limits: Span) -> ReliefError:
    if math.isfinite(limits[0]):
        return MatchError(
            f"The images do not match at disparities from {-limits[1]:g} to {-limits[0]:g}. "
            "Leave the range out, and check that they are a rectified pair of one scene."
        )
    return MatchError(
        "No disparity range can be found: the images do not match along their rows. "
        "Check that they show the same scene, and that the rectification or the cameras are right."
    )
