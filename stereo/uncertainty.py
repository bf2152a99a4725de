"""Carries the cameras' error to the points that they triangulate."""

import numpy as np

from calib.camera import triangulate
from relief_core.arrays import Array
from stereo.cameras import CameraPair

# Each independent error is tried at this share of its sigma, where its effect is linear.
PROBE = 0.01


def camera_covariance(cameras: CameraPair, left: Array, right: Array) -> Array:
    """N x 3 x 3: how the points seen at these pixels move with the calibration and orientation.

    It is zero if the cameras state no error, and NaN where the rays do not meet.
    """
    rays = cameras.left.rays(left), cameras.right.rays(right)
    points = triangulate(*rays).points
    covariance = np.zeros((len(points), 3, 3)) * points[:, :1, None]
    count = len(cameras.left.parameter_names)
    for error in PROBE * _independent_errors(cameras.covariance):
        first, second = error[:count], error[count:]
        moved = triangulate(
            cameras.left.perturbed(first).rays(left) if first.any() else rays[0],
            cameras.right.perturbed(second).rays(right) if second.any() else rays[1],
        )
        change = (moved.points - points) / PROBE
        covariance += change[:, :, None] * change[:, None, :]
    return covariance


def _independent_errors(covariance: Array | None) -> Array:
    """Rows whose outer products sum to the covariance."""
    if covariance is None:
        return np.zeros((0, 0))
    sigma = np.sqrt(np.diag(covariance))
    scale = np.where(sigma > 0, sigma, 1)  # pixels, radians and metres are made alike first
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-12
    return (vectors[:, kept] * np.sqrt(values[kept])).T * sigma
