"""What residuals say: how large the noise is, how independent, and what stands out from it."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.special import fdtri

from calib.adjustment.solve import Adjustment
from calib.calibration.observations import ObservedViews, split
from relief_core.arrays import Array

# How often noise alone may pass for a real term.
FALSE_ALARMS = 1e-3
# A point's neighbours on a grid: the ring around it.
NEIGHBOURS = 8
# The median length of a 2D normal vector, in sigmas of one coordinate.
MEDIAN_DISTANCE = 1.1774
# When two fits are compared, a wrong point counts as one this many sigmas out.
CAP = 5.0
# Under this, in pixels, a residual is the rounding of exact data.
LEAST_NOISE = 1e-3


def distances(residuals: Array) -> Array:
    """The lengths of N x 2 residuals; infinite where a point is not seen at all."""
    return np.nan_to_num(np.hypot(*residuals.T), nan=np.inf, posinf=np.inf)


def noise_of(errors: Array) -> float:
    """The sigma of one coordinate, from distances of which some may be wild."""
    return max(float(np.median(errors)) / MEDIAN_DISTANCE, LEAST_NOISE)


def capped_squares(fits: Sequence[Array]) -> Array:
    """A chi-square for each of several fits' distances, on the noise of the best."""
    noise = min(1e6, *map(noise_of, fits))
    return np.array([np.sum(np.minimum(errors / noise, CAP) ** 2) for errors in fits])


def is_significant(value: Array, covariance: Array, redundancy: float) -> bool:
    """Wald's test that an estimate is not zero."""
    scale = np.sqrt(np.diag(covariance))
    scaled = value / scale
    square = scaled @ np.linalg.pinv(covariance / np.outer(scale, scale), hermitian=True) @ scaled
    return bool(square > len(value) * fdtri(len(value), max(redundancy, 1), 1 - FALSE_ALARMS))


class Neighbourhood:
    """Least squares takes residuals to be independent. Those of a bent board or a lens that the
    model misses are not: neighbours err together, and are worth less than their number."""

    def __init__(self, observations: ObservedViews) -> None:
        pairs = []
        rows = split(np.arange(sum(map(len, observations))), observations)
        for observed, own in zip(observations, rows, strict=True):
            pixels, count = observed.detection.pixels, min(NEIGHBOURS, len(observed) - 1)
            near = KDTree(pixels).query(pixels, count + 1)[1][:, 1:]
            pairs.append(np.column_stack([np.repeat(own, count), own[near.ravel()]]))
        self.pairs = np.vstack(pairs)

    def inflation(self, fit: Adjustment) -> float:
        """The factor on variances: 1 plus a residual's summed correlation with its neighbours.

        It is 1 unless that sum is three times what chance would give.
        """
        sigma = np.reshape(fit.problem.observations.sigma, (-1, 1))
        residuals = np.where(fit.inliers[:, None], fit.residuals / sigma, 0)
        if fit.rms_px < LEAST_NOISE:
            return 1.0
        shared = np.vdot(*residuals[self.pairs.T]) / np.vdot(residuals, residuals)
        return 1 + float(shared) if shared > 3 * np.sqrt(NEIGHBOURS / len(residuals)) else 1.0
