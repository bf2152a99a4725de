"""The 3D similarity (Helmert) transform of a model, and of its covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.pair import STEP, root
from calib.cameras.pose import Pose, nearest_rotation
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import Pair
from calib.orientation.relative.propagation import effects, pair_change
from relief_core.arrays import Array, unit


@dataclass(frozen=True, eq=False)
class Similarity:
    """world_from_model: `world = scale * rotation @ model + shift`."""

    scale: float
    rotation: Array
    shift: Array

    @staticmethod
    def fitted(model: Array, world: Array) -> "Similarity":
        """By least squares, from three or more points."""
        source, target = model - model.mean(axis=0), world - world.mean(axis=0)
        rotation = nearest_rotation(target.T @ source)
        scale = float(np.linalg.norm(target) / np.linalg.norm(source))
        return Similarity(scale, rotation, world.mean(0) - scale * rotation @ model.mean(0))

    def moved(self, pair: Pair) -> Pair:
        left, right = (replace(c, pose=self.moved_pose(c.camera_from_world)) for c in pair)
        return left, right

    def apply(self, points: Array) -> Array:
        return self.scale * points @ self.rotation.T + self.shift

    def moved_pose(self, pose: Pose) -> Pose:
        return Pose(pose.rotation @ self.rotation.T, self.apply(pose.position))


def frame_of(first: Array, second: Array) -> Array:
    """Rows of right-handed axes: along `first`, then towards `second`."""
    along, normal = unit(first), unit(np.cross(first, second))
    return np.array([along, np.cross(normal, along), normal])


def transformed(
    model: StereoModel, to_world: Callable[[Pair, Array], Similarity], spread: Array
) -> StereoModel:
    """The model where `to_world` puts it, with the error of the model and of the transform.

    `to_world` also takes the errors of whatever it measures from; `spread` is their covariance.
    """
    none = np.zeros(len(spread))
    pair = to_world(model.pair, none).moved(model.pair)

    def change(source: Pair, errors: Array) -> Array:
        return pair_change(pair, to_world(source, errors).moved(source))

    own = effects(model, lambda source: change(source, none))
    errors = np.vstack([own, *(change(model.pair, STEP * each) / STEP for each in root(spread))])
    return StereoModel(pair, errors.T @ errors, model.ties)
