"""Carries the cameras' error to the points that they triangulate."""

import numpy as np

from calib.camera import triangulate
from calib.orientation.propagation import STEP, root
from relief_core.arrays import Array
from stereo.cameras import CameraPair


def camera_covariance(cameras: CameraPair, left: Array, right: Array) -> Array:
    """N x 3 x 3: how the points seen at these pixels move with the calibration and orientation.

    It is zero if the cameras state no error, and NaN where the rays do not meet.
    """
    rays = cameras.left.rays(left), cameras.right.rays(right)
    points = triangulate(*rays).points
    covariance = np.zeros((len(points), 3, 3)) * points[:, :1, None]
    if cameras.covariance is None:
        return covariance
    count = len(cameras.left.parameter_names)
    for error in STEP * root(cameras.covariance):
        first, second = error[:count], error[count:]
        moved = triangulate(
            cameras.left.perturbed(first).rays(left) if first.any() else rays[0],
            cameras.right.perturbed(second).rays(right) if second.any() else rays[1],
        )
        change = (moved.points - points) / STEP
        covariance += change[:, :, None] * change[:, None, :]
    return covariance
