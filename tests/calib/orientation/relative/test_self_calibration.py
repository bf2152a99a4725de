"""A lens from EXIF is refined only as far as two views can tell it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import calib
from calib.orientation.relative.five_point import epipolar_errors, tie_points
from calib.orientation.relative.parallax import SWEEPS, y_parallax
from calib.orientation.relative.propagation import perturbed
from tests.calib.orientation.scenes import HEIGHT, LENS, SIZE, scene, stated_dome, write_control

pytestmark = pytest.mark.long

BARREL = replace(LENS, distortion=(-0.1, 0.03, 0.001, -0.002, 0.0))


def off_plane(points):
    """The range of the points about their best plane."""
    offsets = points - points.mean(axis=0)
    return np.ptp(offsets @ np.linalg.svd(offsets, full_matrices=False)[2][2])


def swept(pixels, turn):
    """As a rolling shutter records them, in a camera that turns by this vector meanwhile."""
    times = pixels[:, 1:] / SIZE[1] - 0.5
    return LENS.project(Rotation.from_rotvec(times * turn).apply(LENS.directions(pixels)))


def test_the_derivatives_of_y_parallax_are_those_of_its_values():
    truth = scene(lenses=(BARREL, BARREL), count=20, noise=0.01, wrong=0)
    errors, slopes = y_parallax(truth.cameras, np.zeros(SWEEPS), truth.ties)
    np.testing.assert_allclose(
        np.abs(errors), np.abs(epipolar_errors(truth.cameras, truth.ties)), atol=1e-4
    )
    for column, step in zip(slopes.T, 1e-5 * np.eye(slopes.shape[1]), strict=True):
        moved = y_parallax(perturbed(truth.cameras, step[:-SWEEPS]), step[-SWEEPS:], truth.ties)[0]
        np.testing.assert_allclose(
            (moved - errors) / 1e-5, column, atol=0.01 * np.abs(column).max()
        )


@pytest.mark.parametrize("control", [False, True])
def test_a_rolling_shutter_is_not_taken_for_distortion(control, tmp_path):
    truth = scene(relief=0, base=(2, 22, 0), angles=((0, 0, 0), (1, 0, 25)), count=400)
    turns = (0, 0, 0.015), (0.002, 0, -0.012)
    exact = [
        swept(c.project(truth.points), turn) for c, turn in zip(truth.cameras, turns, strict=True)
    ]
    truth.ties = replace(truth.ties, left=exact[0], right=swept(truth.ties.right, turns[1]))
    rows = truth.control(4)
    rows[:, 3:] = np.hstack([swept(rows[:, 3:5], turns[0]), swept(rows[:, 5:], turns[1])])
    gcp = write_control(tmp_path / "gcp.csv", rows) if control else None
    result = truth.orient(None, truth.images(gps=True), gcp=gcp)
    bent = off_plane(tie_points(result.rig.cameras, replace(truth.ties, right=exact[1])))
    assert abs(result.rig.cameras[0].lens.distortion[0]) < 0.04
    assert bent < min(stated_dome(result), 0.06 * HEIGHT)


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_pattern_in_sharp_ties_leaves_the_lens_at_its_prior(seed):
    truth = scene(seed, relief=0, base=(14, 1, 0), count=1000, noise=0.05, wrong=0)
    x, y = (truth.ties.left / SIZE * 2 - 1).T
    terms = np.column_stack([x * x * y, y**3, x * y * y, x**3, x * x * y * y])
    truth.ties.right[:, 1] += terms @ np.random.default_rng(seed).normal(0, 0.15, 5)
    result = truth.orient(None, truth.images(gps=True))
    assert abs(result.rig.cameras[0].lens.distortion[0]) < 0.02
    assert off_plane(truth.seen_by(result.rig)) < stated_dome(result)


def test_a_real_plaza_under_a_yawing_drone_is_flat(hard_pairs):
    result = calib.orient(*sorted((hard_pairs / "bowl").iterdir()))
    u, v = result.ties.left.T
    paved = (u > 450) & (u < 1550) & (v > 550) & (v < 1150) & (np.hypot(u - 930, v - 780) > 220)
    heights = tie_points(result.rig.cameras, result.ties[paved])[:, 2]
    assert np.ptp(np.percentile(heights, [1, 99])) < min(2, stated_dome(result))
