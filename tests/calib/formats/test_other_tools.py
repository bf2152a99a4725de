"""Files as the other tools write them."""

import cv2
import numpy as np
import pycolmap
import pytest
import yaml

import calib
from calib.formats.colmap import MODELS
from relief_core import ReliefError, progress

K1 = np.array([[530.0, 0, 322], [0, 531, 236], [0, 0, 1]])
K2 = np.array([[540.0, 0, 315], [0, 541, 244], [0, 0, 1]])
D1, D2 = np.array([[-0.2, 0.05, 1e-5, -0.002, 0.01]]), np.array([[-0.1, 0.02, 0.001, 0, 0]])
TURN, T = np.array([0.02, 0.1, -0.03]), np.array([[-0.08], [0.002], [0.003]])
R = cv2.Rodrigues(TURN)[0]
POINTS = np.random.default_rng(0).uniform([-0.2, -0.1, 0.5], [0.2, 0.1, 0.9], (20, 3))
SIZE = {"image_width": 640, "image_height": 480}


def stored(path, **values):
    file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in values.items():
        file.write(key, value)
    file.release()
    return path


def assert_is_the_pair(rig, right=D2):
    for camera, form in zip(
        rig.cameras, [(0 * TURN, 0 * T, K1, D1), (TURN, T, K2, right)], strict=True
    ):
        expected = cv2.projectPoints(POINTS, *form)[0].reshape(-1, 2)
        assert np.abs(camera.project(POINTS) - expected).max() < 1e-6
        assert camera.size == (640, 480)


@pytest.mark.parametrize("suffix", [".yml", ".xml", ".json"])
@pytest.mark.parametrize(
    "keys",
    [
        "M1 D1 M2 D2 R T",
        "K1 D1 K2 D2 R T",
        "K0 D0 K1 D1 R T",
        "cameraMatrix1 distCoeffs1 cameraMatrix2 distCoeffs2 R T",
        "cameraMatrixL distL cameraMatrixR distR rot trans",
        "left_camera_matrix left_dist right_camera_matrix right_dist rotation translation",
    ],
)
def test_the_usual_opencv_keys_are_read_whatever_the_file_is_called(tmp_path, keys, suffix):
    values = dict(zip(keys.split(), [K1, D1, K2, D2.ravel(), R, T], strict=True))
    rectification = {"R1": np.eye(3), "P1": np.eye(3, 4)}
    path = stored(tmp_path / f"s{suffix}", **values, **SIZE, **rectification)
    assert_is_the_pair(calib.read_rig(path.rename(tmp_path / "calibration.dat")))


def test_the_two_files_of_opencvs_sample_are_one_rig(tmp_path):
    stored(tmp_path / "intrinsics.yml", M1=K1, D1=D1, M2=K2, D2=D2, size=np.array([480.0, 640]))
    stored(tmp_path / "extrinsics.yml", R=TURN, T=T)
    for path in (tmp_path, tmp_path / "intrinsics.yml", tmp_path / "extrinsics.yml"):
        assert_is_the_pair(calib.read_rig(path))


def test_opencvs_published_calibration_is_read(data):
    rig = calib.read_rig(data / "calib/chessboard/left_intrinsics.yml")
    (camera,) = rig.cameras
    assert (camera.size, camera.lens.model, camera.pose) == ((640, 480), "brown", None)
    assert [camera.lens.fx, rig.rms_px] == pytest.approx([535.9, 0.393], rel=2e-3)


def test_a_file_with_no_size_takes_that_of_the_images_only_if_it_fits(tmp_path, relief):
    path = stored(tmp_path / "s.yml", M1=K1, D1=D1, M2=K2, D2=D2, R=R, T=T)
    with progress.listening(progress.Journal()) as journal:
        assert_is_the_pair(calib.read_rig(path, image_sizes=[(640, 480)] * 2))
    assert "taken to be for 640 x 480" in journal.warnings[0].message
    for sizes in ([], [(800, 600)], [(320, 240)], [(480, 640)]):
        with pytest.raises(ReliefError, match="--size WxH"):
            calib.read_rig(path, image_sizes=sizes)
    words = ["convert", path, "--to", "relief", "-o", tmp_path / "rig.json"]
    assert "--size" in relief(*words).stderr
    assert relief(*words, "--size", "640x480").exit_code == 0
    assert_is_the_pair(calib.read_rig(tmp_path / "rig.json"))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"K": K1.T.copy(), "D": D1}, "transposed"),
        ({"K": K1 + np.diag([2.0, 0], 1), "D": D1}, "skew"),
        ({"K": K1, "D": np.full((1, 14), 0.01)}, "thin-prism"),
        ({"K": K1, "D": np.full((1, 4), 0.03)}, "which model"),
        ({"K": K1, "D": D1, "model": "omni"}, "which relief lacks"),
        ({"K": K1, "verzeichnung": D1}, "no distortion coefficients"),
        ({"K": K1, "D": D1 * np.nan}, "NaN"),
        ({"M1": K1, "D1": D1, "M2": K2, "D2": D2, "R": R}, "translation is missing"),
        ({"M1": K1, "D1": D1, "M2": K2, "D2": D2, "R": 2 * R, "T": T}, "not a rotation"),
        ({"R": R, "T": T}, "no lenses"),
    ],
)
def test_an_opencv_file_that_would_be_misread_is_refused(tmp_path, values, cause):
    with pytest.raises(ReliefError, match=cause):
        calib.read_rig(stored(tmp_path / "c.yml", **values, **SIZE))


