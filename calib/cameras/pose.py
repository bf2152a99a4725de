"""Rigid transforms, named `b_from_a`, and rotations."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array


@dataclass(frozen=True, eq=False)
class Pose:
    """b_from_a: `b = rotation @ (a - position)`, so `position` is b's origin in frame a."""

    rotation: Array
    position: Array

    @staticmethod
    def identity() -> "Pose":
        return Pose(np.eye(3), np.zeros(3))

    @staticmethod
    def from_translation(rotation: Array, translation: Array) -> "Pose":
        """From OpenCV's form, `b = rotation @ a + translation`."""
        return Pose(rotation, -rotation.T @ np.ravel(translation))

    @property
    def translation(self) -> Array:
        return -self.rotation @ self.position

    def apply(self, points: Array) -> Array:
        return (points - self.position) @ self.rotation.T

    def inverse(self) -> "Pose":
        return Pose(self.rotation.T, self.translation)

    def __matmul__(self, first: "Pose") -> "Pose":
        return Pose(self.rotation @ first.rotation, first.position + self.position @ first.rotation)

    def perturbed(self, change: Array) -> "Pose":
        """Turned by the rotation vector `change[:3]` in frame b, and moved by `change[3:]` in a."""
        return Pose(rotation_from_vector(change[:3]) @ self.rotation, self.position + change[3:])


def cross_matrix(vectors: Array) -> Array:
    """The matrices [v] for which [v] @ w is v x w; for one vector or for N."""
    return np.cross(np.eye(3), np.asarray(vectors)[..., None, :])


def rotation_from_vector(vector: Array) -> Array:
    """The rotation about `vector` by its length in radians."""
    angle, cross = np.linalg.norm(vector), cross_matrix(vector)
    half = np.sinc(angle / (2 * np.pi))
    return np.eye(3) + np.sinc(angle / np.pi) * cross + half**2 / 2 * cross @ cross


def rotation_angle(rotation: Array) -> float:
    """How far a rotation turns, in degrees."""
    sine = np.linalg.norm(rotation - rotation.T) / np.sqrt(8)
    return float(np.degrees(np.arctan2(sine, (np.trace(rotation) - 1) / 2)))


def nearest_rotation(matrix: Array) -> Array:
    u, _, vt = np.linalg.svd(matrix)
    return u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt


def rotation_from_opk(omega: float, phi: float, kappa: float) -> Array:
    """camera_from_world, from the photogrammetric angles in radians.

    Rx(omega) Ry(phi) Rz(kappa) turns into the world a camera with y up that looks along -z.
    """
    x, y, z = (rotation_from_vector(v) for v in np.diag([omega, phi, kappa]))
    return np.diag([1.0, -1.0, -1.0]) @ (x @ y @ z).T


def looking_at(position: Array, target: Array, up: Array) -> Pose:
    """camera_from_world for a camera at `position`, with `up` towards the top of its image."""
    forward = np.subtract(target, position, dtype=np.float64)
    right = np.cross(forward, up)
    axes = np.array([right, np.cross(forward, right), forward])
    return Pose(axes / np.linalg.norm(axes, axis=1, keepdims=True), np.array(position, np.float64))
