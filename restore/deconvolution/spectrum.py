"""The power spectrum of an image, and the model that every estimate here rests on:

    power = |blur|^2 * scene + noise^2

The scene's spectrum is a power law, a little stronger in some directions, that rolls off as
through a Gaussian lens. Frequencies are cycles per pixel, on the grid of `rfft2`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from relief_core.arrays import Array
from restore.deconvolution.psf import transfer

SMALLEST_SIDE = 16
# The lowest bins hold the window's own spectrum.
LOWEST_BIN = 2.5
MOST_BINS = 4000
# A bin this far above the model, in logarithm, is a periodic pattern and counts for less.
OUTLIER = 1.2
# The terms: level, slope, four of direction, three of roll-off, and the noise's log variance.
# Photographs fall as the frequency to a power near -2.4; the pull towards it, and towards no
# direction or roll-off, decides only what the data leave open.
USUAL = np.array([0, -2.4, 0, 0, 0, 0, 0, 0, 0, 0])
PULL = np.array([0, 2e-3, 1e-3, 1e-3, 1e-3, 1e-3, 1e-6, 1e-6, 1e-6, 0])
ROLL_OFF = slice(6, 9)
# A sharp image's spectrum levels off, through aliasing. Behind a ghost, which hides no band of
# frequencies, that can be told from noise.
SHARP_LENS = (-0.3, 900.0)


def frequencies(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """(y, x), shaped to broadcast."""
    return fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])[None, :]


def laplacian(shape: tuple[int, ...]) -> Array:
    """The squared gain of the gradient, taken as differences between neighbours."""
    y, x = frequencies(shape)
    return 4 - 2 * np.cos(2 * np.pi * x) - 2 * np.cos(2 * np.pi * y)


def hann(length: int) -> Array:
    return np.hanning(length + 2)[1:-1]


def blocks(pieces: Sequence[Array], side: int, most: int = 64) -> Array:
    """N x height x width: half-overlapping blocks of `side`, or less if the pieces are small."""
    height, width = (min(side, *(piece.shape[axis] for piece in pieces)) for axis in (0, 1))

    def starts(length: int, size: int) -> Array:
        return np.linspace(0, length - size, math.ceil(2 * length / size) - 1).astype(int)

    found = [
        piece[y : y + height, x : x + width]
        for piece in pieces
        for y in starts(piece.shape[0], height)
        for x in starts(piece.shape[1], width)
    ]
    found = [block for block in found if np.isfinite(block).all()]
    chosen = np.linspace(0, len(found) - 1, min(most, len(found))).astype(int)
    return np.array([found[index] for index in chosen], np.float32).reshape(-1, height, width)


def periodograms(stack: Array) -> Array:
    """The power in each block, scaled so that white noise gives its variance."""
    window = np.outer(*map(hann, stack.shape[1:]))
    means = np.einsum("nij,ij->n", stack, window / window.sum())[:, None, None]
    window = (window / np.sqrt((window**2).sum())).astype(np.float32)
    return np.abs(fft.rfft2((stack - means.astype(np.float32)) * window)).astype(float) ** 2


def _terms(y: Array, x: Array) -> Array:
    y, x = np.broadcast_arrays(y, x)
    radius, angle = np.maximum(np.hypot(x, y), 1e-3), np.arctan2(y, x)
    turns = [wave(n * angle) for n in (2, 4) for wave in (np.cos, np.sin)]
    lens = [-4 * np.pi**2 * each for each in (x * x + y * y, x * x - y * y, 2 * x * y)]
    return np.stack([np.ones_like(radius), np.log(radius), *turns, *lens])


@dataclass(frozen=True)
class SpectrumModel:
    """A fitted spectrum. `misfit` is the mean deviance of a bin, for comparing blurs."""

    terms: Array
    misfit: float

    @property
    def noise(self) -> float:
        return math.exp(self.terms[-1] / 2)

    @property
    def lens(self) -> Array:
        """The covariance, over (x, y) in pixels, of the Gaussian that would give the roll-off."""
        mean, stretch, skew = self.terms[ROLL_OFF]
        return np.array([[mean + stretch, skew], [skew, mean - stretch]])

    def scene(self, shape: tuple[int, ...], *, rolled_off: bool = True) -> Array:
        count = ROLL_OFF.stop if rolled_off else ROLL_OFF.start
        logarithm = np.tensordot(self.terms[:count], _terms(*frequencies(shape))[:count], 1)
        return np.exp(logarithm.clip(-600, 600))


class Spectrum:
    """The mean power of some blocks, to which models are fitted."""

    def __init__(self, stack: Array) -> None:
        self.shape, self.count = stack.shape[1:], len(stack)
        power = periodograms(stack).mean(axis=0)
        # Rounding in float32 puts a floor under any image.
        self.floor = 1e-12 * float(power.max()) + 1e-60
        self.power = power + self.floor
        y, x = np.broadcast_arrays(*frequencies(self.shape))
        radius = np.hypot(x, y)
        self.used = (radius > LOWEST_BIN / min(self.shape)) & (x > 0)
        # A blur shows in the low frequencies, which have few of the bins, so those weigh more.
        # Of many bins, a sample is drawn by weight.
        weights = self.used / (radius + 0.05)
        chance = np.minimum(weights * max(MOST_BINS, x.size / 12) / weights.sum(), 1)
        self.used = np.random.default_rng(0).random(x.shape) < chance
        weights = weights[self.used] / chance[self.used]
        self._weights = weights / weights.sum()
        self._basis = _terms(y[self.used], x[self.used])
        self._observed = np.log(self.power[self.used])

    @cached_property
    def _overlap(self) -> Array:
        """The window's autocorrelation: what becomes of a blur's, in a block."""
        lines = [fft.irfft(np.abs(fft.rfft(hann(n), 2 * n)) ** 2) for n in self.shape]
        lags = [np.minimum(np.arange(n), n - np.arange(n)) for n in self.shape]
        return np.outer(*(line[lag] / line[0] for line, lag in zip(lines, lags, strict=True)))

    def passed(self, psf: Array) -> Array:
        """The share of the power that `psf` lets through, as the window shows it."""
        correlation = fft.irfft2(np.abs(transfer(psf, self.shape)).astype(float) ** 2, self.shape)
        return np.maximum(fft.rfft2(correlation * self._overlap).real, 1e-12)

    def cepstrum(self, model: SpectrumModel) -> tuple[Array, Array, Array]:
        """The cepstrum of what a smooth `model` leaves over, and its lags in y and in x."""
        rest = np.log(self.power / (model.scene(self.shape) + model.noise**2))
        y, x = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in self.shape), indexing="ij")
        return fft.irfft2(rest, self.shape), y, x

    def fit(
        self,
        psf: Array | None = None,
        *,
        noise: float | None = None,
        least_noise: float = 0,
        lens: tuple[float, float] = (0, 900),
        leak: float = 0,
        start: SpectrumModel | None = None,
        steps: int = 25,
    ) -> SpectrumModel:
        """The most likely scene and noise behind `psf`, by damped Fisher scoring.

        `lens` bounds the variance of the roll-off. Below 0 the spectrum levels off instead.
        `leak` is the share of the power that passes at every frequency, as `psf` is not exact.
        """
        passed = np.log(self.passed(psf)[self.used] + leak) if psf is not None else 0.0
        quietest = math.log(max(least_noise**2, self.floor))
        low = np.array([-np.inf, -4, -2, -2, -2, -2, lens[0], -np.inf, -np.inf, quietest])
        high = np.array([np.inf, 0, 2, 2, 2, 2, lens[1], np.inf, np.inf, np.inf])
        if noise is not None:
            low[-1] = high[-1] = math.log(max(noise**2, self.floor))

        def tried(terms: Array) -> tuple[float, Array, Array, Array]:
            terms = terms.clip(low, high)
            terms[7:9] *= min(1, (terms[6] - lens[0]) / (math.hypot(*terms[7:9]) + 1e-12))
            signal = terms[:-1] @ self._basis + passed
            total = np.logaddexp(signal, terms[-1])
            excess = self._observed - total
            slope = np.expm1(np.minimum(excess, OUTLIER))
            deviance = slope - np.minimum(excess, OUTLIER) + slope * (excess - OUTLIER).clip(0)
            misfit = self._weights @ deviance + PULL @ (terms - USUAL) ** 2 / 2
            return float(misfit), terms, slope, np.exp(signal - total)

        guesses = self._guesses(passed) if start is None else [start.terms]
        best = min(map(tried, guesses), key=lambda each: each[0])
        damping = 1e-4
        for _ in range(steps):
            misfit, terms, slope, share = best
            jacobian = np.vstack([self._basis * share, 1 - share])
            weighted = jacobian * self._weights
            descent = weighted @ slope - PULL * (terms - USUAL)
            free = ~(((terms <= low) & (descent < 0)) | ((terms >= high) & (descent > 0)))
            normal = (weighted @ jacobian.T + np.diag(PULL + 1e-9)) * np.outer(free, free)
            for _ in range(6):
                damped = normal + np.diag(damping * normal.diagonal() + ~free)
                step = np.linalg.solve(damped, descent * free)
                # Noise that has dropped out of sight has no slope to come back by.
                trial = tried(terms + step / max(1, abs(step[-1])))
                if trial[0] < misfit:
                    best, damping = trial, damping / 10
                    break
                damping = max(damping * 10, 1e-3)
            if misfit - best[0] < 1e-5:
                break
        return SpectrumModel(best[1], best[0])

    def _guesses(self, passed: Array | float) -> list[Array]:
        terms = USUAL.copy()
        lowest = self._basis[1] <= np.quantile(self._basis[1], 0.01)
        terms[0] = np.median((self._observed - passed - terms[1] * self._basis[1])[lowest])
        terms[-1] = np.quantile(self._observed, 0.1)
        return [terms + np.eye(len(terms))[6] * sigma**2 for sigma in (0.3, 1, 2, 4, 8)]
