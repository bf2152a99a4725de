"""Least-squares matching against the target image warped by the current surface, in rounds.

Each round fits planes to the linearised residuals in windows of doubling size, which stop at
depth edges. The detail that a smaller window adds to the next larger is kept as far as it stands
above its own noise. So the window is in effect wide on weak texture and narrow on rough ground.
"""

from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np

from relief_core.arrays import Array
from stereo.matching.planes import FRAME, fit_planes
from stereo.matching.warp import ImageWindows
from stereo.matching.windows import centred, known, mean, softened, spread

STRIDES = (1, 2, 4, 8)
# The sum of the squared weights of each window: the variance left of a unit of white noise.
NOISE_GAINS = (0.11, 0.022, 0.0053, 0.0009)
# The variance of the difference of two successive windows, as a share of the smaller one's.
DETAIL_NOISE = 0.42
# Detail is believed from this many times its noise's variance on. Fine detail is the rarest.
# The widest is judged in two parts, of which the smooth one has little of the noise.
CAUTION = (3.0, 2.4, 1.4, 0.36)
SMOOTH_SIDE = 13
# The weight of the search's own answer, per square pixel. It steadies planes on sparse texture.
PRIOR = 0.15
# A round moves no pixel further than the linearisation holds.
LONGEST_MOVE = 0.75
# The sides over which the images' means, their gain and their noise are taken.
MEAN_SIDE, GAIN_SIDE, NOISE_SIDE = 9, 17, 7
# A touch of smoothing takes more from noise and aliasing than from texture.
SOFTENING = 0.09
# Noise is measured after a binomial filter, which white noise leaves with this share of its
# variance. Noise that resampling has correlated thus counts for the greater harm that it does.
BINOMIAL_GAIN = 0.375**2
# Two views never agree better than this share of the texture's variance, or than rounding.
MODEL_NOISE, LEAST_NOISE = 0.01, 1e-4
DERIVATIVE = np.array([[1, -8, 0, 8, -1]], np.float32) / 12

# The terms of the variance. Their sizes were fitted together, so that 95% of errors lie within
# 1.96 sigma on rendered and warped scenes of weak to strong texture and smooth to rough ground.
WIDE_NOISE = 0.08  # of the noise of the third window, which hides whatever is fainter
KEPT_NOISE = 0.96  # of the noise of the second, as far as its detail was kept
ROUGHNESS = 0.2  # of the power of that detail, which stands for what is finer still...
MERE_NOISE = 6.0  # ...beyond this many times the third window's noise
BEND = 0.00067  # of the power of the bias that was mended, of which some is left
HIDDEN = 0.7  # of a blend of that bias and that noise, which hides more where the ground bends
EDGE_VARIANCE = 3.9  # of the squared height of a depth edge within two pixels
GAP_VARIANCE = 0.24  # of the share of unmatched pixels within three
LEAST_SIGMA = 0.011
# The weight that a pixel has from the prior and from the gradients of mere noise.
IDLE_WEIGHT = 0.25


@dataclass(frozen=True)
class _PlaneFits:
    surface: Array
    weights: list[Array]
    """The mean weight in each window."""
    detail: Array
    """What the second window adds to the third."""
    kept: Array
    """The share of that detail that is in `surface`."""
    bend: Array
    """The smooth part of the widest detail."""


def refined(images: ImageWindows, disparities: Array, rounds: int) -> tuple[Array, Array]:
    """The disparities and their sigmas, in pixels. Both are NaN in the window's FRAME."""
    start = np.full_like(disparities, np.nan)
    start[FRAME:-FRAME, FRAME:-FRAME] = disparities[FRAME:-FRAME, FRAME:-FRAME]
    present = known(start)
    if not present.any():
        return start, start.copy()
    # The search's fractions follow the noise, which a linearisation about them would inherit.
    start, _ = fit_planes(start, np.zeros_like(start), present, 1)
    surface = start.copy()
    for done in range(rounds):
        pull, weight = _normal_equations(images, surface)
        if done:
            pull += cv2.patchNaNs(start - surface, 0) * np.float32(PRIOR)
        fit = _fitted(surface, pull, weight + present * np.float32(PRIOR))
        surface += np.clip(fit.surface - surface, -LONGEST_MOVE, LONGEST_MOVE)
    return surface, _sigma(fit, surface, present)


