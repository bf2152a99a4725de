"""Recursive filters for a field whose correlation falls by a fixed factor with each pixel.

A ray is one direction of travel along the rows or the columns: (axis, step), step 1 or -1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import expit, logit

from relief_core.arrays import Array

Ray = tuple[int, int]

# A recursion forgets its start to this share within its margin, which is at most LONGEST_MEMORY.
FORGOTTEN = 1e-4
LONGEST_MEMORY = 256
CLOSEST = 0.9995


@dataclass(frozen=True)
class MarkovField:
    """A signal under white noise. `correlation` is between neighbours along axes 0 and 1."""

    mean: float
    variance: float
    noise_variance: float
    correlation: tuple[float, float]
    skewness: float = 0.0

    @staticmethod
    def of(pieces: Array, noise: float) -> "MarkovField":
        """From the moments of N x height x width, given the noise's standard deviation."""
        mean = float(pieces.mean(dtype=np.float64))
        centred = pieces.astype(np.float64) - mean
        total = max(float(np.mean(centred**2)), 1e-30)
        noise_variance = max(noise**2, 1e-9 * total)
        variance = max(total - noise_variance, 1e-4 * total)

        def correlation(axis: int) -> float:
            """The covariance at two pixels over that at one. White noise is in neither."""
            lines = np.moveaxis(centred, axis, 0)
            if len(lines) < 3:
                return 0.0
            near, far = (np.mean((lines[lag:] - lines[:-lag]) ** 2) / 2 for lag in (1, 2))
            shared = total - near
            return float(np.clip(1 - (far - near) / shared, 0, CLOSEST)) if shared > 0 else 0.0

        skewness = float(np.mean(centred**3)) / variance**1.5
        return MarkovField(
            mean, variance, noise_variance, (correlation(1), correlation(2)), skewness
        )

    def two_levels(self) -> tuple[float, float, float]:
        """The dark level, the bright one and its share, of a binary field with these moments."""
        share = float(np.clip(0.5 - 0.5 * self.skewness / math.hypot(self.skewness, 2), 0.01, 0.99))
        gap = math.sqrt(self.variance / (share * (1 - share)))
        return self.mean - share * gap, self.mean + (1 - share) * gap, share


def memory_of(pole: float) -> int:
    """The margin that a first-order recursion needs."""
    return min(math.ceil(math.log(FORGOTTEN) / math.log(max(pole, 0.01))), LONGEST_MEMORY)


def corner_filter(field: MarkovField) -> tuple[float, float]:
    """The gain A and the pole of the 2D recursive filter, whose response is A**2 * pole**(i + j).

    A makes the error orthogonal to the estimate.
    """
    f2 = field.correlation[0] * field.correlation[1]
    noise_share = field.noise_variance / field.variance

    def excess(b: float) -> float:
        power = (1 + b * f2) ** 2 + noise_share * (1 - b * f2) ** 2
        return (1 - b) ** 2 * power - (1 - b * b * f2) ** 2

    b = brentq(excess, 0, 1)
    return 1 - b, b * math.sqrt(f2)


def recursive(band: Array, field: MarkovField, steps: Sequence[int] = (1, -1)) -> Array:
    """The 2D recursive filter, run from all four corners and averaged, which cancels its delay.

    With `steps=[1]` it runs from the top left alone.
    """
    gain, pole = corner_filter(field)
    result = band - np.float32(field.mean)
    for axis in (0, 1):
        result = np.mean([_along(result, (axis, s), [gain], pole) for s in steps], axis=0)
    return result + field.mean


def kalman(field: MarkovField, axis: int) -> tuple[float, float, float]:
    """In the steady state: the variance of a prediction one pixel ahead, the gain, the pole."""
    f, noise = field.correlation[axis], field.noise_variance
    middle = (1 - f * f) * (field.variance - noise) / 2
    predicted = middle + math.sqrt(middle**2 + (1 - f * f) * field.variance * noise)
    gain = predicted / (predicted + noise)
    return predicted, gain, (1 - gain) * f


