"""Semi-global matching (SGM) along eight paths, over search ranges that differ by block."""

from typing import Any

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.cost import BLOCK, RIM, SearchRanges
from stereo.matching.simd import LANES, converted, item, least, lesser, load, repeated, store

# Penalties, in the units of the cost: for a step of one pixel, and for any larger one.
P1 = 50
P2 = 800
# An edge of this height in the image, in mean steps, halves P2.
EDGE = 1.5
# Stands for disparities outside a range. With a penalty added it still fits in 16 bits.
BARRED = 16000


def best_disparities(volume: Array, reference: Array, ranges: SearchRanges, sums: Array) -> Array:
    """The sub-pixel disparity of least aggregated cost, for each pixel of the tile.

    `reference` is the image with its RIM. NaN in blocks not searched, and where the least cost
    lies at the end of the range, because the true one may lie beyond it. `sums` is working space.
    """
    height, width = (BLOCK * n for n in ranges.first.shape)
    assert sums.size >= ranges.cells
    indexes = np.full((height, width), np.nan, np.float32)
    p2s = np.empty((4, width), np.int16)
    order = np.arange(LANES, dtype=np.int32)
    terms = np.array([P1, P2, EDGE], np.float32)
    for direction in (1, -1):
        # [row parity, x, path, disparity]: the costs of paths that end in this row and the last.
        ends = np.full((2, width + 2, 4, ranges.count + 2), BARRED, np.int16)
        floors = np.zeros((2, width + 2, 4), np.int16)
        _sweep(
            *(
                volume,
                reference,
                ranges.highest - ranges.first,
                ranges.vectors,
                ranges.starts,
                direction,
                terms,
            ),
            *(ends, floors, p2s, order, sums, indexes),
        )
    return ranges.highest - indexes


@kernel
def _extended(below: Any, same: Any, above: Any, floor: Any, p1: Any, p2: Any) -> Any:
    """L(d) - C(d) = min(L'(d), L'(d +- 1) + P1, min L' + P2) - min L', for 16 disparities."""
    return lesser(lesser(same, lesser(below, above) + p1) - floor, p2)


@kernel
def _sweep(
    volume: Array,
    reference: Array,
    offsets: Array,
    vectors: Array,
    starts: Array,
    direction: int,
    terms: Array,
    ends: Array,
    floors: Array,
    p2s: Array,
    order: Array,
    sums: Array,
    indexes: Array,
) -> None:
    """Four paths at once: downwards into `sums`, then upwards, which also picks the winners."""
    height, width = indexes.shape
    slot, stride = ends.shape[3], reference.shape[1]
    p1 = repeated(terms[0], np.int16)
    for row in range(height):
        y = row if direction > 0 else height - 1 - row
        block_y = y // BLOCK
        now, last = (row & 1) * (width + 2) + 1, (1 - (row & 1)) * (width + 2) + 1
        if row >= BLOCK and row % BLOCK < 2:  # bar the ranges of the blocks that were left behind
            for x in range(width):
                old = (now + x) * 4 * slot + 1 + offsets[block_y - direction, x // BLOCK]
                for vector in range(vectors[block_y - direction, x // BLOCK]):
                    for path in range(4):
                        store(ends, old + path * slot + vector * LANES, repeated(BARRED, np.int16))
                for path in range(4):
                    floors[row & 1, x + 1, path] = 0
        for path in range(4):
            back = -direction if path == 0 else path - 2 - direction * stride
            for x in range(0, width, LANES):
                at = (y + RIM) * stride + RIM + x
                edge = (load(reference, at) - load(reference, at + back)) * (1 / terms[2])
                p2 = terms[0] + (terms[1] - terms[0]) / (lesser(edge * edge, 1e4) + 1)
                store(p2s, path * width + x, converted(p2, np.int16))
        for column in range(width):
            x = column if direction > 0 else width - 1 - column
            count, low = vectors[block_y, x // BLOCK], offsets[block_y, x // BLOCK]
            if count == 0:
                continue
            cell = starts[block_y, x // BLOCK] + (y % BLOCK * BLOCK + x % BLOCK) * count * LANES
            here = (now + x) * 4
            a, b = (now + x - direction) * 4, (last + x - 1) * 4 + 1
            c, d = (last + x) * 4 + 2, (last + x + 1) * 4 + 3
            floor_a, floor_b = item(floors, a), item(floors, b)
            floor_c, floor_d = item(floors, c), item(floors, d)
            p2_a, p2_b = item(p2s, x), item(p2s, width + x)
            p2_c, p2_d = item(p2s, 2 * width + x), item(p2s, 3 * width + x)
            least_a = least_b = least_c = least_d = repeated(BARRED, np.int16)
            best = repeated(2**31 - 1, np.int32)
            for k in range(0, count * LANES, LANES):
                cost = converted(load(volume, cell + k), np.int16)
                at = 1 + low + k
                i = a * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_a = cost + _extended(below, same, above, floor_a, p1, p2_a)
                i = b * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_b = cost + _extended(below, same, above, floor_b, p1, p2_b)
                i = c * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_c = cost + _extended(below, same, above, floor_c, p1, p2_c)
                i = d * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_d = cost + _extended(below, same, above, floor_d, p1, p2_d)
                store(ends, here * slot + at, path_a)
                store(ends, (here + 1) * slot + at, path_b)
                store(ends, (here + 2) * slot + at, path_c)
                store(ends, (here + 3) * slot + at, path_d)
                least_a, least_b = lesser(least_a, path_a), lesser(least_b, path_b)
                least_c, least_d = lesser(least_c, path_c), lesser(least_d, path_d)
                total = path_a + path_b + path_c + path_d
                if direction < 0:
                    total += load(sums, cell + k)
                    best = lesser(best, converted(total, np.int32) * 65536 + load(order, 0) + k)
                store(sums, cell + k, total)
            floors[row & 1, x + 1, 0] = least(least_a)
            floors[row & 1, x + 1, 1] = least(least_b)
            floors[row & 1, x + 1, 2] = least(least_c)
            floors[row & 1, x + 1, 3] = least(least_d)
            if direction < 0:
                k = least(best) & 65535
                if 0 < k < count * LANES - 1:
                    lowest, before, after = sums[cell + k], sums[cell + k - 1], sums[cell + k + 1]
                    rise = np.float32(2 * max(before - lowest, after - lowest, 1))
                    indexes[y, x] = np.float32(low + k) + np.float32(before - after) / rise
