"""The matching cost, in bytes: truncated differences of `features`, shared among like neighbours.

    C(p, d) = sum over q of w(p, q, d) sum over k of min(|F_k(q) - G_k(q - d)|, t_k)

The weights w come from binomial passes along the rows and down the columns, each of which takes in
a neighbour only if it is of like brightness in both images.
"""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel
from stereo.matching.features import ALIKE, DIFFERENCES, PRESENT, features
from stereo.matching.simd import (
    aligned,
    blend,
    converted,
    greater,
    item,
    lesser,
    load,
    magnitude,
    midway,
    repeated,
    store,
)
from stereo.matching.volume import BLOCK, RIM, SearchRanges

FULL_COST = 63
# The cost, out of 255, of a disparity that leaves the target: a little under a false match's, so
# that the surface runs on out of the overlap and is dropped there. With less, a noisy pair's whole
# surface would leave.
OUTSIDE = 160
# How far the passes reach in all.
RADIUS = 3
# A prior counts disparities in these parts of a pixel.
EIGHTHS = 8

Walk = tuple[int, int, int]
"""Flat indices: where a vector starts, and the steps to the next disparity and to a neighbour."""


@dataclass(frozen=True)
class Prior:
    """A disparity's cost rises by `penalty`, out of 255, over the 2 pixels beyond the `leeway`."""

    guide: Array
    penalty: Array
    """Negative to keep the search away from the guide."""
    leeway: float


def cost_volume(
    reference: Array, target: Array, ranges: SearchRanges, prior: Prior | None, volume: Array
) -> None:
    """Write the cost, from 0 to FULL_COST, of each pixel and disparity, as `ranges` lays them out.

    `reference` covers the tile and its RIM.
    `target` covers the same rows, and the columns that the ranges move those to.
    """
    height, width = (BLOCK * n for n in ranges.first.shape)
    assert reference.shape == (height + 2 * RIM, width + 2 * RIM)
    assert target.shape == (height + 2 * RIM, width + 2 * RIM + ranges.count)
    assert volume.size >= ranges.cells
    guide, penalty = np.zeros((2, height, width), np.int16)
    if prior:
        steps = (ranges.highest - prior.guide) * np.float32(EIGHTHS)
        known = np.abs(steps) < 2**14
        np.copyto(guide, steps, "unsafe", known)
        np.copyto(penalty, prior.penalty, "unsafe", known)
    leeway = round(EIGHTHS * prior.leeway) if prior else 0
    ours, theirs = features(reference), features(target)
    limits = DIFFERENCES[:, -1].astype(np.uint8)
    rows = aligned(2 * ranges.count * ranges.pitch)
    strip = aligned((BLOCK + 2 * RADIUS) * BLOCK * ranges.counts.sum(axis=1).max())
    block = aligned((BLOCK + 2 * RADIUS) * BLOCK * ranges.counts.max())
    for row, table in enumerate(ranges.table):
        rows.fill(OUTSIDE)
        _along_rows(ours, theirs, limits, OUTSIDE, table, row * BLOCK, rows, ranges.pitch, strip)
        _down_columns(
            ours, theirs, table, row * BLOCK, strip, block, guide, penalty, leeway, volume
        )


@inlined
def _share(
    source: Array,
    read: Walk,
    result: Array,
    write: Walk,
    count: int,
    ours: Array,
    here: Walk,
    theirs: Array,
    there: Walk,
) -> None:
    """One pass, (1, 2, 1) / 4, at each disparity of a vector. An unlike neighbour is left out."""
    (at, pitch, step), (to, result_pitch, _) = read, write
    behind, ahead = load(ours, here[0] - here[2]), load(ours, here[0])
    for k in range(there[0], there[0] + count):
        cost = load(source, at)
        a = blend(behind & load(theirs, k - there[2]), load(source, at - step), cost)
        b = blend(ahead & load(theirs, k), load(source, at + step), cost)
        store(result, to, midway(cost, midway(a, b)))
        at, to = at + pitch, to + result_pitch


