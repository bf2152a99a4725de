"""Least-squares matching against the target image warped by the current surface, in rounds.

Each round fits planes to the cells' linearised residuals in windows of doubling size, which stop
at depth edges. The detail that a smaller window adds to the next larger is kept as far as it stands
above its own noise. So the window is in effect wide on weak texture and narrow on rough ground.
"""

from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np

from relief_core.arrays import Array
from stereo.matching.cells import Moments, interpolated
from stereo.matching.planes import fit_planes
from stereo.matching.residuals import normal_equations
from stereo.matching.warp import ImageWindows
from stereo.matching.windows import known, mean

# Lengths are in cells.
STRIDES = (1, 2, 4)
# The sum of the squared weights of each window: the variance left of a unit of white noise.
NOISE_GAINS = (0.025, 0.0055, 0.0009)
# The variance of the difference of two successive windows, as a share of the smaller one's.
DETAIL_NOISE = 0.42
# Detail is believed from this many times its noise's variance on. Fine detail is the rarest.
# The widest is judged in two parts, of which the smooth one has little of the noise.
CAUTION = (1.25, 1.2, 0.36)
SMOOTH_SIDE = 7
# The sides over which the power of each window's detail is taken.
POWER_SIDES = (9, 15)
# The weight of the search's own answer, per square pixel. It steadies planes on sparse texture.
PRIOR = 0.15
# A round moves no pixel further than the linearisation holds.
LONGEST_MOVE = 0.75
# The weight that a pixel has from the prior and from the gradients of mere noise.
IDLE_WEIGHT = 0.2
# A window is left alone once its moves have fallen short by under this many pixels, in the mean.
SETTLED = 0.004


@dataclass(frozen=True)
class Fit:
    """The surface that a round gives, and what it tells of its error. All are for cells."""

    surface: Array
    weight: Array
    """The mean weight in the second window."""
    bend: Array
    """The power of the smooth part of the widest detail, times its weight."""
    moments: Moments


def refined(images: ImageWindows, disparities: Array, start: Array, rounds: int) -> Fit:
    """`start` has the cells of `disparities`, whose own fractions follow the noise too closely."""
    cells, prior = start, known(start) * np.float32(PRIOR)
    for done in range(rounds):
        surface = interpolated(cells, disparities)
        normal = normal_equations(images.reference, images.warped(surface), surface, cells)
        pull = normal.pull + cv2.patchNaNs(start - cells, 0) * prior if done else normal.pull
        fit = _fitted(cells, pull, normal.weight + prior, normal.moments)
        np.clip(fit.surface, cells - LONGEST_MOVE, cells + LONGEST_MOVE, out=fit.surface)
        moves, cells = cv2.patchNaNs(fit.surface - cells, 0), fit.surface
        if done + 1 < rounds and _settled(moves, fit):
            break
    return fit


def _settled(moves: Array, fit: Fit) -> bool:
    """Whether a round has left next to nothing for another to do.

    A step falls short by the share of the weight that is IDLE_WEIGHT.
    """
    left = (
        np.abs(mean(moves, 5)[::2, ::2])
        * IDLE_WEIGHT
        / np.maximum(fit.weight[::2, ::2], IDLE_WEIGHT)
    )
    return bool(left.sum() < SETTLED * np.count_nonzero(moves[::2, ::2]))


def _fitted(surface: Array, pull: Array, weight: Array, moments: Moments) -> Fit:
    fits, weights = fit_planes(surface, pull, weight, STRIDES)
    # Doubling a window makes its bias on curved ground four times as large, which tells the bias.
    fits[:-1] = [cv2.addWeighted(fine, 4 / 3, coarse, -1 / 3, 0) for fine, coarse in pairwise(fits)]
    fine, wide = (cv2.patchNaNs(fine - coarse, 0) for fine, coarse in pairwise(fits))
    # The widest detail holds the bias of the widest window, which is smooth, and noise, which is
    # not. Judged apart, the one is mended without taking in the other.
    smooth = mean(mean(wide, SMOOTH_SIDE), SMOOTH_SIDE)
    result = fits[-1].copy()
    for part, index, caution in zip((fine, wide - smooth, smooth), (0, 1, 1), CAUTION, strict=True):
        power = mean(part * part * weights[index], POWER_SIDES[index])
        bar = np.float32(caution * DETAIL_NOISE * NOISE_GAINS[index])
        result += (1 - bar / np.maximum(power, bar)) * part
    return Fit(result, weights[1], power, moments)
