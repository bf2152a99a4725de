"""Each file is read back by a library that had no part in writing it."""

import json
import sys
from dataclasses import replace

import laspy
import numpy as np
import pytest
import rasterio
import trimesh
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import stereo
from relief_core import ReliefError
from sample_data.pairs import aerial_pair
from stereo.products.mesh_files import gltf_node, write_glb
from stereo.products.texture import mesh_texture
from stereo.products.viewing import load_geometry
from stereo.surface import poisson
from stereo.surface.mesh import grid_mesh, poisson_mesh, simplified
from stereo.surface.open3d_objects import open3d


@pytest.fixture(scope="module")
def pair():
    return aerial_pair((480, 360), buildings=7, seed=2)


@pytest.fixture(scope="module")
def result(pair, tmp_path_factory):
    output = tmp_path_factory.mktemp("products")
    return stereo.reconstruct(pair.left, pair.right, rig=pair.rig, output=output, products="all")


def true_colours(pair, points):
    camera = pair.rig.cameras[0]
    return pair.terrain(camera.rays(camera.project(points)))


@pytest.mark.parametrize("name", ["dem.tif", "dem_sigma.tif", "ortho.tif"])
def test_rasters_are_georeferenced_tiled_and_compressed_with_overviews(result, cog_levels, name):
    assert cog_levels(result.output / name) > 1
    with rasterio.open(result.output / name) as file:
        assert file.crs.to_epsg() == 32633
        assert file.transform == result.dem.transform
        assert file.block_shapes[0] == (256, 256)
        assert file.compression
        assert file.overviews(1)
        np.testing.assert_array_equal(file.dataset_mask() > 0, np.isfinite(result.dem.heights))
        assert file.dtypes[0] == ("uint8" if name == "ortho.tif" else "float32")


def test_the_sigma_file_has_the_whole_error_and_then_the_local_one(result):
    path = result.output / "dem_sigma.tif"
    with rasterio.open(path) as file:
        assert file.descriptions == ("sigma", "local_sigma")
        np.testing.assert_array_equal(file.read(), [result.dem.sigma, result.dem.local_sigma])
    assert len(load_geometry(path).points) == result.dem.cells
    assert stereo.compare(path, path).fill == 0


def test_the_orthophoto_has_the_grounds_colour_and_none_where_it_was_hidden(pair, result):
    x, y = result.dem.centres()
    with rasterio.open(result.output / "ortho.tif") as file:
        *bands, alpha = file.read()
    seen = pair.seen_by_both(x, y)
    shown = seen & (alpha > 0)
    points = np.column_stack([x[shown], y[shown], pair.terrain.heights(x, y)[shown]])
    assert np.median(np.abs(np.dstack(bands)[shown] - true_colours(pair, points))) < 3  # of 25
    pixels = pair.rig.cameras[0].project(
        np.dstack([x, y, pair.terrain.heights(x, y)]).reshape(-1, 3)
    )
    in_frame = (np.abs(pixels - (290, 180)) < 150).all(axis=1).reshape(x.shape)
    hidden = in_frame & ~seen
    assert hidden.sum() > 300
    assert (alpha[hidden] == 0).mean() > 0.6  # the rest are the cells at a wall's foot


def test_the_mesh_does_not_bridge_from_roofs_to_the_ground(pair, result):
    for mesh in (result._surface.mesh, grid_mesh(result._surface.points, 3)):
        corners = mesh.vertices[mesh.faces]
        middles = corners.mean(axis=1)
        in_the_air = middles[:, 2] - pair.terrain.heights(*middles.T[:2]) > 4
        assert np.mean(in_the_air) < 0.005
        assert np.ptp(corners[..., 2], axis=1).max() < 3.1 * 8 * 3 * pair.terrain.gsd
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        assert np.mean(normals[:, 2] > 0) > 0.98


def test_open3d_reads_the_ply_as_the_mesh_of_the_api(pair, result):
    read = open3d().io.read_triangle_mesh(str(result.output / "mesh.ply"))
    for part in ("vertices", "triangles", "vertex_colors"):
        np.testing.assert_allclose(
            getattr(read, part), getattr(result.mesh, part), atol=1e-9, rtol=0
        )
    colours = np.asarray(read.vertex_colors) * 255
    assert np.median(np.abs(colours - true_colours(pair, np.asarray(read.vertices)))) < 2


@pytest.mark.parametrize("name", ["mesh.obj", "mesh.glb", "mesh.stl"])
def test_other_meshes_read_back_within_a_millimetre_of_their_origin(pair, result, name):
    origin = json.loads((result.output / "summary.json").read_text())["products"][name]["origin"]
    read, mesh = trimesh.load_mesh(result.output / name, process=False), result._surface.mesh
    if name == "mesh.glb":  # y is up and z south
        read.vertices = read.vertices[:, [0, 2, 1]] * (1, -1, 1)
    assert np.abs(read.triangles + origin - mesh.vertices[mesh.faces]).max() < 1e-3
    if name != "mesh.stl":
        material = read.visual.material
        picture = np.asarray(getattr(material, "baseColorTexture", None) or material.image)
        u, v = read.visual.uv[::20].T
        texels = picture[
            ((1 - v) * 360).astype(int).clip(0, 359), (u * 480).astype(int).clip(0, 479)
        ]
        assert np.median(np.abs(texels - true_colours(pair, read.vertices[::20] + origin))) < 5


