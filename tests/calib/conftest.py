import json
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def opencv_fits():
    """OpenCV's figures for each real set, as `python -m benchmarks.opencv_fits` records them."""
    return json.loads(Path(__file__).with_name("opencv_fits.json").read_text())["sets"]
