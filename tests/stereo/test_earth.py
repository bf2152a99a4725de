"""Surfaces on the curved Earth, and the datum of their heights."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
from PIL import Image
from pyproj import CRS
from scipy.interpolate import griddata

import calib
import stereo
from benchmarks.scoring import differences, on_reference
from benchmarks.terrain import SITES
from calib import FrameCamera, Lens, Pose, Rig
from calib.cameras.earth import lifted, with_height_datum
from calib.cameras.frame import pixel_grid
from calib.cameras.pair import FramePair
from calib.cameras.pose import rotation_from_opk
from calib.control.geoid import GridGeoid, ProjGeoid
from relief_core.arrays import nmad
from sample_data.render import photograph
from sample_data.terrain import Terrain
from tests.calib.control.test_geoid import write_geoid
from tests.calib.orientation.globe import Globe
from tests.calib.orientation.scenes import told

# From 60 km up, the ground in view curves away by 90 m. The grid is 0.6% short.
GLOBE = Globe(crs="+proj=tmerc +lon_0=15 +k=0.9935 +datum=WGS84 +type=crs")
HEIGHT, LENS = 60_000.0, Lens("pinhole", (320, 240), 320, 320, 159.5, 119.5)
TERRAIN = Terrain((0, 0, 800), HEIGHT, 1500, HEIGHT / LENS.fx)


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    folder, cameras = tmp_path_factory.mktemp("flight"), []
    for name, side in (("left", -1), ("right", 1)):
        pose = Pose(rotation_from_opk(0.01, 0.1 * side, 0), HEIGHT * np.array([0.2 * side, 0, 1]))
        cameras.append(FrameCamera(name, LENS, pose))
        picture = photograph(TERRAIN, cameras[-1], colour=False, seed=len(cameras))
        Image.fromarray(picture).save(folder / f"{name}.png")
    poses = GLOBE.pose_table(folder / "poses.csv", cameras)
    given = {"rig": Rig((FrameCamera("c", LENS),)), "poses": poses}
    return (folder / "left.png", folder / "right.png"), given, cameras


def errors_of(dem):
    x, y = (pixel_grid((80_000, 80_000), 200) - 40_000).T
    truth = GLOBE.on_map(np.column_stack([x, y, TERRAIN.heights(x, y)]))
    cells = np.stack(dem.centres(), axis=2)[::3, ::3]
    return dem.heights[::3, ::3] - griddata(truth[:, :2], truth[:, 2], cells, "cubic")


@pytest.mark.long
def test_curved_gives_the_true_surface_and_its_rig_the_same_again(flight, tmp_path):
    images, given, _ = flight
    result = stereo.reconstruct(*images, **given, earth="curved", output=tmp_path, products="dem")
    errors = errors_of(result.dem)
    assert not result.warnings
    assert abs(np.nanmedian(errors)) < 3
    assert nmad(errors) < 1.3 * result.dem.median_sigma < 30
    again = stereo.reconstruct(*images, rig=tmp_path / "rig.json")
    np.testing.assert_allclose(again.dem.heights, result.dem.heights, atol=0.01)
    np.testing.assert_allclose(again.dem.sigma, result.dem.sigma, rtol=1e-3)


def test_rectified_images_and_their_rig_are_on_the_curved_earth_too(flight, tmp_path):
    images, _, cameras = flight
    poses = [GLOBE.pose_on_map(camera.pose) for camera in cameras]
    rig = replace(Rig(tuple(cameras), "m", GLOBE.crs).with_poses(poses), earth="curved")
    result = stereo.rectify(*images, rig=rig)
    pair = FramePair.of(result.rig)
    np.testing.assert_allclose(pair.left.pose.rotation, pair.right.pose.rotation, atol=1e-9)
    assert (result.rig.earth, result.y_parallax_px < 0.1) == ("curved", True)


@pytest.mark.long
def test_flat_warns_unless_it_was_asked_for(flight):
    images, given, _ = flight
    result = stereo.reconstruct(*images, **given)
    assert np.nanmedian(errors_of(result.dem)) > 200
    assert "--earth curved" in told(result)
    assert "--earth" not in told(stereo.reconstruct(*images, **given, earth="flat"))


def test_measured_points_are_on_the_map(flight):
    images, given, cameras = flight
    pixels = pixel_grid((120, 160), 3) + np.array([130, 40])
    truth = GLOBE.on_map(TERRAIN.meet(cameras[0].rays(pixels)))
    result = stereo.measure(*images, **given, points=pixels, earth="curved")
    assert np.abs(result.positions - truth).max() < 60
    assert "--earth curved" in told(stereo.measure(*images, **given, points=pixels))


@pytest.mark.long
def test_bounds_fill_and_texture_follow_the_earth_and_the_geoid(flight, tmp_path):
    images, given, cameras = flight
    clear, grid = np.ones((240, 320), bool), write_geoid(tmp_path / "egm96.tif")
    clear[20:50, 240:270] = False
    whole = stereo.reconstruct(*images, **given, earth="curved").dem
    more = {"mask_left": clear, "fill": True, "geoid": grid, "heights": "-100:1700"}
    result = stereo.reconstruct(*images, **given, earth="curved", **more)
    assert np.nanmedian(errors_of(result.dem)) == pytest.approx(-47, abs=3)
    assert result.summary()["heights"] == "above the EGM96 geoid"
    assert result.dem.transform == whole.transform
    cells = result.dem.filled & np.isfinite(whole.heights)
    assert np.corrcoef(result.dem.ortho[cells, 0], whole.ortho[cells, 0])[0, 1] > 0.9
    points = TERRAIN.meet(cameras[0].rays(pixels := pixel_grid(LENS.size, 3)))
    np.testing.assert_allclose(result._surface.project(GLOBE.on_map(points)), pixels, atol=1e-3)


def test_the_recorded_high_flight_has_no_bias(data, tmp_path):
    folder = data.parent / "faults/earth_curvature"
    given = {"rig": folder / "camera.json", "poses": folder / "poses.csv", "crs": 32657}
    images = folder / "left.png", folder / "right.png"
    stereo.reconstruct(
        *images, **given, earth="curved", quality="fast", output=tmp_path, products="dem"
    )
    assert abs(np.nanmedian(differences(tmp_path / "dem.tif", folder / "truth.tif"))) < 0.2


def test_recorded_rtk_tags_give_a_sigma_of_decimetres(data, tmp_path):
    folder = data.parent / "faults/rtk_tags"
    images, rig = (folder / "left.jpg", folder / "right.jpg"), folder / "camera.json"
    result = stereo.reconstruct(*images, rig=rig, output=tmp_path, products="dem")
    assert abs(np.nanmedian(differences(tmp_path / "dem.tif", folder / "truth.tif"))) < 0.05
    assert result.dem.median_sigma < 0.4


def test_orient_and_measure_convert_once_with_a_grid_of_projs(data, tmp_path, monkeypatch):
    folder, crs = data.parent / "faults/rtk_tags", "EPSG:32657+5773"
    grid = GridGeoid(write_geoid(tmp_path / "n.tif", 15.0, west=154))
    monkeypatch.setattr(ProjGeoid, "found", lambda *_: grid)
    images = folder / "left.jpg", folder / "right.jpg"
    above_geoid = calib.orient(*images, rig=folder / "camera.json", crs=crs).rig
    assert CRS(above_geoid.crs) == CRS(crs)
    assert above_geoid.cameras[0].pose.position[2] == pytest.approx(659.9 - 15, abs=0.02)
    ellipsoidal = with_height_datum(lifted(above_geoid, 15), "ellipsoid")
    for rig in (above_geoid, ellipsoidal):
        result = stereo.measure(*images, rig=rig, points=[(600, 370)], crs=crs)
        assert (result.positions[0, 2], CRS(result.crs)) == (pytest.approx(585, abs=3), CRS(crs))


def test_a_real_drone_pair_needs_only_its_tags(data, tmp_path):
    site = SITES["tuniu from its tags"]
    site.reconstruct(data, tmp_path)
    reference = data / site.folder / site.reference
    errors = differences(tmp_path / "dem.tif", reference)
    assert nmad(errors) < 0.7
    ratios = np.abs(errors) / on_reference(tmp_path / "dem_sigma.tif", reference)
    assert np.mean(ratios[np.isfinite(ratios)] < 1.96) > 0.9


@pytest.mark.parametrize(
    ("first", "scale", "options", "median", "vertical", "warning"),
    [
        ("EPSG:32631+5773", 1, ["geoid"], 485.5, 5773, None),
        ("EPSG:32631+5773", 1, [], 485.5, 5773, None),
        ("EPSG:32631", 1, ["geoid"], 485.5, 5773, "only as heights above the geoid"),
        ("EPSG:32631", 1 / 0.3048, [], 485.5, None, "only in ft"),
        (None, 1, ["geoid"], 485.5, 5773, None),
        (None, 1, ["crs"], 536.3, None, "not labelled"),
    ],
)
def test_a_satellite_pairs_heights_are_what_their_label_says(
    data, tmp_path, first, scale, options, median, vertical, warning
):
    folder = data / "satellite/ventoux"
    offered = {"geoid": folder / "egm96_crop.tif", "crs": "EPSG:32631+5773"}
    given = {name: offered[name] for name in options}
    if first:
        listed = (data.parent / "faults/tables/ventoux_egm96_gcp.txt").read_text().splitlines()
        rows = [
            [*row[:2], str(scale * float(row[2])), *row[3:]] for row in map(str.split, listed[1:])
        ]
        given["gcp"] = tmp_path / "gcp.txt"
        given["gcp"].write_text("\n".join([first, *map(" ".join, rows)]))
    images = folder / "left_image.tif", folder / "right_image.tif"
    result = stereo.reconstruct(*images, **given, output=tmp_path / "out", products="dem")
    assert np.nanmedian(result.dem.heights) == pytest.approx(median, abs=0.3)
    with rasterio.open(tmp_path / "out/dem.tif") as dem:
        parts, words = CRS(dem.crs.to_wkt()).sub_crs_list, dem.tags()["HEIGHTS"]
    assert (parts[-1].to_epsg() if parts else None) == vertical
    assert ("ellipsoid" in words) == (median > 500)
    assert warning in told(result) if warning else not result.warnings
