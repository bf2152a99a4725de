from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from calib import FrameCamera, Lens, Pose, Rig
from calib.cameras.assignment import rig_for_pair
from relief_core import ReliefError, progress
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


FRAMES = [f"camera{c}/image{n}.png" for n in (1, 2) for c in (1, 2)]


@pytest.fixture
def saved(tmp_path):
    def save(name):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", LENS.size).save(tmp_path / name)
        return open_image(tmp_path / name)

    return save


@pytest.mark.parametrize(
    ("cameras", "images", "chosen"),
    [
        (FRAMES, "camera1/image2.png camera2/image2.png", [2, 3]),
        (FRAMES, "x/Camera2/image1.jpg x/camera2/image2.jpg", [1, 3]),
        (FRAMES[:2], "camera2/image1.png camera1/image1.png", [1, 0]),
        (["a\\c\\1.png", "b\\c\\1.png", "b\\c\\2.png"], "b/c/1.png a/c/1.png", [1, 0]),
        (["in/1.png", "in/2.png", "in/3.png"], "moved/3.png moved/1.png", [2, 0]),
        (["cam0", "cam1", "cam2"], "cam1/data/7.png cam2/data/7.png", [1, 2]),
        (["1.png", "1.png"], "left/1.png right/1.png", [0, 1]),
    ],
)
def test_folders_tell_cameras_of_one_name_apart(saved, cameras, images, chosen):
    poses = [Pose(np.eye(3), np.array([n, 0, 0])) for n in range(len(cameras))]
    with progress.listening(progress.Journal()) as journal:
        pair = rig_for_pair(rig_of(*cameras).with_poses(poses), *map(saved, images.split()))
    assert [camera.pose.position[0] for camera in pair.cameras] == chosen
    assert not journal.warnings


@pytest.mark.parametrize(
    ("cameras", "images", "cause"),
    [
        (FRAMES, "left/image2.png right/image2.png", 'could be camera "camera1/image2.png" or'),
        (FRAMES[:3], "camera1/image2.png camera2/image2.png", "no camera for .*camera2"),
        (FRAMES, "camera1/image1.png camera2/image9.png", "no camera for .*image9"),
        (["1.png", "2.png", "3.png"], "a/2.png b/2.png", 'both fit camera "2.png"'),
    ],
)
def test_an_image_that_fits_no_camera_or_several_is_refused(saved, cameras, images, cause):
    with pytest.raises(ReliefError, match=cause):
        rig_for_pair(rig_of(*cameras), *map(saved, images.split()))


def test_one_name_against_the_order_is_followed_and_told():
    with progress.listening(progress.Journal()) as journal:
        pair = rig_for_pair(rig_of("a.png", "b.png"), image("b.png"), image("other.png"))
    assert [camera.name for camera in pair.cameras] == ["b.png", "a.png"]
    assert "takes the other" in journal.warnings[0].message
