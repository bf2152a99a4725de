"""A flight from 60 m with an unknown lens, loose GPS and nine control points, by the command."""

import json
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest
import rasterio

from calib.cameras.frame import pixel_grid
from calib.cameras.pose import rotation_angle
from calib.formats.files import read_rig
from sample_data.flights import flight
from tests.calib.orientation.block.truth import position_errors, position_sigmas

pytestmark = pytest.mark.long


@pytest.fixture(scope="session")
def run(relief, tmp_path_factory):
    folder, flown = tmp_path_factory.mktemp("flight"), flight()
    images, path = flown.write_images(folder / "images"), folder / "rig.json"
    control = flown.write_control(folder / "control.csv")
    done = relief("adjust", folder / "images", "--gcp", control, "-o", path, "--json")
    assert done.exit_code == 0, done.output
    summary = json.loads(done.stdout)
    return SimpleNamespace(
        flown=flown, images=images, path=path, rig=read_rig(path), summary=summary
    )


def test_every_image_is_placed_and_nothing_is_doubted(run):
    assert [camera.name for camera in run.rig.cameras] == [path.name for path in run.images]
    assert (run.rig.crs, run.rig.units, run.rig.earth) == ("EPSG:32633", "m", "curved")
    summary = run.summary
    assert (summary["placed_by"], summary["left_out"], summary["warnings"]) == ("control", {}, [])
    assert len(summary["parts"]) == len(summary["lenses"]) == 1
    assert {each["role"] for each in summary["positions"]} == {"used"}
    assert not any(each["wrong_marks"] for each in summary["points"])
    assert "IMG_0001" in run.path.with_suffix(".html").read_text(encoding="utf-8")


def test_cameras_are_within_15_cm_and_their_sigmas(run):
    assert np.linalg.norm(run.flown.fixes - [c.pose.position for c in run.flown.rig.cameras]) > 5
    errors = position_errors(run.rig, run.flown)
    assert np.linalg.norm(errors, axis=1).max() < 0.15
    assert (np.abs(errors) < 4 * position_sigmas(run.rig)).all()
    for found, true in zip(run.rig.cameras, run.flown.rig.cameras, strict=True):
        assert rotation_angle(found.pose.rotation @ true.pose.rotation.T) < 0.1


def test_focal_length_is_within_a_fifth_of_a_percent_and_the_distortion_is_found(run):
    found, true = run.rig.cameras[0].lens, run.flown.bodies[0].lens
    assert found.fx == pytest.approx(true.fx, rel=0.002)
    assert not run.summary["lenses"][0]["focal_from_prior"]
    pixels = pixel_grid(true.size, 9)
    assert np.abs(found.project(true.directions(pixels)) - pixels).max() < 1  # of 20 at a corner


def test_check_points_are_met_to_half_a_ground_pixel(run):
    roles = {each["name"]: each["role"] for each in run.summary["points"]}
    assert roles == {point.name: point.role for point in run.flown.points}
    assert 0 < run.summary["check_rms"] < 0.5 * run.flown.terrain.gsd


def test_any_two_of_its_images_reconstruct_the_true_surface(run, relief, tmp_path):
    done = relief(
        "reconstruct", run.images[9], run.images[7], "--rig", run.path, "--quality", "fast",
        "--products", "dem", "-o", tmp_path / "pair",
    )  # fmt: skip
    assert done.exit_code == 0, done.output
    with rasterio.open(tmp_path / "pair" / "dem.tif") as file:
        heights = file.read(1)
        rows, columns = np.nonzero(np.isfinite(heights))
        x, y = np.array(file.xy(rows, columns))
        assert len(rows) * file.res[0] ** 2 > 1000
    errors = heights[rows, columns] - run.flown.heights(x, y)
    assert np.median(np.abs(errors)) < 0.5 * run.flown.terrain.gsd


def test_colmap_projects_the_control_onto_its_marks(run, relief, tmp_path):
    done = relief("convert", run.path, "--to", "colmap", "-o", tmp_path / "model")
    assert done.exit_code == 0, done.output
    model = pycolmap.Reconstruction(tmp_path / "model")
    images = {image.name: image for image in model.images.values()}
    assert sorted(images) == [path.name for path in run.images]
    for point in run.flown.points:
        for name, mark in point.marks.items():
            # COLMAP has the first pixel's centre at 0.5.
            assert images[name].project_point(point.position) - 0.5 == pytest.approx(mark, abs=0.7)
