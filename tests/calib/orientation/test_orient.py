import json
from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.control.ties import find_ties
from calib.orientation.relative.five_point import difference, tie_points
from relief_core.arrays import nmad
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from sample_data.pairs import aerial_pair
from tests.calib.orientation.scenes import stated_dome, write_control


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    pair = aerial_pair((400, 300), colour=False)
    left, right, rig = pair.write(tmp_path_factory.mktemp("pair"))
    calib.write_rig(pair.rig.with_poses([None, None]), rig, overwrite=True)
    return pair, left, right, rig


def test_the_command_writes_the_rig_that_the_images_show(rendered, relief, tmp_path):
    pair, left, right, lenses = rendered
    words = ["orient", left, right, "--rig", lenses, "-o", tmp_path / "rig.json"]
    done = relief(*words, "--baseline", "125m", "--json")
    assert done.exit_code == 0, done.stderr
    assert json.loads(done.stdout)["baseline"] == pytest.approx(125)
    rig = calib.read_rig(tmp_path / "rig.json")
    assert max(difference(rig.cameras, pair.rig.cameras)) < 0.1
    assert rig.sigma(1)["ry"] > 0
    assert "already exists" in relief(*words).stderr


def test_own_ties_and_control_are_used_and_a_blunder_is_named(rendered, relief, tmp_path):
    pair, left, right, lenses = rendered
    x, y = np.reshape(np.meshgrid(*[np.linspace(-110, 110, 4)] * 2), (2, -1))
    x, y = x + pair.terrain.centre[0], y + pair.terrain.centre[1]
    points = np.column_stack([x, y, pair.terrain.heights(x, y)])
    rows = np.hstack([points, *(camera.project(points) for camera in pair.rig.cameras)])
    np.savetxt(tmp_path / "ties.txt", rows[:, 3:], "%.2f")
    rows[5, 0] += 20
    gcp = write_control(tmp_path / "gcp.csv", rows[[0, 3, 5, 10, 12, 15]])
    given = ["--rig", lenses, "--gcp", gcp, "--ties", tmp_path / "ties.txt"]
    done = relief("orient", left, right, *given, "-o", tmp_path / "rig.json")
    assert done.exit_code == 0, done.stderr
    assert '"P2" is a blunder' in done.stderr
    assert "16 of 16" in done.stdout
    found = calib.read_rig(tmp_path / "rig.json").cameras[1].pose.position
    np.testing.assert_allclose(found, pair.rig.cameras[1].pose.position, atol=0.5, rtol=0)


def test_the_same_image_twice_leaves_no_file(rendered, relief, tmp_path):
    _, left, _, lenses = rendered
    done = relief("orient", left, left, "--rig", lenses, "-o", tmp_path / "rig.json")
    assert done.exit_code == 1
    assert "same picture" in done.stderr
    assert not list(tmp_path.iterdir())


def above(surface, result):
    """The heights of the tie points over a reference."""
    points = tie_points(result.rig.cameras, result.ties)
    columns, rows = np.array(~surface.transform @ tuple(points.T[:2])).astype(int)
    inside = (columns >= 0) & (rows >= 0) & (columns < surface.size[0]) & (rows < surface.size[1])
    return points[inside, 2] - read_all(surface)[rows[inside], columns[inside], 0]


def test_a_real_drone_pair_lands_on_its_surface_model_from_its_tags_alone(data):
    folder = data / "terrain/tuniu"
    result = calib.orient(folder / "100_0005_0140.tif", folder / "100_0005_0142.tif")
    assert (result.rig.crs, result.levelled_by) == ("EPSG:32651", "gimbal")
    assert result.rig.cameras[0].lens.distortion[0] == pytest.approx(-0.264, abs=0.02)
    errors = above(open_image(folder / "dsm.tif"), result)
    assert nmad(errors) < 1.3
    assert abs(np.nanmedian(errors)) < result.surface_sigma


def test_flat_real_ground_is_not_domed_with_or_without_the_gimbal(data):
    images = [open_image(data / f"terrain/brighton/DJI_00{n}.JPG") for n in (33, 34)]
    ties = find_ties(*images)[::2]
    surface = open_image(data / "terrain/brighton/model_grid_25cm.tif")
    result = calib.orient(*images, ties=ties)
    assert nmad(above(surface, result)) < 0.7
    assert 0.25 < stated_dome(result) < 1  # against the reference, its dome is 0.25 m or more
    for image in images:
        image.tags = replace(image.tags, gimbal_pitch=None)
    levelled = calib.orient(*images, ties=ties)
    assert levelled.levelled_by == "level ground"
    assert abs(np.nanmedian(above(surface, levelled))) < 5  # the domed minimum is 19 m down
