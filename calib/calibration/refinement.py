"""Refines the target while calibrating with it: the poses of its faces, and its single points.

Home-made corners are not square. Printers stretch a pattern by parts in a thousand, and boards
bow. Taken as true, such a target puts the focal length off by whole percents, and no number of
views averages that away.
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import PoseUnknown, Prior, Problem, pose_change
from calib.adjustment.solve import Adjustment, adjust
from calib.calibration.observations import ObservedViews
from calib.calibration.statistics import is_significant
from calib.cameras.pose import Pose
from relief_core.arrays import Array

# How far from true a face may be: in radians, and over the target's size. These decide only
# what no view does, such as the pose of a face that is never seen beside another.
TURN_SIGMA, SHIFT_SIGMA = np.radians(3), 0.05


@dataclass(frozen=True)
class FaceError:
    """How far one face is from its place on a perfect target, taking `anchor` as true."""

    face: int
    anchor: int
    turn_deg: float
    shift: float


def with_free_faces(problem: Problem, observations: ObservedViews) -> Problem:
    """Free every face but the one seen most. A target with one face is left as it is."""
    _, face, counts = np.unique(_faces(observations), return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return problem
    nominal = np.vstack([each.detection.points for each in observations])
    offsets = np.vstack([each.built_points for each in observations]) - nominal
    points = problem.points - offsets
    spread = np.repeat([TURN_SIGMA, SHIFT_SIGMA * np.ptp(nominal, axis=0).max()], 3)
    faces = []
    for index in range(len(counts)):
        own, anchor = face == index, index == counts.argmax()
        true = Pose(np.eye(3), points[own].mean(axis=0))
        points[own] -= true.position
        start = Pose(true.rotation, true.position + offsets[own].mean(axis=0))
        faces.append(
            PoseUnknown(start, ()) if anchor else PoseUnknown(start, prior=Prior(true, spread))
        )
    seen = replace(problem.observations, face=face)
    return replace(problem, points=points, observations=seen, faces=tuple(faces))


def with_true_faces(problem: Problem) -> Problem:
    faces = (PoseUnknown(_true_pose(each), ()) for each in problem.faces)
    return replace(problem, faces=tuple(faces))


def faces_are_off(fit: Adjustment, inflation: float) -> bool:
    """Whether any face is out of place by more than the noise accounts for."""
    for index, face in enumerate(fit.problem.faces):
        own = slice(6 * index, 6 * index + 6)
        covariance = inflation * fit.face_covariance[own, own]
        if face.prior and is_significant(_change(face), covariance, fit.redundancy):
            return True
    return False


def face_errors(problem: Problem, observations: ObservedViews) -> tuple[FaceError, ...]:
    named = dict(zip(np.unique(_faces(observations)).tolist(), problem.faces, strict=False))
    anchor = next((number for number, face in named.items() if not face.prior), 0)
    errors = []
    for number, face in named.items():
        if face.prior:
            turn, shift = np.linalg.norm(_change(face).reshape(2, 3), axis=1)
            errors.append(FaceError(number, anchor, float(np.degrees(turn)), float(shift)))
    return tuple(errors)


def _faces(observations: ObservedViews) -> Array:
    return np.concatenate([each.detection.faces for each in observations])


def _true_pose(face: PoseUnknown) -> Pose:
    return face.prior.mean if face.prior and isinstance(face.prior.mean, Pose) else face.pose


def _change(face: PoseUnknown) -> Array:
    return pose_change(_true_pose(face), face.pose)


# A point's own error can be told from the lens's if it is seen in two frames or more, and if
# there are this many in all.
LEAST_VIEWS = 3
# Freeing the points must take this share off the variance of the noise.
WORTHWHILE = 0.2
# The points' sigma is estimated again until it changes by less than this share.
CONVERGED, MOST_ROUNDS = 0.15, 5


def shape_sigma(problem: Problem, observations: ObservedViews) -> float:
    """How far the target's points are from true, by the evidence; 0 if they may as well be.

    The lenses of `problem` must have all their terms free, or the points would stand in for them.
    """
    point = _point_numbers(observations)
    views = np.repeat([each.frame for each in observations], [len(each) for each in observations])
    frames = np.bincount(np.unique(np.column_stack([point, views]), axis=0)[:, 0])
    if len(set(views)) < LEAST_VIEWS or np.median(frames[point]) < 2:
        return 0.0
    fit = adjust(problem)
    pixel = np.median([each.distance / fit.problem.lens(each.camera).fx for each in observations])
    sigma = float(pixel * fit.rms_px)
    problem = with_free_points(fit.problem, observations, sigma)
    for _ in range(MOST_ROUNDS):
        freed = adjust(problem)
        if freed.variance_factor > (1 - WORTHWHILE) * fit.variance_factor:
            return 0.0
        # MacKay's update: the squared moves, over as many coordinates as the pixels determine.
        moves = freed.problem.points - freed.problem.surveyed
        before, sigma = sigma, float(np.sqrt(np.sum(moves**2) / max(freed.absorbed, 1)))
        if abs(sigma / before - 1) < CONVERGED:
            break
        problem = replace(freed.problem, point_sigma=sigma)
    return sigma


def with_free_points(problem: Problem, observations: ObservedViews, sigma: float) -> Problem:
    """Each physical point once, with a prior at its nominal place, which also keeps the scale."""
    point = _point_numbers(observations)
    points = problem.points[np.unique(point, return_index=True)[1]]
    seen = replace(problem.observations, point=point)
    return replace(problem, points=points, surveyed=points, point_sigma=sigma, observations=seen)


def _point_numbers(observations: ObservedViews) -> Array:
    ids = [name for each in observations for name in each.detection.ids]
    return np.unique(ids, return_inverse=True)[1]
