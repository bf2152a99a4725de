"""Faults that a small reprojection error hides, and lenses that must hold beyond the target."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from calib import Lens
from calib.cameras.frame import pixel_grid
from calib.cameras.pose import rotation_from_vector
from relief_core.errors import ReliefError
from tests.calib.calibration.scenes import (
    BOARD,
    CORNER,
    FACES,
    LEFT,
    RIGHT,
    RIGHT_FROM_LEFT,
    SIZE,
    board_poses,
    board_views,
    corner_cameras,
    corner_views,
    seen,
)
from tests.calib.calibration.test_patterns import Stated, detected, on_boards, solved


def said(result, words):
    return any(words in str(warning) for warning in result.warnings)


def bent_corner(rng, depth):
    points = CORNER.copy()
    for face in range(3):
        along = np.delete(points[face == FACES], face, axis=1) / 225
        waves = (np.cos(along @ rng.normal(0, 4, 2) + rng.uniform(0, 7)) for _ in range(4))
        points[face == FACES, face] += depth * sum(rng.normal() * wave for wave in waves)
    return points


def corner_distortion(lens):
    """How far the distortion moves the image's corners, over the half diagonal."""
    corners = pixel_grid(lens.size, 2)
    plain = Lens("pinhole", lens.size, lens.fx, lens.fy, lens.cx, lens.cy)
    moved = plain.project(lens.directions(corners)) - corners
    return np.hypot(*moved.T).max() / np.hypot(*lens.size) * 2


@pytest.mark.parametrize("seed", range(4))
def test_twins_get_one_model_though_the_target_is_bent(seed):
    rng = np.random.default_rng(seed)
    lens = Lens("fisheye", SIZE, 700, 700, 630, 488, (0.05, 0.01, 0, 0))
    cameras = corner_cameras(lens, replace(lens, fx=707.0, fy=707.0), distance=180)
    views = corner_views(cameras, rng, 0.08, bent_corner(rng, 1.0))
    rig = solved(Stated(), [detected(view, CORNER) for view in views]).rig
    assert rig.cameras[0].lens.model == rig.cameras[1].lens.model


def test_a_cardboard_corner_gets_little_distortion_and_a_warning(data):
    photo = data.parent / "faults/cardboard_corner/corner.jpg"
    result = calib.calibrate(target="corner:20mm", camera=[photo])
    assert corner_distortion(result.rig.cameras[0].lens) < 0.02
    assert said(result, "bent") and result.rig.caveats


def test_the_calibrated_part_of_the_frame_is_stated():
    view = corner_views(corner_cameras(distance=330), np.random.default_rng(0))[0]
    result = solved(CORNER, [view])
    box = [*np.nanmin(view, axis=0), *np.nanmax(view, axis=0)]
    assert result.summary()["cameras"][0]["calibrated_px"] == pytest.approx(box, abs=0.5)
    outline = np.array(result.rig.provenance["calibrated_outlines"][0])
    assert [*outline.min(axis=0), *outline.max(axis=0)] == pytest.approx(box, abs=0.5)


@pytest.mark.parametrize(("moved", "late"), [(0.0, False), (0.1, True)])
def test_a_late_camera_earns_a_warning_about_timing(moved, late):
    rng = np.random.default_rng(0)
    poses = board_poses(rng, 8)
    later = [pose.perturbed(np.append([0, 0, 0], rng.normal(0, moved, 3))) for pose in poses]
    views = [board_views(poses, rng, 0.04)[0], board_views(later, rng, 0.04)[1]]
    assert said(solved(BOARD, views), "timing") == late


@pytest.mark.long
def test_a_rig_with_no_perspective_is_told_so():
    rng = np.random.default_rng(0)
    long = [Lens("pinhole", SIZE, 5e6, 5e6, 640, 480), Lens("pinhole", SIZE, 5e6, 5e6, 630, 490)]
    poses = [
        replace(pose, position=pose.position - 1.7e6 * pose.rotation[2])
        for pose in board_poses(rng, 8)
    ]
    turn = calib.Pose(np.eye(3), np.array([0, 0, -1.7e6]))
    beside = turn @ replace(RIGHT_FROM_LEFT, position=np.zeros(3)) @ turn.inverse()
    left = [seen(long[0], pose, BOARD, rng) for pose in poses]
    right = [seen(long[1], beside @ pose, BOARD, rng) for pose in poses]
    assert np.isfinite([left, right]).mean() > 0.8
    with pytest.raises(ReliefError, match="too little perspective"):
        solved(BOARD, [left, right])


def upright(rng, count=6):
    """Boards that are tilted but never turned, so that cells and pixels stretch alike."""
    turns = [
        rotation_from_vector(0.3 * np.array([np.cos(way), np.sin(way), 0]))
        for way in np.linspace(0, 2 * np.pi, count, endpoint=False)
    ]
    middles = np.array([0, 0, 330]) + rng.uniform(-40, 40, (count, 3))
    return [
        calib.Pose.from_translation(turn, middle - turn @ BOARD.mean(axis=0))
        for turn, middle in zip(turns, middles, strict=True)
    ]


@pytest.mark.parametrize("turned", [False, True])
def test_oblong_cells_earn_a_warning(turned):
    rng = np.random.default_rng(0)
    poses = board_poses(rng, 6) if turned else upright(rng)
    views = on_boards(board_views(poses, rng, 0.05, BOARD * (1, 1.04, 1)))
    assert said(solved(Stated(), views[:1]), "oblong")


def test_oblong_pixels_are_not_blamed_on_the_cells():
    rng, lens = np.random.default_rng(0), replace(RIGHT, fy=LEFT.fy * 1.1)
    views = [detected(seen(lens, pose, BOARD, rng)) for pose in board_poses(rng, 6)]
    result = solved(Stated(), [views])
    assert not said(result, "oblong")
    assert result.rig.cameras[0].lens.fy == pytest.approx(lens.fy, rel=0.003)


@pytest.mark.parametrize(
    ("name", "target", "cameras", "words"),
    [
        ("late_camera", "chessboard:9x6:25mm", "left* right*", "timing"),
        ("oblong_cells", "chessboard:8x6:22.5mm", "left*", "oblong"),
        ("telecentric", "chessboard:9x6:2mm", "left0[0-5]* right0[0-5]*", "little perspective"),
    ],
)
def test_the_recorded_faults_are_named(data, name, target, cameras, words):
    folder = data.parent / "faults" / name
    try:
        result = calib.calibrate(target=target, camera=[folder / c for c in cameras.split()])
    except ReliefError as error:
        assert name == "telecentric" and words in str(error)
    else:
        assert name != "telecentric" and said(result, words)
