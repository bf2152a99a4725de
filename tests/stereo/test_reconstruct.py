"""Rendered terrain, from pictures to heights."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
import rasterio
from PIL import Image

import stereo
from calib import FrameCamera, Lens, Pose, Rig
from calib.cameras.pose import looking_at, rotation_from_vector
from relief_core import ReliefError
from relief_core.arrays import nmad
from relief_core.raster.windows import Window
from sample_data.pairs import CENTRE, aerial_pair
from sample_data.render import photograph

SIZE = (400, 300)
BROWN = Lens("brown", SIZE, 400, 402, 203, 146, (-0.2, 0.06, 0.001, -0.001, 0))
LARGER = Lens("pinhole", (560, 440), 590, 590, 275, 222)
FISHEYE = Lens("fisheye", (480, 480), 190, 190, 239.5, 239.5, (0.02, -0.01, 0, 0))
GEOMETRIES = {
    "plain": {},
    "right camera to the west": {"heading": 180},
    "base down the image": {"heading": 90},
    "rolled": {"heading": 35, "angles": ((2, -1, 40), (-3, 2, -130))},
    "convergent": {"base": 0.5, "angles": ((0, -14, 0), (0, 14, 0))},
    "two cameras": {"lenses": (BROWN, LARGER)},
}


@pytest.fixture(scope="module")
def pair():
    return aerial_pair(SIZE)


@pytest.fixture(scope="module")
def result(pair):
    return stereo.reconstruct(pair.left, pair.right, rig=pair.rig)


def errors_px(result, pair):
    errors = result.dem.heights - pair.terrain.heights(*result.dem.centres())
    return errors[np.isfinite(errors)] / pair.metres_per_pixel


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_heights_are_unbiased_and_cover_the_overlap(geometry):
    pair = aerial_pair(SIZE, **GEOMETRIES[geometry])
    result = stereo.reconstruct(pair.left, pair.right, rig=pair.rig)
    errors = errors_px(result, pair)
    assert abs(errors.mean()) < 0.03
    assert nmad(errors) < 0.1
    assert np.mean(np.abs(errors) > 1) < 0.002
    x, y = np.meshgrid(*(np.arange(c - 400, c + 400, 4.0) for c in CENTRE[:2]))
    overlap = pair.seen_by_both(x, y).sum() * 4.0**2
    assert 0.93 < result.dem.cells * result.dem.cell_size**2 / overlap < 1.02


def test_lenses_too_wide_for_a_plane_are_rectified_by_angles():
    pair = aerial_pair(lenses=(FISHEYE, FISHEYE), relief=40)
    result = stereo.reconstruct(pair.left, pair.right, rig=pair.rig)
    x, y = result.dem.centres()
    errors = result.dem.heights - pair.terrain.heights(x, y)
    near = np.hypot(x - CENTRE[0], y - CENTRE[1]) < 500
    assert np.isfinite(errors[near]).mean() > 0.97
    assert nmad(errors[near]) < 0.15 * pair.metres_per_pixel


def test_the_cell_follows_the_pixel_and_a_larger_one_averages(pair, result):
    assert result.dem.cell_size == 1.5  # a pixel covers 1.25 m
    dem = stereo.reconstruct(pair.left, pair.right, rig=pair.rig, cell_size=15).dem
    x, y = dem.centres()
    within = np.linspace(-6.75, 6.75, 10)
    means = np.mean([pair.terrain.heights(x + u, y + v) for u in within for v in within], axis=0)
    assert dem.transform.c % 15 == 0
    assert nmad(dem.heights - means) < 0.5 * nmad(dem.heights - pair.terrain.heights(x, y))


def test_the_result_depends_on_neither_threads_nor_memory(pair, result, monkeypatch):
    monkeypatch.setenv("RELIEF_THREADS", "1")
    monkeypatch.setattr("relief_core.raster.sources.STORE_SHARE_OF_MEMORY", 0)
    other = stereo.reconstruct(pair.left, pair.right, rig=pair.rig, memory="256MB")
    np.testing.assert_array_equal(other.dem.heights, result.dem.heights)


def test_tiles_of_points_and_of_cells_leave_no_seam(pair, result, monkeypatch):
    monkeypatch.setattr("stereo.surface.points.TILE", 64)
    monkeypatch.setattr("stereo.surface.dem.TILE", 50)
    tiled = stereo.reconstruct(pair.left, pair.right, rig=pair.rig).dem
    np.testing.assert_allclose(tiled.heights, result.dem.heights, atol=1e-3, rtol=0)
    np.testing.assert_allclose(tiled.sigma, result.dem.sigma, rtol=1e-2)


def test_the_compiled_triangulation_agrees_with_the_plain_one(result):
    samples, surface = result._surface.points.samples, result._surface.points
    points = surface.points.read_raw(Window.whole(surface.size))
    compiled = points[:: samples.stride, :: samples.stride, :3].reshape(-1, 3)
    compiled = compiled[np.isfinite(compiled[:, 0])] + surface.origin
    np.testing.assert_allclose(compiled, samples.points, atol=1e-3, rtol=0)


def test_depths_colours_and_nodata_may_differ_between_the_images(pair, tmp_path):
    deep = (pair.left[..., 1].astype(np.uint16) * 16).clip(1)
    deep[100:160, 200:280] = 0
    profile = {"width": SIZE[0], "height": SIZE[1], "count": 1, "dtype": "uint16", "nodata": 0}
    with rasterio.open(tmp_path / "левый 1.tif", "w", **profile) as file:
        file.write(deep, 1)
    alpha = np.full(deep.shape, 255, np.uint8)
    alpha[200:, :120] = 0
    Image.fromarray(np.dstack([pair.right, alpha])).save(tmp_path / "右.png")
    result = stereo.reconstruct(tmp_path / "левый 1.tif", tmp_path / "右.png", rig=pair.rig)
    assert np.mean(np.abs(errors_px(result, pair)) > 1) < 0.002
    points = np.asarray(result.cloud.points)
    left, right = (camera.project(points) for camera in pair.rig.cameras)
    assert not ((np.abs(left - (240, 130)) < (39, 29)).all(axis=1)).any()
    assert not ((right[:, 0] < 115) & (right[:, 1] > 205)).any()


@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_an_orientation_tag_changes_nothing(pair, result, tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    for name, pixels in (("l.png", pair.left), ("r.png", pair.right)):
        Image.fromarray(pixels).save(tmp_path / name, exif=exif)
    tagged = stereo.reconstruct(tmp_path / "l.png", tmp_path / "r.png", rig=pair.rig)
    np.testing.assert_array_equal(tagged.dem.heights, result.dem.heights)


def test_images_resized_since_calibration_are_used_with_a_warning(pair):
    small = [
        cv2.resize(p, (300, 225), interpolation=cv2.INTER_AREA) for p in (pair.left, pair.right)
    ]
    result = stereo.reconstruct(*small, rig=pair.rig)
    assert "calibrated at 400 x 300" in result.warnings[0].message
    assert abs(errors_px(result, pair).mean()) < 0.03


def test_a_region_limits_the_surface(pair):
    result = stereo.reconstruct(pair.left, pair.right, rig=pair.rig, roi="200,80,120,100")
    pixels = pair.rig.cameras[0].project(np.asarray(result.cloud.points))
    np.testing.assert_allclose([pixels.min(0), pixels.max(0)], [(200, 80), (319, 179)], atol=4)
    assert nmad(errors_px(result, pair)) < 0.1


@pytest.mark.long
def test_a_drifted_rig_is_refused_until_it_is_reoriented(pair):
    left, right = pair.rig.cameras
    knocked = replace(right, pose=right.pose.perturbed(np.array([0.02, 0, 0.004, 0, 0, 0])))
    rig = replace(pair.rig, cameras=(left, knocked))
    with pytest.raises(ReliefError, match="--reorient"):
        stereo.reconstruct(pair.left, pair.right, rig=rig)
    result = stereo.reconstruct(pair.left, pair.right, rig=rig, reorient=True)
    assert result.summary()["cameras"]["median_miss_px"] < 0.1
    assert result.dem.crs == rig.crs


def test_without_poses_the_surface_is_marked_unscaled(pair, tmp_path):
    lens = Rig((replace(pair.rig.cameras[0], pose=None),))
    stereo.reconstruct(pair.left, pair.right, rig=lens, output=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (
        summary["units"] == json.loads((tmp_path / "rig.json").read_text())["units"] == "unscaled"
    )
    assert "unscaled" in (tmp_path / "report.html").read_text()
    assert b"unscaled" in (tmp_path / "mesh.ply").read_bytes()[:200]
    with rasterio.open(tmp_path / "dem.tif") as dem:
        assert dem.tags()["UNITS"] == "unscaled"
        assert np.nanmedian(dem.read(1)) == pytest.approx(-4, abs=0.2)  # 500 m over a base of 125


def test_cameras_that_look_sideways_get_a_dem_that_faces_them(pair):
    world_from_map = Pose(rotation_from_vector(np.array([np.pi / 2, 0, 0.3])), np.array(CENTRE))
    poses = [camera.pose @ world_from_map.inverse() for camera in pair.rig.cameras]
    result = stereo.reconstruct(
        pair.left, pair.right, rig=replace(pair.rig.with_poses(poses), crs=None)
    )
    on_dem = np.dstack([*result.dem.centres(), result.dem.heights]).reshape(-1, 3)
    on_map = (
        (result.dem_from_world @ world_from_map).inverse().apply(on_dem[~np.isnan(on_dem[:, 2])])
    )
    assert nmad(on_map[:, 2] - pair.terrain.heights(*on_map.T[:2])) < 0.1 * pair.metres_per_pixel
    assert np.nanmedian(result.dem.heights) == pytest.approx(-500, abs=25)
    vertices = world_from_map.inverse().apply(np.asarray(result.mesh.vertices))
    assert (
        nmad(vertices[:, 2] - pair.terrain.heights(*vertices.T[:2])) < 0.1 * pair.metres_per_pixel
    )


def test_an_oblique_pair_taken_while_flying_forwards_works(pair):
    lens = pair.rig.cameras[0].lens
    stands = [np.add(CENTRE, (0, north, 500)) for north in (-350, -230)]
    poses = [looking_at(at, at + np.array([0, 0.55, -1]), np.array([0, 0, 1.0])) for at in stands]
    rig = pair.rig.with_poses(poses)
    images = [photograph(pair.terrain, FrameCamera("", lens, p), supersample=2) for p in poses]
    result = stereo.reconstruct(*images, rig=rig)
    assert result.dem.cells * result.dem.cell_size**2 > 150_000
    assert nmad(errors_px(result, pair)) < 0.2
