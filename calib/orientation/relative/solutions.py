"""Relative orientation: the right camera in the frame of the left, at a base of 1."""

from dataclasses import replace

import numpy as np

from calib.adjustment.solve import adjust
from calib.cameras.pose import Pose
from calib.control.ties import LEAST_TIES, Ties
from calib.orientation.relative import five_point, gimbal
from calib.orientation.relative.bundle import (
    RelativeOrientation,
    StereoModel,
    pair_of,
    tie_problem,
    with_unit_base,
)
from calib.orientation.relative.degenerate import refuse_pure_rotation
from calib.orientation.relative.five_point import Pair, agreeing, base_of, epipolar_errors
from calib.orientation.relative.lenses import Lenses
from calib.orientation.relative.refinement import refined
from relief_core.arrays import SIGMA_PER_MAD, unit
from relief_core.errors import ReliefError

# The first guess allows an epipolar error of this share of the image's side, and a pixel at least.
CALIBRATED_TOLERANCE, UNCALIBRATED_TOLERANCE = 0.0005, 0.002
# A lens that is not known is tried with each of these values of k1, from none to a wide lens's;
# and at the end again with those that are further than the last figure from the result.
FIRST_K1, OTHER_K1 = (0.0, -0.12), 0.06
# A tie is kept within this many times the noise, and the noise is taken as at least this.
REJECTION, LEAST_NOISE_PX = 4.0, 0.01
# With fewer of the ties in agreement, the lens or the scene is not what the model says.
LEAST_SHARE = 0.5
# Two solutions are as good as each other within this share of the ties.
EQUAL_SUPPORT = 0.05


def relative_orientations(
    names: str, lenses: Lenses, ties: Ties, ups: list[gimbal.Ups], given: Pair | None
) -> list[RelativeOrientation]:
    """Every solution that the ties allow: one, or two over a plane. `given` is a further start."""
    share = CALIBRATED_TOLERANCE if lenses.calibrated else UNCALIBRATED_TOLERANCE
    tolerance = max(share * max(lenses.pair[1].size), 1.0, 3 * float(np.median(ties.sigma)))
    guesses = _guesses(lenses, ties, tolerance, given)
    starts = five_point.best_distinct([p for each in guesses for p in each], ties, tolerance)[:3]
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
    scores = [five_point.support(fit.model.pair, ties, REJECTION * noise) for fit in fits]
    # A handful of ties cannot tell two solutions apart by much less than their own number.
    margin = max(EQUAL_SUPPORT * max(scores), 0.5 * np.sqrt(len(ties)))
    kept: list[RelativeOrientation] = []
    for place in np.argsort(scores)[::-1]:
        model = fits[place].model
        new = not any(five_point.alike(model.pair, each.model.pair) for each in kept)
        if new and scores[place] >= max(scores) - margin:
            others = [] if lenses.calibrated else _other_lenses(model, guesses, tolerance)
            kept.append(refined(fits[place], lenses, others, ups))
    return kept


def forwardness(model: StereoModel) -> float:
    """The cosine between the base and the line of sight: 0 for a step sideways."""
    sight = unit(unit(model.points - base_of(model.pair) / 2).mean(axis=0))
    return float(abs(sight @ unit(base_of(model.pair))))


def _guesses(lenses: Lenses, ties: Ties, tolerance: float, given: Pair | None) -> list[list[Pair]]:
    """The first guesses for each lens that is tried."""
    tried = [lenses.pair]
    if not lenses.calibrated:
        bent = [(k1, k1**2, 0.0, 0.0, 0.0) for k1 in FIRST_K1]
        left, right = lenses.pair
        tried = [(replace(left, distortion=k), replace(right, distortion=k)) for k in bent]
    guesses = [five_point.guesses(pair, ties, tolerance) for pair in tried]
    if given and np.linalg.norm(base_of(given)) > 0:
        pose = five_point.right_from_left(given)
        guesses[0].append(five_point.pair_at(tried[0], Pose(pose.rotation, unit(pose.position))))
    return guesses


def _other_lenses(model: StereoModel, guesses: list[list[Pair]], tolerance: float) -> list[Pair]:
    """Starts for the same solution, with each first lens that is far from the one it came to."""
    k1, starts = model.pair[0].lens.distortion[0], []
    for pairs in guesses:
        if pairs and abs(pairs[0][0].lens.distortion[0] - k1) > OTHER_K1:
            alike = [pair for pair in pairs if five_point.alike(pair, model.pair)]
            starts += five_point.best_distinct(alike, model.ties, tolerance)[:1]
    return starts


def _fitted(pair: Pair, lenses: Lenses, ties: Ties, tolerance: float) -> RelativeOrientation | None:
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
    return RelativeOrientation(
        StereoModel(pair, adjustment.covariance, replace(ties, sigma=sigma)[chosen]), noise
    )
