"""Scale and datum from a measured base, or from the poses that a rig had before."""

import numpy as np

from calib.cameras.pose import Pose, nearest_rotation, rotation_angle
from calib.cameras.rig import Rig
from calib.orientation.absolute.similarity import Similarity, transformed
from calib.orientation.relative.bundle import StereoModel, lens_rows
from calib.orientation.relative.five_point import Pair, base_of, degrees_between
from calib.orientation.relative.gimbal import turning_between
from calib.orientation.relative.propagation import perturbed
from relief_core.arrays import Array, unit

# A base is measured between two housings, not two projection centres. As a share of it.
BASELINE_SIGMA = 0.002
# Below this, in degrees, a camera's disagreement with its old pose is noise and not drift.
LEAST_DRIFT = 0.02


def scaled(model: StereoModel, length: float) -> StereoModel:
    """The model at a measured base, still in the left camera's frame."""

    def to_world(_: Pair, error: Array) -> Similarity:
        return Similarity(length * (1 + error[0]), np.eye(3), np.zeros(3))

    return transformed(model, to_world, np.array([[BASELINE_SIGMA**2]]))


def is_camera_frame(pose: Pose) -> bool:
    return not pose.position.any() and rotation_angle(pose.rotation) < 1e-6


def in_datum_of(model: StereoModel, rig: Rig, length: float | None) -> StereoModel:
    """The model in the world of a posed rig, at the rig's base unless `length` is given.

    If that world is the left camera's frame, it stays so. Otherwise both cameras keep their
    positions, and the roll about the base follows the one that was turned less.
    """
    given: Pair = (rig.cameras[0], rig.cameras[1])
    count = sum(len(camera.parameter_names) for camera in given)
    spread = np.zeros((count + 1, count + 1))
    if rig.covariance is not None:
        spread[:count, :count] = rig.covariance
        spread[lens_rows(given)] = spread[:, lens_rows(given)] = 0
    spread[-1, -1] = BASELINE_SIGMA**2 if length else 0
    anchored = is_camera_frame(given[0].camera_from_world)
    seen = zip(_base_as_seen(model.pair), _base_as_seen(given), strict=True)
    drifts = np.hypot([degrees_between(now, before) for now, before in seen], LEAST_DRIFT)
    if not anchored:
        by_left, by_right = _turns(model.pair, given)
        apart = rotation_angle(by_left @ by_right.T)
        for side in (0, 1):
            rows = rig.span(side)[-6:-3]
            spread[rows, rows] += np.radians(drifts[side]) ** 2 + np.radians(apart) ** 2 / 2

    def to_world(pair: Pair, error: Array) -> Similarity:
        old = perturbed(given, error[:-1])
        size = length * (1 + error[-1]) if length else float(np.linalg.norm(base_of(old)))
        if anchored:
            return Similarity(size, np.eye(3), np.zeros(3))
        rotation = nearest_rotation(np.tensordot(drifts**-2, _turns(pair, old), 1))
        return Similarity(size, rotation, old[0].camera_from_world.position)

    return transformed(model, to_world, spread)


def _base_as_seen(pair: Pair) -> list[Array]:
    return [camera.camera_from_world.rotation @ base_of(pair) for camera in pair]


def _turns(pair: Pair, old: Pair) -> Array:
    """world_from_model by each camera's old rotation, both turned to put the base in place."""
    turns = [
        o.camera_from_world.rotation.T @ c.camera_from_world.rotation
        for o, c in zip(old, pair, strict=True)
    ]
    goal = unit(base_of(old))
    return np.array([turning_between(turn @ base_of(pair), goal) @ turn for turn in turns])
