"""ROS's files as its calibrator writes and its nodes use them, and KITTI's."""

import re

import cv2
import numpy as np
import pytest
import yaml

import calib
from calib import FrameCamera, Lens, Pose, Rig
from calib.cameras.assignment import rig_for_pair
from calib.cameras.frame import pixel_grid
from calib.cameras.pose import rotation_from_vector
from relief_core import ReliefError, progress
from relief_core.raster.images import open_image
from tests.calib.formats.test_other_tools import D1, D2, K1, K2, POINTS, R, T, assert_is_the_pair

SIZE = (640, 480)


def words(values):
    return " ".join(f"{value:.12e}" for value in np.ravel(values))


def ost(side, *matrices):
    keys = ("camera matrix", "distortion", "rectification", "projection")
    blocks = [
        "\n".join([k, *map(words, np.atleast_2d(m))]) for k, m in zip(keys, matrices, strict=True)
    ]
    top = ["# oST version 5.0 parameters", "[image]", "width\n640", "; a remark\nheight\n480"]
    return "\n\n".join([*top, f"[narrow_stereo/{side}]", *blocks, ""])


def test_an_ost_file_or_two_ini_files_give_the_pose_that_opencv_rectified(tmp_path):
    r1, r2, p1, p2, *_ = cv2.stereoRectify(K1, D1, K2, D2, SIZE, R, T)
    left, right = ost("left", K1, D1, r1, p1), ost("right", K2, D2, r2, p2)
    (tmp_path / "left.ini").write_text(left)
    (tmp_path / "right.ini").write_text(right)
    assert_is_the_pair(calib.read_rig(tmp_path))
    for text in (left + right, right + left, (left + right).replace(".", ",")):
        (tmp_path / "ost.txt").write_text(text)
        assert_is_the_pair(calib.read_rig(tmp_path / "ost.txt"))
    for end in ("projection", words(p2[2])):
        (tmp_path / "ost.txt").write_text(left + right.partition(end)[0])
        with pytest.raises(ReliefError, match=r"camera 2.*projection"):
            calib.read_rig(tmp_path / "ost.txt")


def test_real_ini_files_are_read(data):
    (mono,) = calib.read_rig(data / "formats/ros_calib.ini").cameras
    assert (mono.name, mono.size, mono.lens.fy, mono.pose) == ("mono_left", SIZE, 367.15433, None)
    assert mono.lens.distortion == (0.189544, -0.018229, -0.00063, 0.000054, -0.000212)
    right = calib.read_rig(data / "formats/ros_ost.txt").cameras[1]
    assert np.linalg.norm(right.pose.position) == pytest.approx(72.215415 / 804.146442)


def test_a_fisheye_pair_from_the_calibrator_needs_its_baseline_stated(tmp_path):
    d = np.array([-0.02, 0.005, -0.002, 0.0003])
    r1, r2, p1, p2, _ = cv2.fisheye.stereoRectify(
        K1, d, K2, d, SIZE, R, T, cv2.CALIB_ZERO_DISPARITY
    )
    p1[:, :3], p2[:, :3] = K1 @ r1, K2 @ r2
    text = ost("left", K1, d, r1, p1) + ost("right", K2, d, r2, p2)
    (path := tmp_path / "ost.txt").write_text(text)
    with pytest.raises(ReliefError, match=f"It is {1000 * np.linalg.norm(T):.2f} mm if") as refusal:
        calib.read_rig(path)
    path.write_text(text + re.search(r'"(baseline: .*)"', str(refusal.value))[1])
    right = calib.read_rig(path).cameras[1]
    assert right.lens.model == "fisheye"
    assert np.abs(right.pose.apply(POINTS) - (POINTS @ R.T + T.T)).max() < 1e-6


def test_a_projection_that_holds_the_pose_is_not_taken_for_a_rectified_one(tmp_path):
    left = ost("left", K1, D1, np.eye(3), K1 @ np.eye(3, 4))
    (tmp_path / "a").write_text(left + ost("right", K2, D2, np.eye(3), K2 @ np.hstack([R, T])))
    with pytest.raises(ReliefError, match="no rectified pair"):
        calib.read_rig(tmp_path / "a")


PLAIN = Lens("pinhole", SIZE, 530, 530, 320, 240)
SMALL = Lens("brown", (512, 424), 365, 365, 258, 209, (0.09, -0.09, 0, 0, 0))
LARGE = Lens("brown", (1920, 1080), 1060, 1060, 962, 537, (0.03, -0.02, 0, 0, 0))


def exported(folder, lenses, position, turn=(0, 0.02, 0)):
    poses = Pose.identity(), Pose(rotation_from_vector(np.array(turn)), np.array(position, float))
    rig = Rig(tuple(map(FrameCamera, ("left", "right"), lenses, poses)), "m")
    return rig, " ".join(map(str, calib.convert(rig, to="ros", output=folder).warnings))


def as_ros_rectifies(path, pixels):
    """image_geometry's rectifyPoint: with no distortion, a point stays where it is."""
    info = yaml.safe_load(path.read_text())
    stored = [each for each in info.values() if isinstance(each, dict)]
    k, d, r, p = (np.reshape(each["data"], (each["rows"], each["cols"])) for each in stored)
    moved = cv2.undistortPoints(pixels[None], k, d, None, r, p).reshape(-1, 2)
    return moved if d[0, 0] else pixels, p