def test_the_fisheye_flag_of_opencvs_tutorial_is_heeded(tmp_path):
    path = stored(tmp_path / "c.xml", K=K1, D=np.full((4, 1), 0.03), fisheye_model=1, **SIZE)
    assert calib.read_rig(path).cameras[0].lens.model == "fisheye"


def test_a_ros_pair_gives_back_the_pose_that_opencv_rectified(tmp_path):
    r1, r2, p1, p2, *_ = cv2.stereoRectify(K1, D1, K2, D2, (640, 480), R, T)
    for name, matrices in {"left": (K1, D1, r1, p1), "right": (K2, D2, r2, p2)}.items():
        message = {key: m.ravel().tolist() for key, m in zip("kdrp", matrices, strict=True)}
        message |= {"width": 640, "height": 480, "distortion_model": "plumb_bob"}
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(message) + "---\n")
    assert_is_the_pair(calib.read_rig(tmp_path))
    with progress.listening(progress.Journal()) as journal:
        assert len(calib.read_rig(tmp_path / "left.yaml").cameras) == 1
    assert "give the folder" in journal.warnings[0].remedy


def test_a_kalibr_chain_is_followed_from_camera_to_camera(tmp_path):
    step = np.vstack([np.hstack([R, T]), [0, 0, 0, 1]])
    camera = {"camera_model": "pinhole", "distortion_model": "radtan", "resolution": [640, 480]}
    camera |= {"intrinsics": [540, 541, 315, 244], "distortion_coeffs": D2[0, :4].tolist()}
    later = camera | {"T_cn_cnm1": step.tolist()}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"cam0": camera, "cam1": later, "cam2": later}))
    rig = calib.read_rig(tmp_path / "c.yaml")
    expected = cv2.projectPoints(POINTS @ R.T + T.T, TURN, T, K2, D2)[0].reshape(-1, 2)
    assert np.abs(rig.cameras[2].project(POINTS) - expected).max() < 1e-6
    assert rig.units == "m"


@pytest.mark.parametrize("model", MODELS)
def test_a_model_that_colmap_wrote_projects_as_in_colmap(tmp_path, model):
    if model not in pycolmap.CameraModelId.__members__:
        pytest.skip("this COLMAP lacks the model")
    options = pycolmap.SyntheticDatasetOptions(num_rigs=1, num_cameras_per_rig=2, num_points3D=9)
    options.num_frames_per_rig, options.camera_model_id = 2, pycolmap.CameraModelId(model)
    start = pycolmap.Camera.create_from_model_id(1, options.camera_model_id, 1200, 1024, 768).params
    options.camera_params = start + np.linspace(0.001, 0.02, len(start))
    pycolmap.set_random_seed(0)
    made = pycolmap.synthesize_dataset(options)
    made.write_text(tmp_path)
    points = np.array([point.xyz for point in made.points3D.values()])
    for path in (tmp_path, tmp_path / "cameras.txt", tmp_path / "images.txt"):
        cameras = {camera.name: camera for camera in calib.read_rig(path).cameras}
        for image in made.images.values():
            expected = np.array([image.project_point(point) for point in points]) - 0.5
            assert np.abs(cameras[image.name].project(points) - expected).max() < 1e-8
    with pytest.raises(ReliefError, match="another model"):
        calib.convert(tmp_path, to="colmap", output=tmp_path, overwrite=True)


def test_middlebury_gives_its_published_depth_formula(data):
    from calib.cameras.frame import triangulate

    rig = calib.read_rig(data / "middlebury/Piano/calib.txt")
    left, right = (
        c.rays(np.array([[x, 99.0]])) for c, x in zip(rig.cameras, (300, 260), strict=True)
    )
    assert triangulate(left, right).points[0, 2] == pytest.approx(178.089 * 713.189 / (40 + 31.34))
    assert (rig.units, rig.cameras[1].size) == ("mm", (707, 481))
    assert len([calib.read_rig(path) for path in data.glob("middlebury/*/calib.txt")]) == 10
