"""Nuth and Kääb's fit on a sample of cells: dh = shift . gradient + constant, and its covariance.

That is their cosine of the aspect, written in its two components. A DEM that is also stretched,
tilted or rotated would bias it, so such terms are tested for, and fitted beside the shift.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from relief_core.arrays import Array, nmad
from relief_core.raster.windows import Window
from stereo.comparison.change import changed_blocks
from stereo.comparison.covariance import Blocks, Covariance, spread_by_slope, standardised

# Tukey's biweight, at the usual 95% efficiency.
CUT_OFF = 4.685
# A difference is no outlier if a further shift by about this many cells would explain it.
UNSETTLED = 0.25
# Along a direction, both DEMs' slopes must agree better than chance would: by this many standard
# deviations, and with this correlation. Slopes must also vary by more than rounding does.
SIGNIFICANT, LEAST_CORRELATION, LEAST_SLOPE = 6.0, 0.1, 1e-3
FEWEST_CELLS = 30
TERMS = ("stretch", "tilt", "scale", "rotation")
# A term counts if it stands this many standard errors from zero, and its effect is this share of
# the residuals' spread.
SURE, LEAST_EFFECT = 5.0, 0.25
# Resampling alone gives less than these: a share of the relief, and cells at the sample's rim.
LEAST_STRETCH, LEAST_DISPLACEMENT = 0.005, 0.1


@dataclass(frozen=True)
class SlopeSample:
    """N stable cells, from tiles of `side` over `area`. Slopes are N x 2, per cell."""

    area: Window
    side: int
    cells: Array
    """Column and row."""
    heights: Array
    differences: Array
    dem: Array
    reference: Array

    @cached_property
    def slopes(self) -> Array:
        return (self.dem + self.reference) / 2

    @cached_property
    def steepness(self) -> Array:
        return least_steepness(self.dem.T, self.reference.T)

    def columns(self, term: str) -> Array:
        """N x 1 or 2: the differences that one unit of the term gives."""
        if term == "stretch":
            return (self.heights - self.heights.mean())[:, None]
        x, y = (self.cells - self.area[:2] - (np.array(self.area.size) - 1) / 2).T
        if term == "tilt":
            return np.column_stack([x, y])
        moved = (x, y) if term == "scale" else (y, -x)  # rows run south
        return -np.sum(self.slopes * np.column_stack(moved), axis=1, keepdims=True)

    def changed(self, residuals: Array) -> Array:
        """By flat index, the `Blocks` of the area in which the residuals show real change."""
        blocks = Blocks(self.area)
        errors = standardised(residuals - np.median(residuals), self._spreads(residuals))
        sums = blocks.sums(blocks.of(*self.cells.T), errors, np.ones(len(errors)))
        return changed_blocks(*sums).ravel()

    def without(self, blocks: Array) -> "SlopeSample":
        kept = ~blocks[Blocks(self.area).of(*self.cells.T)]
        parts = self.cells, self.heights, self.differences, self.dem, self.reference
        return SlopeSample(self.area, self.side, *(part[kept] for part in parts))

    def _spreads(self, residuals: Array) -> Array:
        return spread_by_slope(self.steepness, residuals)(self.steepness)

    def covariance(self, residuals: Array, influence: Array) -> tuple[Array, Array]:
        """K x K, of sums of the errors under K x N weights: between blocks, and within them."""
        spreads = self._spreads(residuals)
        errors, weights = standardised(residuals, spreads), influence * spreads
        blocks, ones = Blocks(self.area), np.ones(len(errors))
        index = blocks.of(*self.cells.T)
        sums = blocks.sums(index, errors, ones, *weights)[:, None]
        between = Covariance.fitted(sums[0], sums[1]).of_sums(sums[2:])
        if blocks.side == 1:
            return between, np.zeros_like(between)
        detail = weights - sums[2:].reshape(len(weights), -1)[:, index] / blocks.side**2
        tile, (x, y) = (each.T for each in np.divmod(self.cells - self.area[:2], self.side))
        piece = np.unique(tile[1] * self.area.width + tile[0], return_inverse=True)[1]
        fields = np.zeros((len(weights) + 2, piece.max() + 1, self.side, self.side))
        fields[:, piece, y, x] = errors, ones, *detail
        model = Covariance.fitted(fields[0], fields[1])
        each = [model.of_sums(one[:, None]) for one in fields[2:].swapaxes(0, 1)]
        return between, np.sum(each, axis=0)


def least_steepness(dem: Array, reference: Array) -> Array:
    """Of two slopes, x and y first. Real change steepens one raster, and is not to count."""
    return np.minimum(np.hypot(*dem), np.hypot(*reference))


@dataclass(frozen=True)
class SlopeFit:
    step: Array
    """How far to move the DEM, in cells."""
    blind: Array
    """The directions, as rows, along which the relief tells nothing."""
    influence: Array
    """2 x N: the step is this times the differences."""
    weights: Array
    residuals: Array


def fitted_step(sample: SlopeSample, terms: Sequence[str] = ()) -> SlopeFit:
    """A robust fit, by iteratively reweighted least squares.

    Noise in a slope would shorten the step, so the normal matrix multiplies the slopes of one
    raster by those of the other, whose noise is its own.
    """
    count, differences = len(sample.differences), sample.differences
    fit = SlopeFit(np.zeros(2), np.eye(2), np.zeros((2, count)), np.zeros(count), differences)
    if count < FEWEST_CELLS:
        return fit
    others = np.vstack([np.ones(count), *(sample.columns(term).T for term in terms)])
    steepness = np.hypot(np.hypot(*sample.dem.T), np.hypot(*sample.reference.T))
    # Walls and spikes would lead the fit, and are where two DEMs differ most for other reasons.
    leverage = 1 / np.maximum(steepness / max(np.sqrt(np.mean(steepness**2)), LEAST_SLOPE), 1)
    both = np.vstack([*sample.dem.T, *sample.reference.T, differences])
    residuals = differences - np.median(differences)
    for _ in range(4):
        spread = np.hypot(max(nmad(residuals), 1e-6), UNSETTLED * steepness)
        weights = leverage * (1 - np.minimum(np.abs(residuals) / (CUT_OFF * spread), 1) ** 2) ** 2
        if not weights.any():
            break
        weights /= weights.sum()
        rest = both - np.dot(both @ _influence(others.T, weights).T, others)
        moments, slopes = rest[:4] * weights @ rest[:4].T, (rest[:2] + rest[2:4]) / 2
        shared = (moments[:2, 2:] + moments[2:, :2]) / 2
        own = (moments[:2, :2] + moments[2:, 2:]) / 2 + LEAST_SLOPE**2 * np.eye(2)
        correlations, axes = eigh(shared, own)
        told = correlations > max(LEAST_CORRELATION, SIGNIFICANT * np.linalg.norm(weights))
        gain, blind = axes[:, told] / correlations[told] @ axes[:, told].T, np.eye(2)[~told]
        if told.sum() == 1:  # nothing is known along the other axis, so do not move along it
            blind = axes[None, :, 0] / np.hypot(*axes[:, 0])
            gain -= blind.T @ blind @ gain
        influence = gain @ (slopes * weights)
        step = influence @ differences
        residuals = rest[4] - step @ slopes
        fit = SlopeFit(step, blind, influence, weights, residuals)
    return fit


def distortions(sample: SlopeSample, fit: SlopeFit) -> dict[str, Array]:
    """Those of the TERMS that the differences show beyond doubt, with their coefficients."""
    if len(fit.blind) or len(sample.differences) < 10 * FEWEST_CELLS:
        return {}
    columns = [sample.columns(term) for term in TERMS]
    design = np.column_stack([*columns, sample.slopes, np.ones(len(fit.weights))])
    influence = _influence(design, fit.weights)
    values = influence @ sample.differences
    residuals = sample.differences - design @ values
    ends = np.cumsum([each.shape[1] for each in columns])
    parts = dict(zip(TERMS, map(slice, [0, *ends], ends), strict=False))

    def spread(of: Array) -> float:
        return math.sqrt(fit.weights @ (of - fit.weights @ of) ** 2)

    # Noise in one raster is in its heights too, and alone passes for a stretch of up to this.
    noise = (spread(sample.differences) / (spread(sample.heights) or math.inf)) ** 2
    rim = LEAST_DISPLACEMENT / np.hypot(*np.ptp(sample.cells, axis=0) / 2)
    least = {"stretch": max(LEAST_STRETCH, noise), "scale": rim, "rotation": rim}
    least["tilt"] = LEAST_STRETCH * math.sqrt(fit.weights @ np.sum(sample.slopes**2, axis=1)) / 10
    large = {
        term: part
        for term, part in parts.items()
        if np.linalg.norm(values[part]) > least[term]
        and spread(design[:, part] @ values[part]) > LEAST_EFFECT * spread(residuals)
    }
    if not large:
        return {}
    covariance = sum(sample.covariance(residuals, influence[: ends[-1]]))
    return {
        term: values[part]
        for term, part in large.items()
        if np.any(values[part] ** 2 > SURE**2 * np.diag(covariance)[part])
    }


def _influence(design: Array, weights: Array) -> Array:
    """K x N: times the observations, it gives the coefficients of weighted least squares."""
    sizes = np.sqrt(weights @ design**2) + 1e-300
    weighted = (design / sizes).T * weights
    return (
        np.linalg.pinv(weighted @ design / sizes, 1e-10, hermitian=True) @ weighted / sizes[:, None]
    )
