"""Least-squares matching against the other image warped by the current surface, in rounds.

Each round fits planes to the linearised residuals in windows of doubling size, which stop at
depth edges. The detail that a smaller window adds to the next larger is kept as far as it stands
above its own noise. So the window is in effect wide on weak texture and narrow on rough ground,
and the same reckoning gives each pixel's sigma.
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.checks import centred
from stereo.matching.lanes import LANES, greater, lesser, load, magnitude, repeated, store, where
from stereo.matching.warp import Patch

STRIDES = (1, 2, 4, 8)
FRAME = 2 * STRIDES[-1]
"""The border of a window that is left unrefined."""
TAPS = np.array([1, 4, 6, 4, 1], np.float32) / 16
# The sum of the squared weights of each window: the variance left of a unit of white noise.
NOISE_GAINS = (0.0748, 0.0152, 0.00364, 0.0009)
# The variance of the difference of two successive windows, as a share of the smaller one's.
DETAIL_NOISE = 0.42
# Detail is believed from this many times its noise's variance on.
CAUTION = 2.0
# Neighbours count as one surface within this many pixels of shift, plus so many for each of distance.
EDGE, EDGE_SLOPE = 1.0, 0.25
# A round moves no pixel further than the linearisation holds.
LONGEST_MOVE = 0.75
# Local means and gains are taken over this side, and the noise too.
LIGHT_WINDOW = 9
NOISE_WINDOW = 7
# Rounding alone leaves this variance, in squared steps.
LEAST_NOISE = 1e-4
SIGMA_SCALE = 1.3
SIGMA_FLOOR = 0.02
DERIVATIVE = np.array([[1, -8, 0, 8, -1]], np.float32) / 12


PRE = 0.12
RICH = 1 / 3
TOTAL = 9
PRIOR = 0.3
MODEL = 0.02
POW = 10
C0 = 1
START = 1
NG = (0.11, 0.022, 0.0053, 0.0009)
CAP = 1e9


def refined(patch: Patch, shifts: Array, rounds: int) -> tuple[Array, Array]:
    """The shifts and their sigmas, in pixels. Both are NaN in the window's FRAME."""
    surface = np.full_like(shifts, np.nan)
    surface[FRAME:-FRAME, FRAME:-FRAME] = shifts[FRAME:-FRAME, FRAME:-FRAME]
    # The search's fractions follow the noise, which a linearisation about them would inherit.
    even = np.isfinite(surface).astype(np.float32)
    for s in range(START):
        surface, _ = _planes(surface, np.zeros_like(surface), even, 2**s)
    start = surface.copy()
    variance = even
    for _ in range(rounds):
        pull, weight = _normal_equations(patch, surface)
        pull += cv2.patchNaNs(start - surface, 0) * np.float32(PRIOR)
        fitted, variance = _fitted(surface, pull, weight)
        surface += np.clip(fitted - surface, -LONGEST_MOVE, LONGEST_MOVE)
        surface = np.clip(surface, start - TOTAL, start + TOTAL)
    return surface, np.sqrt(variance * SIGMA_SCALE**2 + SIGMA_FLOOR**2) + 0 * surface


def _normal_equations(patch: Patch, surface: Array) -> tuple[Array, Array]:
    """For each pixel, gradient x residual and gradient squared, both over the local noise."""
    a, b, known = centred(patch.own, patch.warped(surface), LIGHT_WINDOW)
    tiny = np.float32(LEAST_NOISE)
    light, near = (2 * LIGHT_WINDOW - 1,) * 2, (NOISE_WINDOW,) * 2
    b *= np.sqrt((np.abs(cv2.blur(a * a, light)) + tiny) / (np.abs(cv2.blur(b * b, light)) + tiny))
    residual = a - b
    noise = np.abs(cv2.blur(residual * residual + np.float32(MODEL) * a * a, near)) / (
        np.abs(cv2.blur(known, near)) + tiny
    )
    both = a + b
    if PRE:
        k = np.array([PRE, 1 - 2 * PRE, PRE], np.float32)
        both = cv2.sepFilter2D(both, -1, k, k)
        residual = cv2.sepFilter2D(residual, -1, k, k)
    gradient = cv2.filter2D(both, -1, DERIVATIVE / 2)
    gradient *= cv2.erode(known, np.ones((1, 3), np.uint8))
    weighted = gradient / (noise + tiny)
    return weighted * residual, weighted * gradient + known * np.float32(PRIOR)


def _fitted(surface: Array, pull: Array, weight: Array) -> tuple[Array, Array]:
    fits, variances = [], []
    for stride, gain in zip(STRIDES, NG if RICH else NOISE_GAINS, strict=True):
        surface, weight = _planes(surface, pull, weight, stride)
        pull = np.zeros_like(pull)
        fits.append(surface)
        variances.append(np.float32(gain) / (weight + np.float32(1e-6)))
    fits = [a + (a - b) * np.float32(RICH) for a, b in zip(fits, fits[1:])] + fits[-1:]
    result, variance = fits[-1].copy(), variances[-1].copy()
    for index, stride in enumerate(STRIDES[:-1]):
        detail = fits[index] - fits[index + 1]
        power = cv2.patchNaNs(
            np.minimum(detail * detail / (variances[index] * np.float32(DETAIL_NOISE)), CAP), 0
        )
        power = cv2.blur(power, (POW * stride + 3,) * 2)
        c = np.float32(CAUTION * (C0 if index == 0 else 1))
        kept = 1 - c / np.maximum(power, c)
        result += kept * detail
        variance += kept * np.abs(variances[index] - variances[index + 1])
    return result, variance


def _planes(surface: Array, pull: Array, weight: Array, stride: int) -> tuple[Array, Array]:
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
    """Fit a plane to surface + pull / weight at 5 x 5 taps, and take it at the centre."""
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
