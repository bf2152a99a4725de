"""Semi-global matching (SGM) along eight paths, in bytes, over search ranges that differ by block.

    L(p, d) = C(p, d) + min(L'(d), L'(d + 1) + P1_fall, L'(d - 1) + P1_rise, min L' + P2) - min L'

where L' is L at the pixel before p on the path. The lanes of a vector are pixels: those of a row
for the paths that cross rows, and those of a column, by transposing, for the paths along them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel
from relief_core.raster.windows import Window
from stereo.matching.penalties import FALL, JUMP, PATHS, PLANES, RISE, Penalties
from stereo.matching.simd import (
    aligned,
    converted,
    greater,
    lesser,
    load,
    midway,
    repeated,
    store,
    transpose,
    where,
)
from stereo.matching.volume import BLOCK, SearchRanges

# Stands for disparities outside a range. No path costs as much.
BARRED = 255
# Tiles compete for the target's pixels with one number: how cheap, times this, plus the disparity.
KEY = 2**22


@dataclass(frozen=True)
class Winners:
    """The least of the mean path costs, for each pixel of the part of a tile that was asked for."""

    disparities: Array
    """NaN if not searched, or if at the end of the range, since the true one may lie beyond."""
    margins: Array
    """By how much the best disparity that is not next to it costs more."""
    keys: Array
    """For the target's pixels, from `highest` to the left on: the KEY of the least cost, or 0."""