def _normal_equations(images: ImageWindows, surface: Array) -> tuple[Array, Array]:
    """For each pixel, gradient x residual and gradient squared, both over the local noise."""
    a, b, both = centred(images.reference, images.warped(surface), MEAN_SIDE)
    tiny, power = np.float32(LEAST_NOISE), a * a
    b *= np.sqrt((mean(power, GAIN_SIDE) + tiny) / (mean(b * b, GAIN_SIDE) + tiny))
    residual = b - a
    squares = np.square(softened(residual, 0.25))
    noise = mean(cv2.addWeighted(squares, 1 / BINOMIAL_GAIN, power, MODEL_NOISE, 0), NOISE_SIDE)
    noise /= mean(both, NOISE_SIDE) + tiny
    gradient = cv2.filter2D(softened(a + b, SOFTENING), -1, DERIVATIVE / 2)
    gradient *= cv2.erode(both, np.ones((1, 3), np.uint8))
    weighted = gradient / (noise + tiny)
    return weighted * softened(residual, SOFTENING), weighted * gradient


def _fitted(surface: Array, pull: Array, weight: Array) -> _PlaneFits:
    fits: list[Array] = []
    weights, still = [], np.zeros_like(pull)
    for stride in STRIDES:
        surface, weight = fit_planes(surface, still if fits else pull, weight, stride)
        fits.append(surface)
        weights.append(weight)
    # Doubling a window makes its bias on curved ground four times as large, which tells the bias.
    fits[:-1] = [fine + (fine - coarse) * np.float32(1 / 3) for fine, coarse in pairwise(fits)]
    details = [fine - coarse for fine, coarse in pairwise(fits)]
    # The widest detail holds the bias of the widest window, which is smooth, and noise, which is
    # not. Judged apart, the one is mended without taking in the other.
    smooth = mean(mean(cv2.patchNaNs(details[2].copy(), 0), SMOOTH_SIDE), SMOOTH_SIDE)
    parts = (details[0], 0), (details[1], 1), (details[2] - smooth, 2), (smooth, 2)
    result, kept = fits[-1], []
    for (part, index), caution in zip(parts, CAUTION, strict=True):
        power = mean(cv2.patchNaNs(part * part * weights[index], 0), _around(index))
        bar = np.float32(caution * DETAIL_NOISE * NOISE_GAINS[index])
        kept.append(1 - bar / np.maximum(power, bar))
        result += kept[-1] * part
    return _PlaneFits(result, weights, details[1], kept[1], smooth)


def _around(index: int) -> int:
    """The side over which a detail's power is taken."""
    return 7 * STRIDES[index] + 3 | 1


def _sigma(fit: _PlaneFits, surface: Array, present: Array) -> Array:
    useful = np.maximum(fit.weights[2] - np.float32(IDLE_WEIGHT), np.float32(0.003))
    noise, bend = NOISE_GAINS[2] / useful, np.abs(mean(np.square(fit.bend), _around(2)))
    variance = WIDE_NOISE * noise + BEND * bend + HIDDEN * np.cbrt(noise * noise * bend)
    variance += KEPT_NOISE * NOISE_GAINS[1] * fit.kept / (fit.weights[1] + np.float32(1e-4))
    power = mean(cv2.patchNaNs(np.square(fit.detail), 0), _around(1))
    variance += ROUGHNESS * np.maximum(power - MERE_NOISE * noise, 0)
    variance += GAP_VARIANCE * np.abs(1 - mean(present, 7))
    height = spread(surface, 5, 5)
    # Up to 3 pixels is a slope. Beyond 9, the height tells no more of the error.
    variance += EDGE_VARIANCE * np.square(np.clip(height - 3, 0, 6))
    return np.sqrt(variance + LEAST_SIGMA**2) + 0 * surface
