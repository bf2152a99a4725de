"""Rigs calibrated from rendered photographs of each flat target, in positive and in negative."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from calib import FrameCamera, Lens, Pose
from calib.cameras.pose import looking_at, rotation_from_vector
from calib.targets.spec import parse_target
from relief_core.raster.sources import from_array
from sample_data.targets import chessboard_panel, photograph_board, photograph_panels
from tests.calib.calibration.scenes import rig_errors

LENS = Lens("brown", (400, 320), 400, 400, 203, 157, (-0.1, 0.03, 0, 0, 0))
UPRIGHT = Pose(rotation_from_vector(np.radians([0, 8, 0])), np.array([50.0, 0, 0]))
UPSIDE_DOWN = Pose(np.diag([-1.0, -1, 1]), np.zeros(3)) @ UPRIGHT
# Where the left camera stands, from the middle of the board, and its roll in degrees.
STANDS = [(-150, -70, 0), (130, -90, 20), (20, 170, -25), (-110, 110, 10)]
CHESSBOARD = "chessboard:9x6:18mm"


def cameras(spec, right_from_left, stands=STANDS, middle=(72, 48, 0)):
    """By frame, the left and the right one."""
    side = 1 if spec.startswith("aprilgrid") else -1
    for x, y, roll in stands:
        pose = looking_at(np.add(middle, (x, y, 290 * side)), np.array(middle), (0, side, 0))
        pose = Pose(rotation_from_vector(np.radians([0, 0, roll])), np.zeros(3)) @ pose
        yield FrameCamera("left", LENS, pose), FrameCamera("right", LENS, right_from_left @ pose)


def views(spec, right_from_left=UPRIGHT, stands=STANDS, margin=None):
    """By camera, its photographs."""
    target = parse_target(spec)

    def shot(camera, seed):
        if margin is None:
            return photograph_board(camera, target, seed=seed)
        return photograph_panels(camera, [chessboard_panel(target, margin)], seed=seed)

    pairs = list(cameras(spec, right_from_left, stands))
    return [[shot(pair[k], n) for n, pair in enumerate(pairs)] for k in (0, 1)]


def negatives(images):
    return [255 - image for image in images]


def from_one_frame(left, right):
    known = calib.Rig(next(cameras(CHESSBOARD, UPRIGHT)))
    return calib.calibrate(target=CHESSBOARD, camera=[left, right], fix="lens", rig=known)


@pytest.mark.long
@pytest.mark.parametrize(
    "spec", ["aprilgrid:4x3:30mm:0.3", "circles:6x6:22mm", "circles:5x9:15mm:asymmetric"]
)
def test_a_grid_gives_the_baseline_though_one_camera_sees_its_negative(spec):
    left, right = views(spec)
    rig = calib.calibrate(target=spec, camera=[left, negatives(right)]).rig
    assert np.less(rig_errors(rig, UPRIGHT), (0.003, 0.1)).all()
    assert rig.cameras[0].lens.fx == pytest.approx(LENS.fx, rel=0.002)


@pytest.mark.parametrize("pose", [UPRIGHT, UPSIDE_DOWN], ids=["upright", "upside down"])
def test_frames_place_a_camera_that_sees_a_chessboard_with_no_margin_in_negative(pose):
    left, right = views(CHESSBOARD, pose, margin=0)
    result = calib.calibrate(target=CHESSBOARD, camera=[left[:3], negatives(right)])
    assert np.less(rig_errors(result.rig, pose), (0.01, 0.2)).all()
    assert not any("ways round" in warning.message for warning in result.warnings)
    # The frame that only the right camera has is labelled like the rest.
    alone, (_, true) = result.views[-1], list(cameras(CHESSBOARD, pose))[-1]
    points = parse_target(CHESSBOARD).nodes[list(map(int, alone.ids))] * 18
    assert np.abs(true.project(np.pad(points, ((0, 0), (0, 1)))) - alone.pixels).max() < 0.5


@pytest.mark.parametrize("pose", [UPRIGHT, UPSIDE_DOWN], ids=["upright", "upside down"])
@pytest.mark.parametrize("inverted", [(), (0,), (1,), (0, 1)], ids=str)
def test_in_one_frame_the_margin_tells_a_negative_from_a_half_turn(pose, inverted):
    images = views(CHESSBOARD, pose, STANDS[:1])
    result = from_one_frame(*(negatives(x) if n in inverted else x for n, x in enumerate(images)))
    assert np.less(rig_errors(result.rig, pose), (0.01, 0.2)).all()
    assert bool(result.warnings) == (pose is UPSIDE_DOWN and len(inverted) == 1)


def test_one_frame_with_no_margin_takes_the_least_rotation_and_says_so():
    left, right = views(CHESSBOARD, UPRIGHT, STANDS[:1], margin=0)
    result = from_one_frame(left, negatives(right))
    assert np.less(rig_errors(result.rig, UPRIGHT), (0.01, 0.2)).all()
    assert "may see it in negative" in result.warnings[0].message


@pytest.mark.parametrize("spec", ["chessboard:8x6:18x20mm", "chessboard:6x6:22x20mm"])
def test_oblong_cells_give_square_pixels_however_the_board_is_turned(spec):
    stands = [(x, y, roll + 90 * n) for n, (x, y, roll) in enumerate(STANDS)]
    rig = calib.calibrate(target=spec, camera=views(spec, stands=stands)).rig
    assert np.less(rig_errors(rig, UPRIGHT), (0.003, 0.1)).all()
    for camera in rig.cameras:
        assert (camera.lens.fx, camera.lens.fy) == pytest.approx((400, 400), rel=0.002)


def test_one_frame_of_oblong_cells_in_equal_counts_earns_a_warning():
    spec, known = "chessboard:6x6:22x20mm", calib.Rig(next(cameras(CHESSBOARD, UPRIGHT)))
    images = views(spec, stands=STANDS[:1])
    result = calib.calibrate(target=spec, camera=images, fix="lens", rig=known)
    assert np.less(rig_errors(result.rig, UPRIGHT), (0.01, 0.2)).all()
    assert "oblong cells the wrong way round" in result.warnings[0].message


def test_other_views_tell_the_longer_side_where_one_view_has_it_wrong():
    spec = "chessboard:6x6:20x21mm"
    target, pairs = parse_target(spec), list(cameras(spec, UPRIGHT))
    found = [target.detect(from_array(photograph_board(left, target))) for left, _ in pairs]
    found[1] = replace(target.turned(found[1], 1), turn=0)
    result = calib.calibrate(target=target, camera=[found], size=LENS.size)
    assert not any(view.left_out for view in result.views)
    assert result.rig.rms_px < 0.05
    assert result.rig.cameras[0].lens.fy == pytest.approx(400, rel=0.002)
