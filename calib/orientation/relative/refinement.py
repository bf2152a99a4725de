"""The last bundle adjustment of a relative orientation, with ties weighed at their true worth."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from calib.adjustment.problem import Prior
from calib.control.ties import Ties
from calib.orientation.relative import gimbal
from calib.orientation.relative.bundle import (
    StereoModel,
    full_covariance,
    least_squares,
    pair_of,
    tie_problem,
    with_unit_base,
)
from calib.orientation.relative.five_point import Pair, agreeing, epipolar_errors, tie_points
from calib.orientation.relative.lenses import Lenses
from calib.orientation.relative.propagation import pair_change
from relief_core.arrays import Array, nmad, unit

# The overlap is cut into this many cells a side, to see whether neighbours err alike.
CELLS = 6
# A gimbal that the ties can only agree with at this cost, in squared sigmas, is not believed.
MOST_STRAIN = 6.0**2
# With this many ties, one is judged by this many neighbours, and is a spike at this many times
# their scatter.
DENSE_TIES, NEIGHBOURS, SPIKE = 100, 8, 6.0

# What the lens model leaves over favours one minimum by chance, so a lead in squared sigmas
# counts for this many times less than it would with independent errors.
SCEPTICISM = 4.0
# No ground is flatter than this share of its extent.
LEAST_ROUGHNESS = 0.002


@dataclass(frozen=True, eq=False)
class _LocalMinimum:
    """`squares` is by how many squared sigmas the model departs from the ties and priors."""

    model: StereoModel
    squares: float

    @property
    def log_odds(self) -> float:
        """Up to a constant. Ground is seldom domed just as a wrong lens would make it, so a rough
        surface pays for its three curvatures; where there is real relief, all pay alike."""
        if len(self.model.ties) < 3:
            return -np.inf
        offsets = self.model.points - np.median(self.model.points, axis=0)
        off_plane = offsets @ np.linalg.svd(unit(offsets + 1e-12), full_matrices=False)[2][2]
        roughness = nmad(off_plane) / np.median(np.linalg.norm(offsets, axis=1))
        return float(-self.squares / (2 * SCEPTICISM) - 3 * np.log(roughness + LEAST_ROUGHNESS))


def refined(
    model: StereoModel, noise_px: float, lenses: Lenses, others: list[Pair], ups: list[gimbal.Ups]
) -> tuple[StereoModel, bool]:
    """The model at its best, and whether the gimbal's angles took part.

    Over flat ground an unknown lens has several minima, each a dome of another depth. `others`
    are starts that may lead to them; one that is nearly as good widens the covariance.
    """
    ties = model.ties[~_spikes(model, noise_px)]
    effect = _design_effect(epipolar_errors(model.pair, ties) / ties.sigma, ties.left)
    ties = replace(ties, sigma=ties.sigma * np.sqrt(effect))
    points = tie_points(model.pair, ties)
    first, *rest = (_solved(pair, lenses, ties, points, None) for pair in (model.pair, *others))
    minima = [first, *(each for each in rest if len(each.model.ties) > 0.9 * len(ties))]
    best, gimbal_used = _likeliest(minima), False
    if not lenses.calibrated and (prior := gimbal.attitude_prior(best.model.pair, ups)):
        held = [_solved(each.model.pair, lenses, ties, points, prior) for each in minima]
        gimbal_used = _likeliest(held).squares - best.squares < MOST_STRAIN
        if gimbal_used:
            minima, best = held, _likeliest(held)
    odds = np.exp([each.log_odds - best.log_odds for each in minima])
    apart = np.array([pair_change(best.model.pair, each.model.pair) for each in minima])
    covariance = best.model.covariance + apart.T * (odds / odds.sum()) @ apart
    return replace(best.model, covariance=covariance), gimbal_used


def _likeliest(minima: list[_LocalMinimum]) -> _LocalMinimum:
    return max(minima, key=lambda each: each.log_odds)


def _solved(
    pair: Pair, lenses: Lenses, ties: Ties, spare: Array, prior: Prior | None
) -> _LocalMinimum:
    """`spare` points stand in for those that `pair` puts behind a camera."""
    points = tie_points(pair, ties)
    problem = tie_problem(pair, lenses, ties, np.where(np.isnan(points), spare, points))
    adjustment = least_squares(with_unit_base(problem, prior))
    pair, unknowns = pair_of(adjustment), adjustment.problem.lenses
    departures = [each.prior.linearized(each.lens)[0] for each in unknowns if each.prior]
    departures += [prior.linearized(pair[1].camera_from_world)[0]] if prior else []
    squares = adjustment.variance_factor * adjustment.redundancy
    model = StereoModel(
        pair, full_covariance(adjustment, lenses), ties[agreeing(pair, ties, np.inf)]
    )
    return _LocalMinimum(model, squares + sum(float(each @ each) for each in departures))


def _spikes(model: StereoModel, noise_px: float) -> Array:
    """Ties whose parallax is unlike their neighbours'.

    A mismatch along its epipolar line has no residual. Over flat ground it passes for the only
    relief there is, and so decides the base's direction and the distortion nearly alone.
    """
    pixels = model.ties.left
    if len(pixels) < DENSE_TIES:
        return np.zeros(len(pixels), bool)
    parallax = model.pair[0].lens.fx / np.linalg.norm(model.points, axis=1)
    rays = model.pair[0].lens.directions(pixels)
    parallax -= rays @ np.linalg.lstsq(rays, parallax)[0]  # a plane's is linear in the ray
    around = parallax[KDTree(pixels).query(pixels, NEIGHBOURS + 1)[1][:, 1:]]
    usual = np.median(around, axis=1)
    scatter = np.median(np.abs(around - usual[:, None]), axis=1)
    return np.abs(parallax - usual) > SPIKE * (scatter + noise_px)


def _design_effect(errors: Array, pixels: Array) -> float:
    """How many ties it takes to make one independent one, from errors in sigmas.

    What the lens model leaves over is shared by neighbours and does not average out. It shows as
    means of cells that scatter more than their counts allow.
    """
    spans = np.ptp(pixels, axis=0) + 1
    cells = ((pixels - pixels.min(axis=0)) / spans * CELLS).astype(int) @ [1, CELLS]
    counts, sums = np.bincount(cells), np.bincount(cells, errors)
    filled = counts > 0
    freedom = max(filled.sum() - 5, filled.sum() / 2)
    return max(float((sums[filled] ** 2 / counts[filled]).sum() / freedom), 1.0)
