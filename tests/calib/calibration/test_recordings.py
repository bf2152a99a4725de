"""Calibrating from videos, from frames that hold both views, and from frames named by time."""

import cv2
import numpy as np
import pytest
from PIL import Image

import calib
from calib import FrameCamera, Lens, Pose
from calib.targets.spec import parse_target
from relief_core.errors import ReliefError
from sample_data.targets import photograph_board
from tests.calib.calibration.scenes import board_poses

SPEC = "chessboard:9x7:25mm"
LENS = Lens("pinhole", (320, 240), 300.0, 300.0, 160.0, 120.0)
RIGHT_FROM_LEFT = Pose(np.eye(3), np.array([40.0, 0, 0]))


@pytest.fixture(scope="module")
def stills():
    """Six synchronised frames."""
    return [
        [
            photograph_board(FrameCamera("", LENS, each), parse_target(SPEC))
            for each in (pose, RIGHT_FROM_LEFT @ pose)
        ]
        for pose in board_poses(np.random.default_rng(1), 6, distance=560)
    ]


def baseline(result):
    return result.summary()["cameras"][1]["baseline"]


@pytest.mark.long
def test_only_one_still_frame_of_each_pose_is_picked_from_videos(stills, tmp_path, write_video):
    """Between the poses the board moves, is smeared, and is seen late by the right camera."""
    videos = [[], []]
    for pair in stills:
        for side, image in enumerate(pair):
            moving = [np.roll(image, 4 * step + 3 * side, axis=1) for step in range(1, 9)]
            videos[side] += [image] * 5 + [cv2.blur(each, (3, 1)) for each in moving]
    files = [write_video(tmp_path / f"{n}.mkv", own) for n, own in zip("ab", videos, strict=True)]
    result = calib.calibrate(target=SPEC, camera=files)
    numbers = [int(view.name.partition("#")[2]) for view in result.views if view.camera == 0]
    assert [number // 13 for number in numbers] == list(range(6)) and max(
        n % 13 for n in numbers
    ) < 5
    assert baseline(result) == pytest.approx(40, rel=0.01)
    assert [camera.name for camera in result.rig.cameras] == ["a", "b"]


@pytest.mark.parametrize(
    ("split", "join"), [("side-by-side", np.hstack), ("top-bottom", np.vstack)]
)
def test_frames_with_both_views_need_split_and_say_so(stills, split, join):
    frames = [[join(pair) for pair in stills]]
    assert baseline(calib.calibrate(target=SPEC, camera=frames, split=split)) == pytest.approx(
        40, rel=0.01
    )
    with pytest.raises(ReliefError, match=f"Add --split {split}"):
        calib.calibrate(target=SPEC, camera=frames)


def test_frames_named_by_time_are_paired_by_it_and_the_rest_listed(stills, tmp_path):
    for side, lost in enumerate((1, 3)):
        (tmp_path / f"cam{side}").mkdir()
        for n in set(range(6)) - {lost}:
            name = f"cam{side}/{1_700_000_000_000_000 + 50_000 * n + 17 * side}.png"
            Image.fromarray(stills[n][side]).save(tmp_path / name)
    result = calib.calibrate(target=SPEC, camera=[tmp_path / "cam0", tmp_path / "cam1"])
    assert baseline(result) == pytest.approx(40, rel=0.015) and len(result.views) == 8
    assert "150000.png" in result.warnings[0].message and "050017.png" in result.warnings[0].message


def test_the_recorded_video_gives_its_baseline(data, opencv_fits):
    video = data.parent / "faults/side_by_side/frames.avi"
    result = calib.calibrate(target="chessboard:9x6:25mm", camera=[video], split="side-by-side")
    assert baseline(result) == pytest.approx(opencv_fits["chessboard"]["baseline"], abs=0.3)
