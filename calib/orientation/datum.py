"""Scale and place from a measured base, or from the poses that a rig had before."""

import numpy as np

from calib.orientation.bundle import Model, lens_rows
from calib.orientation.coplanarity import Pair, base_of, degrees_between
from calib.orientation.gimbal import turning_between
from calib.orientation.propagation import perturbed
from calib.orientation.similarity import Similarity, placed
from calib.pose import Pose, nearest_rotation, rotation_angle
from calib.rig import Rig
from relief_core.arrays import Array, unit

# A base is measured between two housings, not two projection centres. As a share of it.
BASELINE_SIGMA = 0.002
# Below this, in degrees, a camera's disagreement with its old pose is noise and not a knock.
LEAST_KNOCK = 0.02


def scaled(model: Model, length: float) -> Model:
    """The model at a measured base, still in the left camera's frame."""

    def place(_: Pair, error: Array) -> Similarity:
        return Similarity(length * (1 + error[0]), np.eye(3), np.zeros(3))

    return placed(model, place, np.array([[BASELINE_SIGMA**2]]))


def is_camera_frame(pose: Pose) -> bool:
    return not pose.position.any() and rotation_angle(pose.rotation) < 1e-6


def in_datum_of(model: Model, rig: Rig, length: float | None) -> Model:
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
    knocks = np.hypot([degrees_between(now, before) for now, before in seen], LEAST_KNOCK)
    if not anchored:
        by_left, by_right = _turns(model.pair, given)
        apart = rotation_angle(by_left @ by_right.T)
        for side in (0, 1):
            rows = rig.span(side)[-6:-3]
            spread[rows, rows] += np.radians(knocks[side]) ** 2 + np.radians(apart) ** 2 / 2

    def place(pair: Pair, error: Array) -> Similarity:
        old = perturbed(given, error[:-1])
        size = length * (1 + error[-1]) if length else float(np.linalg.norm(base_of(old)))
        if anchored:
            return Similarity(size, np.eye(3), np.zeros(3))
        rotation = nearest_rotation(np.tensordot(knocks**-2, _turns(pair, old), 1))
        return Similarity(size, rotation, old[0].camera_from_world.position)

    return placed(model, place, spread)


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