def back_disparities(keys: Array) -> Array:
    """The whole x_target - x_reference that keys stand for."""
    return np.subtract(KEY // 2, keys & KEY - 1, dtype=np.float32)


def best_disparities(
    volume: Array, penalties: Penalties, ranges: SearchRanges, inner: Window, sums: Array
) -> Winners:
    """`inner` has the blocks that are wanted, and `sums` is working space."""
    assert sums.size >= ranges.cells
    columns, rows = ranges.size
    pitch, count = ranges.pitch, ranges.count
    planes = aligned(PLANES, BLOCK, pitch)
    strip = aligned(2 * BLOCK**2 * ranges.counts.sum(axis=1).max() + 3 * BLOCK**2)
    totals = aligned((count + 2) * pitch + count + 2 * BLOCK)
    reached = _reached(ranges, inner)
    disparities = np.empty((rows * BLOCK, columns * BLOCK), np.float32)
    margins = np.empty(disparities.shape, np.uint8)
    keys = np.zeros((rows * BLOCK, reached.shape[1] * BLOCK), np.int32)
    for direction in (1, -1):
        # [row parity, path, disparity, x]: the costs of paths that end in this row and the last.
        # The first disparity and the last are barred, and the one after holds the least cost.
        ends = aligned(2, 3, count + 3, pitch)
        ends.fill(BARRED)
        for row in range(rows)[::direction]:
            if (row - (inner.y + inner.height - 1 if direction > 0 else inner.y)) * direction > 0:
                break
            table, wanted = ranges.table[row], inner.y <= row < inner.y + inner.height
            penalties.write(row, direction, planes)
            if wanted:
                along = aligned((count + 2) * BLOCK)
                along.fill(BARRED)
                _along_rows(volume, table, direction, planes, along, strip)
                totals.fill(BARRED)
            first, last = (inner.x, inner.x + inner.width) if wanted else (0, 0)
            _across_rows(
                *(volume, table, row * BLOCK, direction, planes, ends.reshape(-1), pitch),
                *(first, last, strip, sums, totals, reached[row], ranges.highest),
                *(disparities, margins, keys),
            )
    pixels = Window(*(BLOCK * n for n in inner)).slices
    return Winners(disparities[pixels], margins[pixels], keys[pixels[0]])


def _reached(ranges: SearchRanges, inner: Window) -> Array:
    """[row, block of the target]: the first index of a disparity that leads to it, and how many."""
    low, counts = (ranges.table[:, inner.slices[1], n, None] for n in (0, 1))
    shift = BLOCK * np.subtract.outer(
        np.arange(inner.x, inner.x + inner.width),
        np.arange(inner.x + inner.width + -(-ranges.count // BLOCK)),
    )
    starts, ends = np.maximum(low, 1 - BLOCK - shift), np.minimum(low + counts, BLOCK - shift)
    first = starts.min(axis=1, where=starts < ends, initial=ranges.count)
    return np.dstack(
        [first, np.maximum(ends.max(axis=1, where=starts < ends, initial=0) - first, 0)]
    )


@inlined
def _extend(
    costs: Array,
    cell: int,
    count: int,
    paths: Array,
    source: int,
    target: int,
    pitch: int,
    floor: Any,
    penalties: Array,
    at: int,
    apart: int,
) -> Any:
    """Take the paths of a vector one pixel on. Gives their new least cost."""
    below, same = load(paths, source - pitch), load(paths, source)
    fall, rise = load(penalties, at + FALL * apart), load(penalties, at + RISE * apart)
    jump = load(penalties, at + JUMP * apart)
    least = repeated(BARRED, np.uint8)
    for k in range(count):
        above = load(paths, source + (k + 1) * pitch)
        step = lesser(lesser(same, lesser(below + fall, above + rise)) - floor, jump)
        path = load(costs, cell + k * BLOCK) + step
        store(paths, target + k * pitch, path)
        below, same, least = same, above, lesser(least, path)
    return least


@kernel
def _along_rows(
    volume: Array, table: Array, direction: int, planes: Array, paths: Array, strip: Array
) -> None:
    """The path along the rows of a row of blocks, into `strip`, which is laid out as the volume.

    Its second half takes each block transposed, and its end the block's penalties.
    """
    pitch, half = planes.shape[2], (len(strip) - 3 * BLOCK * BLOCK) // 2
    floor = barred = repeated(BARRED, np.uint8)
    old_low = old_count = 0
    for index in range(len(table)):
        column = index if direction > 0 else len(table) - 1 - index
        low, count, start = table[column, 0], table[column, 1], table[column, 2]
        line, first = count * BLOCK, (low + 1) * BLOCK
        for k in range(0, line + 3 * BLOCK, BLOCK):
            if k < line:
                transpose(volume, start + k, line, strip, half + k, line)
            else:
                at = (PATHS * (k - line) + 3 * BLOCK) * pitch + column * BLOCK
                transpose(planes, at, pitch, strip, 2 * half + (k - line) * BLOCK, BLOCK)
        for n in range(BLOCK):
            x = n if direction > 0 else BLOCK - 1 - n
            cell, at = half + x * line, 2 * half + x * BLOCK
            floor = _extend(
                strip, cell, count, paths, first, first, BLOCK, floor, strip, at, BLOCK * BLOCK
            )
            for k in range(0, line, BLOCK):
                store(strip, cell + k, load(paths, first + k))
            for k in range(old_low, old_low + old_count * (n == 0)):
                if not low <= k < low + count:
                    store(paths, (k + 1) * BLOCK, barred)
        for k in range(0, line, BLOCK):
            transpose(strip, half + k, line, strip, start - table[0, 2] + k, line)
        old_low, old_count = low, count


@inlined
def _cheapest(totals: Array, at: int, pitch: int, count: int) -> tuple[Any, Any]:
    """The least of `count` vectors that lie `pitch` apart, and which of them has it."""
    least = low_byte = high_byte = repeated(BARRED, np.uint8)
    for first in range(0, count, 256):
        earlier, index = least, repeated(0, np.uint8)
        for k in range(first, min(first + 256, count)):
            cost = load(totals, at + k * pitch)
            low_byte = where(cost < least, index, low_byte)
            least, index = lesser(least, cost), index + 1
        high_byte = where(least < earlier, first >> 8, high_byte)
    return least, converted(high_byte, np.int32) * 256 + converted(low_byte, np.int32)


@inlined
def _choose(totals: Array, at: int, pitch: int, count: int, first: int) -> tuple[Any, Any]:
    """Disparities and margins. Two lines of opposite slope through the three least costs meet."""
    least, index = _cheapest(totals, at, pitch, count)
    before = after = rival = earlier = previous = repeated(BARRED, np.uint8)
    cost, lowest = load(totals, at), rival
    for k in range(count):
        following = load(totals, at + (k + 1) * pitch)
        won = cost < lowest
        before, after = where(won, previous, before), where(won, following, after)
        # What came before a winner's neighbours, and then what comes after them.
        rival = where(won, earlier, where(previous < earlier, rival, lesser(rival, cost)))
        earlier, previous, cost, lowest = (
            lesser(earlier, previous),
            cost,
            following,
            lesser(lowest, cost),
        )
    higher = greater(before, after)
    rise = converted(greater(higher - least, 1), np.float32) * 2
    fraction = (converted(before, np.float32) - converted(after, np.float32)) / rise
    disparity = converted(first - index, np.float32) - fraction
    return where(higher == BARRED, np.nan, disparity), rival - least


@kernel
def _across_rows(
    volume: Array,
    table: Array,
    top: int,
    direction: int,
    planes: Array,
    ends: Array,
    pitch: int,
    first: int,
    last: int,
    strip: Array,
    sums: Array,
    totals: Array,
    reached: Array,
    highest: int,
    disparities: Array,
    margins: Array,
    keys: Array,
) -> None:
    """Three paths through a row of blocks. Going down, their mean with the fourth goes to `sums`.

    Going up, the mean of all eight goes to `totals`, [disparity, x], and the winners are chosen.
    Both are done only for the columns of blocks from `first` to `last`. The target's winners lie
    along the diagonals of `totals`.
    """
    size = len(ends) // 6
    floors = size - pitch
    for n in range(BLOCK):
        y = n if direction > 0 else BLOCK - 1 - n
        now, old = (n & 1) * 3 * size, (1 - (n & 1)) * 3 * size
        if n < 2:  # bar the ranges of the blocks that were left behind
            for at in range(now, now + 3 * size, BLOCK):
                store(ends, at, repeated(BARRED, np.uint8))
        for column in range(len(table)):
            low, count = table[column, 0], table[column, 1]
            cell, x = table[column, 2] + y * count * BLOCK, (column + 1) * BLOCK
            at = (low + 1) * pitch + x
            for path in range(3):
                source, target = old + path * size + path - 1, now + path * size
                floor, own = load(ends, source + floors + x), (path * BLOCK + y) * pitch + x - BLOCK
                floor = _extend(
                    volume,
                    cell,
                    count,
                    ends,
                    source + at,
                    target + at,
                    pitch,
                    floor,
                    planes,
                    own,
                    PATHS * BLOCK * pitch,
                )
                store(ends, target + floors + x, floor)
            if not first <= column < last:
                continue
            for k in range(count):
                end, here = now + at + k * pitch, cell + k * BLOCK
                slanted = midway(load(ends, end), load(ends, end + 2 * size))
                mean = midway(
                    slanted, midway(load(ends, end + size), load(strip, here - table[0, 2]))
                )
                if direction > 0:
                    store(sums, here, mean)
                else:
                    store(totals, at + k * pitch, midway(mean, load(sums, here)))
            if direction < 0:
                disparity, margin = _choose(totals, at, pitch, count, highest - low)
                store(disparities, (top + y) * margins.shape[1] + x - BLOCK, disparity)
                store(margins, (top + y) * margins.shape[1] + x - BLOCK, margin)
        for column in range(len(reached) * (direction < 0 and first < last)):
            low, count = reached[column, 0], reached[column, 1]
            if count:
                at = (low + 1) * pitch + (column + 1) * BLOCK - low
                least, index = _cheapest(totals, at, pitch - 1, count)
                key = converted(BARRED - least, np.int32) * KEY + (KEY // 2 + highest - low) - index
                store(
                    keys, (top + y) * keys.shape[1] + column * BLOCK, where(least < BARRED, key, 0)
                )
