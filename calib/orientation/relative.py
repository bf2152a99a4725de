"""Relative orientation: the right camera in the frame of the left, at a base of 1."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from calib.adjustment.problem import Prior
from calib.adjustment.solve import adjust
from calib.camera import FrameCamera
from calib.orientation import coplanarity, gimbal
from calib.orientation.bundle import Model, full_covariance, pair_of, tie_problem, with_unit_base
from calib.orientation.coplanarity import Pair, agreeing, base_of, epipolar_errors
from calib.orientation.degenerate import LEAST_TIES, refuse_pure_rotation
from calib.orientation.lenses import Lenses
from calib.ties import Ties
from relief_core.arrays import SIGMA_PER_MAD, Array, unit
from relief_core.errors import ReliefError

# The first guess lets a tie miss by this share of the image's side, and by a pixel at least.
CALIBRATED_TOLERANCE, UNCALIBRATED_TOLERANCE = 0.0005, 0.002
# A lens that is not known is tried with each of these values of k1, from none to a wide lens's.
FIRST_K1 = (0.0, -0.12)
# A tie is kept within this many times the noise, and the noise is taken as at least this.
REJECTION, LEAST_NOISE_PX = 4.0, 0.01
# With fewer of the ties in agreement, the lens or the scene is not what the model says.
LEAST_SHARE = 0.5
# Two solutions are as good as each other within this share of the ties.
EQUAL_SUPPORT = 0.05
# The overlap is cut into this many cells a side, to see whether neighbours err alike.
CELLS = 6
# With this many ties, one is judged by this many neighbours, and is a spike at this many times
# their scatter.
DENSE_TIES, NEIGHBOURS, SPIKE = 100, 8, 6.0


@dataclass(frozen=True, eq=False)
class Relative:
    model: Model
    noise_px: float
    steadied: bool = False
    """Whether the gimbal's angles took part."""


def relative_orientations(
    names: str, lenses: Lenses, ties: Ties, ups: list[gimbal.Ups], given: Pair | None
) -> list[Relative]:
    """Every solution that the ties allow: one, or two over a plane. `given` is a further start."""
    share = CALIBRATED_TOLERANCE if lenses.calibrated else UNCALIBRATED_TOLERANCE
    tolerance = max(share * max(lenses.pair[1].size), 1.0, 3 * float(np.median(ties.sigma)))
    starts = _starts(lenses, ties, tolerance, given)
    fits = [fit for start in starts if (fit := _fitted(start, lenses, ties, tolerance))]
    noise = min((fit.noise_px for fit in fits), default=2 * float(np.median(ties.sigma)))
    refuse_pure_rotation(names, lenses, ties, max(noise, float(np.median(ties.sigma))))
    agreed = max((len(fit.model.ties) for fit in fits), default=0)
    if agreed < max(LEAST_TIES, LEAST_SHARE * len(ties)):
        raise ReliefError(
            f"Only {agreed} of the {len(ties)} tie points of {names} agree on where the cameras "
            "were. The lens is not the one that was used, the scene moved, or the images show "
            "different places. Check the rig and the images."
        )
    scores = [coplanarity.support(fit.model.pair, ties, REJECTION * noise) for fit in fits]
    # A handful of ties cannot tell two solutions apart by much less than their own number.
    margin = max(EQUAL_SUPPORT * max(scores), 0.5 * np.sqrt(len(ties)))
    kept: list[Relative] = []
    for place in np.argsort(scores)[::-1]:
        new = not any(coplanarity.alike(fits[place].model.pair, k.model.pair) for k in kept)
        if new and scores[place] >= max(scores) - margin:
            kept.append(_weighed(fits[place], lenses, ups))
    return kept


def forwardness(model: Model) -> float:
    """The cosine between the base and the line of sight: 0 for a step sideways."""
    sight = unit(unit(model.points - base_of(model.pair) / 2).mean(axis=0))
    return float(abs(sight @ unit(base_of(model.pair))))


def _starts(lenses: Lenses, ties: Ties, tolerance: float, given: Pair | None) -> list[Pair]:
    tried = [lenses.pair]
    if not lenses.calibrated:
        bent = [(k1, k1**2, 0.0, 0.0, 0.0) for k1 in FIRST_K1]
        left, right = lenses.pair
        tried = [(replace(left, distortion=k), replace(right, distortion=k)) for k in bent]
    starts = [start for pair in tried for start in coplanarity.guesses(pair, ties, tolerance)]
    if given and np.linalg.norm(base_of(given)) > 0:
        pose = coplanarity.right_from_left(given)
        right = FrameCamera("right", lenses.pair[1], replace(pose, position=unit(pose.position)))
        starts.append((FrameCamera("left", lenses.pair[0], pose.identity()), right))
    return coplanarity.best_distinct(starts, ties, tolerance)[:3]


def _fitted(pair: Pair, lenses: Lenses, ties: Ties, tolerance: float) -> Relative | None:
    """Adjust, and again while that brings more ties in: a better lens reaches further out."""
    chosen = agreeing(pair, ties, 2 * tolerance)
    for _ in range(6):
        if chosen.sum() < LEAST_TIES:
            return None
        problem = with_unit_base(tie_problem(pair, lenses, ties[chosen]))
        adjustment = adjust(problem, iterations=15)
        pair, before = pair_of(adjustment), chosen.sum()
        errors = np.abs(epipolar_errors(pair, ties))
        if not np.isfinite(errors[chosen]).any():
            return None
        few = np.sqrt(before / (before - 5))  # a fit hides five ties' worth of the noise
        noise = max(SIGMA_PER_MAD * few * float(np.nanmedian(errors[chosen])), LEAST_NOISE_PX)
        chosen = agreeing(pair, ties, max(2 * tolerance, REJECTION * noise))
        if chosen.sum() <= 1.01 * before:
            break
    if not chosen.any():
        return None
    scale = SIGMA_PER_MAD * few * np.median((errors / ties.sigma)[chosen])
    # A few ties show their own noise only roughly, so their stated sigma keeps a say.
    scale = np.sqrt((scale**2 * chosen.sum() + 10) / (chosen.sum() + 10))
    sigma = np.maximum(scale * ties.sigma, LEAST_NOISE_PX)
    chosen &= errors < REJECTION * sigma
    if chosen.sum() < LEAST_TIES:
        return None
    return Relative(Model(pair, adjustment.covariance, replace(ties, sigma=sigma)[chosen]), noise)


def _weighed(fit: Relative, lenses: Lenses, ups: list[gimbal.Ups]) -> Relative:
    """The final solve, with ties that count for no more than they are worth."""
    ties = fit.model.ties[~_spikes(fit.model, fit.noise_px)]
    effect = _design_effect(epipolar_errors(fit.model.pair, ties) / ties.sigma, ties.left)
    ties = replace(ties, sigma=ties.sigma * np.sqrt(effect))
    model = _solved(replace(fit.model, ties=ties), lenses, None)
    if not lenses.calibrated:
        for each in ups:
            if prior := gimbal.attitude_prior(model, each):
                return Relative(_solved(model, lenses, prior), fit.noise_px, steadied=True)
    return Relative(model, fit.noise_px)


def _solved(model: Model, lenses: Lenses, prior: Prior | None) -> Model:
    problem = with_unit_base(tie_problem(model.pair, lenses, model.ties), prior)
    adjustment = adjust(problem, robust=False, rescale=False)
    pair = pair_of(adjustment)
    in_front = agreeing(pair, model.ties, np.inf)
    return Model(pair, full_covariance(adjustment, lenses), model.ties[in_front])


def _spikes(model: Model, noise_px: float) -> Array:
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
