"""COLMAP's binary models, and OpenSfM's and OpenDroneMap's reconstruction.json."""

import csv
import json

import cv2
import numpy as np
import pycolmap
import pytest
from pyproj import Transformer

import calib
from calib.cameras.assignment import rig_for_pair
from calib.cameras.pose import rotation_angle, rotation_from_opk
from calib.formats import colmap_records
from calib.formats.colmap import MODELS
from relief_core import ReliefError, limits, progress
from relief_core.raster.images import open_image


def synthetic(model="OPENCV"):
    options = pycolmap.SyntheticDatasetOptions(num_rigs=2, num_cameras_per_rig=2, num_points3D=9)
    options.num_frames_per_rig, options.camera_model_id = 2, pycolmap.CameraModelId(model)
    start = pycolmap.Camera.create_from_model_id(1, options.camera_model_id, 1200, 1024, 768).params
    options.camera_params = start + np.linspace(0.001, 0.02, len(start))
    pycolmap.set_random_seed(0)
    return pycolmap.synthesize_dataset(options)


def assert_projects_as(made, path, warned=""):
    with progress.listening(progress.Journal()) as journal:
        cameras = {camera.name: camera for camera in calib.read_rig(path).cameras}
    assert [warned in each.message for each in journal.warnings] == [True] * bool(warned)
    points = np.array([point.xyz for point in made.points3D.values()])
    assert len(cameras) == len(made.images)
    for image in made.images.values():
        expected = np.array([image.project_point(point) for point in points]) - 0.5
        assert np.abs(cameras[image.name].project(points) - expected).max() < 1e-8


@pytest.mark.parametrize("model", [m for m in MODELS if m in pycolmap.CameraModelId.__members__])
def test_a_binary_model_projects_as_in_colmap_with_or_without_frames(tmp_path, model):
    made = synthetic(model)
    made.write_binary(tmp_path)
    for name in ("", "cameras.bin", "images.bin", "frames.bin"):
        assert_projects_as(made, tmp_path / name)
    (tmp_path / "rigs.bin").unlink()
    (tmp_path / "frames.bin").unlink()
    assert_projects_as(made, tmp_path)


def test_the_numbers_of_the_models_are_colmaps():
    for number, (name, count) in enumerate(colmap_records.MODELS):
        if model := pycolmap.CameraModelId.__members__.get(name):
            parameters = pycolmap.Camera.create_from_model_id(1, model, 1, 9, 9).params
            assert (int(model), len(parameters)) == (number, count)


@pytest.mark.parametrize(("write", "suffix"), [("write_binary", "bin"), ("write_text", "txt")])
def test_frames_overrule_the_images_poses_as_in_colmap(tmp_path, write, suffix):
    made = synthetic()
    getattr(made, write)(tmp_path)
    stale = (tmp_path / f"images.{suffix}").read_bytes()
    made.transform(pycolmap.Sim3d(2.0, pycolmap.Rotation3d([0.1, 0.2, 0.3]), [1, 2, 3]))
    getattr(made, write)(tmp_path)
    assert_projects_as(made, tmp_path)
    (tmp_path / f"images.{suffix}").write_bytes(stale)
    assert_projects_as(pycolmap.Reconstruction(tmp_path), tmp_path, "give different poses")


def test_a_text_model_beside_another_binary_one_is_told(tmp_path):
    made = synthetic()
    made.write_text(tmp_path)
    made.write_binary(tmp_path)
    assert_projects_as(made, tmp_path)
    synthetic("PINHOLE").write_binary(tmp_path)
    assert_projects_as(made, tmp_path, "a binary one that differ")


@pytest.mark.parametrize("part", ["cameras", "images", "rigs", "frames"])
def test_a_cut_or_lengthened_binary_file_is_refused(tmp_path, part):
    synthetic().write_binary(tmp_path)
    whole = (file := tmp_path / f"{part}.bin").read_bytes()
    for damaged in (whole[:5], whole[:40], whole[:-1], whole + b"\0", b"\xff" * 99):
        file.write_bytes(damaged)
        with pytest.raises(ReliefError, match=f"{part}.bin is cut short"):
            calib.read_rig(tmp_path)


