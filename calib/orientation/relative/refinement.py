"""The last adjustment of a relative orientation, with ties weighed at their true worth."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from calib.control.ties import Ties
from calib.orientation.relative.bundle import (
    RelativeOrientation,
    StereoModel,
    full_covariance,
    least_squares,
    pair_of,
    tie_problem,
    with_unit_base,
)
from calib.orientation.relative.five_point import Pair, agreeing, epipolar_errors, tie_points
from calib.orientation.relative.gimbal import Ups
from calib.orientation.relative.lenses import Lenses
from calib.orientation.relative.parallax import design_effect, smooth_patterns
from calib.orientation.relative.self_calibration import self_calibrated
from relief_core.arrays import Array

# With this many ties, one is judged by this many neighbours, and is a spike at this many times
# their scatter.
DENSE_TIES, NEIGHBOURS, SPIKE = 100, 8, 6.0


def refined(
    first: RelativeOrientation, lenses: Lenses, others: list[Pair], ups: list[Ups]
) -> RelativeOrientation:
    """The orientation at its best.

    Over flat ground an unknown lens has several minima, each a dome of another depth. `others`
    are starts that may lead to them.
    """
    model, noise_px = first.model, first.noise_px
    ties = model.ties[~spikes(model.pair, model.ties, noise_px)]
    effect = design_effect(epipolar_errors(model.pair, ties) / ties.sigma, ties.left)
    ties = replace(ties, sigma=ties.sigma * np.sqrt(effect))
    if not lenses.calibrated:
        return self_calibrated([model.pair, *others], lenses, ties, noise_px, ups)
    adjustment = least_squares(with_unit_base(tie_problem(model.pair, lenses, ties)))
    pair, covariance = pair_of(adjustment), full_covariance(adjustment, lenses)
    return replace(first, model=StereoModel(pair, covariance, ties[agreeing(pair, ties, np.inf)]))


def with_lens_refined(held: RelativeOrientation, lenses: Lenses) -> RelativeOrientation:
    """From an orientation with a good lens held, to one in which that lens is only the prior."""
    ties = held.model.ties
    adjustment = least_squares(with_unit_base(tie_problem(held.model.pair, lenses, ties)))
    pair = pair_of(adjustment)
    model = StereoModel(pair, adjustment.covariance, ties[agreeing(pair, ties, np.inf)])
    return replace(held, model=model)


def without_pattern(model: StereoModel) -> Ties:
    """The ties less the smooth part of their reprojection errors, and weighed down for it.

    The model declined to take that pattern for distortion, and a later adjustment must not either.
    """
    ties, terms = model.ties, smooth_patterns(model.ties.left)
    effect = design_effect(epipolar_errors(model.pair, ties) / ties.sigma, ties.left)
    if len(ties) < DENSE_TIES:
        return ties
    pixels = np.hstack([ties.left, ties.right])
    errors = np.nan_to_num(pixels - np.hstack([each.project(model.points) for each in model.pair]))
    pixels -= terms @ np.linalg.lstsq(terms, errors)[0]
    return Ties(pixels[:, :2], pixels[:, 2:], ties.sigma * np.sqrt(effect))


def spikes(pair: Pair, ties: Ties, noise_px: float) -> Array:
    """Ties whose parallax is unlike their neighbours'.

    A mismatch along its epipolar line has no residual. Over flat ground it passes for the only
    relief there is, and so decides the base's direction and the distortion nearly alone.
    """
    pixels = ties.left
    if len(pixels) < DENSE_TIES:
        return np.zeros(len(pixels), bool)
    parallax = pair[0].lens.fx / np.linalg.norm(tie_points(pair, ties), axis=1)
    rays = pair[0].lens.directions(pixels)
    parallax -= rays @ np.linalg.lstsq(rays, parallax)[0]  # a plane's is linear in the ray
    around = parallax[KDTree(pixels).query(pixels, NEIGHBOURS + 1)[1][:, 1:]]
    usual = np.median(around, axis=1)
    scatter = np.median(np.abs(around - usual[:, None]), axis=1)
    return np.abs(parallax - usual) > SPIKE * (scatter + noise_px)
