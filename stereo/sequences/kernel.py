"""The inner loop of `plan.py`: from the rectified disparities to the left image's own pixels."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

# Neighbouring disparities further apart than this lie on two surfaces, and are not blended.
EDGE = 1.5
# A disparity within this many sigmas of infinity's gives no distance.
BOUNDED = 3.0
# A flying pixel is this far in disparity from both of the pixels so many to either side of it. They
# differ by over this share of what those twice as far do, which on a plane is a half.
ADRIFT, REACH, STEP_SHARE = 0.5, 4, 0.6


@inlined
def _is_flying(disparity: Array, row: int, column: int) -> bool:
    """Whether it hangs between the two surfaces of a depth edge."""
    rows, columns = disparity.shape
    if not (2 * REACH <= row < rows - 2 * REACH and 2 * REACH <= column < columns - 2 * REACH):
        return False
    own, flying = disparity[row, column], False
    for way in range(4):
        y, x = REACH * (way > 0), REACH * (way - 2 if way else 1)
        a, b = disparity[row - y, column - x], disparity[row + y, column + x]
        wide = abs(disparity[row - 2 * y, column - 2 * x] - disparity[row + 2 * y, column + 2 * x])
        between = (a + ADRIFT < own < b - ADRIFT) or (b + ADRIFT < own < a - ADRIFT)
        flying |= between and not abs(a - b) < STEP_SHARE * wide
    return flying


@inlined
def _blended(disparity: Array, u: float, v: float, nearest: float) -> float:
    left, top = int(u), int(v)
    total = weights = 0.0
    for row in range(2):
        for column in range(2):
            value = disparity[top + row, left + column]
            if abs(value - nearest) <= EDGE:
                weight = abs(1 - column - (u - left)) * abs(1 - row - (v - top))
                total, weights = total + weight * value, weights + weight
    return total / weights


@inlined
def _trilinear(lattice: Array, y: float, x: float, z: float) -> float:
    z = min(max(z, 0.0), lattice.shape[2] - 1.001)
    j, i, k = int(y), int(x), int(z)
    total = 0.0
    for row in range(2):
        for column in range(2):
            low, high = lattice[j + row, i + column, k], lattice[j + row, i + column, k + 1]
            weight = abs(1 - column - (x - i)) * abs(1 - row - (y - j))
            total += weight * (low + (z - k) * (high - low))
    return total


@kernel
def depths_of(
    disparity: Array,
    sigma: Array,
    table: Array,
    cameras: Array,
    levels: tuple[float, float],
    offset: float,
    focal: float,
    angular: bool,
    floor: float,
    doubtful: float,
    limits: tuple[float, float],
    out: Array,
) -> None:
    """Fill `out` with depth and sigma. `table` holds u, v, a and b for each of its pixels.

    With t = (disparity(u, v) + offset) / focal, depth = a / t + b, or a cot(t) + b if `angular`.
    Its sigma is |d depth / d disparity| times the root of the matcher's variance and the
    cameras'. Theirs, in squared pixels and at least `floor`, is a lattice over the image and over
    disparities from the first of `levels` to the second. A flying pixel whose disparity has a sigma
    over `doubtful` gets no depth.
    """
    height, width, _ = table.shape
    rows, columns = disparity.shape
    down, across = (cameras.shape[0] - 1.001) / height, (cameras.shape[1] - 1.001) / width
    deep = (cameras.shape[2] - 1) / (levels[1] - levels[0])
    for y in range(height):
        for x in range(width):
            out[y, x, 0] = out[y, x, 1] = np.nan
            u, v = table[y, x, 0], table[y, x, 1]
            if not (0 <= u < columns - 1 and 0 <= v < rows - 1):
                continue
            row, column = int(v + 0.5), int(u + 0.5)
            if np.isnan(disparity[row, column]):
                continue
            found, error = _blended(disparity, u, v, disparity[row, column]), sigma[row, column]
            if not found + offset > BOUNDED * error:
                continue
            if error > doubtful and _is_flying(disparity, row, column):
                continue
            angle = (found + offset) / focal
            inverse = 1 / (np.tan(angle) if angular else angle)
            depth = table[y, x, 2] * inverse + table[y, x, 3]
            if not limits[0] < depth <= limits[1]:
                continue
            slope = table[y, x, 2] * (inverse * inverse + angular) / focal
            shared = _trilinear(cameras, y * down, x * across, (found - levels[0]) * deep)
            out[y, x, 0] = depth
            out[y, x, 1] = slope * np.sqrt(error * error + max(shared, floor))
