import json
import tempfile
from pathlib import Path

import cv2
import numpy as np
import pycolmap
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from calib import FrameCamera, Lens, Pose, Rig
from calib.cameras.frame import pixel_grid
from calib.cameras.lens import COEFFICIENTS
from calib.cameras.pose import rotation_from_vector
from relief_core import ReliefError

VERSION_1 = Path(__file__).parents[2] / "fixtures" / "rig-v1.json"
OUTPUTS = {"relief": "r.json", "opencv": "r.yml", "ros": "ros", "kalibr": "r.yaml", "colmap": "m"}
CASES = [*OUTPUTS.items(), ("opencv", "r.xml"), ("opencv", "r.json")]
DISTORTIONS = {
    "pinhole": (),
    "brown": (-0.2, 0.05, 0.001, -0.002, 0.01),
    "rational": (0.1, -0.05, 0.001, -0.002, 0.01, 0.3, -0.02, 0.004),
    "fisheye": (0.02, -0.01, 0.003, -0.001),
}
POINTS = np.random.default_rng(0).uniform([-150, -100, 500], [150, 100, 900], (20, 3))


def vectors(reach):
    return st.tuples(*[st.floats(-reach, reach)] * 3).map(np.array)


@st.composite
def rigs(draw, model, most_terms, counts):
    world = Pose(rotation_from_vector(draw(vectors(3))), draw(vectors(5e6)))
    cameras = []
    for index in range(draw(st.sampled_from(counts))):
        width, height = draw(st.integers(320, 9000)), draw(st.integers(320, 9000))
        fx, fy = (draw(st.floats(1, 3)) * max(width, height) for _ in range(2))
        cx, cy = (draw(st.floats(0.4, 0.6)) * side for side in (width, height))
        terms = [draw(st.floats(-0.05, 0.05)) for _ in COEFFICIENTS[model]]
        terms[most_terms:] = [0.0] * len(terms[most_terms:])
        offset = np.roll([100.0 * index, 0, 0], draw(st.integers(0, 1))) + draw(vectors(20))
        pose = Pose(rotation_from_vector(draw(vectors(0.2))), offset) @ world
        name = draw(st.text("aZ09é写 ._'\"#:<&-", min_size=1, max_size=8))
        lens = Lens(model, (width, height), fx, fy, cx, cy, tuple(terms))
        cameras.append(FrameCamera(name, lens, pose))
    return Rig(tuple(cameras), "mm")


def stereo(model):
    lens = Lens(model, (640, 480), 530.0, 531.0, 322.5, 236.0, DISTORTIONS[model])
    right = Pose(rotation_from_vector(np.array([0.02, 0.1, -0.03])), np.array([80.0, 2.0, -3.0]))
    cameras = FrameCamera("left", lens, Pose.identity()), FrameCamera("right", lens, right)
    return Rig(cameras, "mm")


def by_opencv(model, points, rotation, translation, matrix, coefficients):
    project = cv2.fisheye.projectPoints if model == "fisheye" else cv2.projectPoints
    turn = cv2.Rodrigues(rotation)[0]
    return project(points[None], turn, translation, matrix, coefficients)[0].reshape(-1, 2)


@pytest.mark.parametrize("model", COEFFICIENTS)
@pytest.mark.parametrize(("to", "name"), CASES)
@settings(max_examples=4)
@given(data=st.data())
def test_every_lens_and_pose_comes_back_from_every_format(model, to, name, data):
    counts = (2,) if to == "ros" else (2, 3) if to == "kalibr" else (1, 2, 3)
    rig = data.draw(rigs(model, 4 if to == "kalibr" else 8, counts))
    with tempfile.TemporaryDirectory() as folder:
        calib.convert(rig, to=to, output=Path(folder) / name)
        back = calib.read_rig(Path(folder) / name)
    world = there = rig.cameras[0].pose.inverse().apply(POINTS)
    if to in ("ros", "kalibr"):
        there = POINTS / 1000
    assert back.units == ("m" if to in ("ros", "kalibr") else "mm")
    for before, after in zip(rig.cameras, back.cameras, strict=True):
        assert after.size == before.size
        assert np.abs(after.project(there) - before.project(world)).max() < 1e-5


@pytest.mark.parametrize("model", COEFFICIENTS)
@pytest.mark.parametrize("name", ["r.yml", "r.xml"])
def test_opencv_projects_with_our_file_as_we_do(tmp_path, model, name):
    rig = stereo(model)
    calib.convert(rig, to="opencv", output=tmp_path / name)
    file = cv2.FileStorage(str(tmp_path / name), cv2.FILE_STORAGE_READ)
    pixels = by_opencv(model, POINTS, *(file.getNode(k).mat() for k in ("R", "T", "M2", "D2")))
    assert np.abs(pixels - rig.cameras[1].project(POINTS)).max() < 1e-8
    assert file.getNode("image_width").real() == 640


