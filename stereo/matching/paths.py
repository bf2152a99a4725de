"""Semi-global aggregation along eight paths, over bands that differ from block to block."""

from typing import Any

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.cost import BLOCK, RIM, Bands
from stereo.matching.lanes import LANES, converted, item, least, lesser, load, repeated, store

# Penalties, in the units of the cost: for a step of one pixel, and for any larger one.
STEP_PENALTY = 50
JUMP_PENALTY = 800
# An edge of this height in the image, in mean steps, halves the penalty for a jump.
EDGE = 1.5
# Stands for the shifts outside a band. With a penalty added it still fits in 16 bits.
BARRED = 16000


def best_shifts(volume: Array, own: Array, bands: Bands, sums: Array) -> Array:
    """The shift of least aggregated cost for each pixel of the tile, to a fraction of a pixel.

    `own` is the image with its RIM. NaN in blocks that are not searched, and where the least cost
    lies at the end of the band, because the true one may lie beyond it. `sums` is working space.
    """
    low, high = bands.span
    height, width = (BLOCK * n for n in bands.first.shape)
    assert sums.size >= bands.cells
    shifts = np.full((height, width), np.nan, np.float32)
    jumps = np.empty((4, width), np.int16)
    order = np.arange(LANES, dtype=np.int32)
    terms = np.array([STEP_PENALTY, JUMP_PENALTY, EDGE], np.float32)
    for direction in (1, -1):
        # [row parity, x, path, shift]: the costs of the paths that end in this row and the last.
        ends = np.full((2, width + 2, 4, high - low + 2), BARRED, np.int16)
        floors = np.zeros((2, width + 2, 4), np.int16)
        _sweep(
            *(volume, own, bands.first - low, bands.vectors, bands.starts, direction, terms),
            *(ends, floors, jumps, order, sums, shifts),
        )
    shifts += low
    return shifts


@kernel
def _extended(below: Any, same: Any, above: Any, floor: Any, step: Any, jump: Any) -> Any:
    """L(d) - C(d) = min(L'(d), L'(d +- 1) + step, min L' + jump) - min L', for 16 shifts."""
    return lesser(lesser(same, lesser(below, above) + step) - floor, jump)


@kernel
def _sweep(
    volume: Array,
    own: Array,
    first: Array,
    vectors: Array,
    starts: Array,
    direction: int,
    terms: Array,
    ends: Array,
    floors: Array,
    jumps: Array,
    order: Array,
    sums: Array,
    shifts: Array,
) -> None:
    """Four paths at once: downwards into `sums`, then upwards, which also picks the winners."""
    height, width = shifts.shape
    slot, stride = ends.shape[3], own.shape[1]
    step = repeated(terms[0], np.int16)
    for row in range(height):
        y = row if direction > 0 else height - 1 - row
        block_y = y // BLOCK
        now, last = (row & 1) * (width + 2) + 1, (1 - (row & 1)) * (width + 2) + 1
        if row >= BLOCK and row % BLOCK < 2:  # bar the bands of the blocks that were left behind
            for x in range(width):
                old = (now + x) * 4 * slot + 1 + first[block_y - direction, x // BLOCK]
                for vector in range(vectors[block_y - direction, x // BLOCK]):
                    for path in range(4):
                        store(ends, old + path * slot + vector * LANES, repeated(BARRED, np.int16))
                for path in range(4):
                    floors[row & 1, x + 1, path] = 0
        for path in range(4):
            back = -direction if path == 0 else path - 2 - direction * stride
            for x in range(0, width, LANES):
                at = (y + RIM) * stride + RIM + x
                edge = (load(own, at) - load(own, at + back)) * (1 / terms[2])
                jump = terms[0] + (terms[1] - terms[0]) / (lesser(edge * edge, 1e4) + 1)
                store(jumps, path * width + x, converted(jump, np.int16))
        for column in range(width):
            x = column if direction > 0 else width - 1 - column
            count, low = vectors[block_y, x // BLOCK], first[block_y, x // BLOCK]
            if count == 0:
                continue
            cell = starts[block_y, x // BLOCK] + (y % BLOCK * BLOCK + x % BLOCK) * count * LANES
            here = (now + x) * 4
            a, b = (now + x - direction) * 4, (last + x - 1) * 4 + 1
            c, d = (last + x) * 4 + 2, (last + x + 1) * 4 + 3
            floor_a, floor_b = item(floors, a), item(floors, b)
            floor_c, floor_d = item(floors, c), item(floors, d)
            jump_a, jump_b = item(jumps, x), item(jumps, width + x)
            jump_c, jump_d = item(jumps, 2 * width + x), item(jumps, 3 * width + x)
            least_a = least_b = least_c = least_d = repeated(BARRED, np.int16)
            best = repeated(2**31 - 1, np.int32)
            for k in range(0, count * LANES, LANES):
                cost = converted(load(volume, cell + k), np.int16)
                at = 1 + low + k
                i = a * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_a = cost + _extended(below, same, above, floor_a, step, jump_a)
                i = b * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_b = cost + _extended(below, same, above, floor_b, step, jump_b)
                i = c * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_c = cost + _extended(below, same, above, floor_c, step, jump_c)
                i = d * slot + at
                below, same, above = load(ends, i - 1), load(ends, i), load(ends, i + 1)
                path_d = cost + _extended(below, same, above, floor_d, step, jump_d)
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
                    shifts[y, x] = np.float32(low + k) + np.float32(before - after) / rise