SIZE = {"width": 600, "height": 800}
LENS = SIZE | {"focal": 0.9}
FOCALS = SIZE | {"focal_x": 0.9, "focal_y": 0.91, "c_x": 0.01, "c_y": -0.02}
TURN, MOVE = np.array([0.1, -0.2, 0.3]), np.array([0.5, -0.2, 4.0])
POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 3))


def shot(turn=TURN, move=MOVE, **more):
    return {"camera": "c", "rotation": list(turn), "translation": list(move)} | more


def written(path, *shots, lens=LENS, **more):
    parts = [{"cameras": {"c": lens}, "shots": each} | more for each in shots]
    path.write_text(json.dumps(parts, indent=4))
    return path


@pytest.mark.parametrize(
    ("kind", "entry", "coefficients"),
    [
        ("perspective", LENS | {"k1": -0.1, "k2": 0.02}, [-0.1, 0.02, 0, 0]),
        ("dual", LENS | {"k1": -0.1, "transition": 1}, [-0.1, 0, 0, 0]),
        ("simple_radial", FOCALS | {"k1": -0.1}, [-0.1, 0, 0, 0]),
        ("radial", FOCALS | {"k1": -0.1, "k2": 0.02}, [-0.1, 0.02, 0, 0]),
        ("brown", FOCALS | {"k3": 0.3, "p1": 0.01, "p2": 0.02}, [0, 0, 0.01, 0.02, 0.3]),
        ("fisheye", LENS | {"k1": -0.1, "k2": 0.02}, [-0.1, 0.02, 0, 0]),
        ("fisheye_opencv", FOCALS | {"k3": 0.3, "k4": 0.4}, [0, 0, 0.3, 0.4]),
        ("fisheye62", FOCALS | {"k1": 0.1, "k5": 0, "p1": 0}, [0.1, 0, 0, 0]),
    ],
)
def test_each_projection_type_gives_opensfms_pixels(tmp_path, kind, entry, coefficients):
    zeros = dict.fromkeys(("latitude", "longitude", "altitude"), 0.0)
    lens = entry | {"projection_type": kind}
    rig = calib.read_rig(written(tmp_path / "r", {"a": shot()}, lens=lens, reference_lla=zeros))
    fx, fy = (entry.get(key, 0.9) for key in ("focal_x", "focal_y"))
    matrix = np.array([[fx, 0, entry.get("c_x", 0)], [0, fy, entry.get("c_y", 0)], [0, 0, 1]])
    project = cv2.fisheye.projectPoints if "fisheye" in kind else cv2.projectPoints
    normalised = project(POINTS[None], TURN, MOVE, matrix, np.array(coefficients, float))[0]
    expected = normalised.reshape(-1, 2) * 800 + (299.5, 399.5)
    assert np.abs(rig.cameras[0].project(POINTS) - expected).max() < 1e-8
    assert (rig.crs, rig.units) == (None, None)
    (tmp_path / "cameras.json").write_text(json.dumps({"c": lens}))
    assert calib.read_rig(tmp_path / "cameras.json").cameras[0].lens == rig.cameras[0].lens


@pytest.mark.parametrize("kind", ["spherical", "dual", "fisheye62"])
def test_a_projection_that_relief_lacks_is_refused_by_name(tmp_path, kind):
    lens = FOCALS | {"projection_type": kind, "k5": 0.1}
    with pytest.raises(ReliefError, match=f'"{kind}", which relief lacks'):
        calib.read_rig(written(tmp_path / "r.json", {"a": shot()}, lens=lens))


