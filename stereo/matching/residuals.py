"""The normal equation of least-squares matching, for each cell.

With a the reference and b the target warped by the surface, both less their local means and at one
contrast, a change e of the disparity leaves the residual r - g e, where r = b - a and
g = d(a + b)/dx / 2. So e = sum(g r) / sum(g g), with both sums over the local variance of r.
"""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel
from stereo.matching.cells import SAME_SURFACE, Moments
from stereo.matching.simd import (
    LANES,
    evens,
    first_half,
    load,
    magnitude,
    odds,
    repeated,
    second_half,
    store,
    where,
)
from stereo.matching.windows import mean

# The sides, in cells, over which the images' gain and their noise are taken.
GAIN_SIDE, NOISE_SIDE = 9, 3.5
# A touch of smoothing takes more from noise and aliasing than from texture.
SOFTENING = 0.09
# Noise is measured after a binomial filter, which white noise leaves with this share of its
# variance. Noise that resampling has correlated thus counts for the greater harm that it does.
BINOMIAL_GAIN = 0.375**2
# Two views never agree better than this share of the texture's variance, or than rounding.
MODEL_NOISE, LEAST_NOISE = 0.01, 1e-4


@dataclass(frozen=True)
class Equations:
    pull: Array
    """The mean of g r over the noise."""
    weight: Array
    """The mean of g g over the noise."""
    moments: Moments


def normal_equations(a: Array, b: Array, surface: Array, cells: Array) -> Equations:
    """`surface` is what `b` was warped by. Its pixels count for the `cells` that they lie on."""
    moments, tiny = Moments.of(a, b), np.float32(LEAST_NOISE)
    aa, bb, _ = moments.products
    gain = np.sqrt((mean(aa, GAIN_SIDE) + tiny) / (mean(bb, GAIN_SIDE) + tiny))
    # Shading goes out of the residual with the mean, and so it must out of the gradient.
    shading = cv2.Sobel(moments.means[0], -1, 1, 0, ksize=1, scale=0.25)
    shading *= cv2.erode(moments.share, np.ones((1, 3), np.uint8))
    planes, sums = np.zeros((2, *a.shape), np.float32), np.zeros((3, *cells.shape), np.float32)
    _linearise(a, b, moments.means, gain, shading, planes)
    _accumulate(planes, surface, cells, sums)
    noise = mean(cv2.addWeighted(sums[2], 1 / BINOMIAL_GAIN, aa, MODEL_NOISE, 0), NOISE_SIDE)
    sums[:2] /= noise / (mean(moments.share, NOISE_SIDE) + tiny) + tiny
    return Equations(sums[0], sums[1], moments)


@inlined
def _doubled(cells: Array, cell: int, half: int) -> Any:
    values = load(cells, cell)
    return second_half(values, values) if half else first_half(values, values)


@inlined
def _slope(image: Array, at: int) -> Any:
    """Five points: three understate the slope of fine texture, and so overstate the move."""
    near, far = load(image, at + 1) - load(image, at - 1), load(image, at + 2) - load(image, at - 2)
    return near * (8 / 12) - far * (1 / 12)


@kernel
def _linearise(
    a: Array, b: Array, means: Array, gains: Array, shading: Array, planes: Array
) -> None:
    """r and g, or 0 where they are unknown."""
    height, width = a.shape
    for y in range(1, height - 1):
        for x in range(0, width, LANES):
            at, half = y * width + x, x & LANES
            cell = (y >> 1) * gains.shape[1] + (x - half >> 1)
            gain = _doubled(gains, cell, half)
            r = (load(b, at) - _doubled(means, cell + gains.size, half)) * gain
            r = r - (load(a, at) - _doubled(means, cell, half))
            own = _slope(a, at)
            g = (own + _slope(b, at) * gain) * 0.5
            g = where(g == g, g, own) - _doubled(shading, cell, half)
            store(planes, at, where(r == r, r, 0))
            store(planes, at + a.size, where(r + g == r + g, g, 0))


@inlined
def _softened(planes: Array, at: int, share: float) -> Any:
    total = repeated(0, np.float32)
    for i in range(-1, 2):
        row = at + i * planes.shape[2]
        line = (load(planes, row - 1) + load(planes, row + 1)) * share
        total += (line + load(planes, row) * (1 - 2 * share)) * (share if i else 1 - 2 * share)
    return total


@inlined
def _terms(planes: Array, surface: Array, at: int, own: Any) -> tuple[Any, Any, Any]:
    g = _softened(planes, at + surface.size, SOFTENING)
    g = where(magnitude(load(surface, at) - own) < SAME_SURFACE, g, 0)
    smooth = _softened(planes, at, 0.25)
    return g * _softened(planes, at, SOFTENING), g * g, smooth * smooth


@kernel
def _accumulate(planes: Array, surface: Array, cells: Array, sums: Array) -> None:
    """The means of g r, g g and r r."""
    height, width = surface.shape
    for y in range(2, height - 2):
        for x in range(0, width, 2 * LANES):
            at, cell = y * width + x, (y >> 1) * cells.shape[1] + (x >> 1)
            own = load(cells, cell)
            first = _terms(planes, surface, at, first_half(own, own))
            second = _terms(planes, surface, at + LANES, second_half(own, own))
            for n in range(3):
                pairs = evens(first[n], second[n]) + odds(first[n], second[n])
                store(sums, cell + n * cells.size, load(sums, cell + n * cells.size) + pairs * 0.25)
