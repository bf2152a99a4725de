"""Relative orientation by the five-point algorithm (Nister) in RANSAC."""

import cv2
import numpy as np

from calib.cameras.pose import Pose
from relief_core.arrays import Array
from restore.correspondence.features import estimated


def essential_pose(left: Array, right: Array, tolerance: float, trials: int = 1000) -> Pose | None:
    """right_from_left with a base of 1, from `(right, 1) . E (left, 1) = 0`, where E = [t] R.

    The ties are N x 2 on each camera's plane z = 1, where `tolerance` is measured too. Of the
    four poses that share E, this is the one with the most ties in front of both cameras.
    """
    essential, inliers = estimated(
        cv2.findEssentialMat, left, right, np.eye(3), cv2.USAC_ACCURATE, 0.999, tolerance, trials
    )
    if essential is None or len(essential) < 3 or not np.isfinite(essential).all():
        return None
    # Unless told otherwise, it counts no point that is over 50 bases away.
    _, rotation, translation, *_ = cv2.recoverPose(
        essential[:3], left, right, np.eye(3), distanceThresh=np.inf, mask=inliers
    )
    return Pose.from_translation(rotation, translation)
