"""Images that an editor has turned upside down, so that their principal point is another."""

import numpy as np
import pytest

import calib
from sample_data.flights import flight
from tests.calib.orientation.block.truth import position_errors

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def flown():
    made = flight(3, 4, seed=2)
    return made, [made.photograph(n) for n in range(12)]


@pytest.mark.parametrize(
    ("turned", "calibrated"),
    [((), True), ((0,), False), ((4, 5, 6, 7), False), ((0, 2, 3, 4, 7, 8, 9, 11), True)],
    ids=["none", "a_corner", "a_strip", "most_with_a_rig"],
)
def test_turned_images_get_their_own_lens_and_bend_nothing(flown, tmp_path, turned, calibrated):
    flown, pixels = flown
    images = [each[::-1, ::-1] if n in turned else each for n, each in enumerate(pixels)]
    true = flown.rig.selected([0]).with_poses([None])
    table = tmp_path / "rtk.csv"
    rows = [f"{c.name},{','.join(map(str, c.pose.position))},0.02,0.02" for c in flown.rig.cameras]
    table.write_text("\n".join([flown.frame.crs, "image,x,y,z,sigma_xy,sigma_z", *rows]))
    block = calib.adjust(
        flown.write_images(tmp_path, images), positions=table, rig=true if calibrated else None
    )
    others = tuple(n for n in range(12) if n not in turned)
    assert {lens.cameras for lens in block.lenses} == {turned, others} - {()}
    centre = np.array([true.cameras[0].lens.cx, true.cameras[0].lens.cy])
    for n, camera in enumerate(block.rig.cameras):
        expected = np.subtract(camera.size, 1) - centre if n in turned else centre
        assert (camera.lens.cx, camera.lens.cy) == pytest.approx(expected, abs=1)
    assert np.abs(position_errors(block.rig, flown)).max() < 0.05
    errors = block.tie_points[:, 2] - flown.heights(*block.tie_points[:, :2].T)
    assert np.percentile(np.abs(errors - np.median(errors)), 95) < 0.05
