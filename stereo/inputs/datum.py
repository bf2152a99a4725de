"""The plane that a DEM stands on, and what its heights are counted from."""

import numpy as np

from calib.cameras.pair import CameraPair, FramePair, SatellitePair
from calib.cameras.pose import Pose, looking_at
from calib.cameras.rig import UNSCALED
from calib.control.geoid import Heights
from relief_core.arrays import unit
from relief_core.geodesy.vertical import in_words

# Cameras that point further than this from straight down see mostly walls of the XY plane.
MOST_TILT = np.radians(65)


def dem_frame(cameras: CameraPair) -> Pose:
    """dem_from_world. It is the identity on a map, and for cameras that look down on XY.

    Otherwise the frame has its origin at the left camera, x to the right of its picture, y up
    it, and z towards the cameras.
    """
    if cameras.crs or not isinstance(cameras, FramePair):
        return Pose.identity()
    left, right = (camera.camera_from_world for camera in cameras.rig.cameras)
    forward = unit(left.rotation[2] + right.rotation[2])
    if -forward[2] > np.cos(MOST_TILT):
        return Pose.identity()
    facing = looking_at(left.position, left.position + forward, -left.rotation[1])
    return Pose(np.diag([1.0, -1.0, -1.0]) @ facing.rotation, left.position)


def height_words(cameras: CameraPair, heights: Heights | None) -> str:
    """What the DEM's heights are counted from."""
    if heights and heights.datum:
        return in_words(heights.datum)
    if isinstance(cameras, SatellitePair):
        return "in the datum of the control points"
    scale = ", unscaled: the base is 1" if cameras.units == UNSCALED else ""
    if not np.array_equal(dem_frame(cameras).rotation, np.eye(3)):
        return "towards the cameras, from the left one" + scale
    return "in the datum of the given positions" + scale
