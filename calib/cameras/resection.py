"""Space resection: the pose at which a pinhole sees known points where it did."""

import cv2
import numpy as np

from calib.cameras.pose import Pose
from relief_core.arrays import Array


def resection(
    points: Array, image: Array, tolerance: float, trials: int, least: float = 4
) -> Pose | None:
    """camera_from_world, such that `(image, 1) ~ R point + t`; None unless `least` points agree.

    `image` is N x 2 on the plane z = 1, where `tolerance` is measured too. RANSAC on three-point
    poses (P3P) finds the points that agree. SQPnP fits those, whether or not they are coplanar,
    and Levenberg-Marquardt then minimises their reprojection error. Four points are all taken,
    since none can be outvoted.
    """
    centre = points.mean(axis=0)
    world, pinhole = points - centre, (np.eye(3), None)
    if len(world) > 4:
        settings = None, None, False, trials, tolerance, 0.999
        found, _, _, inliers = cv2.solvePnPRansac(
            world, image, *pinhole, *settings, flags=cv2.SOLVEPNP_AP3P
        )
        agreeing = inliers.ravel() if found else []
        world, image = world[agreeing], image[agreeing]
    if len(world) < least:
        return None
    try:
        found, turn, move = cv2.solvePnP(world, image, *pinhole, flags=cv2.SOLVEPNP_SQPNP)
    except cv2.error:  # points that have next to no spread
        return None
    if not found:
        return None
    turn, move = cv2.solvePnPRefineLM(world, image, *pinhole, turn, move)
    pose = Pose.from_translation(cv2.Rodrigues(turn)[0], move)
    return Pose(pose.rotation, pose.position + centre) if np.isfinite(move).all() else None
