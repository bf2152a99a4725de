"""Home-made targets are not square, so their faces are given poses of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import PoseUnknown, Prior, Problem, pose_change
from calib.adjustment.solve import Adjustment
from calib.calibration.sighting import Sighting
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


def with_free_faces(problem: Problem, sightings: Sequence[Sighting]) -> Problem:
    """Free every face but the one seen most. A target with one face is left as it is."""
    _, face, counts = np.unique(_faces(sightings), return_inverse=True, return_counts=True)
    if len(counts) == 1:
        return problem
    nominal = np.vstack([each.detection.points for each in sightings])
    offsets = np.vstack([each.placed_points for each in sightings]) - nominal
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


def face_errors(problem: Problem, sightings: Sequence[Sighting]) -> tuple[FaceError, ...]:
    named = dict(zip(np.unique(_faces(sightings)).tolist(), problem.faces, strict=False))
    anchor = next((number for number, face in named.items() if not face.prior), 0)
    changes = {
        n: np.linalg.norm(_change(f).reshape(2, 3), axis=1) for n, f in named.items() if f.prior
    }
    return tuple(
        FaceError(number, anchor, float(np.degrees(turn)), float(shift))
        for number, (turn, shift) in changes.items()
    )


def _faces(sightings: Sequence[Sighting]) -> Array:
    return np.concatenate([each.detection.faces for each in sightings])


def _true_pose(face: PoseUnknown) -> Pose:
    return face.prior.mean if face.prior and isinstance(face.prior.mean, Pose) else face.pose


def _change(face: PoseUnknown) -> Array:
    return pose_change(_true_pose(face), face.pose)
