"""The bundle adjustment of ties and control together, without the control's blunders."""

from dataclasses import dataclass, replace

import numpy as np

from calib.control.blunders import Tested, tested, without_blunders
from calib.control.points import Control
from calib.control.ties import PICKED_SIGMA, Ties
from calib.orientation.absolute.control_checks import shortcoming
from calib.orientation.absolute.control_start import ControlStart
from calib.orientation.relative.bundle import (
    StereoModel,
    full_covariance,
    least_squares,
    pair_of,
    tie_problem,
    with_control,
)
from calib.orientation.relative.five_point import Pair, agreeing
from calib.orientation.relative.lenses import Lenses
from calib.orientation.relative.propagation import effects
from relief_core.arrays import Array

# A point that states no sigma is surveyed to this many pixels on the ground; none to less than
# the second figure.
SURVEY_SIGMA, LEAST_SURVEY_SIGMA = 0.5, 0.01
# A height that the file lacks is free: its sigma is this share of the point's distance.
FREE_HEIGHT_SIGMA = 0.2


@dataclass(frozen=True, eq=False)
class ControlFit:
    model: StereoModel
    used: Array
    sigma_factor: float
    """How many times worse than its stated sigmas the control fits; 1 at least."""
    statistic: Array
    """N: each point's squared distance from where the others put it, in sigmas."""
    suspects: tuple[int, ...]
    """Points of which one is wrong, when the geometry cannot say which."""


def fit_control(start: ControlStart, lenses: Lenses, ties: Ties) -> ControlFit:
    control = _with_sigmas(start.control, start.pair)
    rough = np.median(start.angles[start.sound]) * start.pair[0].lens.fx / PICKED_SIGMA

    def adjust(model: StereoModel, used: Array, factor: float) -> Tested[StereoModel]:
        return _adjusted(model.pair, lenses, ties, control, used, factor)

    first = StereoModel(start.pair, np.zeros(0), ties), start.sound, max(rough, 1.0)
    now, suspects = without_blunders(
        adjust, first, control, lambda u: not shortcoming(start.control, u)
    )
    if suspects:
        doubted = replace(control, sigma=now.doubting(control.sigma, suspects))
        now = _adjusted(now.cameras.pair, lenses, ties, doubted, now.used, now.sigma_factor)
    return ControlFit(now.cameras, now.used, now.sigma_factor, now.statistic, suspects)


def misclosures(pair: Pair, control: Control) -> Array:
    """N x 4: where the points project minus where they were seen, left then right; or NaN."""
    return np.hstack(
        [
            pair[0].project(control.points) - control.left,
            pair[1].project(control.points) - control.right,
        ]
    )


def _with_sigmas(control: Control, pair: Pair) -> Control:
    ranges = np.linalg.norm(control.points - pair[0].camera_from_world.position, axis=1)
    pixel = (ranges / pair[0].lens.fx)[:, None]
    sigma = np.where(np.isnan(control.sigma), SURVEY_SIGMA * pixel, control.sigma)
    sigma = np.where(np.isinf(sigma), FREE_HEIGHT_SIGMA * ranges[:, None], sigma)
    return replace(control, sigma=np.maximum(sigma, LEAST_SURVEY_SIGMA * pixel))


def _adjusted(
    pair: Pair, lenses: Lenses, ties: Ties, control: Control, used: Array, factor: float
) -> Tested[StereoModel]:
    control = replace(control, sigma=control.sigma * factor)
    problem = tie_problem(pair, lenses, ties[agreeing(pair, ties, np.inf)])
    adjustment = least_squares(with_control(problem, control, used, PICKED_SIGMA * factor))
    pair = pair_of(adjustment)
    errors = misclosures(pair, control)
    by_cameras = effects(
        StereoModel(pair, adjustment.covariance, ties), lambda p: misclosures(p, control)
    )
    shifted = (control.points + 0.01 * control.sigma * axis for axis in np.eye(3))
    by_survey = np.array([misclosures(pair, replace(control, points=p)) - errors for p in shifted])
    model = StereoModel(
        pair, full_covariance(adjustment, lenses), ties[agreeing(pair, ties, np.inf)]
    )
    return tested(model, used, factor, errors, by_cameras, by_survey / 0.01)