@kernel
def _along_rows(
    ours: Array,
    theirs: Array,
    limits: Array,
    outside: int,
    table: Array,
    top: int,
    rows: Array,
    pitch: int,
    strip: Array,
) -> None:
    """The costs of a row of blocks, shared along its rows, into `strip` as [block, y, d, x]."""
    our_width, their_width = ours.shape[2], theirs.shape[2]
    our_plane, their_plane = ours.shape[1] * our_width, theirs.shape[1] * their_width
    beyond, second = repeated(outside, np.uint8), len(rows) // 2
    for y in range(BLOCK + 2 * RADIUS):
        for stage in range(3):
            for column in range(len(table)):
                low, count = table[column, 0], table[column, 1]
                here = (top + y + RIM - RADIUS) * our_width + RIM + column * BLOCK
                there = (top + y + RIM - RADIUS) * their_width + RIM + column * BLOCK + low
                at = low * pitch + (column + 1) * BLOCK
                if stage:
                    to = (table[column, 2] - table[0, 2]) // BLOCK * (BLOCK + 2 * RADIUS)
                    read, plane = (at + (stage - 1) * second, pitch, stage), ALIKE + stage - 1
                    write = (
                        (to + y * count * BLOCK, BLOCK, 0)
                        if stage == 2
                        else (at + second, pitch, 0)
                    )
                    a, b = (
                        (here + plane * our_plane, 0, stage),
                        (there + plane * their_plane, 1, stage),
                    )
                    _share(
                        rows, read, strip if stage == 2 else rows, write, count, ours, a, theirs, b
                    )
                    continue
                for k in range(count):
                    cost = repeated(0, np.uint8)
                    for n in range(PRESENT):
                        u = load(ours, here + n * our_plane)
                        v = load(theirs, there + k + n * their_plane)
                        cost += lesser((u - v) | (v - u), item(limits, n))
                    present = load(ours, here + PRESENT * our_plane)
                    present = present & load(theirs, there + k + PRESENT * their_plane)
                    store(rows, at + k * pitch, blend(present, cost, beyond))


@kernel
def _down_columns(
    ours: Array,
    theirs: Array,
    table: Array,
    top: int,
    strip: Array,
    block: Array,
    guide: Array,
    penalty: Array,
    leeway: int,
    volume: Array,
) -> None:
    """Share the costs of `strip` down the columns, and add the prior's."""
    our_width, their_width = ours.shape[2], theirs.shape[2]
    our_plane, their_plane = ours.shape[1] * our_width, theirs.shape[1] * their_width
    for column in range(len(table)):
        low, count, start = table[column, 0], table[column, 1], table[column, 2]
        line, first = count * BLOCK, (start - table[0, 2]) // BLOCK * (BLOCK + 2 * RADIUS)
        for stage in range(1, 3):
            reach, plane = 4 - 2 * stage, ALIKE + 1 + stage
            for y in range(-reach, BLOCK + reach):
                here = plane * our_plane + (top + y + RIM) * our_width + RIM + column * BLOCK
                there = plane * their_plane + (top + y + RIM) * their_width + RIM + column * BLOCK
                at = (y + RADIUS) * line
                source, result = (strip, block) if stage == 1 else (block, volume)
                read = first + at if stage == 1 else at, BLOCK, stage * line
                write = at if stage == 1 else start + y * line, BLOCK, 0
                a, b = (here, 0, stage * our_width), (there + low, 1, stage * their_width)
                _share(source, read, result, write, count, ours, a, theirs, b)
                if stage == 1:
                    continue
                pixel = (top + y) * guide.shape[1] + column * BLOCK
                offset, most = load(guide, pixel) - low * EIGHTHS, load(penalty, pixel)
                least = greater(0 - most, 0) * (2 * EIGHTHS)
                for cell in range(start + y * line, start + (y + 1) * line, BLOCK):
                    away = lesser(greater(magnitude(offset) - leeway, 0), 2 * EIGHTHS)
                    extra = converted((away * most + least) >> 4, np.uint8)
                    store(volume, cell, (load(volume, cell) + extra) >> 2)
                    offset = offset - EIGHTHS
