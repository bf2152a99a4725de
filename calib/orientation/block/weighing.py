"""Adjusts a block until its positions and its control have their true weights, and no blunder."""

from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import Prior
from calib.cameras.pose import Pose
from calib.control.blunders import Tested
from calib.orientation.block.bundle import Bundle, Evidence, adjusted, conflicting_focals
from calib.orientation.block.control import Controlled, snooped
from calib.orientation.block.model import Model
from calib.orientation.block.positions import BLUNDER
from relief_core.arrays import SIGMA_PER_MAD, Array

ROUNDS = 4
# Successive fixes are taken to be no more alike than this.
MOST_CORRELATION = 0.9
# Control at this many times its sigmas gives a datum, and bends nothing.
WEAK = 10.0
# A tilt is held by this share of its sigma.
HELD_TILT = 0.02


@dataclass(frozen=True, eq=False)
class Positioned:
    """K GPS positions in the block's world, with K x 3 `used`, `least` sigmas and `scatter`.

    `attitudes` hold the tilt that the positions leave open: they are K sigmas, in radians, about
    the poses that the block started from. So does `height_sigma`, where no altitude is used.
    """

    points: Array
    used: Array
    least: Array
    scatter: Array
    shared_sigma: Array
    start: dict[int, Pose]
    attitudes: Array
    height_sigma: Array
    inflation: Array
    """For each axis: a drifting error averages out as if its sigma were this many times more."""
    levelled: tuple[tuple[Array, float], ...]
    """The parts with no altitudes, whose tilt is held: K flags for each, and that tilt's sigma."""

    def priors(self) -> dict[int, Prior]:
        sigma = np.where(self.used, self.scatter * self.inflation, np.inf)
        sigma[:, 2] = np.minimum(sigma[:, 2], self.height_sigma)
        priors = {}
        for n, pose in self.start.items():
            spread, up = (
                np.diag(np.append([self.attitudes[n]] * 3, sigma[n]) ** 2),
                pose.rotation[:, 2],
            )
            if any(own[n] for own, _ in self.levelled):
                spread[:3, :3] = HELD_TILT**2 * spread[:3, :3] + np.outer(up, up)
            place = np.where(self.used[n], self.points[n], pose.position)
            priors[n] = Prior(Pose(pose.rotation, place), spread)
        return priors

    def with_tilts(self, bundle: Bundle) -> Bundle:
        """With the error of each held tilt: a turn w of its part about the middle of its cameras,
        which moves a camera by w x arm, and its rotation by -R w."""
        model, responses = bundle.model, list(bundle.covariance.responses)
        for own, sigma in self.levelled:
            turns, middle = sigma * np.eye(2, 3), model.positions[own].mean(axis=0)
            for place, n in enumerate(bundle.images):
                responses[place] = np.pad(responses[place], ((0, 0), (0, 2)))
                changes = (
                    -turns @ model.rotations[n].T,
                    np.cross(turns, model.positions[n] - middle),
                )
                responses[place][-6:, -2:] = own[n] * np.hstack(changes).T
        return replace(bundle, covariance=replace(bundle.covariance, responses=tuple(responses)))

    def errors(self, bundle: Bundle) -> Array:
        return np.asarray(bundle.model.positions + bundle.offset - self.points)

    def reweighted(self, bundle: Bundle) -> "Positioned":
        """By standardised residuals, v / sqrt(1 - q / sigma^2), and their lag-one correlation r:
        the mean of such a series varies (1 + r) / (1 - r) times as much."""
        taken = np.nan_to_num(bundle.station_variances / (self.scatter * self.inflation) ** 2)
        ratios = self.errors(bundle) / self.least
        ratios /= np.sqrt(np.where(self.used, 1 - taken, 1 + taken).clip(0.05))
        factors, inflation = np.ones(3), np.ones(3)
        for axes in (slice(2), slice(2, 3)):
            own = ratios[self.used[:, axes.stop - 1], axes]
            if len(own) > 3:
                spread = np.sqrt(
                    np.mean(np.minimum(own**2, (3 * SIGMA_PER_MAD * np.median(np.abs(own))) ** 2))
                )
                alike = np.sum(own[1:] * own[:-1]) / max(np.sum(own**2), 1e-12)
                alike = np.clip(alike, 0, MOST_CORRELATION) * (alike > 2 / np.sqrt(own.size))
                factors[axes] = max(spread, 1)
                inflation[axes] = max(
                    spread * np.sqrt((1 + alike) / (1 - alike)) / factors[axes][0], 1
                )
        sigmas = np.nan_to_num(np.abs(ratios) / factors, nan=np.inf)
        used = (sigmas < BLUNDER) & (np.hypot(*sigmas[:, :2].T) < BLUNDER)[:, None]
        used[:, 2] &= np.isinf(self.height_sigma)
        return replace(self, used=used, scatter=self.least * factors, inflation=inflation)

    def is_like(self, other: "Positioned") -> bool:
        ratios = (self.scatter * self.inflation / other.scatter / other.inflation)[self.used]
        return bool((self.used == other.used).all() and (np.abs(np.log(ratios)) < 0.15).all())


@dataclass(frozen=True, eq=False)
class Weighed:
    bundle: Bundle
    positions: Positioned | None
    control: Tested[None] | None = None
    suspects: tuple[int, ...] = ()


def weighed(
    model: Model, offset: Array, positions: Positioned | None, control: Controlled | None
) -> Weighed:
    """The control has next to no weight at first, so that it can be tested against the block."""
    if positions and control and control.fixes_datum(control.sound):
        positions = replace(positions, levelled=())
    evidence = Evidence(positions.priors(), positions.shared_sigma) if positions else Evidence()
    if control:
        weak = WEAK * control.sigma_factor
        evidence = _with_control(evidence, control, control.sound, weak, weak)
    bundle = adjusted(model, evidence, offset)
    if not (control and control.has_relief) and (held := conflicting_focals(bundle.model)):
        evidence = replace(evidence, held_focals=held)
        bundle = adjusted(model, evidence, offset)
    for _ in range(ROUNDS):
        if not positions or (again := positions.reweighted(bundle)).is_like(positions):
            break
        positions, evidence = again, replace(evidence, priors=again.priors())
        bundle = adjusted(bundle.model, evidence, bundle.offset)
    found = Weighed(bundle, positions)
    if control:
        control, tested, suspects = snooped(control, bundle, positions is not None)
        evidence = _with_control(evidence, control, tested.used, tested.sigma_factor, 1.0)
        found = Weighed(
            adjusted(bundle.model, evidence, bundle.offset), positions, tested, suspects
        )
    return replace(found, bundle=positions.with_tilts(found.bundle)) if positions else found


def _with_control(
    evidence: Evidence, control: Controlled, used: Array, of_survey: float, of_marks: float
) -> Evidence:
    marks, survey = control.marks[used[control.marks.point]], control.survey
    marks, sigma = replace(marks, sigma=marks.sigma * of_marks), survey.sigma * of_survey
    return replace(evidence, marks=marks, surveyed=survey.points, survey_sigma=sigma)