def test_the_sparse_points_do_not_count_towards_the_limits(tmp_path, monkeypatch):
    points = {str(n): {"color": [1, 2, 3], "coordinates": [4, 5, 6]} for n in range(200)}
    path = written(tmp_path / "reconstruction.json", {"a": shot()}, points=points)
    monkeypatch.setattr(limits, "TEXT_BYTES", path.stat().st_size // 10)
    assert len(calib.read_rig(tmp_path).cameras) == 1


def test_poses_of_separate_reconstructions_are_never_paired(tmp_path):
    parts = [{name: shot(move=MOVE + n) for n, name in enumerate(names)} for names in ("ab", "cd")]
    done = calib.convert(written(tmp_path / "r.json", *parts), output=tmp_path / "rig.json")
    assert "2 separate reconstructions" in done.warnings[0].message
    for names, posed in (("ba", True), ("cd", True), ("ac", False)):
        images = [open_image(np.zeros((800, 600), np.uint8), name=f"{n}.jpg") for n in names]
        with progress.listening(progress.Journal()) as journal:
            pair = rig_for_pair(calib.read_rig(tmp_path / "rig.json"), *images)
        assert [camera.name for camera in pair.cameras] == list(names)
        assert pair.posed == posed != bool(journal.warnings)


@pytest.mark.parametrize(
    ("corner", "file", "on_grid", "gps"),
    [
        ((320_000.3, 6e6), "reconstruction.json", False, False),
        ((320_000.0, 6e6), "reconstruction.json", True, False),
        ((320_000.0, 6e6), "reconstruction.topocentric.json", False, False),
        ((320_000.0, 6e6), "renamed.json", False, True),
        ((320_000.3, 6e6), "reconstruction.json", True, True),
    ],
)
def test_a_topocentric_or_offset_world_lands_on_the_map(tmp_path, corner, file, on_grid, gps):
    """At 54 degrees north, 180 km from the central meridian, the two are 2.2 degrees apart."""
    to_degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform
    to_centred = Transformer.from_crs(4979, 4978, always_xy=True).transform
    longitude, latitude = to_degrees(*corner)
    up = np.subtract(to_centred(longitude, latitude, 1), to_centred(longitude, latitude, 0))
    east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])

    def local(offset):
        if on_grid:
            return np.array(offset, float)
        return topocentric(offset)

    def topocentric(offset):
        place = to_centred(*to_degrees(*np.add(corner, offset[:2])), offset[2])
        return [east, np.cross(up, east), up] @ np.subtract(
            place, to_centred(longitude, latitude, 0)
        )

    stands, ground = [(900, 0, 100), (940, 30, 100), (800, 90, 110)], (910, 20, 0)
    down = np.diag([1.0, -1, -1])
    shots = {
        str(n): shot([np.pi, 0, 0], -down @ local(at), gps_position=list(topocentric(at) * gps))
        for n, at in enumerate(stands)
    }
    origin = {"longitude": longitude, "latitude": latitude, "altitude": 0}
    rig = calib.read_rig(written(tmp_path / file, shots, reference_lla=origin))
    assert (rig.crs, rig.units) == ("EPSG:32633", "m")
    assert rig.earth == (None if on_grid else "curved")
    for camera, at in zip(rig.cameras, stands, strict=True):
        assert np.abs(camera.pose.position - (*corner, 0) - at).max() < 1e-3
        seen = camera.pose.apply(np.add(ground, (*corner, 0)))
        assert np.abs(seen - down @ (local(ground) - local(at))).max() < 0.02


def test_opendronemaps_file_gives_the_poses_that_orthority_read_from_it(data):
    rig = calib.read_rig(data / "formats/opensfm_reconstruction.json")
    cameras = {camera.name: camera for camera in rig.cameras}
    with (data / "terrain/tuniu/odm_xyz_opk.csv").open() as file:
        _, *rows = csv.reader(file, delimiter=" ", quotechar="'")
    assert (rig.crs, len(cameras), len(rows)) == ("EPSG:32651", 4, 4)
    lens = calib.read_rig(data / "terrain/tuniu/camera.json").cameras[0].lens
    for name, *values, _ in rows:
        pose, values = cameras[name].pose, np.array(values, float)
        assert np.abs(pose.position - values[:3]).max() < 1e-3
        assert rotation_angle(pose.rotation @ rotation_from_opk(*np.radians(values[3:])).T) < 1e-3
        assert cameras[name].lens.parameters == pytest.approx(lens.parameters, rel=2e-3)
