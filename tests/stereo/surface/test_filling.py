"""`--fill`, on rendered pairs with their exact ground."""

import json

import laspy
import numpy as np
import pytest
import rasterio
from rasterio.fill import fillnodata
from scipy.ndimage import (
    binary_erosion,
    binary_fill_holes,
    distance_transform_edt,
    map_coordinates,
    uniform_filter,
)

import calib
import stereo
from calib.cameras.pose import rotation_from_vector
from cli.rows import of_reconstruct
from sample_data.pairs import aerial_pair

SIZE = (480, 360)
MASK = np.ones(SIZE[::-1], bool)
MASK[30:90, 330:420] = False


@pytest.fixture(scope="module")
def pair():
    return aerial_pair(SIZE, buildings=7, seed=2)


def reconstructed(pair, **options):
    """The left image is spoilt under its mask, and the right one is exposed differently."""
    left = np.where(MASK[..., None], pair.left, np.uint8([255, 0, 255]))
    right = (0.7 * pair.right + 10).astype(np.uint8)
    return stereo.reconstruct(left, right, rig=pair.rig, mask_left=MASK, cell_size=1, **options)


@pytest.fixture(scope="module")
def plain(pair):
    return reconstructed(pair)


@pytest.fixture(scope="module")
def result(pair, tmp_path_factory):
    return reconstructed(pair, fill=True, output=tmp_path_factory.mktemp("filled"))


@pytest.fixture(scope="module")
def ground(pair, result):
    x, y = result.dem.centres()
    return np.dstack([x, y, pair.terrain.heights(x, y)])


def pixels_of(camera, ground):
    return camera.project(ground.reshape(-1, 3)).reshape(*ground.shape[:2], 2)


def under_mask(pair, ground):
    return (np.abs(pixels_of(pair.rig.cameras[0], ground) - (375, 60)) < (40, 25)).all(axis=2)


def seen_by(pair, side, ground):
    camera = pair.rig.cameras[side]
    met = pair.terrain.meet(camera.rays(pixels_of(camera, ground).reshape(-1, 2)))
    return np.linalg.norm(met.reshape(ground.shape) - ground, axis=2) < pair.terrain.gsd


def test_no_raster_has_a_hole(plain, result):
    measured, known = (np.isfinite(each.dem.heights) for each in (plain, result))
    assert (binary_fill_holes(measured) & ~measured).sum() > 5000
    np.testing.assert_array_equal(known, binary_fill_holes(known))
    with rasterio.open(result.output / "dem_sigma.tif") as file:
        np.testing.assert_array_equal(file.read() > 0, [known, known])
    with rasterio.open(result.output / "ortho.tif") as file:
        np.testing.assert_array_equal(file.read(4) == 255, known)


def test_measured_cells_are_as_without_it(plain, result):
    measured = np.isfinite(plain.dem.heights)
    assert result.dem.transform == plain.dem.transform
    for name in ("heights", "sigma", "local_sigma", "ortho"):
        before, after = (getattr(each.dem, name)[measured] for each in (plain, result))
        np.testing.assert_array_equal(after, before)
    np.testing.assert_array_equal(result.dem.filled, np.isfinite(result.dem.heights) & ~measured)
    assert not plain.dem.filled.any()


def test_no_ground_is_made_up_beyond_the_overlap(pair, result, ground):
    for points in (ground[result.dem.filled], np.asarray(result.cloud.points)):
        for camera in pair.rig.cameras:
            pixels = camera.project(points)
            assert (pixels > -4).all() and (pixels < np.add(SIZE, 3)).all()


def test_behind_a_building_the_fill_follows_the_ground(pair, result, ground):
    hidden = result.dem.filled & ~(seen_by(pair, 0, ground) & seen_by(pair, 1, ground))
    errors = np.abs(result.dem.heights - ground[..., 2])[hidden]
    assert len(errors) > 500
    assert np.percentile(errors, 90) < 3  # the walls are 10 to 25 m
    measured = np.isfinite(result.dem.heights) & ~result.dem.filled
    ramps = fillnodata(result.dem.heights.copy(), measured)
    assert np.median(errors) < 0.25 * np.median(np.abs(ramps - ground[..., 2])[hidden])


