"""Targets that are found in photographs: their symmetry, their faces and their print."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.calibration.observations import measured_detection
from calib.cameras.pose import Pose, rotation_from_vector
from calib.targets.spec import parse_target
from relief_core.errors import ReliefError
from sample_data.targets import CheckeredCorner, photograph_corner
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
    rig_errors,
    seen,
)

CHESSBOARD = parse_target("chessboard:9x7:25mm")  # looks the same turned by 180 degrees


class Stated:
    """A target whose labellings are the given shifts of the one detected."""

    units = "mm"

    def __init__(self, *shifts):
        self.shifts = shifts or [(0, 0, 0)]

    def relabellings(self, detection, reference=None):
        return [replace(detection, points=detection.points + shift) for shift in self.shifts]


def detected(pixels, points=BOARD, **changes):
    kept = np.flatnonzero(np.isfinite(pixels[:, 0]))
    found = measured_detection(list(map(str, kept)), points[kept], pixels[kept])
    faces = FACES[kept] if points is CORNER else found.faces
    return replace(found, **{"faces": faces, "blur": 1.0} | changes)


def solved(target, views, **options):
    return calib.calibrate(target=target, camera=views, size=SIZE, **options)


def on_boards(views):
    return [[detected(view) for view in each] for each in views]


@pytest.mark.long
@pytest.mark.parametrize("faces", [2, 3])
def test_one_photograph_of_a_corner_for_each_camera_gives_the_rig(faces):
    cameras, corner = corner_cameras(distance=270), CheckeredCorner(faces=faces)
    images = [photograph_corner(each, corner, seed=n) for n, each in enumerate(cameras)]
    result = calib.calibrate(target="corner:25mm", camera=images)
    for found, true in zip(result.rig.cameras, cameras, strict=True):
        assert found.lens.fx == pytest.approx(true.lens.fx, rel=0.0015)
    assert np.less(rig_errors(result.rig), (0.003, 0.15)).all()
    assert result.rig.units == "mm"


def test_boards_labelled_either_way_round_give_the_true_rig():
    rng = np.random.default_rng(0)
    left, right = board_views(board_poses(rng, 6, distance=420), rng)
    left[1], right[2], right[3] = left[1][::-1], right[2][::-1], right[3][::-1]
    result = solved(CHESSBOARD, on_boards([left, right]))
    assert np.less(rig_errors(result.rig), (0.015, 0.2)).all()
    assert not any("same place" in warning.message for warning in result.warnings)


def test_the_views_and_not_the_least_rotation_place_a_camera_that_is_upside_down():
    rng = np.random.default_rng(0)
    poses = board_poses(rng, 6, distance=420)
    upside_down = Pose(np.diag([-1.0, -1, 1]), np.zeros(3)) @ RIGHT_FROM_LEFT
    right = [seen(RIGHT, upside_down @ pose, BOARD, rng)[::-1] for pose in poses]
    rig = solved(CHESSBOARD, on_boards([board_views(poses, rng)[0], right])).rig
    assert np.less(rig_errors(rig, upside_down), (0.015, 0.2)).all()


def test_a_symmetric_board_seen_once_takes_the_least_rotation_and_says_so():
    rng = np.random.default_rng(0)
    left, right = board_views(board_poses(rng, 1, distance=420), rng)
    views, known = on_boards([left, [right[0][::-1]]]), calib.Rig(corner_cameras())
    rig = solved(CHESSBOARD, views, fix="lens", rig=known).rig
    assert rig_errors(rig)[1] < 0.2
    assert "2 ways round" in rig.provenance["caveats"][0]["message"]


def test_an_ambiguous_offset_is_refused_with_one_view_and_settled_by_several():
    rng, sliding = np.random.default_rng(0), Stated((50, 0, 0), (0, 0, 0), (-50, 0, 0))
    once = [detected(view, CORNER) for view in corner_views(corner_cameras(), rng)]
    with pytest.raises(ReliefError, match="no end of the edge where the two faces meet"):
        solved(sliding, once)
    rig = solved(sliding, on_boards(board_views(board_poses(rng, 5), rng))).rig
    assert np.less(rig_errors(rig), (0.015, 0.2)).all()


def test_a_face_that_is_out_of_square_is_measured_and_does_not_bias_the_lens():
    rng, built = np.random.default_rng(0), CORNER.copy()
    built[FACES == 2] = built[FACES == 2] @ rotation_from_vector(np.radians([1.0, 0, 0])).T
    views = [
        detected(v, CORNER) for v in corner_views(corner_cameras(distance=280), rng, 0.05, built)
    ]
    refined, trusted = (solved(Stated(), views, fix=fix) for fix in ((), "faces"))
    assert max(face.turn_deg for face in refined.faces) == pytest.approx(1, abs=0.05)
    assert refined.rig.cameras[0].lens.fx == pytest.approx(LEFT.fx, rel=0.001)
    assert trusted.rig.cameras[0].lens.fx != pytest.approx(LEFT.fx, rel=0.003)


def test_a_true_target_is_not_refined():
    rng = np.random.default_rng(0)
    views = [detected(view, CORNER) for view in corner_views(corner_cameras(), rng)]
    assert not solved(Stated(), views).faces
    assert not solved(Stated(), on_boards(board_views(board_poses(rng, 5), rng))).point_error


def test_a_stretched_and_bowed_board_is_surveyed_and_does_not_bias_the_lens():
    rng, across = np.random.default_rng(0), (BOARD - BOARD.mean(axis=0)) / 100
    built = BOARD + 0.3 * across * (1, -1, 0) + np.outer(across[:, 0] ** 2, (0, 0, 1.0))
    views = on_boards(board_views(board_poses(rng, 8), rng, 0.05, built))
    refined, trusted = (solved(Stated(), views, fix=fix) for fix in ((), "points"))
    assert refined.point_error == pytest.approx(np.std(built - BOARD, axis=0).mean(), rel=0.3)
    assert refined.rig.rms_px == pytest.approx(0.05 * np.sqrt(2), rel=0.15)
    assert refined.rig.cameras[0].lens.fx == pytest.approx(LEFT.fx, rel=0.001)
    assert trusted.rig.cameras[0].lens.fx != pytest.approx(LEFT.fx, rel=0.003)


def test_a_blurred_view_is_left_out_and_listed():
    rng = np.random.default_rng(0)
    views = on_boards(board_views(board_poses(rng, 5), rng))[0]
    views[3] = replace(views[3], blur=4.0)
    result = solved(Stated(), [views])
    assert [view.name for view in result.views if "blurred" in view.left_out] == ["view 4"]
    assert result.rig.cameras[0].pose is None