def gaussian_posterior(band: Array, field: MarkovField, rays: Sequence[Ray]) -> Array:
    """The mean of each pixel, given its own value and those along the rays that lead to it."""
    centred = band.astype(np.float64) - field.mean
    evidence = centred / field.noise_variance
    precision = 1 / field.variance + 1 / field.noise_variance
    for ray in rays:
        predicted, gain, pole = kalman(field, ray[0])
        evidence += _along(centred, ray, [0, field.correlation[ray[0]] * gain], pole) / predicted
        precision += 1 / predicted - 1 / field.variance
    return evidence / precision + field.mean


def gaussian_delay(field: MarkovField, rays: Sequence[Ray], axis: int) -> float:
    """The centroid, along `axis`, of the response of `gaussian_posterior` to one pixel."""
    total, moment = 1 / field.noise_variance, 0.0
    for along, step in rays:
        predicted, gain, pole = kalman(field, along)
        weight = field.correlation[along] * gain / (1 - pole) / predicted
        total += weight
        moment += step * weight / (1 - pole) * (along == axis)
    return moment / total


def binary_odds(band: Array, field: MarkovField, rays: Sequence[Ray]) -> Array:
    """The log odds that each pixel is bright, given itself and the rays that lead to it."""
    dark, bright, share = field.two_levels()
    own = (band.astype(np.float64) - (dark + bright) / 2) * (bright - dark) / field.noise_variance
    odds = own + logit(share)
    for axis, step in rays:
        f = field.correlation[axis]
        seen = np.ascontiguousarray(np.moveaxis(own, axis, 0)[::step])
        expected = np.full_like(seen, logit(share))
        for i in range(1, len(seen)):
            expected[i] = logit(f * expit(expected[i - 1] + seen[i - 1]) + (1 - f) * share)
        odds += np.moveaxis(expected[::step], 0, axis) - logit(share)
    return odds


def binary_delay(field: MarkovField, rays: Sequence[Ray], axis: int) -> float:
    """The shift along `axis` that puts the edges of `binary_odds` where they belong, on average.

    There is no closed form, so it is found on stripes under the field's own noise.
    """
    if sum(step for along, step in rays if along == axis) == 0:
        return 0.0
    dark, bright, _ = field.two_levels()
    half, lines = 32, 512
    truth = np.tile(np.arange(3 * half) // half % 2 == 1, (lines, 1))
    noise = np.random.default_rng(0).normal(0, math.sqrt(field.noise_variance), truth.shape)
    stripes = np.where(truth, bright, dark) + noise
    odds = np.moveaxis(binary_odds(np.moveaxis(stripes, 1, axis), field, rays), axis, 1)
    shifts = np.linspace(-half / 4, half / 4, 16 * half + 1)[::4]
    late = []
    for shift in shifts:
        found = moved_back(odds, 1, shift) > 0
        late.append(
            found[:, 3 * half // 2 :][:, :half].sum() - found[:, half // 2 :][:, :half].sum()
        )
    best = np.flatnonzero(np.abs(late) == np.abs(late).min())
    return float(shifts[best[np.argmin(np.abs(shifts[best]))]])


def moved_back(values: Array, axis: int, delay: float) -> Array:
    """Take each value from `delay` pixels further on, by linear interpolation."""
    whole, part = math.floor(delay), delay % 1
    places = np.arange(values.shape[axis]) + whole
    near, far = (values.take(places + extra, axis, mode="clip") for extra in (0, 1))
    return near + part * (far - near)


def _along(values: Array, ray: Ray, taps: Sequence[float], pole: float) -> Array:
    axis, step = ray
    order = (slice(None),) * axis + (slice(None, None, step),)
    return lfilter(taps, [1, -pole], values[order], axis=axis)[order]
