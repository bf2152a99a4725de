"""GPS tags and gimbal angles that are wrong in part, or cannot be true at all."""

import numpy as np
import pytest

import calib
import stereo
from calib.cameras.pair import FramePair
from calib.cameras.rig import UNSCALED
from calib.orientation.relative.five_point import tie_points
from relief_core.geodesy.crs import WGS84, reproject
from tests.calib.orientation.scenes import CENTRE, CRS, HEIGHT, retagged, scene, told

FLAT = scene(relief=2, count=100)
FLOWN = {"relative_altitude": HEIGHT}


def with_gps_errors(truth, first, second, **tags):
    """The images, with each fix out by so many metres east, north and up."""
    changes = []
    for camera, error in zip(truth.cameras, (first, second), strict=True):
        place = reproject((camera.pose.position + error)[None], CRS, WGS84)[0]
        changes.append(dict(zip(("longitude", "latitude", "altitude"), place, strict=True)))
    return retagged(truth.images(gps=True, **tags), *changes)


def height_errors(truth, result):
    """The errors, and their stated sigmas."""
    pixels = [camera.project(truth.points) for camera in truth.cameras]
    covariance = FramePair.of(result.rig).point_covariance(*pixels)
    return truth.errors(result)[:, 2], np.sqrt(covariance[:, 2, 2])


def timed(images, exposures, fixes):
    times = zip(exposures, fixes, strict=True)
    return retagged(images, *({"exposure_time_of_day": a, "fix_time_of_day": b} for a, b in times))


def test_loose_altitudes_do_not_lift_an_oblique_scene_above_the_cameras():
    truth = scene(relief=2, base=(2, 12, 0), angles=((56, 0, 0), (55, 2, 1)))
    result = truth.orient(images=with_gps_errors(truth, (0, 0, -2.5), (0, 0, 2.5)))
    errors, sigma = height_errors(truth, result)
    assert truth.seen_by(result.rig)[:, 2].max() < CENTRE[2] + HEIGHT / 2
    assert (np.abs(errors) < sigma).all()


@pytest.mark.parametrize("gimbal", [True, False])
@pytest.mark.parametrize("jump", [40, -90])
def test_a_jump_in_altitude_neither_tilts_nor_scales_the_ground(gimbal, jump):
    images = with_gps_errors(FLAT, (0, 0, 0), (0, 0, jump), gimbal=gimbal, make="DJI")
    result = FLAT.orient(images=images)
    errors, sigma = height_errors(FLAT, result)
    assert "altitude jumps" in told(result)
    assert result.levelled_by == ("gimbal" if gimbal else "level ground")
    assert np.ptp(errors) < 1.5
    assert (np.abs(errors) < 1.5 * sigma).all()


@pytest.mark.parametrize("make", ["DJI", "Canon"])
def test_a_true_hillside_along_the_base_keeps_its_slope(make):
    truth = scene(relief=0, slope=(0.3, 0), base=(30, 0, 0), count=100)
    result = truth.orient(images=truth.images(gps=True, make=make))
    assert np.abs(truth.errors(result)).max() < 0.4
    assert len(result.warnings) == 1  # the loose datum


def test_a_steep_base_that_the_fixes_call_level_is_not_georeferenced():
    truth = scene(relief=2, base=(12, 0, 14), count=100)
    images = with_gps_errors(truth, (0, 0, 7), (0, 0, -7), gimbal=True)
    result = truth.orient(images=images, baseline="18.4m")
    assert (result.rig.crs, result.scaled_by) == (None, "baseline")
    assert "0 degrees by the GPS fixes, but at 49 by the images" in told(result)


def test_a_gimbal_that_hangs_the_ground_overhead_is_not_believed():
    upwards = {"gimbal_pitch": 90.0, "gimbal_roll": 0.0}
    result = FLAT.orient(images=FLAT.images(gps=True, **upwards))
    assert result.rig.crs is None
    assert "ground is above the cameras" in told(result)
    result = FLAT.orient(images=FLAT.images(gps=True, **upwards, **FLOWN))
    assert result.levelled_by == "level ground"
    assert np.abs(FLAT.errors(result)[:, 2]).max() < 2


@pytest.mark.parametrize("stretch", [2.5, 0.4])
def test_a_scale_that_belies_the_flying_height_is_told_and_covered(stretch):
    error = np.array([25, 3, 0]) * (stretch - 1) / 2
    result = FLAT.orient(images=with_gps_errors(FLAT, -error, error, gimbal=True, **FLOWN))
    errors, sigma = height_errors(FLAT, result)
    assert "flew 100 m above take-off" in told(result)
    assert (np.abs(errors) < 1.96 * sigma).all()


def test_a_take_off_from_another_level_in_hills_gains_no_warning():
    truth = scene(relief=40, count=100)
    result = truth.orient(images=truth.images(gps=True, gimbal=True, relative_altitude=45.0))
    assert len(result.warnings) == 1


def test_a_fix_that_is_older_than_the_other_is_brought_up_to_its_exposure():
    early = (-12.5, -1.5, 0)  # where the camera was a second before
    result = FLAT.orient(images=timed(with_gps_errors(FLAT, early, (0, 0, 0)), (10, 12), (9, 12)))
    errors, sigma = height_errors(FLAT, result)
    assert np.abs(errors).max() < 0.2 * HEIGHT  # the fixes as they stand give half of it
    assert (np.abs(errors) < sigma).all()


@pytest.mark.parametrize(
    ("error", "exposures", "fixes", "cause"),
    [
        (0, (86_399, 29), (100, 104), "stale"),
        (2000, (10, 12), (None, None), "jump by 2025 m in 2 s"),
        (600, (None, None), (None, None), "below sea level"),
    ],
)
def test_fixes_that_cannot_be_true_are_not_used(error, exposures, fixes, cause):
    images = timed(with_gps_errors(FLAT, (0, 0, 0), (error, 0, 0)), exposures, fixes)
    result = FLAT.orient(images=images)
    assert (result.rig.crs, result.rig.units) == (None, UNSCALED)
    assert cause in told(result)


def test_the_ground_of_a_real_oblique_pair_is_below_its_cameras(hard_pairs):
    result = calib.orient(*sorted((hard_pairs / "ground_above_cameras").iterdir()))
    heights = tie_points(result.rig.cameras, result.ties)[:, 2]
    assert result.placed_by == "gps"
    assert heights.max() < min(camera.pose.position[2] for camera in result.rig.cameras) - 10


def test_two_real_pairs_with_lagging_fixes_agree_on_their_ground(data):
    images = data / "blocks/caliterra/images"
    first, second = (
        stereo.reconstruct(images / f"IMG_{n}.jpg", images / f"IMG_{n + 1}.jpg", quality="fast").dem
        for n in (9388, 9390)
    )
    apart = np.nanmedian(first.heights) - np.nanmedian(second.heights)
    assert first.crs == second.crs == "EPSG:32614"
    assert abs(apart) < 1.96 * np.hypot(first.median_sigma, second.median_sigma)
