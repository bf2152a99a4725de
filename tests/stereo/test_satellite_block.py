"""Three satellite views with known pointing errors, from `adjust` to their pairs' DEMs."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import calib
import stereo
from calib.cameras.frame import pixel_grid
from calib.cameras.rpc import RpcCamera
from calib.orientation.block.satellites import ties
from calib.orientation.known import posed_cameras
from relief_core import ReliefError
from relief_core.geodesy.crs import WGS84, reproject
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from restore.correspondence.features import detect, match
from sample_data.orbits import orbit_rpc, write_scene
from sample_data.render import photograph
from sample_data.terrain import Terrain

PLACE, CRS, SIDE = (179.9999, -16.8, 300.0), "EPSG:32760", 260
LOOKS = ((12, 4), (1, 6), (-11, 7))
ERRORS = np.array([(3.0, -2), (-4, 9), (2, -5)])


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenes")
    terrain = Terrain(tuple(reproject(np.array([PLACE]), WGS84, CRS)[0]), 200, 30, 0.5)
    cameras = [RpcCamera(orbit_rpc(PLACE, SIDE, *v), (SIDE,) * 2, CRS, (200, 400)) for v in LOOKS]
    files = [
        write_scene(
            folder / f"{name}.tif",
            photograph(terrain, camera, colour=False, seed=ord(name)),
            camera.rpc.shifted(error),
        )
        for name, camera, error in zip("abc", cameras, ERRORS, strict=True)
    ]
    return terrain, cameras, files


@pytest.fixture(scope="module")
def block(scene, tmp_path_factory):
    return calib.adjust(scene[2], output=tmp_path_factory.mktemp("block") / "rig.json")


def height_error(scene, left, right, rig):
    dem = stereo.reconstruct(scene[2][left], scene[2][right], rig=rig).dem
    return np.nanmedian(dem.heights - scene[0].heights(*dem.centres())), dem.median_sigma


def pair_heights(scene, cameras):
    """The height that each pair of these cameras gives one point."""
    terrain, true, _ = scene
    point = terrain.meet(true[0].rays(np.array([(130.0, 130)])))
    pairs = {p: cameras(*p).between(200, 400) for p in ((0, 1), (1, 2), (0, 2))}
    return [pairs[p].points(*(true[n].project(point) for n in p))[0, 2] for p in pairs]


def test_the_pairs_of_a_block_agree_in_height(scene, block):
    images = [open_image(file) for file in scene[2]]
    before = pair_heights(scene, lambda a, b: posed_cameras(images[a], images[b]))
    after = pair_heights(scene, lambda a, b: posed_cameras(images[a], images[b], block.output))
    assert np.ptp(before) > 30
    assert np.ptp(after) < 0.1
    assert after == pytest.approx(pair_heights(scene, block.pair), abs=0.01)
    assert not block.warnings
    assert "mean pointing" in block.report.read_text(encoding="utf-8")


def test_any_two_images_have_their_joint_covariance_whatever_they_are_called(
    scene, block, tmp_path
):
    for ending in (".tif", "_RPC.TXT"):
        shutil.copy(scene[2][2].with_name("c" + ending), tmp_path / f"a{ending}")
    pair = posed_cameras(open_image(tmp_path / "a.tif"), open_image(scene[2][0]), block.output)
    rows = [4, 5, 0, 1]
    assert pair.covariance == pytest.approx(block.rig.covariance[np.ix_(rows, rows)])


def test_without_control_the_dem_s_sigma_holds_the_block_s_doubt(scene, block):
    error, sigma = height_error(scene, 1, 2, block.rig)
    assert sigma == pytest.approx(block.position_sigma[2], rel=0.1)
    assert 1 < abs(error) < 2 * sigma


def test_control_places_a_pair_that_has_no_marks_of_its_own(scene, tmp_path, relief):
    terrain, cameras, files = scene
    points = terrain.meet(cameras[0].rays(pixel_grid((160, 160), 3) + 50))
    lines = ["id,lon,lat,h,image,u,v"]
    for n, (point, place) in enumerate(zip(points, reproject(points, CRS, WGS84), strict=True)):
        for image in (0, 1):
            u, v = cameras[image].project(point[None])[0] + 12 * ((n, image) == (4, 1))
            lines.append(",".join(map(str, (f"P{n}", *place, files[image].name, u, v))))
    (tmp_path / "gcp.csv").write_text("\n".join(lines))
    rig = tmp_path / "rig.json"
    run = relief("adjust", *files, "--gcp", tmp_path / "gcp.csv", "-o", rig)
    assert run.exit_code == 0, run.stderr
    assert '"P4" in b.tif' in run.stderr
    shifts = [camera["shift"] for camera in json.loads(rig.read_text())["cameras"]]
    assert shifts == pytest.approx(-ERRORS, abs=0.06)
    error, sigma = height_error(scene, 2, 1, rig)
    assert abs(error) < 0.15
    assert sigma < 1


def test_large_scenes_are_tied_by_windows(scene, monkeypatch):
    monkeypatch.setattr(ties, "WHOLE", 200)
    monkeypatch.setattr(ties, "WINDOW", 100)
    block = calib.adjust(scene[2])
    own = block.ties.pixels[block.ties.image == 0]
    assert not (np.abs(own - SIDE / 2) < 15).any()
    assert np.ptp(pair_heights(scene, block.pair)) < 0.15


def test_a_bad_image_costs_only_itself(scene, tmp_path):
    _, cameras, files = scene
    pixels, rpc = np.array(Image.open(files[2])), cameras[2].rpc
    write_scene(tmp_path / "cloud.tif", np.full_like(pixels, 250), rpc)
    write_scene(tmp_path / "aside.tif", pixels, rpc.shifted(np.array([3000.0, 0])))
    write_scene(tmp_path / "far.tif", pixels, replace(rpc, ground_offset=np.array([10.0, 45, 0])))
    write_scene(tmp_path / "model.tif", pixels, rpc)
    (tmp_path / "model_RPC.TXT").write_text("LINE_OFF: 1")
    cut = write_scene(tmp_path / "cut.tif", pixels, rpc)
    cut.write_bytes(cut.read_bytes()[:20_000])
    Image.fromarray(pixels).save(tmp_path / "preview.png")
    block = calib.adjust([*files[:2], tmp_path])
    assert [camera.name for camera in block.rig.cameras] == ["a.tif", "b.tif"]
    reasons = {"cloud.tif": "cloudy", "aside.tif": "overlaps no", "far.tif": "another part"}
    reasons |= {"model.tif": "damaged", "cut.tif": "cut.tif", "preview.png": "no RPC"}
    assert block.left_out.keys() == reasons.keys()
    assert all(words in block.left_out[name] for name, words in reasons.items())


def test_images_that_are_no_block_are_refused(scene, tmp_path):
    _, cameras, files = scene
    twin = write_scene(tmp_path / "twin.tif", np.array(Image.open(files[0])), cameras[0].rpc)
    with pytest.raises(ReliefError, match="same direction"):
        calib.adjust([files[0], twin])
    tags = Image.Exif()
    tags.get_ifd(0x8769)[0x920A] = 8.8
    Image.open(files[0]).save(tmp_path / "drone.jpg", exif=tags)
    with pytest.raises(ReliefError, match=r"drone\.jpg has none"):
        calib.adjust([*files, tmp_path / "drone.jpg"])


def test_a_correction_serves_only_the_image_and_the_model_it_was_made_for(scene, block, tmp_path):
    _, cameras, files = scene
    pixels, given = np.array(Image.open(files[1])), cameras[1].rpc.shifted(ERRORS[1])
    for name, image, rpc, words in (
        ("b.tif", pixels[:200], given, "260 x 200"),
        ("b.tif", pixels, block.cameras[1].rpc, "pixels from that one's"),
        ("d.tif", pixels, cameras[1].rpc, "no correction for d.tif"),
    ):
        with pytest.raises(ReliefError, match=words):
            stereo.reconstruct(files[0], write_scene(tmp_path / name, image, rpc), rig=block.output)


def test_what_needs_frame_cameras_refuses_the_rig(block, tmp_path, relief):
    run = relief("convert", block.output, "--to", "colmap", "-o", tmp_path / "model")
    assert run.exit_code == 1
    assert "satellite images" in run.stderr
    with pytest.raises(ReliefError, match="satellite images"):
        calib.read_rig(block.rig)


@pytest.mark.parametrize("key", ["shift", "anchors", "size", None])
def test_a_damaged_rig_file_is_refused(scene, block, tmp_path, key):
    document = json.loads(block.output.read_text())
    del (document["cameras"][0] if key else document["cameras"])[key or 0]
    (tmp_path / "rig.json").write_text(json.dumps(document))
    with pytest.raises(ReliefError, match=key or "covariance"):
        stereo.reconstruct(*scene[2][1:], rig=tmp_path / "rig.json")


def test_marseille_s_pairs_agree_in_height(data):
    files = sorted((data / "satellite/marseille").glob("img_*.tif"))
    images, rig = [open_image(file) for file in files], calib.adjust(files).rig
    # Other points than the block's own, by another method: SIFT's.
    features = [detect(read_all(image)[..., 0], 3000) for image in images]
    before, after = match(features[1], features[0]), match(features[1], features[2])
    keys = (each.reference @ (1, 1j) for each in (before, after))
    _, first, second = np.intersect1d(*keys, return_indices=True)

    def gap(rig):
        heights = [
            posed_cameras(images[1], images[other], rig).points(own.reference, own.moving)[:, 2]
            for other, own in ((0, before[first]), (2, after[second]))
        ]
        return abs(np.nanmedian(heights[0] - heights[1]))

    assert len(first) > 200
    assert gap(None) > 4
    assert gap(rig) < 0.2
