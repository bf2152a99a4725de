"""Imagined satellite scenes that straddle the antimeridian."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio

import stereo
from calib.cameras.frame import pixel_grid
from calib.cameras.rpc import Rpc, RpcCamera
from relief_core import ReliefError
from relief_core.arrays import nmad
from relief_core.geodesy.crs import WGS84, reproject
from relief_core.raster.windows import Window
from sample_data.orbits import _fitted, orbit_rpc, write_scene
from sample_data.render import photograph
from sample_data.terrain import Terrain
from stereo.rectification.satellite import rectify_satellites

PLACE, CRS, SIDE = (179.9999, -16.8, 300.0), "EPSG:32760", 300
LOOKS = ((12, 4), (-9, 7))


def cameras_of(side, heights=(200.0, 400.0)):
    return [RpcCamera(orbit_rpc(PLACE, side, *look), (side, side), CRS, heights) for look in LOOKS]


@pytest.fixture(scope="module")
def scene():
    centre = tuple(reproject(np.array([PLACE]), WGS84, CRS)[0])
    terrain, cameras = Terrain(centre, 200, 30, 0.5), cameras_of(SIDE)
    return (
        terrain,
        cameras,
        [photograph(terrain, c, colour=False, seed=n) for n, c in enumerate(cameras)],
    )


def files_of(scene, folder, errors=((0, 0), (0, 0))):
    _, cameras, images = scene
    sides = zip("ab", images, cameras, errors, strict=True)
    return [
        write_scene(folder / f"{n}.tif", image, c.rpc.shifted(np.array(e)))
        for n, image, c, e in sides
    ]


def errors_of(result, terrain):
    return result.dem.heights - terrain.heights(*result.dem.centres())


def test_a_pair_needs_nothing_but_its_models(scene, tmp_path, relief):
    run = relief("reconstruct", *files_of(scene, tmp_path), "-o", tmp_path / "out")
    assert run.exit_code == 0, run.stderr
    with rasterio.open(tmp_path / "out/dem.tif") as dem:
        assert dem.crs.to_epsg() == 32760
        assert "ellipsoid" in dem.tags()["HEIGHTS"]
        heights = dem.read(1)
        x, y = dem.transform * np.meshgrid(np.arange(dem.width) + 0.5, np.arange(dem.height) + 0.5)
    errors = heights - scene[0].heights(x, y)
    assert np.isfinite(errors).sum() > 0.8 * SIDE**2
    assert abs(np.nanmedian(errors)) < 0.04
    assert nmad(errors) < 0.1


@pytest.mark.long
def test_control_removes_the_offset_that_ties_cannot_see_and_names_a_blunder(scene, tmp_path):
    terrain, cameras, _ = scene
    images = files_of(scene, tmp_path, errors=((3, -2), (-4, 5)))
    loose = stereo.reconstruct(*images)
    assert abs(np.nanmedian(errors_of(loose, terrain))) > 5
    assert loose.dem.median_sigma > 4
    points = terrain.meet(cameras[0].rays(pixel_grid((200, 200), 3)[::2] + 50))
    rows = np.hstack(
        [reproject(points, CRS, WGS84), *(camera.project(points) for camera in cameras)]
    )
    rows[1, 3] += 15
    lines = [f"P{n}," + ",".join(map(str, row)) for n, row in enumerate(rows)]
    (tmp_path / "gcp.csv").write_text(
        "\n".join(["id,lon,lat,h,left_x,left_y,right_x,right_y", *lines])
    )
    placed = stereo.reconstruct(*images, gcp=tmp_path / "gcp.csv", output=tmp_path / "out")
    assert np.nanmedian(np.abs(errors_of(placed, terrain))) < 0.15
    assert '"P1"' in placed.warnings[0].message


def test_a_geoid_lowers_the_heights_and_a_region_in_degrees_limits_them(scene, tmp_path):
    transform = rasterio.Affine(1, 0, -180.5, 0, -1, 90.5)
    profile = {"width": 361, "height": 181, "count": 1, "dtype": "float32", "crs": WGS84}
    with rasterio.open(tmp_path / "geoid.tif", "w", transform=transform, **profile) as file:
        file.write(np.tile(np.arange(90, -91, -1, dtype=np.float32)[:, None], 361), 1)
    roi = "lonlat:179.9997,-16.8003,-179.9998,-16.7998"
    result = stereo.reconstruct(*files_of(scene, tmp_path), geoid=tmp_path / "geoid.tif", roi=roi)
    assert np.nanmedian(errors_of(result, scene[0])) == pytest.approx(16.8, abs=0.1)
    assert "geoid.tif" in result.summary()["heights"]
    places = reproject(np.asarray(result.cloud.points), CRS, WGS84)
    assert places[:, 0].min() < -179.9998
    assert 53 * 55 < result.dem.cells * result.dem.cell_size**2 < 0.5 * 150**2


def test_ground_under_a_cloud_is_filled_and_coloured_from_the_other_scene(scene, tmp_path):
    files, clear = files_of(scene, tmp_path), np.ones((SIDE, SIDE), bool)
    clear[120:170, 100:160] = False
    whole = stereo.reconstruct(*files).dem
    result = stereo.reconstruct(*files, mask_left=clear, fill=True)
    dem, cells = result.dem, result.dem.filled & np.isfinite(whole.heights)
    assert cells.sum() > 50 * 60
    assert np.mean(np.abs(errors_of(result, scene[0])[cells]) < 1.96 * dem.local_sigma[cells]) > 0.9
    assert np.corrcoef(dem.ortho[cells, 0], whole.ortho[cells, 0])[0, 1] > 0.9


def test_another_crs_may_be_asked_for(scene, tmp_path):
    result = stereo.reconstruct(*files_of(scene, tmp_path), crs="EPSG:3460")
    points = reproject(np.asarray(result.cloud.points), "EPSG:3460", CRS)
    assert np.median(np.abs(points[:, 2] - scene[0].heights(*points.T[:2]))) < 0.1


def test_scenes_that_cannot_be_a_pair_are_refused(scene, tmp_path):
    _, (left, right), (first, second) = scene
    a = write_scene(tmp_path / "a.tif", first, left.rpc)
    elsewhere = replace(right.rpc, ground_offset=np.array([10.0, 45, 300]))
    with pytest.raises(ReliefError, match="different places"):
        stereo.reconstruct(a, write_scene(tmp_path / "b.tif", second, elsewhere))
    with pytest.raises(ReliefError, match="one direction"):
        stereo.reconstruct(a, write_scene(tmp_path / "b.tif", second, left.rpc))
    (tmp_path / "b_RPC.TXT").unlink()
    with pytest.raises(ReliefError, match=r"b\.tif has none"):
        stereo.reconstruct(a, tmp_path / "b.tif")


def row_errors(left, right, area):
    """By how much the right view's row misses the truth, over the area and the heights."""
    views = rectify_satellites(left, right, area)[0]
    points = pixel_grid(views[0].size, 25)
    pixels = views[0].pixels(points)
    inside = ((pixels >= area[:2]) & (pixels < np.add(area[:2], area.size))).all(axis=1)
    errors, straight = [], []
    for height in np.linspace(*left.heights, 5):
        truth = right.rpc.project(left.rpc.locate(pixels[inside], height))
        found = points[inside] + (views[0].window.x - views[1].window.x, 0)
        for _ in range(4):
            here, east, south = (views[1].pixels(found + step) for step in np.eye(3, 2, k=-1))
            slopes = np.stack([east - here, south - here], axis=2)
            found += np.linalg.solve(slopes, (truth - here)[..., None])[..., 0]
        errors.append(found[:, 1] - points[inside, 1])
        straight.append(np.column_stack([pixels[inside], truth]))
    centred = np.concatenate(straight) - np.concatenate(straight).mean(axis=0)
    affine = centred @ np.linalg.svd(centred, full_matrices=False)[2][-1]
    return np.abs(errors).max(), np.abs(affine).max()


