"""A rendered village, flown in three strips with unequal exposure, from its photographs alone."""

import json
from types import SimpleNamespace

import cv2
import laspy
import numpy as np
import pytest
import rasterio
import trimesh
from scipy.ndimage import binary_fill_holes

import calib
import stereo
from calib.cameras.frame import Rays
from relief_core.arrays import nmad
from sample_data.flights import flight
from stereo.surface.dem import cells_under

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    folder = tmp_path_factory.mktemp("village")
    flown = flight(3, 5, buildings=30, exposure=0.2, vignetting=0.3, mark_sigma=0.5, seed=1)
    flown.write_images(folder / "photos")
    control = flown.write_control(folder / "control.csv", 0.01)
    result = stereo.survey(folder / "photos", gcp=control, output=folder / "site", products="all")
    x, y = result.dem.centres()
    truth = flown.heights(x, y)
    above = flown.frame.from_map(np.column_stack([x.ravel(), y.ravel(), truth.ravel() + 50]))
    colours = flown.terrain(Rays(above, np.broadcast_to([0, 0, -1.0], above.shape)))
    return SimpleNamespace(
        flown=flown,
        result=result,
        dem=result.dem,
        site=folder / "site",
        truth=truth,
        errors=result.dem.heights - truth,
        grey=colours.mean(axis=1).reshape(x.shape),
    )


def test_the_ground_that_two_cameras_see_is_covered(village):
    dem = village.dem
    columns, rows = np.meshgrid(*(np.arange(-150, side + 150, 5) for side in dem.size))
    x, y = (
        dem.transform.c + dem.cell_size * (columns + 0.5),
        dem.transform.f - dem.cell_size * (rows + 0.5),
    )
    known = np.pad(np.isfinite(dem.heights), 150)[rows + 150, columns + 150]
    assert known[village.flown.views(x, y) >= 2].mean() > 0.95


def test_heights_are_right_to_a_fraction_of_a_pixel(village):
    errors, gsd = village.errors[np.isfinite(village.errors)], village.flown.terrain.gsd
    assert nmad(errors) < 0.4 * gsd and abs(errors.mean()) < 0.4 * gsd
    assert np.mean(np.abs(errors) > 1) < 0.005
    assert not village.result.warnings


def test_the_sigma_covers_the_errors(village):
    known = np.isfinite(village.errors)
    assert np.mean(np.abs(village.errors[known]) < 1.96 * village.dem.sigma[known]) > 0.9


def test_the_sigma_is_no_wider_than_it_need_be(village):
    """With the true cameras. Those from control err as one, so one flight is only one draw."""
    dem = stereo.survey(village.site.with_name("photos"), rig=village.flown.rig).dem
    within = np.abs(dem.heights - village.flown.heights(*dem.centres())) < 1.96 * dem.sigma
    assert 0.9 < within.sum() / dem.cells < 0.99


def test_walls_stay_sharp(village):
    truth, heights = village.truth, village.dem.heights
    top, foot = (each(truth, np.ones((5, 5))) for each in (cv2.dilate, cv2.erode))
    beside = (top - foot > 3) & np.isfinite(heights)
    between = (heights > foot + 1) & (heights < top - 1)
    assert beside.sum() > 3000 and between[beside].mean() < 0.1


def test_the_mosaic_is_even_whatever_the_exposure(village):
    assert np.ptp(np.log(village.flown.gains)) > 0.6
    measured, mosaic = np.abs(village.errors) < 1, village.dem.ortho.mean(axis=2)
    found, true, share = (
        cv2.blur(np.where(measured, each, 0.0), (48, 48)) for each in (mosaic, village.grey, 1)
    )
    ratios = found[share > 0.7] / true[share > 0.7]
    assert np.abs(ratios / np.median(ratios) - 1).max() < 0.03


def test_the_mosaic_shows_the_ground_beside_walls_and_not_the_roofs(village):
    mosaic, truth = village.dem.ortho.mean(axis=2), village.truth
    near, nearest = (cv2.dilate(truth, np.ones((n, n))) - truth > 3 for n in (21, 7))
    beside = near & ~nearest & np.isfinite(village.errors)
    # The texture's standard deviation is 25.
    errors = mosaic / np.nanmedian(mosaic / village.grey) - village.grey
    assert beside.sum() > 5000 and np.mean(np.abs(errors[beside]) > 15) < 0.03


def test_the_mosaic_has_no_holes_where_the_dem_has(village):
    with rasterio.open(village.site / "ortho.tif") as file:
        shown = file.read(4) > 0
    known = np.isfinite(village.dem.heights)
    assert (binary_fill_holes(known) & ~known).sum() > 1000
    assert shown[binary_fill_holes(known)].all() and (binary_fill_holes(shown) == shown).all()


def test_the_count_is_that_of_the_pairs_behind_each_height(village):
    with rasterio.open(village.site / "dem_count.tif") as file:
        counts = file.read(1)
        assert file.transform == village.dem.transform
    assert np.array_equal(counts > 0, np.isfinite(village.dem.heights))
    assert np.array_equal(counts, village.result.counts) and 3 <= np.median(counts[counts > 0]) <= 6
    local = village.dem.local_sigma
    assert np.median(local[counts >= 4]) < 0.7 * np.median(local[counts == 1])


def test_the_cloud_and_the_meshes_lie_on_the_ground(village):
    cloud = laspy.read(village.site / "cloud.laz")
    assert len(cloud.points) == village.dem.cells == len(village.result.cloud.points)
    x, y, z = (np.asarray(axis)[::50] for axis in (cloud.x, cloud.y, cloud.z))
    assert np.median(np.abs(z - village.flown.heights(x, y))) < 0.08
    mesh = trimesh.load(village.site / "mesh.ply", process=False)
    assert len(mesh.faces) == len(village.result.mesh.triangles) > 1.9 * village.dem.cells
    assert (mesh.face_normals[:, 2] > 0).all()
    (textured,) = trimesh.load(village.site / "mesh.glb", process=False).geometry.values()
    texels = textured.visual.to_color().vertex_colors[::50, :3].astype(float)
    assert np.median(np.abs(texels - mesh.visual.vertex_colors[::50, :3])) < 6  # of 25


def test_check_points_are_measured_on_the_finished_dem(village):
    summary = json.loads((village.site / "summary.json").read_text())
    points = [p for p in village.result.points if p.role == "check" and np.isfinite(p.error)]
    assert len(points) >= 2
    for point in points:
        column, row = np.rint(cells_under(village.dem, np.array([point.surveyed]))[0]).astype(int)
        assert point.error == pytest.approx(village.errors[row, column], abs=0.02)
    rms = np.sqrt(np.mean([point.error**2 for point in points]))
    assert summary["checks"]["check_rms"] == pytest.approx(rms)
    report = (village.site / "report.html").read_text()
    assert "At independent check points" in report and all(p.name in report for p in points)


def test_the_folder_holds_the_result_and_nothing_else(village):
    summary = json.loads((village.site / "summary.json").read_text())
    names = {path.name for path in village.site.iterdir()}
    assert names == {*summary["products"], "summary.json", "mesh.mtl", "mesh.jpg"}
    assert len(calib.read_rig(village.site / "rig.json").cameras) == 15
    assert stereo.compare(village.site, village.site / "dem.tif").nmad == 0
