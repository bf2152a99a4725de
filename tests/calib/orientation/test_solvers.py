"""The solvers that give an adjustment its start, against exact truth."""

import numpy as np
import pytest

from calib.calibration.initialisation import resect
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, looking_at, rotation_angle, rotation_from_vector
from calib.orientation.absolute.four_rays import through_points
from calib.orientation.relative.essential import essential_pose
from calib.orientation.relative.five_point import degrees_between, guesses, right_from_left
from calib.orientation.relative.homography import plane_poses
from calib.orientation.relative.sampson import sampson_refined
from relief_core.arrays import unit
from tests.calib.orientation.scenes import LENS, scene


def on_planes(truth):
    rays = LENS.directions(truth.ties.left), LENS.directions(truth.ties.right)
    return [each[:, :2] / each[:, 2:] for each in rays]


def degrees_off(pose, truth):
    true = right_from_left(truth.cameras)
    turn = rotation_angle(pose.rotation @ true.rotation.T)
    return max(turn, degrees_between(pose.position, true.position))


@pytest.mark.parametrize("base", [(25, 3, 0.5), (-25, 0, 0), (1, 1, 20), (1.2, 0, 0)], ids=str)
def test_the_five_point_pose_has_the_points_in_front_however_far(base):
    truth = scene(base=base, noise=1e-4, wrong=0.3)
    assert degrees_off(essential_pose(*on_planes(truth), 1e-6), truth) < 0.05


@pytest.mark.parametrize("turn", [2, 175])
def test_one_of_the_poses_of_a_plane_is_the_true_one(turn):
    truth = scene(relief=0, noise=1e-4, wrong=0.3, angles=((0, -10, 0), (2, 10, turn)))
    poses = plane_poses(*on_planes(truth), 1e-4)
    assert len(poses) == 2 and min(degrees_off(pose, truth) for pose in poses) < 0.01


def test_refining_brings_a_near_pose_home_past_mismatches():
    truth = scene(noise=1e-4, wrong=0.2)
    true = right_from_left(truth.cameras)
    start = Pose(true.rotation, unit(true.position)).perturbed(np.array([1, -2, 1, 0, 9, 9]) / 2000)
    assert degrees_off(start, truth) > 0.3
    assert degrees_off(sampson_refined(start, *on_planes(truth), 5e-4), truth) < 0.03


def test_far_mismatches_do_not_drag_the_guesses_of_a_short_base():
    for seed in range(30):
        truth = scene(seed, base=(1.2, 0, 0), wrong=0.2)
        pairs = guesses((LENS, LENS), truth.ties, 1.0)
        assert min(degrees_off(right_from_left(pair), truth) for pair in pairs) < 15


def test_the_same_ties_give_the_same_guesses():
    ties = scene(wrong=0.4).ties
    first, again = ([p[1].pose.rotation for p in guesses((LENS, LENS), ties, 1.0)] for _ in "12")
    assert first and np.array_equal(first, again)


@pytest.mark.parametrize("depth", [0, 0.3], ids=["flat", "solid"])
@pytest.mark.parametrize("points", [[0, 1, 2, 3], [0, 1, 2, 0]], ids=["four", "one_in_both"])
@pytest.mark.parametrize("sides", [[0, 0, 1, 1], [0, 0, 0, 1]], ids=["2+2", "3+1"])
def test_four_rays_give_the_true_similarity(sides, points, depth):
    random, origins = np.random.default_rng(0), np.array([[0.0, 0, 0], [1, 0, 0]])[sides]
    turns = [np.eye(3), np.diag([1.0, -1, -1]), np.diag([-1.0, 1, -1])]
    for turn in turns + [rotation_from_vector(each) for each in random.normal(0, 2, (20, 3))]:
        model = (random.uniform(-2, 2, (4, 3)) * (1, 1, depth) + (0, 0, 4))[points]
        world = 25 * model @ turn.T + (500, 600, 70)
        found = through_points(origins[None], unit(model - origins)[None], world[None])
        assert min(np.abs(each.apply(model) - world).max() for each in found) < 1e-4
        assert any(each.scale == pytest.approx(25) for each in found)


@pytest.mark.parametrize("world", [np.zeros((4, 3)), np.outer(range(4), (1.0, 2, 0))])
def test_points_that_fix_no_similarity_raise_nothing(world):
    origins = np.array([[0.0, 0, 0], [1, 0, 0]])[[0, 0, 1, 1]]
    found = through_points(origins[None], unit(world - origins + 4)[None], world[None])
    assert all(np.isfinite(each.apply(origins)).all() for each in found)


@pytest.mark.parametrize("distance", [4, 100, 3000])
@pytest.mark.parametrize("depth", [0, 1], ids=["flat", "solid"])
@pytest.mark.parametrize(("count", "wrong"), [(6, 0), (40, 8)])
def test_resection_fits_from_a_wide_lens_to_a_microscope(count, wrong, depth, distance):
    random = np.random.default_rng(0)
    lens = Lens("pinhole", (1000, 1000), 300.0 * distance, 300.0 * distance, 500.0, 500.0)
    points = random.uniform(-1, 1, (count, 3)) * (1, 1, depth)
    pose = looking_at(distance * unit(np.array([1.0, 2, 4])), np.zeros(3), np.array([0, 1.0, 0]))
    true = lens.project(pose.apply(points))
    pixels = true + random.normal(0, 0.3, true.shape)
    pixels[:wrong] = random.uniform(200, 800, (wrong, 2))
    found = lens.project(resect(lens, points, pixels).apply(points))
    assert np.median(np.linalg.norm(found - true, axis=1)) < 1