def test_the_grid_follows_curved_epipolar_lines_over_a_whole_scene():
    ours, affine = row_errors(*cameras_of(20_000, (-200.0, 800.0)), Window(0, 0, 20_000, 20_000))
    assert ours < 0.1
    assert affine > 1


def test_the_grid_holds_over_a_whole_pleiades_scene(data):
    from calib.formats.rpc import read_rpc
    from relief_core.raster.images import open_image

    folder = data / "satellite/ventoux"
    models = [read_rpc(open_image(folder / f"{side}_image.tif")) for side in ("left", "right")]
    left, right = (RpcCamera(rpc, (20_000, 20_000), "EPSG:32631", rpc.heights) for rpc in models)
    assert row_errors(left, right, Window(0, 0, 20_000, 20_000))[0] < 0.1


@pytest.mark.parametrize(("middle", "reach"), [(3500, 8000), (900, 100)])
def test_heights_do_not_depend_on_the_range_that_a_model_declares(scene, tmp_path, middle, reach):
    terrain, cameras, images = scene
    ground = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    files = []
    for name, camera, image in zip("ab", cameras, images, strict=True):
        rpc = camera.rpc
        offset = np.append(rpc.ground_offset[:2], middle)
        scale = np.append(rpc.ground_scale[:2], reach)
        pixels = (rpc.project(offset + ground * scale) - rpc.pixel_offset) / rpc.pixel_scale
        declared = Rpc(offset, scale, rpc.pixel_offset, rpc.pixel_scale, _fitted(ground, pixels))
        files.append(write_scene(tmp_path / f"{name}.tif", image, declared))
    result = stereo.reconstruct(*files, heights=None if reach > 1000 else "250:350")
    errors = errors_of(result, terrain)
    assert np.isfinite(errors).sum() > 0.8 * SIDE**2
    assert abs(np.nanmedian(errors)) < 0.05 and nmad(errors) < 0.1
    assert abs(result.summary()["cameras"]["details"]["relative_pointing_px"]) < 0.05
