import pytest

from sample_data.flights import flight
from tests.calib.orientation.block.truth import SMALL


@pytest.fixture(scope="session")
def small():
    """Three strips of four."""
    return flight(3, 4, bodies=[SMALL], seed=1)


@pytest.fixture(scope="session")
def small_pixels(small):
    return [small.photograph(index) for index in range(len(small.cameras))]
