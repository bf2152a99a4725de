"""Relative orientation from a plane, by the decomposition of its homography (Malis and Vargas)."""

import cv2
import numpy as np

from calib.cameras.pose import Pose
from relief_core.arrays import Array, unit
from restore.correspondence.features import estimated


def plane_poses(left: Array, right: Array, tolerance: float, least_base: float = 0.0) -> list[Pose]:
    """The two right_from_left, with a base of 1, that fit the ties' best plane equally well.

    The plane `n . x = d` gives `(right, 1) ~ (R + t n' / d) (left, 1)`. The ties are N x 2 on each
    camera's plane z = 1, where `tolerance` is measured too. A pose counts only if its base is over
    `least_base` times d, so a camera that only turned has none.
    """
    homography = estimated(cv2.findHomography, left, right, cv2.USAC_DEFAULT, tolerance)[0]
    if homography is None or not np.isfinite(homography).all():
        return []
    # Both cameras are on one side of the plane, which fixes the sign.
    homography = np.copysign(1, np.linalg.det(homography)) * homography
    _, turns, moves, normals = cv2.decomposeHomographyMat(homography, np.eye(3))
    middle = np.append(left.mean(axis=0), 1)
    return [
        Pose.from_translation(turn, unit(move.ravel()))
        for turn, move, normal in zip(turns, moves, normals, strict=True)
        if middle @ normal > 0 and np.linalg.norm(move) > least_base and np.isfinite(turn).all()
    ]
