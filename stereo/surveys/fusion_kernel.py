"""The inner loop of `fusion.py`: the pairs vote at each cell, and the winners are averaged."""

import math

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

HEIGHT, SHARED, LOCAL, BEND, SAY, WEIGHT = range(6)
# Two heights agree within so many of their sigmas, but always within the first of these many
# pixels of disparity, and never beyond the second: a wide sigma must not average a roof and a road.
SIGMAS, LEAST_PX, MOST_PX = 3.0, 0.5, 1.5
# A height with a sigma of this many pixels has half a vote. Sound ground beside a step has a wide
# sigma too, so that must count for little.
HALF_VOTE_PX = 3.0
# The winners need this many times the votes of those that contradict them.
MAJORITY = 1.5
# Pairs share images, and stumble on the same texture, so their local errors correlate by this.
CORRELATION = 0.3


@inlined
def _agree(cell: Array, scales: Array, cell_size: float, j: int, k: int) -> bool:
    pixel = max(scales[j], scales[k])
    allowed = SIGMAS * math.sqrt(cell[j, LOCAL] ** 2 + cell[k, LOCAL] ** 2)
    allowed = min(max(allowed, LEAST_PX * pixel), MOST_PX * pixel + cell_size)
    return abs(cell[j, HEIGHT] - cell[k, HEIGHT]) <= allowed


@kernel
def fuse(stack: Array, scales: Array, cell_size: float, out: Array) -> None:
    """`stack` is rows x columns x pairs x bands, and `scales` each pair's height per pixel.

    With weights w = weight / local², which sum to 1 over the n that agree, and r = CORRELATION:

        local²  = (1 - r) Σ (w local)² + r (Σ w local)², or Σ w (z - mean)² / (n - 1) if greater
        shared² = (Σ w shared)², or Σ w bend² / n if greater

    So the error that the pairs share is not averaged away, nor is it less than they show.
    """
    present, votes = np.empty(len(scales), np.int64), np.empty(len(scales))
    for y in range(stack.shape[0]):
        for x in range(stack.shape[1]):
            cell, count, total = stack[y, x], 0, 0.0
            for k in range(len(scales)):
                if not np.isnan(cell[k, HEIGHT]):
                    doubt = cell[k, LOCAL] / (HALF_VOTE_PX * scales[k])
                    present[count], votes[k] = k, cell[k, SAY] / (1 + doubt * doubt)
                    count, total = count + 1, total + votes[k]
            best, most = -1, 0.0
            for k in present[:count]:
                support = 1e-3 * votes[k]  # among equals, the surest leads
                for j in present[:count]:
                    if _agree(cell, scales, cell_size, j, k):
                        support += votes[j]
                if support > most:
                    best, most = k, support
            out[y, x, 4] = count
            if best < 0 or most < MAJORITY * (total - most):
                continue
            n = weights = first = second = apart = together = shared = bent = 0.0
            for k in present[:count]:
                if _agree(cell, scales, cell_size, k, best):
                    local = max(cell[k, LOCAL], 1e-3 * scales[k])
                    weight = cell[k, WEIGHT] / (local * local)
                    z = float(cell[k, HEIGHT]) - float(cell[best, HEIGHT])
                    n, weights = n + 1, weights + weight
                    first, second = first + weight * z, second + weight * z * z
                    apart, together = apart + (weight * local) ** 2, together + weight * local
                    shared += weight * cell[k, SHARED]
                    bent += weight * cell[k, BEND] ** 2
            if n == 1 and count > 1:  # one word against another
                continue
            mean = first / weights
            stated = ((1 - CORRELATION) * apart + CORRELATION * together**2) / weights**2
            variance = max(stated, (second / weights - mean * mean) / max(n - 1, 1))
            out[y, x, 0] = cell[best, HEIGHT] + mean
            out[y, x, 1] = math.sqrt(variance + max((shared / weights) ** 2, bent / weights / n))
            out[y, x, 2] = math.sqrt(variance)
            out[y, x, 3] = n