def test_sigma_grows_with_distance_and_covers_the_errors(pair, result, ground):
    dem, masked = result.dem, under_mask(pair, ground)
    distances = distance_transform_edt(dem.filled)
    for sigma in (dem.sigma, dem.local_sigma):
        rings = [np.median(sigma[masked & (distances // 5 == n)]) for n in range(1, 6)]
        assert (np.diff(rings) > 0).all() and rings[-1] > 2.5 * rings[0]
    ratios = (np.abs(dem.heights - ground[..., 2]) / dem.local_sigma)[dem.filled]
    assert np.mean(ratios < 1.96) > 0.9
    assert np.median(ratios) > 0.05
    assert (dem.sigma >= dem.local_sigma)[dem.filled].all()


def test_colour_comes_from_an_image_that_sees_the_place(pair, result, ground):
    dem, (left, right) = result.dem, (seen_by(pair, side, ground) for side in (0, 1))
    level = dem.filled & (np.abs(dem.heights - ground[..., 2]) < 1)
    masked = under_mask(pair, ground)
    for side, cells in ((0, left & ~right), (1, right & ~left), (1, masked)):
        camera, cells = pair.rig.cameras[side], cells & level
        true = pair.terrain(camera.rays(camera.project(ground[cells])))
        assert cells.sum() > 50
        assert np.median(np.abs(dem.ortho[cells] - true)) < 5  # of a contrast of 25
    assert dem.ortho[masked, 1].min() > 20  # none of what the mask covers


def test_ground_that_neither_image_sees_takes_no_roofs_texture(pair, result, ground):
    unseen = binary_erosion(~seen_by(pair, 0, ground) & ~seen_by(pair, 1, ground))
    steps, unseen = np.abs(np.diff(result.dem.ortho[..., 1])), (unseen & result.dem.filled)[:, 1:]
    assert unseen.sum() > 50
    assert np.median(steps[unseen]) < 0.5 * np.nanmedian(steps)


def test_every_product_tells_what_was_filled(plain, result):
    summary, before = json.loads((result.output / "summary.json").read_text()), plain.summary()
    filled, surface = summary["dem"]["filled_cells"], summary["surface"]
    assert filled == result.dem.filled.sum() == summary["dem"]["cells"] - before["dem"]["cells"]
    assert summary["matching"]["matched_share"] == before["matching"]["matched_share"]
    synthetic = np.asarray(laspy.read(result.output / "cloud.laz").synthetic) > 0
    measured = before["surface"]["points"] - before["surface"]["interpolated_points"]
    assert (~synthetic).sum() == measured
    assert (
        synthetic.sum() == surface["interpolated_points"] > before["surface"]["interpolated_points"]
    )
    rows = dict(of_reconstruct(result))
    assert rows["Matched"].startswith(f"{measured:,} points")
    assert rows["Filled"].startswith(f"{filled:,} cells")
    assert f"{filled:,} of them filled" in (result.output / "report.html").read_text("utf-8")


@pytest.mark.long
def test_holes_that_span_tiles_on_disk_are_filled_alike(pair, result, monkeypatch):
    for module, side in (("filling", 90), ("multigrid", 100), ("outline", 37)):
        monkeypatch.setattr(f"stereo.surface.{module}.TILE", side)
    monkeypatch.setattr("restore.resampling.resample.BLOCK_PIXELS", 20_000)
    monkeypatch.setattr("relief_core.raster.sources.STORE_SHARE_OF_MEMORY", 0)
    tiled = reconstructed(pair, fill=True).dem
    np.testing.assert_allclose(tiled.heights, result.dem.heights, atol=1e-3, rtol=0)
    np.testing.assert_allclose(tiled.sigma, result.dem.sigma, rtol=1e-3)
    np.testing.assert_allclose(tiled.ortho, result.dem.ortho, atol=1)


@pytest.mark.long
def test_a_steep_hillside_is_not_taken_for_a_wall():
    pair = aerial_pair((400, 300), relief=260, base=0.45, seed=1)
    dem = stereo.reconstruct(pair.left, pair.right, rig=pair.rig, fill=True).dem
    errors = (dem.heights - pair.terrain.heights(*dem.centres()))[dem.filled]
    assert len(errors) > 3000
    assert abs(np.median(errors)) < 2  # following the lower rim would make it -12 m
    assert np.mean(np.abs(errors) < 1.96 * dem.local_sigma[dem.filled]) > 0.9


@pytest.mark.long
def test_coarse_cells_in_the_cameras_own_frame_are_filled_in_colour(pair):
    """Without a map, and with the world turned on its side."""
    turned = calib.Pose(rotation_from_vector(np.array([np.pi / 2, 0, 0])), np.zeros(3))
    rig = calib.Rig(pair.rig.with_poses([c.pose @ turned for c in pair.rig.cameras]).cameras, "m")
    made = stereo.reconstruct(
        pair.left, pair.right, rig=rig, mask_right=MASK, fill=True, cell_size=3
    )
    dem, (x, y) = made.dem, made.dem.centres()
    world = made.dem_from_world.inverse().apply(np.dstack([x, y, dem.heights])[dem.filled])
    u, v = rig.cameras[0].project(world).T
    expected = map_coordinates(uniform_filter(pair.left[..., 1], 3), [v, u], order=1)
    assert len(expected) > 500
    assert np.corrcoef(dem.ortho[dem.filled, 1], expected)[0, 1] > 0.7


@pytest.mark.long
def test_a_geoid_lowers_the_fill_and_changes_nothing_that_the_cameras_see(pair, result, tmp_path):
    profile = {"width": 9, "height": 9, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    transform = rasterio.Affine(1, 0, 11, 0, -1, 51)
    with rasterio.open(tmp_path / "geoid.tif", "w", transform=transform, **profile) as file:
        file.write(np.full((9, 9), 100, np.float32), 1)
    dem = reconstructed(pair, fill=True, geoid=tmp_path / "geoid.tif").dem
    np.testing.assert_allclose(dem.heights, result.dem.heights - 100, atol=0.01, rtol=0)
    np.testing.assert_allclose(dem.ortho, result.dem.ortho, atol=1)