@pytest.mark.parametrize("model", COEFFICIENTS)
def test_colmap_projects_with_our_model_half_a_pixel_further(tmp_path, model):
    rig = stereo(model)
    calib.convert(rig, to="colmap", output=tmp_path / "model")
    reconstruction = pycolmap.Reconstruction(tmp_path / "model")
    for camera in rig.cameras:
        image = reconstruction.find_image_with_name(camera.name)
        pixels = np.array([image.project_point(point) for point in POINTS])
        assert np.abs(pixels - 0.5 - camera.project(POINTS)).max() < 1e-8


def test_ros_files_rectify_the_pair_and_give_its_depths(tmp_path):
    rig = stereo("brown")
    calib.convert(rig, to="ros", output=tmp_path)
    rectified = []
    for camera in rig.cameras:
        info = yaml.safe_load((tmp_path / f"{camera.name}.yaml").read_text())
        k, d, r, p = (
            np.reshape(each["data"], (each["rows"], each["cols"]))
            for each in info.values()
            if isinstance(each, dict)
        )
        rectified.append(cv2.undistortPoints(camera.project(POINTS)[None], k, d, None, r, p))
    left, right = (each.reshape(-1, 2) for each in rectified)
    assert np.abs(left[:, 1] - right[:, 1]).max() < 0.01
    depths = -p[0, 3] / (left[:, 0] - right[:, 0])
    ranges = depths * np.sqrt(1 + (((left - p[:2, 2]) / p[0, 0]) ** 2).sum(axis=1))
    assert ranges == pytest.approx(np.linalg.norm(POINTS, axis=1) / 1000, rel=1e-3)


def test_a_lens_with_k3_is_refitted_for_kalibr_and_the_stated_error_is_true(tmp_path):
    rig = stereo("brown")
    result = calib.convert(rig, to="kalibr", output=tmp_path / "chain.yaml")
    stated = float(result.warnings[0].message.split("at most ")[1].split()[0])
    pixels, lens = (
        pixel_grid((640, 480), 60),
        calib.read_rig(tmp_path / "chain.yaml").cameras[0].lens,
    )
    errors = np.hypot(*(lens.project(rig.cameras[0].lens.directions(pixels)) - pixels).T)
    assert errors.max() == pytest.approx(stated, rel=0.1)


def test_a_lens_that_kalibr_cannot_come_near_is_refused(tmp_path):
    lens = Lens("brown", (4000, 3000), 2500, 2500, 2000, 1500, (-0.3, 0.2, 0.003, 0.003, 0.2))
    with pytest.raises(ReliefError, match="px off"):
        calib.convert(Rig((FrameCamera("a", lens),)), to="kalibr", output=tmp_path / "c.yaml")
    assert not list(tmp_path.iterdir())


def test_ros_refuses_cameras_that_stand_one_behind_the_other(tmp_path):
    rig = stereo("pinhole").with_poses([Pose.identity(), Pose(np.eye(3), np.array([0, 0, 9.0]))])
    with pytest.raises(ReliefError, match="side by side"):
        calib.convert(rig, to="ros", output=tmp_path)


@pytest.mark.parametrize("to", OUTPUTS)
def test_the_world_frame_is_kept_or_its_loss_is_told(tmp_path, relief, to):
    done = relief("convert", VERSION_1, "--to", to, "-o", tmp_path / OUTPUTS[to], "--json")
    told = " ".join(each["message"] for each in json.loads(done.stdout)["warnings"])
    kept = calib.read_rig(tmp_path / OUTPUTS[to]).crs == "EPSG:32657"
    assert kept == (to in ("relief", "opencv", "colmap")) != ("world frame is lost" in told)
    assert ("The base was taped" in told) == (to != "relief")
    again = relief("convert", VERSION_1, "--to", to, "-o", tmp_path / OUTPUTS[to])
    assert again.exit_code == 1 and "--overwrite" in again.stderr


@pytest.mark.parametrize("name", ["r.yml", "r.xml", "model"])
def test_a_crs_with_no_code_comes_back(tmp_path, name):
    from relief_core.geodesy.crs import parse_crs, same_crs

    crs = parse_crs("+proj=tmerc +lon_0=25 +datum=WGS84")
    rig = Rig(stereo("pinhole").cameras, "m", crs)
    calib.convert(rig, to="opencv" if "." in name else "colmap", output=tmp_path / name)
    assert same_crs(calib.read_rig(tmp_path / name).crs, crs)
