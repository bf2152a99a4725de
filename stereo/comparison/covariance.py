"""The spatial covariance of a DEM's errors, and from it that of any weighted sums of them.

Errors are taken as e = spread(slope) z, where z is stationary, with the covariance

    C(d) = sum_k sill_k exp(-d^2 / 2 range_k^2)

over ranges that double, the first being a nugget. Then var(sum a_i z_i) = sum_ij a_i a_j C(d_ij).

The sills are fitted to the power of z in octave bands, by Whittle's likelihood, with the gaps and
the removed mean allowed for in what is expected. A variogram is too blunt for this: a long range
with a thousandth of the sill does not show in one, yet rules the error of a volume.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import nnls

from relief_core.arrays import Array, nmad
from relief_core.raster.windows import Window

# A larger grid is summed in blocks, to at most this many a side.
MOST_BLOCKS = 256
# In cells. The next range is a nugget's neighbour, and the last a third of the grid.
SHORTEST_RANGE = 0.7
# However many cells a band has, the model fits it no better than this many would say.
MOST_FREEDOM = 400
# Longer ranges are added only while they lower the deviance by this much: chance gives some.
EVIDENCE = 3.0
# In spreads. Beyond it a difference is a blunder or a change, and counts as no larger.
CLIP = 5.0
SLOPE_CLASSES, CLASS_CELLS = 6, 500


def spread_by_slope(steepness: Array, residuals: Array) -> Callable[[Array], Array]:
    """The errors' standard deviation as a function of the slope, from the NMADs of its classes."""
    step = len(residuals) // 200_000 + 1
    steepness, residuals = steepness[::step], residuals[::step]
    # Heights in whole metres may agree in most cells.
    usual = nmad(residuals) or float(np.percentile(np.abs(residuals), 90)) / 1.645
    count = min(SLOPE_CLASSES, len(residuals) // CLASS_CELLS + 1)
    edges = np.quantile(steepness, np.arange(1, count) / count)
    classes = np.searchsorted(edges, steepness)
    members = [classes == each for each in np.unique(classes)]
    middles = [np.median(steepness[each]) for each in members]
    spreads = [nmad(residuals[each]) or usual for each in members]
    return lambda at: np.interp(at, middles, np.clip(spreads, usual / CLIP, usual * CLIP))


def standardised(residuals: Array, spreads: Array, clip: float = CLIP) -> Array:
    return np.clip(residuals / np.where(spreads > 0, spreads, np.inf), -clip, clip)


@dataclass(frozen=True)
class Blocks:
    """Squares of `side` cells over an area. What is finer than one is a nugget to them."""

    area: Window

    @property
    def side(self) -> int:
        return math.ceil(max(self.area.size) / MOST_BLOCKS)

    @property
    def shape(self) -> tuple[int, int]:
        return math.ceil(self.area.height / self.side), math.ceil(self.area.width / self.side)

    def of(self, columns: Array, rows: Array) -> Array:
        """The flat index of each cell's block; the nearest, for a cell outside."""
        down = np.clip((rows - self.area.y) // self.side, 0, self.shape[0] - 1)
        across = np.clip((columns - self.area.x) // self.side, 0, self.shape[1] - 1)
        return down * self.shape[1] + across

    def sums(self, index: Array, *values: Array) -> Array:
        size = math.prod(self.shape)
        return np.array([np.bincount(index, each, size).reshape(self.shape) for each in values])


@dataclass(frozen=True)
class Covariance:
    """C(d) = sum of `sills` times exp(-`decays` d^2). An infinite decay is the nugget."""

    decays: Array
    sills: Array

    @staticmethod
    def fitted(sums: Array, counts: Array) -> "Covariance":
        """From pieces x height x width sums of z over `counts` cells each; C is of their means."""
        totals = counts.sum(axis=(1, 2), keepdims=True)
        centred = sums - counts * sums.sum(axis=(1, 2), keepdims=True) / np.maximum(totals, 1)
        power, cover = (np.sum(np.abs(_spectra(each)) ** 2, axis=0) for each in (centred, counts))
        shape, longest = _padded(sums.shape), max(sums.shape[1:]) / 3
        ranges = SHORTEST_RANGE * 2.0 ** np.arange(int(math.log2(max(longest, 1)) + 1.5))
        decays = np.concatenate([[np.inf], 0.5 / ranges**2])

        def pair_sums(spectrum: Array, each_decay: Array) -> Array:
            down, across = _gaussians(each_decay, shape)
            return np.sum(down @ spectrum * across, axis=-1)

        # Each band is one Gaussian window of unit sum less the next; the last is a low pass.
        bands = (np.eye(len(decays)) - np.eye(len(decays), k=1)) / _areas(decays)
        seen = bands @ pair_sums(power, decays)
        products = decays[:, None] + decays
        plain = pair_sums(cover, decays)
        of_mean = np.outer(plain, plain / max(float(np.sum(totals**2)), 1))
        expected = np.maximum(bands @ (pair_sums(cover, products) - of_mean), 0)
        squares = np.sum(bands @ _areas(products) * bands, axis=1)
        freedom = np.clip(
            np.count_nonzero(counts) * bands.sum(axis=1) ** 2 / squares, 1, MOST_FREEDOM
        )
        if not (seen > 0).all() or not (expected[:, 0] > 0).all():
            return Covariance(decays[:1], np.array([np.sum(centred**2) / max(plain[0], 1)]))
        fits = [_whittle(expected[:, : n + 1], seen, freedom) for n in range(len(decays))]
        least = min(deviance for _, deviance in fits)
        sills = next(sills for sills, deviance in fits if deviance < least + EVIDENCE)
        return Covariance(decays[: len(sills)], sills)

    def of_sums(self, weights: Array) -> Array:
        """K x K, of the sums of z under K x pieces x height x width weights."""
        down, across = _gaussians(self.decays, _padded(weights.shape))
        spectra = _spectra(weights) * np.sqrt(np.maximum(down.T * self.sills @ across, 0))
        flat = spectra.reshape(len(weights), -1).view(float)
        return flat @ flat.T

    def median_excess(self, weights: Array, variance: float, in_blocks: bool) -> float:
        """How much more a median varies than the mean under the same height x width weights.

        For Gaussian errors of that `variance` v, it is the mean's with v (asin(C / v) - C / v)
        in place of C, and the two are independent.
        """
        if not variance:
            return 0.0
        shape = _padded(weights.shape)
        down, across = (_profiles(self.decays, side) for side in shape)
        correlation = np.minimum(down.T * self.sills @ across / variance, 1)
        excess = variance * (np.arcsin(correlation) - correlation)
        excess[0, 0] += (np.pi / 2 - 1) * self.sills[0] * in_blocks
        return float(np.sum(fft.irfft2(np.abs(_spectra(weights)) ** 2, shape) * excess))


def _whittle(expected: Array, seen: Array, freedom: Array) -> tuple[Array, float]:
    """The sills, none negative, and their deviance; each band's power is chi-squared."""
    model = seen
    for _ in range(6):
        weighted = expected * (np.sqrt(freedom) / model)[:, None]
        norms = np.linalg.norm(weighted, axis=0) + 1e-300
        sills = nnls(weighted / norms, np.sqrt(freedom) * seen / model, maxiter=1000)[0] / norms
        fitted = np.maximum(expected @ sills, 1e-6 * seen)
        model = np.sqrt(model * fitted)
    return sills, float(freedom @ (seen / fitted - np.log(seen / fitted) - 1))


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Room for every lag, so that none wraps round; even, so that the last bin is Nyquist's."""
    return tuple(2 * fft.next_fast_len(side, real=True) for side in shape[-2:])


def _spectra(fields: Array) -> Array:
    return fft.rfft2(fields, _padded(fields.shape))


def _profiles(decays: Array, side: int) -> Array:
    lags = np.minimum(np.arange(side), side - np.arange(side))
    return np.exp(-np.minimum(decays, 1e3)[..., None] * lags**2.0)


def _gaussians(decays: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Factors such that sum_ij a_i a_j exp(-decay d_ij^2) = down @ |rfft2(a)|^2 @ across."""
    across = fft.rfft(_profiles(decays, shape[1])).real / math.prod(shape)
    across[..., 1:-1] *= 2
    return fft.fft(_profiles(decays, shape[0])).real, across


def _areas(decays: Array) -> Array:
    """The sum of exp(-decay d^2) over all cells."""
    return _profiles(decays, 8 * MOST_BLOCKS).sum(axis=-1) ** 2
