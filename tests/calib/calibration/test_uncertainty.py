"""Stated sigmas against the scatter of repeated noisy calibrations."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.adjustment.problem import LensUnknown, Observations, PoseUnknown, Problem, pose_change
from calib.adjustment.solve import adjust
from calib.calibration.precision import (
    MATCHING_SIGMA_PX,
    baseline,
    depth_precision,
    projection_sigma,
)
from calib.cameras.frame import POSE_PARAMETERS, FrameCamera, pixel_grid
from calib.cameras.pose import Pose, nearest_rotation
from tests.calib.calibration.scenes import (
    BOARD,
    CORNER,
    LEFT,
    RIGHT,
    RIGHT_FROM_LEFT,
    SIZE,
    board_poses,
    board_views,
    corner_cameras,
    corner_views,
)

pytestmark = pytest.mark.long

# The scatter of this many runs is itself known to 6%, so 20% is over three sigmas.
RUNS = 140


def errors_of(rig, truth):
    """Of the last camera, by the names of its parameters."""
    found = rig.cameras[-1]
    lens = found.lens.parameters[:5] - RIGHT.parameters[:5]
    errors = dict(zip(RIGHT.parameter_names, lens, strict=False))
    return errors | dict(zip(POSE_PARAMETERS, pose_change(truth, found.pose), strict=True))


def assert_sigmas_match(stated, errors, names):
    def rms(runs, name):
        return np.sqrt(np.mean([run[name] ** 2 for run in runs]))

    ratios = {name: rms(stated, name) / rms(errors, name) for name in names}
    assert ratios == pytest.approx(dict.fromkeys(names, 1), abs=0.2)


def test_stated_sigmas_match_the_scatter_for_one_view_of_a_corner():
    rng, camera, points = np.random.default_rng(0), corner_cameras(distance=260)[1], CORNER[::2]
    views = (corner_views([camera], rng, 0.3, points) for _ in range(RUNS))
    rigs = [calib.calibrate(target=points, camera=each, size=SIZE).rig for each in views]
    errors = [errors_of(rig, camera.pose) for rig in rigs]
    names = ["fx", "fy", "cx", "cy", *POSE_PARAMETERS]
    assert_sigmas_match([rig.sigma(0) for rig in rigs], errors, names)


def test_stated_sigmas_match_the_scatter_for_boards_in_the_first_cameras_frame():
    """The scatter is that of the adjustment alone, started at the truth, which is quicker."""
    rng = np.random.default_rng(0)
    poses = board_poses(rng, 4, distance=420)
    stated = calib.calibrate(
        target=BOARD, camera=board_views(poses, rng, 0.2), size=SIZE, model="brown"
    ).rig
    pixels = np.vstack(board_views(poses, rng, noise=0)).reshape(-1, 2)
    camera, view, point = np.indices((2, 4, len(BOARD))).reshape(3, -1)[
        :, np.isfinite(pixels[:, 0])
    ]
    pixels = pixels[np.isfinite(pixels[:, 0])]
    lenses = tuple(LensUnknown(lens, lens.parameter_names) for lens in (LEFT, RIGHT))
    cameras = PoseUnknown(Pose.identity(), ()), PoseUnknown(RIGHT_FROM_LEFT)
    views = tuple(PoseUnknown(pose.inverse()) for pose in poses)
    errors, true_base = [], np.linalg.norm(RIGHT_FROM_LEFT.position)
    for _ in range(RUNS):
        noisy = Observations(pixels + rng.normal(0, 0.2, pixels.shape), camera, point, view=view)
        rig = adjust(Problem(lenses, cameras, BOARD, noisy, views=views), robust=False).rig("ab")
        errors.append(
            errors_of(rig, RIGHT_FROM_LEFT) | {"base": baseline(rig, 0, 1)[0] - true_base}
        )
    sigmas = stated.sigma(1) | {"base": baseline(stated, 0, 1)[1]}
    assert_sigmas_match([sigmas], errors, errors[0])


def test_the_error_of_a_held_lens_is_carried_into_the_pose():
    camera = corner_cameras()[0]
    views = corner_views([camera], np.random.default_rng(0), noise=0.01)

    def solved(lens, covariance=None):
        known = calib.Rig((FrameCamera("a", lens),), covariance=covariance)
        return calib.calibrate(target=CORNER, camera=views, size=SIZE, fix="lens", rig=known).rig

    unsure = solved(LEFT, np.diag([0, 0, 0.5**2, *[0] * 6]))
    moved = pose_change(
        unsure.cameras[0].pose, solved(replace(LEFT, cx=LEFT.cx + 0.5)).cameras[0].pose
    )
    assert unsure.sigma(0)["cx"] == pytest.approx(0.5)
    assert unsure.sigma(0)["ry"] == pytest.approx(abs(moved[1]), rel=0.05)


def test_sigmas_are_widened_when_neighbouring_residuals_agree():
    rng = np.random.default_rng(0)
    views = corner_views(corner_cameras(), rng)
    wavy = [view + 0.4 * np.sin(view[:, ::-1] / 70) for view in views]
    plain, widened = (calib.calibrate(target=CORNER, camera=v, size=SIZE) for v in (views, wavy))
    assert plain.summary()["sigma_factor"] == 1
    assert widened.summary()["sigma_factor"] > 1.5


def test_projection_uncertainty_is_the_scatter_left_after_turning_the_camera():
    rng, sigmas = np.random.default_rng(0), np.array([1, 1, 3, 3, 2e-3, 0, 1e-4, 0, 0])
    rig = calib.Rig((FrameCamera("a", LEFT),), covariance=np.diag(sigmas**2))
    pixels = (pixel_grid(SIZE, 5) + SIZE) / 3
    rays, squares = LEFT.directions(pixels), []
    for change in rng.normal(0, sigmas, (300, 9)):
        lens = LEFT.with_parameters(LEFT.parameters + change)
        turn = nearest_rotation(lens.directions(pixels).T @ rays)
        squares.append(np.sum((lens.project(rays @ turn.T) - pixels) ** 2, axis=1))
    expected = np.sqrt(np.mean(squares, axis=0))
    np.testing.assert_allclose(
        projection_sigma(rig, 0, pixels, pixels), expected, rtol=0.15, atol=0.01
    )


def test_depth_precision_follows_the_normal_case():
    lens = calib.Lens("pinhole", SIZE, 8000.0, 8000.0, 640.0, 480.0)
    poses = Pose.identity(), Pose(np.eye(3), np.array([0.1, 0, 0]))
    covariance = np.zeros((20, 20))
    covariance[17, 17] = 0.001**2  # of the base
    rig = calib.Rig(tuple(FrameCamera("c", lens, pose) for pose in poses), covariance=covariance)
    distances = np.array([10.0, 40.0])
    depth = depth_precision(rig, distances)
    np.testing.assert_allclose(depth.matching, distances**2 / 800 * MATCHING_SIGMA_PX, rtol=0.01)
    np.testing.assert_allclose(depth.calibration, 0.01 * distances, rtol=0.01)
