"""Adjusts ties and control together, and finds the control points that are blunders."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtri

from calib.adjustment.solve import Adjustment
from calib.control import Control
from calib.orientation.bundle import (
    Model,
    full_covariance,
    least_squares,
    pair_of,
    tie_problem,
    with_control,
)
from calib.orientation.control_start import Start, shortcoming
from calib.orientation.coplanarity import Pair, agreeing
from calib.orientation.lenses import Lenses
from calib.orientation.propagation import effects
from calib.ties import PICKED_SIGMA, Ties
from relief_core.arrays import Array

# A point that states no sigma is surveyed to this many pixels on the ground; none to less than
# the second figure.
SURVEY_SIGMA, LEAST_SURVEY_SIGMA = 0.5, 0.01
# The chance that a file with no blunder loses a point.
FALSE_ALARM = 0.01
# The stated sigmas count as this many redundant measurements in the estimate of the true ones.
STATED_WEIGHT = 2.0
# However well the others fit, a blunder is out by this much, in squared stated sigmas.
LEAST_BLUNDER = 4.0**2
# One suspect is named only if it explains the misfit better than the next by this, in variances;
# by three times as much among four points, where nothing is left to show a wrong choice.
CLEAR_LEAD = 4.0


@dataclass(frozen=True, eq=False)
class ControlFit:
    model: Model
    used: Array
    looseness: float
    """How many times worse than its stated sigmas the control fits; 1 at least."""
    surprise: Array
    """N: each point's squared distance from where the others put it, in sigmas."""
    suspects: tuple[int, ...]
    """Points of which one is wrong, when the geometry cannot say which."""


@dataclass(frozen=True, eq=False)
class _Round:
    """One solve. `freedoms` counts the directions in which each of the N points can be tested."""

    adjustment: Adjustment
    used: Array
    looseness: float
    surprise: Array
    freedoms: Array
    squares: float
    redundancy: float

    def variance_without(self, point: int | None) -> tuple[float, float]:
        """The variance of unit weight that the other points show, and its degrees of freedom."""
        squares, freedom = self.squares, self.redundancy
        if point is not None and self.used[point]:
            squares, freedom = squares - self.surprise[point], freedom - self.freedoms[point]
        freedom = max(freedom, 0) + STATED_WEIGHT
        return (max(squares, 0) + STATED_WEIGHT / self.looseness**2) / freedom, freedom

    def excess(self, point: int) -> float:
        """Above 1, the point is a blunder: its F statistic over the critical one."""
        variance, freedom = self.variance_without(point)
        count, surprise = max(self.freedoms[point], 1), self.surprise[point]
        critical = fdtri(count, freedom, 1 - FALSE_ALARM / self.used.sum())
        return float(surprise / count / variance / critical) if self.stands_out(point) else 0.0

    def stands_out(self, point: int) -> bool:
        return bool(self.surprise[point] * self.looseness**2 > LEAST_BLUNDER)

    def worst(self) -> list[int]:
        """The point that best explains the misfit, and then any that does nearly as well."""
        order = sorted(map(int, np.flatnonzero(self.used)), key=lambda p: -self.surprise[p])
        lead = CLEAR_LEAD * self.variance_without(order[0])[0] * (3 if len(order) <= 4 else 1)
        return [
            order[0],
            *(p for p in order[1:] if self.surprise[order[0]] - self.surprise[p] < lead),
        ]


