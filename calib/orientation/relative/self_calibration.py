"""An EXIF lens, refined only as far as two views can tell it from whatever else bends the rays.

Over flat ground, distortion, cameras that lean together and a rolling shutter leave much the same
y-parallax, and a wrong share of each makes a dome. So several explanations are fitted. The
likeliest gives the lens, and all of them give the covariance (Bayesian model averaging).
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import Prior
from calib.cameras.pair import STEP, root
from calib.cameras.rig import Rig
from calib.control.ties import Ties
from calib.orientation.relative import gimbal, parallax
from calib.orientation.relative.bundle import RelativeOrientation, StereoModel, lens_rows
from calib.orientation.relative.five_point import Pair, agreeing, base_of, thinned, tie_points
from calib.orientation.relative.lenses import CORRECTED_SHARE, Lenses
from calib.orientation.relative.parallax import SWEEPS, Explanation, explained, swept_points
from calib.orientation.relative.propagation import pair_change, perturbed
from relief_core.arrays import Array, unit

# A gimbal that the ties can only agree with at this cost, in squared sigmas, is not believed.
MOST_STRAIN = 6.0**2
# A rig cannot hold a rolling shutter, so a fit with one gives the lens only if it leads by this
# much, in log odds.
SHUTTER_LEAD = 1.4
# The ties prove a rolling shutter if it explains them better by this much, in squared sigmas.
PROVEN = 12.0
# An explanation with less of the probability than this is left out of the covariance.
LEAST_PROBABILITY = 1e-3
# The x-parallax that a rolling shutter leaves is imitated to this many pixels.
IMITATION_PX = 0.05
# More ties than this tell no more of a lens, and only cost time.
MOST_TIES = 600
# Two starts have led to one minimum if their costs are this near, in squared sigmas.
SAME_COST = 0.1


@dataclass(frozen=True, eq=False)
class _Candidate:
    mean: Pair
    errors: Array
    fit: Explanation
    log_odds: float


def self_calibrated(
    starts: list[Pair], lenses: Lenses, ties: Ties, noise_px: float, ups: list[gimbal.Ups]
) -> RelativeOrientation:
    """The first start is the best so far."""
    every, ties = ties, thinned(ties, MOST_TIES)
    candidates = _candidates(starts, lenses, ties)
    best, gimbal_used = _likeliest(candidates), False
    if priors := gimbal.attitude_priors(best.fit.pair, ups):
        held = [
            _candidate(each.mean, each.errors, ties, each.fit.pair, prior)
            for each in candidates
            for prior in priors
        ]
        gimbal_used = _likeliest(held).fit.squares - best.fit.squares < MOST_STRAIN
        if gimbal_used:
            candidates, best = held, _likeliest(held)
    # By the odds, and not the cost: a lens that fits as well only by making a dome is no rival.
    still = max(each.log_odds for each in candidates if not each.fit.sweeps.any())
    pair, swept = best.fit.pair, 2 * parallax.SCEPTICISM * (best.log_odds - still) > PROVEN
    if best.fit.sweeps.any():  # a rig has no shutter, so its poses take up what they can of it
        pair = explained(pair, parallax.free_pose(pair), ties).pair
    pair = _at_unit_base(pair)
    ties = every[agreeing(pair, every, np.inf)]
    odds = np.exp([each.log_odds - best.log_odds for each in candidates])
    errors = np.vstack(
        [
            np.sqrt(probability) * _errors_if(each.fit, pair, thinned(ties, 200), lenses)
            for each, probability in zip(candidates, odds / odds.sum(), strict=True)
            if probability > LEAST_PROBABILITY
        ]
    )
    model = StereoModel(pair, errors.T @ errors, ties)
    return RelativeOrientation(model, noise_px, gimbal_used, swept)


def _candidates(starts: list[Pair], lenses: Lenses, ties: Ties) -> list[_Candidate]:
    """A lens that the camera has or has not corrected, with and without a rolling shutter."""
    found: list[_Candidate] = []
    for start, corrected in [*((each, False) for each in starts), (starts[-1], True)]:
        mean = replace(start[0], lens=lenses.pair[0]), replace(start[1], lens=lenses.pair[1])
        still = np.vstack([parallax.free_pose(mean), _lens_errors(mean, lenses, corrected)])
        for errors in (still, np.vstack([still, parallax.rolling_shutter(mean)])):
            new = _candidate(mean, errors, ties, mean if corrected else start, None)
            if corrected or all(abs(new.fit.cost - old.fit.cost) > SAME_COST for old in found):
                found.append(new)
    return found


def _lens_errors(pair: Pair, lenses: Lenses, corrected: bool) -> Array:
    own = root(lenses.covariance)
    errors = parallax.no_errors(pair, len(own))
    errors[:, lens_rows(pair)] = own
    radial = [name.startswith("k") for camera in pair for name in camera.parameter_names]
    errors[:, np.flatnonzero(radial)] *= CORRECTED_SHARE if corrected else 1
    return errors


def _candidate(
    mean: Pair, errors: Array, ties: Ties, start: Pair, prior: Prior | None
) -> _Candidate:
    fit = explained(mean, errors, ties, start, prior)
    return _Candidate(mean, errors, fit, parallax.log_odds(fit, ties))


def _likeliest(candidates: list[_Candidate]) -> _Candidate:
    return max(candidates, key=lambda each: each.log_odds - SHUTTER_LEAD * each.fit.sweeps.any())


def _at_unit_base(pair: Pair) -> Pair:
    pose = replace(pair[1].camera_from_world, position=unit(base_of(pair)))
    return pair[0], replace(pair[1], pose=pose)


def _errors_if(fit: Explanation, pair: Pair, ties: Ties, lenses: Lenses) -> Array:
    """The independent errors of `pair` if this explanation is the true one; its bias is one."""
    base, position = base_of(fit.pair), Rig(pair).span(1)[-3:]
    errors = fit.errors.copy()
    errors[:, position] @= (np.eye(3) - np.outer(unit(base), unit(base))) / np.linalg.norm(base)
    errors = np.vstack([errors, np.append(pair_change(pair, _at_unit_base(fit.pair)), fit.sweeps)])
    if not fit.sweeps.any():
        return errors[:, :-SWEEPS]
    return errors[:, :-SWEEPS] + errors[:, -SWEEPS:] @ _like_sweeps(pair, ties, lenses)


def _like_sweeps(pair: Pair, ties: Ties, lenses: Lenses) -> Array:
    """For each of the sweeps, the change of the rig that would bend the surface as it does.

    It is the ridge regression of the sweep's x-parallax on those of the pose's and the right lens's
    errors, so that a covariance with no place for a shutter still covers it.
    """

    def x_parallax(points: Array) -> Array:
        return pair[0].lens.fx / np.linalg.norm(points, axis=1)

    sigmas = np.append(np.sqrt(np.diag(lenses.spread(1))), [parallax.SWEEP_SIGMA] * 3)
    means = parallax.no_errors(pair, len(sigmas))[:, :-SWEEPS]
    means[:, Rig(pair).span(1)[:-3]] = np.diag(sigmas)
    here, step = x_parallax(tie_points(pair, ties)), STEP * parallax.SWEEP_SIGMA
    by_means = [x_parallax(tie_points(perturbed(pair, STEP * each), ties)) for each in means]
    by_sweeps = [x_parallax(swept_points(pair, step * each, ties)) for each in np.eye(SWEEPS)]
    able, wanted = np.nan_to_num(by_means - here) / STEP, np.nan_to_num(by_sweeps - here) / step
    normal = able @ able.T + len(ties) * IMITATION_PX**2 * np.eye(len(able))
    return np.linalg.solve(normal, able @ wanted.T).T @ means
