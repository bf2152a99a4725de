"""Finds blunders among control points by data snooping, whatever the kind of camera.

A point's test statistic is its squared standardised residual, T = v' inv(Q_vv) v. It is a blunder
if T, over its degrees of freedom and the variance factor of the other points, passes an F test.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import fdtri

from calib.control.points import Control, PointResidual
from calib.control.survey import Survey
from calib.control.ties import PICKED_SIGMA
from relief_core import progress
from relief_core.arrays import Array

# The chance that a file with no blunder loses a point.
FALSE_ALARM = 0.01
# The stated sigmas count as this many redundant measurements in the estimate of the true ones.
STATED_WEIGHT = 2.0
# However well the others fit, a blunder is out by this much, in squared stated sigmas.
LEAST_BLUNDER = 4.0**2
# One suspect is named only if it explains the misfit better than the next by this, in variances;
# by three times as much among four points, where nothing is left to show a wrong choice.
CLEAR_LEAD = 4.0

Cameras = TypeVar("Cameras")


@dataclass(frozen=True, eq=False)
class Tested(Generic[Cameras]):
    """One adjustment to the `used` points, with their sigmas multiplied by `sigma_factor`."""

    cameras: Cameras
    used: Array
    sigma_factor: float
    statistic: Array
    freedoms: Array
    """N: in how many directions each point can be tested."""
    squares: float
    redundancy: float

    def variance_without(self, point: int | None) -> tuple[float, float]:
        """The variance factor that the other points show, and its degrees of freedom."""
        squares, freedom = self.squares, self.redundancy
        if point is not None and self.used[point]:
            squares, freedom = squares - self.statistic[point], freedom - self.freedoms[point]
        freedom = max(freedom, 0) + STATED_WEIGHT
        return (max(squares, 0) + STATED_WEIGHT / self.sigma_factor**2) / freedom, freedom

    def excess(self, point: int) -> float:
        """Above 1, the point is a blunder: its F statistic over the critical one."""
        variance, freedom = self.variance_without(point)
        count, statistic = max(self.freedoms[point], 1), self.statistic[point]
        critical = fdtri(count, freedom, 1 - FALSE_ALARM / self.used.sum())
        return float(statistic / count / variance / critical) if self.stands_out(point) else 0.0

    def stands_out(self, point: int) -> bool:
        return bool(self.statistic[point] * self.sigma_factor**2 > LEAST_BLUNDER)

    def doubting(self, sigma: Array, suspects: tuple[int, ...]) -> Array:
        """The whole error may sit in any suspect, so each is as uncertain as the misfit is big."""
        widened = sigma.copy()
        widened[list(suspects)] *= 1 + 2 * np.sqrt(self.statistic[suspects[0]])
        return widened

    def worst(self) -> list[int]:
        """The point that best explains the misfit, and then any that does nearly as well."""
        first, *rest = sorted(np.flatnonzero(self.used).tolist(), key=lambda p: -self.statistic[p])
        lead = CLEAR_LEAD * self.variance_without(first)[0] * (3 if len(rest) < 4 else 1)
        return [first, *(p for p in rest if self.statistic[first] - self.statistic[p] < lead)]


def tested(
    cameras: Cameras,
    used: Array,
    sigma_factor: float,
    errors: Array,
    by_cameras: Array,
    by_survey: Array,
) -> Tested[Cameras]:
    """`errors` are N x D reprojection errors, two for each image, and NaN where there is no mark.

    `by_cameras` and `by_survey` (K x N x D) are what each of their independent errors does to them.
    """
    statistic, freedoms = np.full(len(used), np.inf), np.zeros(len(used))
    squares = redundancy = 0.0
    for point, seen in enumerate(np.isfinite(errors)):
        survey, moved = by_survey[:, point, seen], by_cameras[:, point, seen]
        if not seen.any() or not np.isfinite(survey.sum() + moved.sum()):
            continue
        # In units of the point's own error, `taken` is what the cameras' freedom can absorb.
        own = survey.T @ survey + (PICKED_SIGMA * sigma_factor) ** 2 * np.eye(seen.sum())
        whiten = np.linalg.inv(np.linalg.cholesky(own))
        taken, axes = np.linalg.eigh(whiten @ moved.T @ moved @ whiten.T)
        error = axes.T @ whiten @ errors[point, seen]
        left = 1 - taken if used[point] else 1 + taken
        testable = left > 0.01
        statistic[point] = (error[testable] ** 2 / left[testable]).sum()
        freedoms[point] = testable.sum()
        if used[point]:
            squares, redundancy = squares + error @ error, redundancy + left.sum()
    return Tested(cameras, used, sigma_factor, statistic, freedoms, squares, redundancy)


def without_blunders(
    adjust: Callable[[Cameras, Array, float], Tested[Cameras]],
    start: tuple[Cameras, Array, float],
    control: Survey,
    enough: Callable[[Array], bool],
) -> tuple[Tested[Cameras], tuple[int, ...]]:
    """The adjustment that stands; and suspects, of which one is wrong but none can be chosen.

    `adjust` and `start` have the cameras to start from, the points to use and the sigma factor.
    `enough` tells whether some points can fix the cameras.
    """

    def reweighted(cameras: Cameras, used: Array, factor: float) -> Tested[Cameras]:
        for _ in range(6):
            fit = adjust(cameras, used, factor)
            cameras, factor = fit.cameras, max(factor * np.sqrt(fit.variance_without(None)[0]), 1.0)
            if abs(factor / fit.sigma_factor - 1) < 0.1:
                break
        return fit

    now = trial = reweighted(*start)
    points, suspects = np.arange(len(control)), []
    # Two blunders hide each other, so the worst points are taken out in turn whatever the test
    # says, and the last step that it approves of stands.
    for _ in range(((~control.check).sum() - 1) // 2):
        worst, *rivals = trial.worst()
        rest = trial.used & (points != worst)
        proven, needed = trial.excess(worst) > 1, not enough(rest)
        if proven and (rivals or needed):
            now, suspects = trial, [worst, *rivals]
        if needed or not (proven or (trial.stands_out(worst) and rest.sum() > 5)):
            break
        trial = reweighted(trial.cameras, rest, trial.sigma_factor)
        if proven and not rivals:
            now, suspects = trial, []
    pardoned = [p for p in points[~control.check & ~now.used] if now.excess(p) < 1]
    if pardoned and not suspects:
        now = reweighted(now.cameras, now.used | np.isin(points, pardoned), now.sigma_factor)
    return now, tuple(suspects)


def point_residuals(
    control: Control, used: Array, offsets: Array, errors: Array
) -> tuple[PointResidual, ...]:
    """Every point's role and fit, from N x 3 `offsets` and N x 4 `errors`. Warns of blunders."""
    roles = np.where(control.check, "check", np.where(used, "control", "blunder")).tolist()
    in_pixels = np.fmax.reduce(np.linalg.norm(errors.reshape(-1, 2, 2), axis=2), axis=1).tolist()
    for point in np.flatnonzero(~control.check & ~used):
        distance = f"{np.linalg.norm(offsets[point]):.3g} {control.units or ''}".strip()
        progress.warn(
            f'Control point "{control.names[point]}" is a blunder: it is {distance} from where the '
            "others put it.",
            f"It was left out. Check its coordinates and its pixels in {control.name}.",
        )
    columns = [
        [None if pixels and np.isnan(row[0]) else tuple(row) for row in values.tolist()]
        for values, pixels in (
            (control.points, 0),
            (offsets, 0),
            (control.left, 1),
            (control.right, 1),
        )
    ]
    rows: list[Any] = list(
        zip(control.names, roles, *columns[:2], in_pixels, *columns[2:], strict=True)
    )
    return tuple(PointResidual(*row) for row in rows)
