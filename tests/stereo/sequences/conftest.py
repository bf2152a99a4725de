from functools import cache

import numpy as np
import pytest
from PIL import Image

from calib import Lens
from sample_data.pairs import aerial_pair

SIZE = (256, 192)
LENSES = (
    Lens("brown", SIZE, 250.0, 250.0, 130.0, 93.0, (-0.15, 0.04, 0, 0, 0)),
    Lens("brown", SIZE, 254.0, 254.0, 125.0, 98.0, (-0.13, 0.03, 0, 0, 0)),
)


@pytest.fixture(scope="session")
def scene():
    """One rig, which sees other ground for each seed."""
    return cache(lambda seed=0: aerial_pair(SIZE, base=0.15, lenses=LENSES, seed=seed))


@pytest.fixture
def recording(tmp_path, scene):
    """Four frames in cam0 and cam1, and rig.json."""
    scene().write(tmp_path)
    for side, folder in (("left", "cam0"), ("right", "cam1")):
        (tmp_path / folder).mkdir()
        for n in range(4):
            pixels = np.roll(getattr(scene(n % 2), side), n // 2, axis=2)
            Image.fromarray(pixels).save(tmp_path / folder / f"f{n}.png", compress_level=1)
    return tmp_path
