import numpy as np
import pytest

from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, looking_at, rotation_from_vector


@pytest.fixture(scope="session")
def aimed():
    """Makes a pinhole camera at `position` that looks at `point`, rolled by so many degrees."""

    def make(position, point, roll=0, up=(0, 0, 1), focal=560, size=(560, 420)):
        lens = Lens("pinhole", size, focal, focal, size[0] / 2 + 3, size[1] / 2 - 2)
        pose = looking_at(np.array(position, float), np.array(point, float), np.array(up, float))
        turn = rotation_from_vector(np.radians([0, 0, roll]))
        return FrameCamera("test", lens, Pose(turn @ pose.rotation, pose.position))

    return make
