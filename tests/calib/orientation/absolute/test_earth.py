import json
from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.cameras.earth import cartesian, on_the_earth
from calib.cameras.pair import FramePair
from calib.orientation.known import known_cameras
from calib.orientation.pair import oriented
from relief_core import ReliefError, progress
from relief_core.geodesy.crs import reproject
from tests.calib.orientation.globe import ZONE, Globe, high_flight
from tests.calib.orientation.scenes import CRS, retagged, scene, told, write_control

GLOBE, TRUTH = Globe(), high_flight()
GLOBES = {
    "utm": GLOBE,
    "feet": Globe(-117.0, 34.6, "EPSG:2229"),
    "south": Globe(-72.5, -45.0, "EPSG:32718"),
    "polar": Globe(40.0, -86.0, "EPSG:5042"),
    "antimeridian": Globe(180.0, -17.0, "EPSG:32760"),
}


def given(truth, rig, poses=None, crs=None, earth=None, **options):
    images = truth.images()
    with progress.listening(progress.Journal()) as journal:
        known = known_cameras(*images, rig, poses, crs, earth)
        return oriented(*images, known, truth.ties, **options), journal


def curved_rig():
    poses = [GLOBE.pose_on_map(camera.pose) for camera in TRUTH.cameras]
    return replace(TRUTH.rig.with_poses(poses), earth="curved")


@pytest.mark.parametrize("place", GLOBES)
def test_poses_on_the_curved_earth_give_the_ground_to_a_millimetre(tmp_path, place):
    poses = GLOBES[place].pose_table(tmp_path / "poses.csv", TRUTH.cameras)
    found, _ = given(TRUTH, TRUTH.lenses, poses, earth="curved")
    assert np.abs(GLOBES[place].errors(TRUTH, found.cameras)).max() < 0.002
    assert found.flat_error.size == 0


def test_flat_is_the_default_and_its_error_is_known(tmp_path):
    poses = GLOBE.pose_table(tmp_path / "poses.csv", TRUTH.cameras)
    found, _ = given(TRUTH, TRUTH.lenses, poses)
    error = np.percentile(np.abs(GLOBE.errors(TRUTH, found.cameras)[:, 2]), 90)
    assert error > 1
    assert found.flat_error.size == pytest.approx(error, rel=0.02)
    assert given(TRUTH, TRUTH.lenses, poses, earth="flat")[0].flat_error.size == 0


def test_a_rig_is_doubted_only_if_its_poses_came_from_a_table_or_fit_a_curved_earth(tmp_path):
    flat = scene(noise=0.01, wrong=0)
    error = given(flat, flat.rig)[0].flat_error
    assert (error.size > 0.03, error.likely) == (True, False)
    assert given(flat, replace(flat.rig, crs=None), crs=CRS)[0].flat_error.likely
    assert given(TRUTH, replace(curved_rig(), earth=None))[0].flat_error.likely
    small = high_flight(1)
    found, _ = given(small, small.lenses, GLOBE.pose_table(tmp_path / "p.csv", small.cameras))
    calib.write_rig(found.cameras.rig, tmp_path / "rig.json")
    assert given(small, tmp_path / "rig.json")[0].flat_error.likely


def test_curved_poses_give_the_same_ground_in_the_next_zone(tmp_path):
    poses = GLOBE.pose_table(tmp_path / "poses.csv", TRUTH.cameras)
    found, _ = given(TRUTH, TRUTH.lenses, poses, crs=32634, earth="curved")
    assert np.abs(Globe(crs="EPSG:32634").errors(TRUTH, found.cameras)).max() < 0.01


def test_flat_poses_keep_their_heights_on_a_map_of_another_scale():
    truth = scene(noise=0.01, wrong=0)
    cameras = given(truth, truth.rig, crs=32632)[0].cameras
    points = cameras.points(*(camera.project(truth.points) for camera in truth.cameras))
    # That zone's scale is greater by 0.3%, which is 0.3 m of the flying height.
    assert np.abs(reproject(points, "EPSG:32632", CRS) - truth.points).max() < 0.03


@pytest.mark.parametrize("in_degrees", [False, True])
def test_control_is_rigorous_if_asked_or_in_degrees(tmp_path, in_degrees):
    rows = TRUTH.control(8)
    rows[:, :3] = (GLOBE.degrees if in_degrees else GLOBE.on_map)(rows[:, :3])
    gcp = write_control(tmp_path / "gcp.csv", rows, "EPSG:4326" if in_degrees else ZONE)
    result = TRUTH.orient(gcp=gcp, earth=None if in_degrees else "curved")
    assert (result.rig.earth, result.warnings) == ("curved", ())
    assert np.abs(GLOBE.errors(TRUTH, result.rig)).max() < 0.1
    assert result.rms("control") < 0.1
    surveyed = [point.surveyed for point in result.points]
    np.testing.assert_allclose(surveyed, GLOBE.on_map(TRUTH.control(8)[:, :3]), atol=1e-3, rtol=0)
    flat = TRUTH.orient(gcp=gcp, earth="flat")
    assert np.abs(GLOBE.errors(TRUTH, flat.rig)).max() > 1


