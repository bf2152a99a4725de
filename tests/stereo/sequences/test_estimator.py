from dataclasses import replace

import cv2
import numpy as np
import pytest

import calib
import stereo
from calib import Lens, Rig
from relief_core.errors import ReliefError
from sample_data.pairs import aerial_pair

SIZE = (256, 192)
LEVEL = ((0, 0, 0), (0, 0, 0))


def lens(model="pinhole", size=SIZE, focal=250.0, *distortion):
    return Lens(model, size, focal, focal, size[0] / 2, size[1] / 2, distortion)


def errors_px(pair, depth):
    """In pixels of disparity, where both cameras see."""
    truth = pair.depths(pair.rig.cameras[0])
    return ((depth - truth) / pair.metres_per_pixel)[np.isfinite(truth)]


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_depth_is_true_on_the_left_images_own_pixels_and_its_sigma_is_honest(scene, quality):
    pair = scene()
    depth, sigma = stereo.DepthEstimator(pair.rig, quality=quality)(pair.left, pair.right)
    errors = errors_px(pair, depth)
    assert depth.shape == sigma.shape == SIZE[::-1] and depth.dtype == np.float32
    assert np.mean(np.abs(errors) < 0.5) > 0.93 and abs(np.nanmedian(errors)) < 0.02
    ratios = np.abs(depth - pair.depths(pair.rig.cameras[0])) / sigma
    assert np.mean(ratios[np.isfinite(ratios)] < 1.96) > 0.88 and np.nanmedian(ratios) > 0.2


@pytest.mark.parametrize(
    "rig",
    [
        {"heading": 90.0},
        {"heading": 180.0},
        {"base": 0.4, "angles": ((0, -11, 0), (0, 11, 0))},
        {"lenses": (lens(), lens("pinhole", (512, 384), 520.0))},
        {"lenses": (lens("fisheye", SIZE, 115.0, 0, 0, 0, 0),) * 2, "angles": LEVEL, "base": 0.3},
    ],
    ids=["one above the other", "left on the right", "toed in", "unlike cameras", "fisheyes"],
)
def test_other_rigs_give_true_depths(rig):
    pair = aerial_pair(SIZE, **{"base": 0.15, "colour": False} | rig)
    errors = errors_px(pair, stereo.depth(pair.left, pair.right, rig=pair.rig).depth)
    assert np.mean(np.abs(errors) < 0.5) > 0.75 and abs(np.nanmedian(errors)) < 0.03


@pytest.mark.long
def test_the_sigma_holds_the_scatter_that_the_rigs_error_gives(scene):
    pair, rng = scene(), np.random.default_rng(0)
    left, right = pair.rig.cameras
    count = len(left.parameter_names)
    sigmas = np.zeros(2 * count)
    sigmas[[count + 0, -5, -3]] = 0.5, 0.002, 0.5  # the right camera's fx, toe-in and place
    shared = np.zeros(2 * count)
    shared[[count - 1, -1]] = 30.0  # both move up or down, which changes no depth
    stated = replace(pair.rig, covariance=np.diag(sigmas**2) + np.outer(shared, shared))
    exact, unsure = (stereo.depth(pair.left, pair.right, rig=rig) for rig in (pair.rig, stated))
    pixels = np.array([[100.0, 40], [150, 100], [220, 160]])
    matches = right.project(pair.terrain.meet(left.rays(pixels)))
    depths = []
    for error in rng.normal(size=(400, count)) * sigmas[count:]:
        points = calib.cameras.frame.triangulate(
            left.rays(pixels), right.perturbed(error).rays(matches)
        )
        depths.append(left.pose.apply(points.points)[:, 2])
    x, y = pixels.astype(int).T
    added = np.sqrt(unsure.sigma**2 - exact.sigma**2)[y, x]
    np.testing.assert_allclose(added, np.std(depths, axis=0), rtol=0.15)


def test_depths_bound_the_result_in_any_unit(scene):
    pair = scene()
    middle = float(np.nanmedian(pair.depths(pair.rig.cameras[0])))
    depth = stereo.depth(pair.left, pair.right, rig=pair.rig, depths=f"0.3km:{middle}m").depth
    assert np.nanmax(depth) <= middle and 0.3 < np.isfinite(depth).mean() < 0.5
    with pytest.raises(ReliefError, match="--depths"):
        stereo.depth(pair.left, pair.right, rig=pair.rig, depths="300mm:900mm")


