from dataclasses import replace

import numpy as np
import pytest

from calib.cameras.pair import root
from calib.cameras.pose import Pose
from calib.cameras.rig import UNSCALED, Rig
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.propagation import effects, perturbed
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import reproject
from tests.calib.orientation.scenes import CRS, HEIGHT, LENS, scene, told

OBLIQUE = {"angles": ((30, 1, 2), (29, -1, -1)), "base": (25, 2, 1)}


def worst(truth, result):
    return np.abs(truth.errors(result)).max()


def test_a_baseline_gives_scale_and_units():
    result = scene().orient(baseline="120mm")
    assert (result.rig.units, result.scaled_by, result.placed_by) == ("mm", "baseline", None)
    assert result.baseline == pytest.approx(120)
    assert not result.warnings


@pytest.mark.parametrize("settings", [{"slope": (0.1, 0.2)}, OBLIQUE], ids=["slope", "oblique"])
def test_gps_and_gimbal_put_the_ground_on_the_map(settings):
    truth = scene(**settings)
    result = truth.orient(images=truth.images(gps=True, gimbal=True))
    assert (result.rig.crs, result.levelled_by) == (CRS, "gimbal")
    assert worst(truth, result) < 0.4
    assert "loose datum" in told(result)


@pytest.mark.parametrize("tag", [3, 6, 8])
def test_an_orientation_tag_does_not_turn_the_gimbal(tag):
    truth = scene(**OBLIQUE)
    result = truth.orient(images=truth.images(gps=True, gimbal=True, orientation=tag))
    assert worst(truth, result) < 0.4


def test_a_gimbal_roll_of_180_that_goes_with_a_wrong_yaw_is_seen_through():
    truth = scene(**OBLIQUE)
    images = truth.images(gps=True, gimbal=True)
    for each in images:
        each.tags = replace(each.tags, gimbal_roll=each.tags.gimbal_roll + 180)
    assert worst(truth, truth.orient(images=images)) < 0.4


@pytest.mark.parametrize(
    "tags", [{}, {"gimbal_pitch": 0.0, "gimbal_roll": 0.0, "relative_altitude": HEIGHT}]
)
def test_with_no_working_gimbal_the_roll_comes_from_level_ground(tags):
    truth = scene(relief=0, slope=(0.05, 0), base=(25, 0, 0), angles=((8, 0, 0), (7, 1, 2)))
    result = truth.orient(images=truth.images(gps=True, **tags))
    assert result.levelled_by == "level ground"
    assert "level ground" in told(result)
    assert worst(truth, result) < 0.3


@pytest.mark.parametrize("altitude", [0.0, -380.0])
def test_altitudes_of_zero_and_below_the_sea_stand(altitude):
    truth = scene(base=(25, 3, 0))
    result = truth.orient(images=truth.images(gps=True, gimbal=True, altitude=altitude))
    assert result.rig.cameras[0].pose.position[2] == pytest.approx(altitude, abs=0.05)


@pytest.mark.parametrize(
    ("place", "cause"), [((0.0, 0.0), "no GPS fix"), ((47.0, 15.0), "too near")]
)
def test_gps_that_says_nothing_is_not_used(place, cause):
    truth = scene()
    result = truth.orient(images=truth.images(gps=True, latitude=place[0], longitude=place[1]))
    assert (result.rig.units, result.rig.crs) == (UNSCALED, None)
    assert cause in told(result)


def test_a_wanted_crs_in_feet_has_heights_in_feet():
    truth, feet = scene(), "+proj=utm +zone=33 +datum=WGS84 +units=ft +type=crs"
    result = truth.orient(images=truth.images(gps=True, gimbal=True), crs=feet)
    assert result.rig.units == "ft"
    assert np.abs(reproject(truth.seen_by(result.rig), feet, CRS) - truth.points).max() < 0.4


def test_gps_prevails_over_a_baseline_that_it_contradicts():
    truth = scene()
    images = truth.images(gps=True, gimbal=True)
    assert truth.orient(images=images, baseline="25.5").baseline == pytest.approx(25.5)
    result = truth.orient(images=images, baseline="5m")
    assert result.scaled_by == "gps"
    assert "--baseline is 5 m" in told(result)


@pytest.mark.parametrize("side", [0, 1])
def test_a_drifted_camera_is_put_back_in_the_rigs_datum(side):
    truth = scene()
    poses = [camera.pose for camera in truth.cameras]
    poses[side] = poses[side].perturbed(np.array([0.01, -0.015, 0.02, 0, 0, 0]))
    result = truth.orient(truth.rig.with_poses(poses), reorient=True)
    assert (result.rig.crs, result.placed_by) == (CRS, "rig")
    assert worst(truth, result) < 0.3


def test_a_stereo_rig_stays_in_its_left_cameras_frame():
    truth = scene()
    true = truth.cameras[1].pose @ truth.cameras[0].pose.inverse()
    poses = [Pose.identity(), true.perturbed(np.array([0.01, 0.02, 0, 0, 0, 0]))]
    rig = replace(truth.rig.with_poses(poses), crs=None)
    left, right = truth.orient(rig, reorient=True).rig.cameras
    np.testing.assert_allclose(left.pose.rotation, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(right.pose.rotation, true.rotation, atol=1e-3)
    np.testing.assert_allclose(right.pose.position, true.position, atol=0.05)
    with pytest.raises(ReliefError, match="too much for extrinsics that have drifted"):
        truth.orient(rig.with_poses([poses[0], true.inverse()]), reorient=True)


@pytest.mark.long
def test_stated_sigma_matches_the_scatter_from_noisy_ties_and_lenses():
    spread = np.diag(np.array([2.0, 0, 2, 2, 0.003, 0, 0, 0, 0]) ** 2)
    covariance, random, scores = np.kron(np.eye(2), spread), np.random.default_rng(0), []
    for seed in range(30):
        truth = scene(seed, lenses=(LENS, LENS), count=60, noise=0.3, wrong=0)
        errors = root(covariance)
        cameras = perturbed(truth.lenses.cameras, random.normal(size=len(errors)) @ errors)
        rig = truth.orient(Rig(cameras, covariance=covariance)).rig

        def depths(pair, truth=truth):
            return truth.seen_by(Rig(pair))[:, 2]

        sigma = np.linalg.norm(
            effects(StereoModel(rig.cameras, rig.covariance, None), depths), axis=0
        )
        left, right = (camera.pose for camera in truth.cameras)
        true = left.apply(truth.points)[:, 2] / np.linalg.norm(right.position - left.position)
        scores.append((depths(rig.cameras) - true) / sigma)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_orienting_again_keeps_the_lenss_caveat_and_drops_those_of_the_old_poses():
    truth = scene(count=80)
    again = truth.orient(truth.orient(None).rig, baseline="2m")
    assert again.rig.units == "m"
    assert "uncalibrated" in told(again)
    assert "unscaled" not in told(again)