def test_flat_control_earns_a_warning_only_where_the_earth_matters(tmp_path):
    for times, warned in ((1, False), (2000, True)):
        truth = high_flight(times)
        rows = truth.control(8)
        rows[:, :3] = GLOBE.on_map(rows[:, :3])
        result = truth.orient(gcp=write_control(tmp_path / "gcp.csv", rows))
        assert ("--earth curved" in told(result)) == warned


def test_gps_is_rigorous_unasked():
    places = GLOBE.degrees([camera.pose.position for camera in TRUTH.cameras])
    tags = [dict(zip(("longitude", "latitude", "altitude"), at, strict=True)) for at in places]
    images = retagged(TRUTH.images(gimbal=True, rtk_flag=50, rtk_sigma=(0.02,) * 3), *tags)
    result = TRUTH.orient(images=images)
    assert np.abs(GLOBE.errors(TRUTH, result.rig)).max() < 0.1
    base = np.subtract(*(camera.pose.position for camera in TRUTH.cameras))
    assert result.baseline == pytest.approx(np.linalg.norm(base), abs=0.01)
    assert np.abs(GLOBE.errors(TRUTH, TRUTH.orient(images=images, earth="flat").rig)).max() > 1


def test_a_curved_rig_is_reoriented_on_the_curved_earth():
    rig = curved_rig()
    left, right = (camera.pose for camera in rig.cameras)
    drifted = rig.with_poses([left, right.perturbed(np.array([0, 0.003, 0.004, 0, 0, 0]))])
    found, _ = given(TRUTH, drifted, reorient=True)
    assert found.cameras.rig.earth == "curved"
    assert np.abs(GLOBE.errors(TRUTH, found.cameras)[:, 2]).max() < 0.3


def test_a_rig_file_keeps_its_earth_and_its_covariance(tmp_path):
    errors = np.random.default_rng(0).normal(size=(30, 30))
    rig = replace(curved_rig(), covariance=errors @ errors.T, height_datum="sea level")
    calib.write_rig(on_the_earth(*cartesian(rig)), tmp_path / "rig.json")
    back = calib.read_rig(tmp_path / "rig.json")
    assert (back.earth, back.height_datum) == ("curved", "sea level")
    np.testing.assert_allclose(back.covariance, rig.covariance, atol=1e-8)
    assert np.abs(GLOBE.errors(TRUTH, back)).max() < 0.002
    document = json.loads((tmp_path / "rig.json").read_text())
    (tmp_path / "rig.json").write_text(json.dumps(document | {"earth": "round"}))
    with pytest.raises(ReliefError, match='"earth" cannot be "round"'):
        calib.read_rig(tmp_path / "rig.json")


def test_the_sigma_on_the_map_is_that_of_the_points_on_the_map():
    # Both cameras share an error of 100 m along the map's east, which is 0.6% out of scale here.
    globe = Globe(crs="+proj=tmerc +lon_0=17 +k=0.994 +datum=WGS84 +type=crs")
    poses = [globe.pose_on_map(camera.pose) for camera in TRUTH.cameras]
    error = np.zeros(30)
    error[[12, 27]] = 100
    rig = replace(TRUTH.rig.with_poses(poses), crs=globe.crs, earth="curved")
    pair = FramePair.of(replace(rig, covariance=np.outer(error, error)))
    left, right = TRUTH.ties.left, TRUTH.ties.right
    slopes = pair.map_by_world(pair.points(left, right))
    covariance = slopes @ pair.point_covariance(left, right) @ slopes.mT
    np.testing.assert_allclose(np.sqrt(covariance[:, 0, 0]), 100, rtol=0.002)


def test_poses_that_were_found_on_a_flat_earth_stay_on_it():
    truth = scene(noise=0.01, wrong=0)
    as_released = replace(truth.rig, provenance={"method": "orient"})
    found, journal = given(truth, as_released, earth="curved")
    assert "--earth curved is not applied" in told(journal)
    assert (found.cameras.frame, found.flat_error.size) == (None, 0)


def test_other_formats_get_the_true_relative_pose(tmp_path):
    calib.convert(curved_rig(), to="opencv", output=tmp_path / "rig.yml")
    found, true = (
        right.pose @ left.pose.inverse()
        for left, right in (calib.read_rig(tmp_path / "rig.yml").cameras, TRUTH.cameras)
    )
    np.testing.assert_allclose(found.rotation, true.rotation, atol=1e-7)
    np.testing.assert_allclose(found.position, true.position, atol=1e-3)
