"""Weighted planes through each cell's neighbours, in windows that stop at depth edges."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.simd import LANES, greater, lesser, load, magnitude, repeated, store, where

TAPS = np.array([1, 4, 6, 4, 1], np.float32) / 16
# A neighbour is of the same surface within this much disparity, plus so much for each cell
# of distance.
EDGE, EDGE_SLOPE = 0.5, 0.6


def fit_planes(
    surface: Array, pull: Array, weight: Array, strides: tuple[int, ...]
) -> tuple[list[Array], list[Array]]:
    """Fit planes to surface + pull / weight at 5 x 5 taps, and again to that for each next stride.

    Gives their heights at the centres, NaN where `surface` is, and the mean weights of the taps.
    """
    assert surface.shape == pull.shape == weight.shape and surface.shape[1] >= LANES
    frame, count = 2 * max(strides), len(strides)
    inside = np.s_[..., frame:-frame, frame:-frame]
    # [surface or weight, fit], and then the pull, and none.
    planes = np.zeros((2, count + 2, *(n + 2 * frame for n in surface.shape)), np.float32)
    planes[0, 0][inside], planes[1, 0][inside], planes[0, -1][inside] = surface, weight, pull
    for n, stride in enumerate(strides):
        given = planes[0, n], planes[min(n, 1), -1], planes[1, n]
        _fit_planes(*given, frame, stride, EDGE, EDGE_SLOPE, TAPS, *planes[:, n + 1])
    return list(planes[0, 1:-1][inside]), list(planes[1, 1:-1][inside])


@kernel
def _fit_planes(
    surface: Array,
    pull: Array,
    weight: Array,
    frame: int,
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
    for y in range(frame, height - frame):
        for start in range(frame, width - frame, LANES):
            at = y * width + min(start, width - frame - LANES)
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