def test_the_cloud_has_colour_a_crs_and_millimetres(result):
    cloud = laspy.read(result.output / "cloud.laz")
    assert cloud.header.parse_crs().to_epsg() == 32633
    assert cloud.header.global_encoding.wkt
    assert cloud.header.vlrs.get("WktCoordinateSystemVlr")[0].string.startswith("PROJCS[")
    assert cloud.header.scales.tolist() == [0.001] * 3
    np.testing.assert_allclose(cloud.xyz, result.cloud.points, atol=5.1e-4, rtol=0)
    np.testing.assert_allclose(cloud.green / 65535, np.asarray(result.cloud.colors)[:, 1])
    np.testing.assert_allclose(cloud.header.mins, cloud.xyz.min(axis=0), atol=1e-3, rtol=0)
    assert 0 < np.mean(cloud.synthetic) < 0.1


LOOKING_ALONG_Z = np.diag([1.0, -1, -1])
LOOKING_EAST = np.array([[0, -1, 0], [0.28, 0, 0.96], [-0.96, 0, 0.28]])


@pytest.mark.parametrize(
    ("dem_from_world", "units", "expected"),
    [
        (np.eye(3), "us-ft", np.multiply((1, 3, -2), 1200 / 3937)),
        (np.eye(3), "unscaled", (1, 3, -2)),
        (LOOKING_ALONG_Z, "mm", (0.001, -0.002, -0.003)),
        (LOOKING_ALONG_Z @ Rotation.from_rotvec([0.1, 0.3, 0]).as_matrix(), None, (1, -2, -3)),
        (LOOKING_EAST, "m", (1, 3, -2)),
    ],
)
def test_a_glb_is_in_metres_with_y_up_and_keeps_its_vertices(
    result, tmp_path, dem_from_world, units, expected
):
    vertices = np.array([[1.0, 2, 3], [0, 0, 0], [5, 0, 0]])
    mesh = replace(result._surface.mesh, vertices=vertices, faces=np.array([[0, 1, 2]]))
    texture = replace(mesh_texture(result._surface), places=np.zeros((3, 2)))
    write_glb(tmp_path / "a.glb", mesh, np.zeros(3), texture, gltf_node(dem_from_world, units))
    scene = trimesh.load_scene(tmp_path / "a.glb", process=False)
    np.testing.assert_array_equal(next(iter(scene.geometry.values())).vertices, vertices)
    np.testing.assert_allclose(scene.to_mesh().vertices[0], expected, rtol=1e-6)
    shown = np.asarray(load_geometry(tmp_path / "a.glb").vertices)
    np.testing.assert_allclose(shown, vertices - vertices.mean(axis=0), atol=1e-5)


def test_a_simplified_mesh_keeps_to_the_ground(pair, result):
    small = simplified(result._surface.mesh, 20_000)
    assert 15_000 < len(small.faces) <= 20_000
    middles = small.vertices[small.faces].mean(axis=1)
    assert np.median(np.abs(middles[:, 2] - pair.terrain.heights(*middles.T[:2]))) < 0.7


@pytest.mark.long
def test_poisson_follows_the_points_and_its_crash_leaves_the_grid_mesh(result, monkeypatch, caplog):
    grid = grid_mesh(result._surface.points, 6)
    smooth = poisson_mesh(grid)
    assert smooth is not grid
    assert np.median(cKDTree(smooth.vertices).query(grid.vertices)[0]) < 4
    monkeypatch.setattr(poisson, "COMMAND", (sys.executable, "-c", "import os; os.abort()"))
    assert poisson_mesh(grid) is grid
    assert "Poisson meshing failed" in caplog.text


@pytest.mark.long
def test_overwriting_replaces_all_of_reliefs_files_and_no_other(pair, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "mesh.obj").write_text("stale")
    options = {"rig": pair.rig, "output": tmp_path, "products": "dem", "quality": "fast"}
    with pytest.raises(ReliefError, match="--overwrite"):
        stereo.reconstruct(pair.left, pair.right, **options)
    stereo.reconstruct(pair.left, pair.right, **options, overwrite=True)
    assert {p.name for p in tmp_path.iterdir()} == {
        "dem.tif",
        "notes.txt",
        "rig.json",
        "summary.json",
    }


@pytest.mark.parametrize("name", ["mesh.ply", "mesh.glb", "cloud.laz", "dem.tif"])
def test_the_viewer_loads_each_product_about_its_centre(result, name):
    box = load_geometry(result.output / name).get_axis_aligned_bounding_box()
    np.testing.assert_allclose(
        box.get_extent()[:2], np.ptp(result.cloud.points, axis=0)[:2], rtol=0.03
    )
    assert np.abs(box.get_center()).max() < 50


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
@pytest.mark.parametrize("display", ["", "unix:7741"])
def test_the_viewer_says_what_to_do_without_a_display(result, relief, monkeypatch, display):
    monkeypatch.setenv("DISPLAY", display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    run = relief("view", result.output)
    assert run.exit_code == 1
    assert "report.html" in run.stderr
