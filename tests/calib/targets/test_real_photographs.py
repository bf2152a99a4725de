from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

import calib
from calib.targets.spec import parse_target
from relief_core.raster.images import open_image
from relief_core.raster.sources import from_array


def test_the_two_faced_corner_agrees_with_its_published_points(data):
    target, folder, pairs = parse_target("corner:30.1mm"), data / "calib" / "corner2", []
    left, right = (target.detect(open_image(folder / f"3D_0006{side}.JPG")) for side in "LR")
    (right,) = (way for way in target.relabellings(right, left) if way.turn == 0)
    for side, found in zip("LR", (left, right), strict=True):
        table = np.loadtxt(folder / f"set3-3D_0006{side}.csv", delimiter=",")
        gaps, rows = KDTree(table[:, 3:] * (1, -1) + (0, 2250)).query(found.pixels)
        assert len(found.ids) >= 96
        assert gaps.max() < 12
        pairs.append(np.hstack([found.points, table[rows, :3]]))
    # One turn and one slide along the fold lead from our frame to the published one, for both.
    ours, theirs = np.hsplit(np.vstack(pairs), 2)
    ours = np.column_stack([ours, np.ones(len(ours))])
    motion = np.linalg.lstsq(ours, theirs)[0]
    assert np.abs(ours @ motion - theirs).max() < 0.5
    assert np.linalg.det(motion[:3]) == pytest.approx(1, abs=0.01)
    assert np.abs(np.cross(motion[2], motion[3])).max() < 0.5


def test_the_three_faced_corner_is_whole_and_alike_in_both_views_and_when_turned(data):
    target, folder = parse_target("corner:28mm"), data / "calib" / "corner3"
    left = target.detect(open_image(folder / "left_calib.jpg"))
    assert sorted(np.bincount(left.faces)) == [42, 48, 48]
    small = cv2.imread(str(folder / "right_calib.jpg"), cv2.IMREAD_REDUCED_GRAYSCALE_2)
    (right,) = target.relabellings(target.detect(from_array(np.rot90(small))), left)
    assert set(right.ids) == set(left.ids)


def calibration_rms(detections, size):
    """By OpenCV, with every face as a board of its own."""
    points, pixels = [], []
    for found in detections:
        for face in set(found.faces):
            own = found.points[found.faces == face]
            points.append(np.pad(own[:, np.ptp(own, axis=0) > 0], ((0, 0), (0, 1))).astype("f4"))
            pixels.append(found.pixels[found.faces == face].astype("f4"))
    return cv2.calibrateCamera(points, pixels, size, None, None)[0]


def test_chessboard_corners_fit_better_than_opencvs(data, opencv_fits):
    target = parse_target("chessboard:9x6:25mm")
    files = sorted((data / "calib" / "chessboard").glob("left*.jpg"))
    theirs = opencv_fits["chessboard"]["cameras"][0]["rms_px"]
    assert calibration_rms([target.detect(open_image(f)) for f in files], (640, 480)) < theirs


def test_the_described_cube_is_found_as_a_rigid_right_handed_solid(data, opencv_fits):
    target = parse_target(Path(__file__).with_name("charuco_cube.yaml"))
    found = target.detect(open_image(data / "calib" / "charuco_cube" / "cam0" / "8.jpg"))
    assert len(set(found.faces)) == 3
    focal = opencv_fits["charuco_cube"]["cameras"][0]["fx"]
    lens = np.array([[focal, 0, 960], [0, focal, 540], [0, 0, 1.0]])
    pose = cv2.solvePnP(found.points, found.pixels, lens, None, flags=cv2.SOLVEPNP_SQPNP)[1:]
    residuals = cv2.projectPoints(found.points, *pose, lens, None)[0][:, 0] - found.pixels
    assert np.sqrt((residuals**2).sum(axis=1).mean()) < 6  # a square is about 80 pixels


def test_a_blurred_charuco_view_is_told_from_a_sharp_one(data):
    target = parse_target("charuco:20x20:4mm:3.2mm:DICT_4X4_1000")
    folder = data / "calib" / "charuco" / "cam1"
    sharp, blurred = (target.detect(open_image(folder / f"cal{n}.jpg")) for n in (1, 13))
    assert sharp.blur == pytest.approx(1.3, abs=0.5)
    assert blurred.blur > 3 * sharp.blur


def rms_of_all_points(result):
    residuals = np.vstack([view.residuals for view in result.views if not view.left_out])
    return np.sqrt((residuals**2).sum(axis=1).mean())


def test_fisheye_views_of_an_aprilgrid_fit_as_well_as_in_opencv(data):
    spec, folder = "aprilgrid:6x6:88mm:0.3", data / "calib" / "aprilgrid"
    files = [folder / f"{name}.png" for name in ("TUM_VI", "r45", "right", "top", "top_right")]
    result = calib.calibrate(target=spec, camera=[files])
    assert [len(view.ids) for view in result.views] == [144] * 5
    assert result.rig.cameras[0].lens.fx == pytest.approx(2 * 191, rel=0.005)  # as published
    steps = np.cumsum([0] + [88, 26.4] * 5 + [88])
    guess = np.array([[380, 0, 512], [0, 380, 512], [0, 0, 1.0]])
    flags = cv2.CALIB_USE_INTRINSIC_GUESS | cv2.CALIB_RECOMPUTE_EXTRINSIC | cv2.CALIB_FIX_SKEW
    # One corner is all but 90 degrees off the axis, where OpenCV's solver breaks down.
    near = [np.hypot(*(view.pixels - 512).T) < 380 * np.radians(89) for view in result.views]
    pixels = [view.pixels[None, own] for view, own in zip(result.views, near, strict=True)]
    points = [np.array([[(x, y, 0) for y in steps for x in steps]])[:, own] for own in near]
    theirs = cv2.fisheye.calibrate(points, pixels, (1024, 1024), guess, np.zeros(4), flags=flags)[0]
    assert rms_of_all_points(result) <= theirs < 0.1
    assert len(parse_target(spec).detect(open_image(folder / "EuRoC.png")).ids) == 144


def test_views_of_a_circle_grid_fit_as_well_as_in_opencv(data):
    result = calib.calibrate(target="circles:7x7:20mm", camera=data / "calib" / "circles")
    assert [len(view.ids) for view in result.views] == [49] * 5
    pixels = [view.pixels.astype(np.float32) for view in result.views if not view.left_out]
    points = np.float32([(20 * x, 20 * y, 0) for y in range(7) for x in range(7)])
    theirs, lens, *_ = cv2.calibrateCamera([points] * len(pixels), pixels, (640, 480), None, None)
    assert len(pixels) >= 4
    assert rms_of_all_points(result) <= theirs
    assert result.rig.cameras[0].lens.fx == pytest.approx(lens[0, 0], rel=0.01)


def test_a_thin_margin_tells_a_real_chessboard_from_its_negative(data):
    target = parse_target("chessboard:9x6:25mm")
    image = cv2.imread(str(data / "calib" / "chessboard" / "left02.jpg"), cv2.IMREAD_GRAYSCALE)
    positive, negative = (target.detect(from_array(each)) for each in (image, 255 - image))
    (alike,) = (w for w in target.relabellings(negative, positive) if w.margin == positive.margin)
    assert alike.negative
    assert np.abs(alike.pixels[np.argsort(list(map(int, alike.ids)))] - positive.pixels).max() < 0.2
