import numpy as np
import pytest
from PIL import Image

import calib
import stereo
from relief_core import ReliefError
from relief_core.raster.pairs import open_pair
from sample_data.pairs import aerial_pair


@pytest.fixture(scope="module")
def pair():
    return aerial_pair((200, 150), colour=False)


COMMANDS = {
    "orient": lambda left, right, rig: calib.orient(left, right, rig=rig),
    "reconstruct": lambda left, right, rig: stereo.reconstruct(left, right, rig=rig),
    "measure": lambda left, right, rig: stereo.measure(left, right, rig=rig, points=[(90, 70)]),
    "match": lambda left, right, _: stereo.match(left, right),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_names_a_blank_image_and_a_copy(pair, tmp_path, command):
    for noise in (0, 1):
        fog = np.random.default_rng(0).normal(90, noise, pair.left.shape).astype(np.uint8)
        Image.fromarray(fog).save(tmp_path / "fog.png")
        with pytest.raises(ReliefError, match=r"fog\.png is blank"):
            COMMANDS[command](pair.left, tmp_path / "fog.png", pair.rig)
    Image.fromarray(pair.left).save(tmp_path / "again.jpg", quality=90)
    for copy in (pair.left.copy(), tmp_path / "again.jpg"):
        with pytest.raises(ReliefError, match="same picture"):
            COMMANDS[command](pair.left, copy, pair.rig)


def test_a_dim_image_and_a_small_subject_are_not_blank(pair):
    small = np.zeros((2000, 2000), np.uint8)
    small[60:160, 60:160] = pair.left[:100, :100]
    dim = pair.left / np.float32(1e4)
    assert [image.size for image in open_pair(dim, small, 10**9)] == [(200, 150), (2000, 2000)]
