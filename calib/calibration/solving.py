"""From the observations to the final bundle adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import LensUnknown, PoseUnknown, Problem
from calib.adjustment.solve import Adjustment, adjust
from calib.calibration import checks
from calib.calibration.diagnosis import shape_doubts, timing_doubts
from calib.calibration.extrinsics import InitialRig, initial_rig
from calib.calibration.holding import Held
from calib.calibration.initialisation import (
    ITERATIONS,
    LEFT_HANDED,
    InitialCamera,
    initial_camera,
    initial_in_field,
)
from calib.calibration.models import in_model, weak_prior
from calib.calibration.monotonic import made_monotonic
from calib.calibration.observations import ObservedView, ObservedViews, problem_of
from calib.calibration.refinement import shape_sigma, with_free_faces, with_free_points
from calib.calibration.selection import best_fit
from calib.calibration.statistics import LEAST_NOISE, Neighbourhood
from calib.targets.target import Target
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# A camera's own noise is drawn towards the common one, as if by this many points.
POOLED_POINTS = 20


@dataclass(frozen=True, eq=False)
class RigSolution:
    """The observations of `fit` are the points of the `used` views, in order."""

    fit: Adjustment
    used: list[ObservedView]
    left_out: list[ObservedView]
    world: str
    left_handed: bool
    shape_sigma: float
    inflation: float
    notices: list[Notice]


def solve(
    observations: ObservedViews, target: Target | None, held: Held, names: Sequence[str]
) -> RigSolution:
    """`observations` have passed `checks.check_enough`."""
    cameras = [
        [each for each in observations if each.camera == camera and not each.left_out]
        for camera in range(len(names))
    ]
    if target is None:
        starts, left_handed = initial_in_field(cameras, held, names)
    else:
        starts, left_handed = list(map(initial_camera, cameras, held.lenses)), False
    try:
        solution = _from_starts(starts, target, held, names)
    except ReliefError:
        # A focal length that is open spoils every pose, and so looks like many other faults.
        for start, name in zip(starts, names, strict=True):
            if checks.fits_closely(start.observations):
                checks.check_focal(start.focal_sigma, name)
        raise
    return replace(
        solution,
        left_out=[each for each in observations if each.left_out] + solution.left_out,
        left_handed=left_handed,
        notices=[LEFT_HANDED] * left_handed + solution.notices,
    )


def _from_starts(
    starts: Sequence[InitialCamera], target: Target | None, held: Held, names: Sequence[str]
) -> RigSolution:
    used = [each for start in starts for each in start.observations]
    left_out: list[ObservedView] = []
    world, sigma = _world(used, target, held), 0.0

    for last_round in (False, True):
        for camera, name in enumerate(names):
            own = [each for each in used if each.camera == camera]
            checks.check_geometry(own, held.lenses[camera], name, held.poses and world == "target")
        while True:
            initial = initial_rig(used, target, names)
            problem = _joint_problem(initial, [start.lens for start in starts], held, world)
            rough, used = adjust(problem, iterations=ITERATIONS), initial.observations
            if world == "target" or (parted := checks.split_unsynchronised(rough, used)) is None:
                break
            used = parted
        neighbours = Neighbourhood(used)
        offset = any(each.detection.offsets for each in used)
        if target and not held.points:
            sigma = shape_sigma(in_model(_weighted(rough), held), used)
        if sigma:
            rough = adjust(with_free_points(rough.problem, used, sigma), iterations=ITERATIONS)
        fit = best_fit(_weighted(rough), held, neighbours, offset)
        marked = checks.without_bad_fits(fit, used)
        if last_round or not any(each.left_out for each in marked):
            break
        left_out += [each for each in marked if each.left_out]
        used = [each for each in marked if not each.left_out]

    lenses = tuple(replace(each, prior=weak_prior(each.lens)) for each in fit.problem.lenses)
    fit = adjust(replace(_weighted(fit), lenses=lenses))
    notices = initial.notices + checks.check_fit(fit, used, names)
    if late := list(timing_doubts(fit, used, names)):
        notices += late
    elif target:
        notices += shape_doubts(fit, used, names, neighbours.inflation(fit))
    fit, restraints = made_monotonic(fit, held, names)
    inflation = neighbours.inflation(fit)
    return RigSolution(fit, used, left_out, world, False, sigma, inflation, notices + restraints)


def _world(observations: ObservedViews, target: Target | None, held: Held) -> str:
    one_view = len({each.frame for each in observations}) == 1
    if held.poses and not (one_view and target is None):
        return "given rig"
    return "target" if one_view else "first camera"


def _joint_problem(
    initial: InitialRig, lenses: Sequence[LensUnknown], held: Held, world: str
) -> Problem:
    poses, views = initial.cameras, initial.views
    if world == "target":
        poses, views = [each.pose for each in initial.observations], {}
    if held.poses and held.rig:
        poses = [camera.camera_from_world for camera in held.rig.cameras]
        views = {view: pose @ poses[0] for view, pose in views.items()}
    cameras = [
        PoseUnknown(pose, ()) if held.poses or (views and index == 0) else PoseUnknown(pose)
        for index, pose in enumerate(poses)
    ]
    problem = problem_of(initial.observations, lenses, cameras, views)
    return problem if held.faces else with_free_faces(problem, initial.observations)


def _weighted(fit: Adjustment) -> Problem:
    """The solved problem, with each camera's pixels given the noise that they show."""
    seen, count = fit.problem.observations, len(fit.problem.cameras)
    cameras, squares = seen.camera[fit.inliers], np.sum(fit.residuals[fit.inliers] ** 2, axis=1)
    pooled = squares.mean() + LEAST_NOISE**2
    variances = (np.bincount(cameras, squares, count) + POOLED_POINTS * pooled) / (
        np.bincount(cameras, minlength=count) + POOLED_POINTS
    )
    sigma = np.sqrt(variances / pooled)[seen.camera]
    return replace(fit.problem, observations=replace(seen, sigma=sigma))