@pytest.mark.parametrize(
    ("lenses", "position", "turn", "told"),
    [
        ((PLAIN, PLAIN), (0.1, 0.002, 0), (0.02, 0.02, 0.01), ""),
        ((PLAIN, PLAIN), (0.002, 0.1, 0), (0.02, 0, 0), "turned by a quarter"),
        ((PLAIN, PLAIN), (0.002, -0.1, 0), (0, 0, 0), "turned by a quarter"),
        ((PLAIN, PLAIN), (1.5, 0, 0.4), (0, 0.5, 0), ""),
        ((SMALL, LARGE), (0.05, 0, 0), (0, 0, 0), "top-left 512 x 424"),
        ((LARGE, SMALL), (0.05, 0, 0), (0, 0.05, 0), "top-left 512 x 424"),
    ],
    ids=["no distortion", "below", "above", "convergent", "small and large", "large and small"],
)
def test_ros_finds_the_depth_of_what_both_cameras_see(tmp_path, lenses, position, turn, told):
    rig, warnings = exported(tmp_path, lenses, position, turn)
    assert told in warnings and bool(told) == bool(warnings)
    points = 3 * lenses[0].directions(pixel_grid(lenses[0].size, 25))
    seen = rig.cameras[1].project(points)
    points = points[((seen >= 0) & (seen < lenses[1].size)).all(axis=1)]
    (left, first), (right, second) = (
        as_ros_rectifies(tmp_path / f"{c.name}.yaml", c.project(points)) for c in rig.cameras
    )
    assert np.abs(left[:, 1] - right[:, 1]).max() < 0.01
    depths = -second[0, 3] / (left[:, 0] - right[:, 0] - first[0, 2] + second[0, 2])
    ranges = depths * np.sqrt(1 + (((left - first[:2, 2]) / first[0, 0]) ** 2).sum(axis=1))
    assert ranges == pytest.approx(3, rel=1e-3)
    frame = np.minimum(lenses[0].size, lenses[1].size)
    kept = [((each > -1) & (each < frame)).all(axis=1) for each in (left, right)]
    assert (kept[0] & kept[1]).mean() > 0.9
    assert [camera.lens for camera in calib.read_rig(tmp_path).cameras] == list(lenses)


def test_what_ros_cannot_hold_is_told(tmp_path):
    assert "negative baseline" in exported(tmp_path / "a", (PLAIN, PLAIN), (-0.1, 0, 0))[1]
    wide = Lens("fisheye", (800, 800), 240, 240, 400, 400, (0, 0, 0, 0))
    assert "of what both cameras see" in exported(tmp_path / "b", (wide, wide), (0.1, 0, 0))[1]


RAW, RECTIFIED = (640, 480), (600, 300)
K_RECT = np.array([[500.0, 0, 301], [0, 500, 148], [0, 0, 1]])
OFFSETS = [(0, 0, 0), (-0.54, 0, 0), (0.06, -0.001, 0.003), (-0.47, 0.002, 0.003)]
PROJECTIONS = [K_RECT @ np.column_stack([np.eye(3), each]) for each in OFFSETS]


@pytest.fixture
def kitti(tmp_path):
    lines = ["calib_time: 09-Jan-2012 13:57:47", "corner_dist: 9.950000e-02"]
    for n, projection in enumerate(PROJECTIONS):
        entries = {"S": RAW, "K": K2, "D": D1, "R": R, "T": OFFSETS[n], "S_rect": RECTIFIED}
        entries |= {"R_rect": R.T, "P_rect": projection}
        lines += [f"{key}_0{n}: {words(values)}" for key, values in entries.items()]
    (tmp_path / "calib_cam_to_cam.txt").write_text("\n".join(lines))
    return tmp_path / "calib_cam_to_cam.txt"


def test_kittis_raw_or_rectified_cameras_are_chosen_by_the_images_size(kitti, tmp_path):
    odometry = [f"P{n}: {words(each)}" for n, each in enumerate(PROJECTIONS)]
    (tmp_path / "odometry").write_text("\n".join([*odometry, f"Tr: {words(np.eye(3, 4))}"]))
    for path, sizes in ((kitti, []), (kitti, [RECTIFIED]), (tmp_path / "odometry", [RECTIFIED])):
        rig = calib.read_rig(path, image_sizes=sizes)
        for camera, projection in zip(rig.cameras, PROJECTIONS, strict=True):
            expected = POINTS @ projection[:, :3].T + projection[:, 3]
            assert np.abs(camera.project(POINTS) - expected[:, :2] / expected[:, 2:]).max() < 1e-6
            assert (camera.size, rig.units) == (RECTIFIED, "m")
    converted = calib.convert(kitti, size="640x480", output=tmp_path / "rig.json").rig
    for rig in (converted, calib.read_rig(kitti, image_sizes=[(320, 240)])):
        expected = cv2.projectPoints(POINTS, cv2.Rodrigues(R)[0], np.array(OFFSETS[2]), K2, D1)[0]
        assert np.abs(rig.cameras[2].project(POINTS) - expected.reshape(-1, 2)).max() < 1e-6


@pytest.mark.parametrize(
    ("folders", "bands", "chosen", "warned"),
    [
        (("image_02/data", "image_03/data"), 1, ["image_02", "image_03"], False),
        (("image_1", "image_0"), 3, ["image_01", "image_00"], False),
        (("a", "b"), 3, ["image_02", "image_03"], False),
        (("a", "b"), 1, ["image_00", "image_01"], True),
    ],
)
def test_kittis_images_find_their_cameras(kitti, tmp_path, folders, bands, chosen, warned):
    paths = [tmp_path / folder / "000000.png" for folder in folders]
    for path in paths:
        path.parent.mkdir(parents=True)
        cv2.imwrite(str(path), np.zeros((300, 600, bands), np.uint8))
    with progress.listening(progress.Journal()) as journal:
        pair = rig_for_pair(calib.read_rig(kitti), *map(open_image, paths))
    assert ([camera.name for camera in pair.cameras], bool(journal.warnings)) == (chosen, warned)
