"""Outlier rejection: a chi-square test of residuals against the noise that the majority shows."""

import numpy as np

from calib.adjustment.linearize import Layout, Linearized, point_whitening
from calib.adjustment.normal import Weights
from calib.adjustment.problem import Problem
from relief_core.arrays import Array

# A residual is an outlier if noise would give it as rarely as a normal variable passes this
# many sigmas: 3 in 100,000. Trimming so little leaves the variance unbiased.
REJECTION = 4.0
# However sharp the others are, a point that fits within this many pixels is no mistake.
LEAST_OUTLIER_PX = 0.1
# The soft weights halve at this share of the limit, so good points keep nearly all of theirs.
SOFTENING = 0.5
# Below this share of the stated sigma, residuals are rounding and not noise.
LEAST_SCALE = 1e-3
# A rejected point keeps a trace of weight, so that it follows the cameras and can come back.
TRACE = 1e-16
# Among more observations of one point than this, a wrong one stands out from the rest.
FEW = 3


class OutlierTest:
    """The few observations of a free point stand or fall together, with its prior, since none of
    them can be told from the others. Any other observation is a *case* by itself."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        seen, points = problem.observations, len(problem.points)
        self.precision = np.broadcast_to(1 / np.square(seen.sigma, dtype=np.float64), len(seen))
        self.points = points if layout.by_points else 0
        self.case_of, freedom = self.points + np.arange(len(seen)), np.full(len(seen), 2.0)
        if layout.by_points:
            free, counts = layout.block_free[seen.point], np.bincount(seen.point)[seen.point]
            together = (free.sum(axis=1) > 0) & (counts <= FEW)
            self.case_of = np.where(together, seen.point, self.case_of)
            freedom -= (free & (point_whitening(problem)[seen.point] == 0)).sum(axis=1) / counts
        self.freedom = self._sums(freedom).round(9)
        self.absorbed = 0.0
        """Kept up to date by the solver: see `NormalEquations.absorbed`."""
        protected = self._sums(np.broadcast_to(seen.protected, len(seen))) > 0
        self.testable = (self.freedom > 0) & ~protected
        self.median, self.limit = (_chi_square(self.freedom, z) for z in (0, REJECTION))
        # The freedoms that are spread over all cases, and so make every residual a little small.
        self.spent = layout.basis(problem).shape[1]
        self.spent += sum(int(c.mask.sum()) for c in problem.cameras) if layout.sparse else 0
        self.spent += 0 if layout.by_points else int(layout.block_free.sum())
        self.spent -= sum(len(u.prior.whitening) for u in layout.shared(problem) if u.prior)
        # Noise that is measured from few residuals may come out low, as in Student's t.
        self.limit *= 1 + 2 * REJECTION**2 / max(self.redundancy(self.freedom > 0), 1)

    def redundancy(self, kept: Array) -> float:
        return float(np.maximum(self.freedom[kept], 0).sum() - max(self.spent, 0) - self.absorbed)

    def typical_scale(self, state: Linearized) -> float:
        """The noise, as a multiple of the stated sigma, by the median case."""
        judged = self.freedom > 0
        if (redundancy := self.redundancy(judged)) <= 0:
            return 1.0
        variance = np.median((self._squares(state) / self.median)[judged])
        return max(float(np.sqrt(variance * self.freedom[judged].sum() / redundancy)), LEAST_SCALE)

    def scale(self, state: Linearized, kept: Array) -> float:
        """The same, by least squares over the cases that are kept."""
        if (redundancy := self.redundancy(kept)) <= 0:
            return 1.0
        return max(float(np.sqrt(self._squares(state)[kept].sum() / redundancy)), LEAST_SCALE)

    def excess(self, state: Linearized, scale: float) -> Array:
        """Each case's squared error over the limit for it: above 1 is an outlier."""
        squares = self._squares(state) / scale**2
        in_pixels = self._sums(np.einsum("ij,ij->i", state.residuals, state.residuals))
        squares = np.minimum(squares, self.limit * in_pixels / LEAST_OUTLIER_PX**2)
        squares[: self.points] += (state.departures**2).sum(axis=1)
        return np.where(self.testable, squares / self.limit, 0)

    def soft_weights(self, state: Linearized, scale: float) -> Weights:
        """Cauchy's weights."""
        return self.weights(1 / (1 + self.excess(state, scale) / SOFTENING), scale)

    def weights(self, trust: Array, scale: float) -> Weights:
        trust = np.maximum(trust, TRACE)
        return Weights(trust[self.case_of] * self.precision / scale**2, trust[: self.points])

    def _squares(self, state: Linearized) -> Array:
        return self._sums(np.einsum("ij,ij->i", state.residuals, state.residuals) * self.precision)

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.case_of, values, self.points + len(self.case_of))


def _chi_square(freedom: Array, z: float) -> Array:
    """The quantile that is `z` sigmas up, by Wilson and Hilferty's approximation."""
    k = np.maximum(freedom, 1)
    return k * (1 - 2 / (9 * k) + z * np.sqrt(2 / (9 * k))) ** 3