def fit_control(start: Start, lenses: Lenses, ties: Ties) -> ControlFit:
    control = _with_sigmas(start.control, start.pair)
    rough = np.median(start.misses[start.sound]) * start.pair[0].lens.fx / PICKED_SIGMA

    def solved(pair: Pair, used: Array, looseness: float) -> _Round:
        return _settled(pair, lenses, ties, control, used, looseness)

    now = solved(start.pair, start.sound, max(rough, 1.0))
    suspects: tuple[int, ...] = ()
    # Two blunders hide each other, so the worst points are taken out in turn whatever the test
    # says, and the last step that it approves of stands.
    trial = now
    for _ in range(((~control.check).sum() - 1) // 2):
        worst, *rivals = trial.worst()
        rest = trial.used & (np.arange(len(control)) != worst)
        proven, needed = trial.excess(worst) > 1, shortcoming(control, rest)
        if proven and (rivals or needed):
            now, suspects = trial, (worst, *rivals)
        if needed or not (proven or (trial.stands_out(worst) and rest.sum() > 5)):
            break
        trial = solved(pair_of(trial.adjustment), rest, trial.looseness)
        if proven and not rivals:
            now, suspects = trial, ()
    pardoned = [p for p in np.flatnonzero(~control.check & ~now.used).tolist() if now.excess(p) < 1]
    if pardoned and not suspects:
        used = now.used | np.isin(np.arange(len(control)), pardoned)
        now = solved(pair_of(now.adjustment), used, now.looseness)
    if suspects:
        # The whole error may sit in any of them, so each is as uncertain as the misfit is large.
        sigma = control.sigma.copy()
        sigma[list(suspects)] *= 1 + 2 * np.sqrt(now.surprise[suspects[0]])
        doubted = replace(control, sigma=sigma)
        now = _solved(pair_of(now.adjustment), lenses, ties, doubted, now.used, now.looseness)
    pair = pair_of(now.adjustment)
    model = Model(pair, full_covariance(now.adjustment, lenses), ties[agreeing(pair, ties, np.inf)])
    return ControlFit(model, now.used, now.looseness, now.surprise, suspects)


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
    return replace(control, sigma=np.maximum(sigma, LEAST_SURVEY_SIGMA * pixel))


def _settled(
    pair: Pair, lenses: Lenses, ties: Ties, control: Control, used: Array, looseness: float
) -> _Round:
    """Solve until the control is weighed by how well it really fits."""
    for _ in range(6):
        now = _solved(pair, lenses, ties, control, used, looseness)
        pair = pair_of(now.adjustment)
        looseness = max(looseness * np.sqrt(now.variance_without(None)[0]), 1.0)
        if abs(looseness / now.looseness - 1) < 0.1:
            break
    return now


def _solved(
    pair: Pair, lenses: Lenses, ties: Ties, control: Control, used: Array, looseness: float
) -> _Round:
    control, sigma_px = replace(control, sigma=control.sigma * looseness), PICKED_SIGMA * looseness
    problem = tie_problem(pair, lenses, ties[agreeing(pair, ties, np.inf)])
    adjustment = least_squares(with_control(problem, control, used, sigma_px))
    pair = pair_of(adjustment)
    errors = misclosures(pair, control)
    by_cameras = effects(
        Model(pair, adjustment.covariance, ties), lambda p: misclosures(p, control)
    )
    shifted = (control.points + 0.01 * control.sigma * axis for axis in np.eye(3))
    by_survey = np.array([misclosures(pair, replace(control, points=p)) - errors for p in shifted])
    surprise, freedoms = np.full(len(control), np.inf), np.zeros(len(control))
    squares = redundancy = 0.0
    for point in range(len(control)):
        seen = np.isfinite(np.append(control.left[point], control.right[point]))
        survey, cameras = by_survey[:, point, seen] / 0.01, by_cameras[:, point, seen]
        if not np.isfinite(survey).all() or not np.isfinite(cameras).all():
            continue
        # In units of the point's own error, `taken` is what the cameras' freedom can absorb.
        whiten = np.linalg.inv(
            np.linalg.cholesky(survey.T @ survey + sigma_px**2 * np.eye(seen.sum()))
        )
        taken, axes = np.linalg.eigh(whiten @ cameras.T @ cameras @ whiten.T)
        error = axes.T @ whiten @ errors[point, seen]
        left = 1 - taken if used[point] else 1 + taken
        testable = left > 0.01
        surprise[point] = (error[testable] ** 2 / left[testable]).sum()
        freedoms[point] = testable.sum()
        if used[point]:
            squares, redundancy = squares + error @ error, redundancy + left.sum()
    return _Round(adjustment, used, looseness, surprise, freedoms, squares, redundancy)
