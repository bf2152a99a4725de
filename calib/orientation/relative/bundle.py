"""States a pair, its ties and its control as a problem for the bundle adjustment."""

from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.held import with_held_error
from calib.adjustment.problem import LensUnknown, Observations, PoseUnknown, Prior, Problem
from calib.adjustment.solve import Adjustment, adjust, approached
from calib.cameras.rig import Rig
from calib.control.points import Control
from calib.control.ties import Ties
from calib.orientation.relative.five_point import Pair, tie_points
from calib.orientation.relative.lenses import Lenses
from relief_core.arrays import Array


@dataclass(frozen=True, eq=False)
class StereoModel:
    """An oriented pair and the ties that agree with it. Their `sigma` is the one to weigh by."""

    pair: Pair
    covariance: Array
    """In the layout of `Rig.covariance`."""
    ties: Ties

    @property
    def points(self) -> Array:
        return tie_points(self.pair, self.ties)


@dataclass(frozen=True, eq=False)
class RelativeOrientation:
    model: StereoModel
    noise_px: float
    gimbal_used: bool = False
    """Whether the gimbal's angles took part."""
    swept: bool = False
    """Whether the ties show a rolling shutter, which the model's cameras cannot hold."""


def tie_problem(pair: Pair, lenses: Lenses, ties: Ties, points: Array | None = None) -> Problem:
    """Both cameras are free, so the caller adds a datum. The ties must meet in front of them."""
    count = len(ties)
    seen = Observations(
        np.vstack([ties.left, ties.right]),
        camera=np.repeat([0, 1], count),
        point=np.tile(np.arange(count), 2),
        sigma=np.tile(ties.sigma, 2) / np.sqrt(2),
    )
    unknowns = [LensUnknown(camera.lens) for camera in pair]
    if not lenses.calibrated:
        tied = not lenses.free_aspect
        unknowns = [
            LensUnknown(camera.lens, start.parameter_names, tied, Prior(start, lenses.spread(side)))
            for side, (camera, start) in enumerate(zip(pair, lenses.pair, strict=True))
        ]
    return Problem(
        tuple(unknowns[:1] if lenses.shared else unknowns),
        tuple(PoseUnknown(camera.camera_from_world) for camera in pair),
        tie_points(pair, ties) if points is None else points,
        seen,
        lens_of=(0, 0) if lenses.shared else (0, 1),
        point_sigma=np.inf,
    )


def with_unit_base(problem: Problem) -> Problem:
    """The datum of a relative orientation: the left camera and the length of the base."""
    left, right = (camera.pose for camera in problem.cameras)
    cameras = (PoseUnknown(left, ()), PoseUnknown(right))
    return replace(problem, cameras=cameras, fixed_base=True)


def with_control(problem: Problem, control: Control, used: Array, sigma_px: float) -> Problem:
    """`used` picks the control points, whose `sigma` must all be stated."""
    pixels = np.stack([control.left[used], control.right[used]])
    camera, point = np.nonzero(np.isfinite(pixels[..., 0]))
    ties = problem.observations
    seen = Observations(
        np.vstack([ties.pixels, pixels[camera, point]]),
        camera=np.append(ties.camera, camera),
        point=np.append(ties.point, len(problem.points) + point),
        sigma=np.append(ties.sigma, np.full(len(point), sigma_px)),
    )
    points = np.vstack([problem.points, control.points[used]])
    sigmas = np.vstack([problem.point_sigmas, control.sigma[used]])
    return replace(problem, points=points, surveyed=points, point_sigma=sigmas, observations=seen)


def least_squares(problem: Problem) -> Adjustment:
    """Solve with the sigmas as stated, and every observation kept."""
    return adjust(approached(problem), robust=False, rescale=False)


def pair_of(adjustment: Adjustment) -> Pair:
    left, right = adjustment.rig(("left", "right")).cameras
    return left, right


def lens_rows(pair: Pair) -> Array:
    """The rows of a posed pair's covariance that belong to its lenses."""
    return np.concatenate([Rig(pair).span(side)[:-6] for side in (0, 1)])


def full_covariance(adjustment: Adjustment, lenses: Lenses) -> Array:
    """The adjustment's covariance, with the error of lenses that were held carried into it."""
    if not lenses.calibrated:
        return adjustment.covariance
    known, rows = np.zeros_like(adjustment.covariance), lens_rows(pair_of(adjustment))
    known[np.ix_(rows, rows)] = lenses.covariance
    apart = tuple(LensUnknown(lens) for lens in lenses.pair)
    problem = replace(adjustment.problem, lenses=apart, lens_of=(0, 1))
    return with_held_error(replace(adjustment, problem=problem), known)
