"""Weighted planes through each pixel's neighbours, in windows that stop at depth edges."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.simd import LANES, greater, lesser, load, magnitude, repeated, store, where

WIDEST_STRIDE = 8
FRAME = 2 * WIDEST_STRIDE
"""The border of a window in which nothing is fitted."""
TAPS = np.array([1, 4, 6, 4, 1], np.float32) / 16
# A neighbour is of the same surface within this much disparity, plus so much for each pixel
# of distance.
EDGE, EDGE_SLOPE = 1.0, 0.3


def fit_planes(surface: Array, pull: Array, weight: Array, stride: int) -> tuple[Array, Array]:
    """Fit a plane to surface + pull / weight at 5 x 5 taps that lie `stride` pixels apart.

    Gives its height at the centre, NaN where `surface` is, and the mean weight of the taps.
    """
    assert surface.shape == pull.shape == weight.shape
    assert stride <= WIDEST_STRIDE and surface.shape[1] >= 2 * FRAME + LANES
    fitted, mean_weight = np.full_like(surface, np.nan), np.zeros_like(surface)
    _fit_planes(surface, pull, weight, stride, EDGE, EDGE_SLOPE, TAPS, fitted, mean_weight)
    return fitted, mean_weight


@kernel
def _fit_planes(
    surface: Array,
    pull: Array,
    weight: Array,
    stride: int,
    edge: float,
    edge_slope: float,
    taps: Array,
    fitted: Array,
    mean_weight: Array,
) -> None:
    height, width = surface.shape
    zero = repeated(0, np.float32)
    near, slope = np.float32(edge), np.float32(edge_slope * stride)
    for y in range(FRAME, height - FRAME):
        for start in range(FRAME, width - FRAME, LANES):
            at = y * width + min(start, width - FRAME - LANES)
            centre = load(surface, at)
            n = nx = ny = nxx = nxy = nyy = z = zx = zy = zero
            for i in range(-2, 3):
                row_n = row_nx = row_nxx = row_z = row_zx = zero
                for j in range(-2, 3):
                    tap = at + (i * width + j) * stride
                    rise = load(surface, tap) - centre
                    alike = magnitude(rise) < near + slope * np.float32(max(abs(i), abs(j)))
                    w = load(weight, tap)
                    wz = where(alike, w * rise + load(pull, tap), 0) * taps[j + 2]
                    w = where(alike, w, 0) * taps[j + 2]
                    row_n, row_nx, row_nxx = row_n + w, row_nx + w * j, row_nxx + w * (j * j)
                    row_z, row_zx = row_z + wz, row_zx + wz * j
                share, moment = taps[i + 2], taps[i + 2] * np.float32(i)
                n, nx, nxx = n + row_n * share, nx + row_nx * share, nxx + row_nxx * share
                ny, nxy = ny + row_n * moment, nxy + row_nx * moment
                nyy += row_n * (moment * np.float32(i))
                z, zx, zy = z + row_z * share, zx + row_zx * share, zy + row_z * moment
            inverse = 1 / greater(n, 1e-12)
            mx, my, mz = nx * inverse, ny * inverse, z * inverse
            # A little ridge keeps the slope in hand where the weight lies along a line.
            xx, yy = nxx * inverse - mx * mx + 0.05, nyy * inverse - my * my + 0.05
            xy, xz, yz = nxy * inverse - mx * my, zx * inverse - mx * mz, zy * inverse - my * mz
            lean = (mx * (yy * xz - xy * yz) + my * (xx * yz - xy * xz)) / (xx * yy - xy * xy)
            store(fitted, at, centre + greater(lesser(mz - lean, 2), -2))
            store(mean_weight, at, n)
