from dataclasses import replace

import numpy as np
import pytest

import calib
from calib import Lens, Pose
from calib.calibration.initialisation import dlt_lens
from calib.cameras.frame import pixel_grid
from calib.cameras.pose import rotation_from_vector
from relief_core.errors import ReliefError
from tests.calib.calibration.scenes import (
    BOARD,
    CORNER,
    LEFT,
    RIGHT,
    SIZE,
    board_poses,
    board_views,
    corner_cameras,
    corner_views,
    rig_errors,
    seen,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def solved(target, camera, **options):
    return calib.calibrate(target=target, camera=camera, size=SIZE, **options)


def warned(result, words):
    return any(words in str(warning) for warning in result.warnings)


def test_the_dlt_is_exact_for_a_pinhole_and_declines_a_plane():
    lens, pose = Lens("pinhole", SIZE, 1000, 1100, 500, 520), corner_cameras()[0].pose
    pixels = lens.project(pose.apply(CORNER))
    np.testing.assert_allclose(dlt_lens(CORNER, pixels, SIZE).parameters, lens.parameters)
    assert dlt_lens(CORNER[:64], pixels[:64], SIZE) is None


def test_one_view_gives_poses_in_the_targets_frame_even_on_a_map(rng):
    cameras, origin = corner_cameras(), np.array([528_000.0, 5_982_000.0, 100.0])
    result = solved(CORNER + origin, corner_views(cameras, rng, noise=0))
    assert result.rig.provenance["world"] == "target" and not result.warnings
    for found, true in zip(result.rig.cameras, cameras, strict=True):
        np.testing.assert_allclose(found.lens.parameters, true.lens.parameters, atol=1e-3)
        np.testing.assert_allclose(found.pose.position - origin, true.pose.position, atol=1e-3)


def test_several_views_give_poses_in_the_first_cameras_frame(rng):
    rig = solved(BOARD, board_views(board_poses(rng, 6), rng)).rig
    assert rig.provenance["world"] == "first camera"
    assert not rig.cameras[0].pose.position.any() and "x" not in rig.sigma(0)
    assert np.less(rig_errors(rig), (0.01, 0.15)).all()


def test_a_camera_that_shares_views_only_with_the_second_joins_the_rig(rng):
    poses, third = board_poses(rng, 8), Pose(np.eye(3), np.array([20.0, 30, 0]))
    left, right = (dict(enumerate(views)) for views in board_views(poses, rng))
    late = {n: seen(LEFT, third @ poses[n], BOARD, rng) for n in range(4, 8)}
    rig = solved(BOARD, [{n: left[n] for n in range(4)}, right, late]).rig
    np.testing.assert_allclose(rig.cameras[2].pose.position, third.position, atol=1)


@pytest.mark.parametrize(
    ("lens", "distance"),
    [
        (Lens("pinhole", SIZE, 1100, 1100, 640, 480), 210),
        (Lens("brown", SIZE, 1100, 1190, 600, 500, (-0.2, 0.1, 0.002, -0.001, 0)), 210),
        (Lens("brown", SIZE, 6000, 6000, 640, 480, (0.4, 0, 0, 0, 0)), 1000),
        (Lens("fisheye", SIZE, 380, 380, 650, 470, (0.02, -0.003, 0, 0)), 25),
        (Lens("rational", SIZE, 520, 520, 640, 480, (1.5, 0, 0.003, 0, 0, 2.2, 0, 0)), 60),
    ],
    ids=["pinhole", "brown", "telephoto", "fisheye", "rational"],
)
def test_the_model_that_made_the_points_is_chosen(lens, distance, rng):
    camera = corner_cameras(lens, distance=distance)[0]
    found = solved(CORNER, corner_views([camera], rng, noise=0.03)).rig.cameras[0].lens
    assert found.model == lens.model
    assert (found.fx, found.fy) == pytest.approx((lens.fx, lens.fy), rel=2e-3)


def test_wrong_points_are_named_and_do_no_harm(rng):
    views = corner_views(corner_cameras(), rng)
    wrong = np.flatnonzero(np.isfinite(views[0][:, 0]))[::15]
    views[0][wrong] = views[0][np.roll(wrong, 1)]
    result = solved(CORNER, views)
    assert set(result.views[0].outliers) == set(map(str, wrong)) and not result.views[1].outliers
    assert result.rig.cameras[0].lens.fx == pytest.approx(LEFT.fx, rel=1e-3)


def test_a_left_handed_field_is_mirrored_and_reported(rng):
    cameras = corner_cameras()
    result = solved(CORNER * (1, -1, 1), corner_views(cameras, rng))
    assert result.summary()["left_handed"] and warned(result, "--v-up")
    np.testing.assert_allclose(
        result.rig.cameras[0].pose.position, cameras[0].pose.position, atol=1
    )


def test_rows_that_count_upwards_are_put_right_on_request(rng):
    upwards = [view * (1, -1) + (0, SIZE[1] - 1) for view in corner_views(corner_cameras(), rng)]
    result = solved(CORNER, upwards, v_up=True)
    assert not result.summary()["left_handed"]
    assert result.rig.cameras[0].lens.cy == pytest.approx(LEFT.cy, abs=1)


def test_a_frame_in_which_the_board_moved_gives_only_intrinsics(rng):
    poses = board_poses(rng, 6)
    left, right = board_views(poses, rng)
    left[2] = seen(LEFT, poses[2].perturbed(np.array([0, 0, 0, 4.0, 0, 0])), BOARD, rng)
    result = solved(BOARD, [left, right])
    assert warned(result, "not in the same place in view 3 with view 3")
    assert np.less(rig_errors(result.rig), (0.01, 0.15)).all()


def test_a_view_that_fits_badly_is_left_out(rng):
    left, right = board_views(board_poses(rng, 6), rng)
    left[4] += rng.normal(0, 1.5, left[4].shape)
    result = solved(BOARD, [left, right])
    assert [(v.camera, v.name) for v in result.views if v.left_out] == [(0, "view 5")]


@pytest.mark.parametrize("model", ["auto", "brown", "rational", "fisheye"])
def test_distortion_is_kept_monotonic_in_empty_corners(model, rng):
    folding = replace(LEFT, fx=800.0, fy=800.0, distortion=(-0.2, -0.1, 0, 0, 0))
    assert folding.folds_in_frame
    camera = corner_cameras(folding, distance=260)[0]
    result = solved(CORNER, corner_views([camera], rng, noise=0.05), model=model)
    lens = result.rig.cameras[0].lens
    assert np.isfinite(lens.directions(pixel_grid(SIZE, 20))).all()
    assert lens.fx == pytest.approx(800, rel=0.005) and result.rig.rms_px < 0.1
    assert warned(result, "was restrained")


def test_values_are_held_as_given(rng):
    views = corner_views(corner_cameras(), rng)[:1]
    rig = solved(CORNER, views, model="brown", fix=["centre,k3", "fy=1101", "aspect"]).rig
    lens = rig.cameras[0].lens
    assert (lens.fx, lens.fy, lens.cx, lens.cy, lens.distortion[4]) == (1101, 1101, 639.5, 479.5, 0)
    assert not rig.sigma(0).keys() & {"fx", "fy", "cx", "cy", "k3"}


def test_known_lenses_let_one_flat_view_give_the_rig(rng):
    known = calib.Rig(corner_cameras())
    rig = solved(BOARD, board_views(board_poses(rng, 1), rng), fix="lens", rig=known).rig
    assert [camera.lens for camera in rig.cameras] == [LEFT, RIGHT]
    assert np.less(rig_errors(rig), (0.01, 0.1)).all()


def test_a_known_pose_lets_one_flat_view_give_the_lens(rng):
    camera = corner_cameras()[0]
    views = corner_views([camera], rng, points=CORNER[:64])
    found = solved(CORNER[:64], views, fix="pose", rig=calib.Rig((camera,))).rig.cameras[0]
    np.testing.assert_array_equal(found.pose.position, camera.pose.position)
    assert found.lens.fx == pytest.approx(LEFT.fx, rel=1e-3)


def test_known_poses_keep_their_world_while_the_board_moves(rng):
    known = calib.Rig(corner_cameras())
    rig = solved(BOARD, board_views(board_poses(rng, 5), rng), fix="pose", rig=known).rig
    assert rig.provenance["world"] == "given rig"
    np.testing.assert_array_equal(rig.cameras[1].pose.position, known.cameras[1].pose.position)
    assert rig.cameras[1].lens.fx == pytest.approx(RIGHT.fx, rel=2e-3)


def parallel_views(rng, tilt):
    turn = rotation_from_vector(np.array([tilt, 0, 0]))
    places = rng.uniform([-150, -100, 300], [-50, -50, 450], (6, 3))
    spins = (rotation_from_vector(np.array([0, 0, a])) for a in rng.uniform(-0.3, 0.3, 6))
    return [
        seen(LEFT, Pose.from_translation(turn @ spin, at), BOARD, rng, 0.2)
        for spin, at in zip(spins, places, strict=True)
    ]


@pytest.mark.parametrize("tilt", [0, 0.5])
def test_parallel_boards_are_refused_with_what_to_photograph(tilt, rng):
    with pytest.raises(ReliefError, match=r"focal length.*tilted by 30 degrees"):
        solved(BOARD, [parallel_views(rng, tilt)])


def test_one_flat_view_is_refused(rng):
    with pytest.raises(ReliefError, match=r"one view of a flat target.*Photograph"):
        solved(BOARD, board_views(board_poses(rng, 1), rng))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [(slice(20, None, 40), "at least 6"), (slice(3, None, 27), "too few"), (slice(8, 16), "line")],
)
def test_too_few_points_are_refused(rows, cause, rng):
    camera = corner_cameras(distance=400)[0]
    with pytest.raises(ReliefError, match=cause):
        solved(CORNER[rows], corner_views([camera], rng, points=CORNER[rows]))


def test_points_that_belong_to_no_camera_are_refused(rng):
    with pytest.raises(ReliefError, match="lens fits the points"):
        solved(CORNER[::4], [rng.uniform(0, 900, (48, 2))])


def test_unsynchronised_views_are_refused(rng):
    left, right = board_views(board_poses(rng, 5), rng)
    with pytest.raises(ReliefError, match="no rigid rig"):
        solved(BOARD, [left, right[1:] + right[:1]])


def test_one_mirrored_camera_is_refused(rng):
    left, right = corner_views(corner_cameras(), rng)
    with pytest.raises(ReliefError, match="mirror image"):
        solved(CORNER, [left, right * (1, -1) + (0, SIZE[1] - 1)])
