"""The plane that a DEM stands on, and what its heights are counted from."""

import numpy as np

from calib.cameras.pair import CameraPair, FramePair, SatellitePair
from calib.cameras.pose import Pose, looking_at
from calib.cameras.rig import CURVED, FLAT, UNSCALED, Rig
from calib.control.geoid import Heights
from relief_core.arrays import unit
from relief_core.geodesy.vertical import in_words

# Cameras that point further than this from straight down see mostly walls of the XY plane.
MOST_TILT = np.radians(65)


def dem_frame(cameras: CameraPair) -> Pose:
    """dem_from_world. It is the identity on a map."""
    if cameras.dem_from_world:
        return cameras.dem_from_world
    return frame_facing(cameras.rig) if isinstance(cameras, FramePair) else Pose.identity()


def frame_facing(rig: Rig) -> Pose:
    """The identity on a map, and for cameras that look down on XY.

    Otherwise the frame has its origin at the first camera, x to the right of its picture, y up
    it, and z towards the cameras.
    """
    first, *_ = poses = [camera.camera_from_world for camera in rig.cameras]
    forward = unit(np.sum([pose.rotation[2] for pose in poses], axis=0))
    if rig.crs or -forward[2] > np.cos(MOST_TILT):
        return Pose.identity()
    facing = looking_at(first.position, first.position + forward, -first.rotation[1])
    return Pose(np.diag([1.0, -1.0, -1.0]) @ facing.rotation, first.position)


def earth_of(cameras: CameraPair) -> str | None:
    if not cameras.crs:
        return None
    return FLAT if isinstance(cameras, FramePair) and not cameras.frame else CURVED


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
