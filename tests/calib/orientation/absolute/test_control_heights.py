import numpy as np
import pytest

import calib
from relief_core import ReliefError
from relief_core.geodesy.crs import WGS84, reproject
from tests.calib.orientation.scenes import CRS, scene, told, write_control

FEET = "+proj=utm +zone=33 +datum=WGS84 +units=us-ft +type=crs"
FOOT = 1200 / 3937


def oriented(tmp_path, truth, rows, crs=CRS, **more):
    rows = rows.copy()
    rows[:, 3:] += np.random.default_rng(1).normal(0, 0.3, rows[:, 3:].shape)
    return truth.orient(gcp=write_control(tmp_path / "gcp.csv", rows, crs, **more))


@pytest.mark.parametrize(
    ("crs", "scales", "count", "found"),
    [
        (FEET, (FOOT, FOOT, 1), 6, "m"),
        (FEET, (FOOT, FOOT, 1), 4, "m"),
        (CRS, (1, 1, 0.3048), 7, "ft"),
        (FEET, (FOOT, FOOT, FOOT), 6, None),
    ],
)
def test_the_unit_of_heights_is_found(tmp_path, crs, scales, count, found):
    truth = scene(count=80)
    rows = truth.control(count)
    rows[:, :3] /= scales
    result = oriented(tmp_path, truth, rows, crs)
    assert np.abs(truth.seen_by(result.rig) * scales[0] - truth.points).max() < 0.4
    assert {point.role for point in result.points} == {"control"}
    assert f"only in {found}, and" in told(result) if found else not result.warnings


def test_the_unit_is_found_beside_a_blunder(tmp_path):
    truth = scene(count=80)
    rows = truth.control(8)
    rows[:, :2] /= FOOT
    rows[3, 0] += 8
    result = oriented(tmp_path, truth, rows, FEET)
    assert [point.name for point in result.points if point.role == "blunder"] == ["P3"]
    assert np.abs(truth.seen_by(result.rig) * FOOT - truth.points).max() < 0.4


@pytest.mark.parametrize("errors", [(0, 0, 2, 0, 0, 0), (0.6, -0.5, 0.7, -0.8, 0.4, -0.3)])
def test_wrong_heights_on_level_ground_are_not_taken_for_feet(tmp_path, errors):
    truth = scene(count=80, relief=0.5)
    rows = truth.control(6)
    rows[:, 2] += errors
    assert np.abs(truth.errors(oriented(tmp_path, truth, rows))).max() < 1.5


def test_level_control_on_a_map_in_feet_has_its_doubt_named(tmp_path):
    truth = scene(count=80, relief=0)
    rows = truth.control(6)
    rows[:, :2] /= FOOT
    assert "taken to be in us-ft, but may be in m" in told(oriented(tmp_path, truth, rows, FEET))


@pytest.mark.long
def test_a_point_with_no_height_controls_east_and_north(tmp_path):
    truth = scene(count=80)
    rows = truth.control(7)
    rows[[1, 5], 2], rows[5, 5:] = np.nan, np.nan
    result = oriented(tmp_path, truth, rows)
    assert np.abs(truth.errors(result)).max() < 0.3
    assert ({point.role for point in result.points}, result.warnings) == ({"control"}, ())
    assert result.summary()["points"][1]["surveyed"][2] is None
    rows[1, 0] += 3
    assert '"P1" is a blunder' in told(oriented(tmp_path, truth, rows))
    rows[:5, 2] = np.nan
    with pytest.raises(ReliefError, match="1, besides 6 with no height"):
        oriented(tmp_path, truth, rows)


@pytest.mark.parametrize(
    ("name", "zones", "metres"),
    [("feet_and_metres", ["EPSG:2229"], FOOT), ("antimeridian", ["EPSG:32660", "EPSG:32601"], 1)],
)
def test_recorded_control_gives_its_true_heights(hard_pairs, name, zones, metres):
    folder = hard_pairs / "control"
    images, gcp = (folder / "left.png", folder / "right.png"), folder / f"{name}.txt"
    result = calib.orient(*images, rig=folder / "camera.json", gcp=gcp)
    assert result.rig.crs in zones
    assert {point.role for point in result.points} == {"control"}
    assert result.points[0].surveyed[2] * metres == pytest.approx(613.407, abs=1e-3)
    assert result.rms("control") * metres < 0.6  # the ground sample distance
    place = reproject(np.array([result.points[0].surveyed]), result.rig.crs, WGS84)[0]
    assert name != "antimeridian" or place[0] == pytest.approx(179.998043, abs=1e-6)
