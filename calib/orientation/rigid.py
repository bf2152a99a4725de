"""The cameras of a calibrated rig, for work that is done in the rig's own frame."""

from typing import Any

import numpy as np

from calib.cameras.assignment import rig_for_pair
from calib.cameras.pair import FramePair
from calib.formats.files import read_rig
from relief_core.errors import ReliefError
from relief_core.raster.images import Image


def rigid_pair(left: Image, right: Image, rig: Any) -> FramePair:
    """`rig` is a path or a `Rig`, and must have poses."""
    whole = read_rig(rig, image_sizes=[left.size, right.size])
    name = "the rig" if whole is rig else str(rig)
    pair = rig_for_pair(whole, left, right, name)
    if not pair.posed:
        raise ReliefError(
            f"The poses of two cameras are needed, and {name} lacks them. Calibrate the cameras "
            "together, or find the poses with relief orient."
        )
    if np.array_equal(*(camera.camera_from_world.position for camera in pair.cameras)):
        raise ReliefError(f"Both cameras stand at the same place in {name}, so they see no depth.")
    return FramePair.of(pair)
