from pathlib import Path

import numpy as np
import pytest

from calib import FrameCamera, Lens, Pose, Rig
from calib.cameras.assignment import rig_for_pair
from relief_core import ReliefError
from relief_core.raster.images import open_image

LENS = Lens("pinhole", (400, 300), 400, 400, 199.5, 149.5)


def image(name, size=LENS.size):
    return open_image(np.zeros(size[::-1], np.uint8), name=Path(name).name)


def rig_of(*names):
    return Rig(tuple(FrameCamera(name, LENS, Pose.identity()) for name in names))


@pytest.mark.parametrize(
    ("cameras", "images", "chosen"),
    [
        (("left", "right"), ("right.png", "left.png"), ["left", "right"]),
        (("a.JPG", "b.JPG"), ("b.jpg", "a.jpg"), ["b.JPG", "a.JPG"]),
        (("a", "b", "c"), ("c.png", "a.png"), ["c", "a"]),
        (("a", "b", "c"), ("x.png", "y.png"), ["a", "b"]),
        (("only",), ("x.png", "y.png"), ["only", "only"]),
    ],
)
def test_cameras_pair_in_order_unless_named_after_the_files(cameras, images, chosen):
    pair = rig_for_pair(rig_of(*cameras), *map(image, images))
    assert [camera.name for camera in pair.cameras] == chosen
    assert pair.posed == (len(cameras) > 1)


def test_a_halved_image_keeps_its_centre_and_a_trimmed_one_is_refused():
    lens = rig_for_pair(rig_of("a", "b"), image("x"), image("y", (200, 150))).cameras[1].lens
    assert (lens.fx, lens.cx, lens.cy) == (200, 99.5, 74.5)
    with pytest.raises(ReliefError, match="cropped"):
        rig_for_pair(rig_of("a", "b"), image("x"), image("y", (396, 297)))