@pytest.mark.long
def test_a_blank_frame_costs_only_itself_and_a_frame_of_another_size_is_refused(scene):
    pair, estimator = scene(), stereo.DepthEstimator(scene().rig, quality="fast")
    assert np.isnan(estimator(0 * pair.left, pair.right)).all()
    first = estimator(pair.left, pair.right)
    assert np.isnan(estimator(pair.left, scene(1).right)[0]).mean() > 0.9
    with pytest.raises(ReliefError, match="frames before it"):
        estimator(pair.left[::2, ::2], pair.right[::2, ::2])
    np.testing.assert_array_equal(estimator(pair.left, pair.right), first)
    assert "blank" in estimator.warnings[0].message


def test_swapped_images_are_refused(scene):
    with pytest.raises(ReliefError, match="Swap"):
        stereo.DepthEstimator(scene().rig)(scene().right, scene().left)


@pytest.mark.parametrize(("rows", "first"), [(2, 0), (2, 1), (6, 0)])
def test_a_rig_that_drifts_is_told_of_once_and_widens_the_sigma(scene, rows, first):
    pair, estimator = scene(), stereo.DepthEstimator(scene().rig, quality="fast")
    knocked = np.roll(pair.right, rows, axis=0)
    sigmas = [estimator(pair.left, knocked if n >= first else pair.right)[1] for n in range(3)]
    assert ["drifted" in warning.message for warning in estimator.warnings] == [True]
    assert np.nanmedian(sigmas[2]) > 0.7 * rows * pair.metres_per_pixel


def test_a_sound_rig_gets_no_warning_and_its_cloud_lies_on_the_ground(scene):
    pair, estimator = scene(), stereo.DepthEstimator(scene().rig, split="side-by-side")
    frame = np.hstack([pair.left, pair.right])
    depth, _ = estimator(frame)
    cloud = estimator.point_cloud(depth, frame)
    world = pair.rig.cameras[0].pose.inverse().apply(np.asarray(cloud.points))
    misses = world[:, 2] - pair.terrain.heights(world[:, 0], world[:, 1])
    assert np.median(np.abs(misses)) < 0.1 * pair.metres_per_pixel
    np.testing.assert_allclose(
        255 * np.asarray(cloud.colors), pair.left[np.isfinite(depth)], atol=0.01
    )
    assert not estimator.warnings and estimator.units == "m"


@pytest.mark.long
def test_stages_and_masks_apply_to_every_frame(scene):
    pair = scene()
    salt = np.random.default_rng(0).random(pair.left.shape[:2]) < 0.2
    noisy, mask = np.where(salt[..., None], 255, pair.left).astype(np.uint8), np.ones(SIZE[::-1])
    mask[:50] = 0
    plain = stereo.depth(noisy, pair.right, rig=pair.rig).depth
    staged = stereo.depth(
        noisy, pair.right, rig=pair.rig, pre_left="adaptive-median", mask_left=mask
    ).depth
    assert np.isnan(staged[:50]).all()
    assert np.nanmedian(np.abs(errors_px(pair, staged))) < 0.7 * np.nanmedian(
        np.abs(errors_px(pair, plain))
    )


def test_a_rig_without_poses_is_refused(scene):
    lenses = Rig(tuple(replace(camera, pose=None) for camera in scene().rig.cameras))
    with pytest.raises(ReliefError, match="poses of two cameras"):
        stereo.DepthEstimator(lenses)(scene().left, scene().right)


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_a_real_chessboard_takes_no_false_period_from_its_background(data, chessboard_rig, quality):
    estimator, own = (
        stereo.DepthEstimator(chessboard_rig, quality=quality),
        chessboard_rig.cameras[0].lens,
    )
    board = 25.0 * np.array([(x, y, 0) for y in range(6) for x in range(9)])
    for number in ("01", "04", "12"):
        files = [str(data / f"calib/chessboard/{side}{number}.jpg") for side in ("left", "right")]
        corners = cv2.findChessboardCorners(cv2.imread(files[0], 0), (9, 6))[1].reshape(-1, 2)
        rays = own.directions(corners.astype(float))
        _, turn, move = cv2.solvePnP(board, rays[:, :2] / rays[:, 2:], np.eye(3), None)
        truth = (board @ cv2.Rodrigues(turn)[0].T + move.T)[:, 2]
        x, y = np.rint(corners).astype(int).T
        shares = np.abs(estimator(*files)[0][y, x] / truth - 1)
        assert np.isfinite(shares).sum() > 15 and np.nanmax(shares) < 0.03
