from dataclasses import replace

import cv2
import numpy as np
import pytest
import rasterio
from PIL import Image

import calib
import stereo
from calib import Lens
from calib.cameras.frame import pixel_grid
from calib.cameras.pair import FramePair
from relief_core.errors import ReliefError
from sample_data.pairs import aerial_pair
from sample_data.render import photograph

SIZE = (256, 192)
BARREL = Lens("brown", SIZE, 250.0, 252.0, 131.0, 93.0, (-0.2, 0.05, 0.002, 0, 0))
FISHEYE = Lens("fisheye", SIZE, 115.0, 115.0, 128.0, 96.0, (0.02, 0, 0, 0))


@pytest.fixture(scope="module")
def pair():
    return aerial_pair(SIZE, base=0.15, lenses=(BARREL, replace(BARREL, cx=124.0)), colour=False)


@pytest.mark.parametrize(
    "rig",
    [
        {},
        {"heading": 90.0},
        {"base": 0.5, "angles": ((0, -14, 0), (0, 14, 0))},
        {"lenses": (FISHEYE,) * 2},
    ],
    ids=["side by side", "one above the other", "toed in", "fisheyes"],
)
def test_the_images_are_what_the_pinholes_would_see_and_their_rows_agree(rig):
    pair = aerial_pair(SIZE, **{"base": 0.15, "lenses": (BARREL,) * 2, "colour": False} | rig)
    result = stereo.rectify(pair.left, pair.right, rig=pair.rig, crop=True)
    left, right = result.rig.cameras
    for camera, image in ((left, result.left), (right, result.right)):
        truth = photograph(pair.terrain, camera, noise=0, colour=False, blur=1.5)
        assert np.abs(cv2.GaussianBlur(image.astype(float), (0, 0), 1.5) - truth).mean() < 1
    points = pair.terrain.meet(left.rays(pixel_grid(left.size, 5)))
    (x, y), (other_x, other_y) = left.project(points).T, right.project(points).T
    figures = result.summary()
    depth = (
        figures["focal_px"] * figures["baseline"] / (x - other_x + figures["disparity_offset_px"])
    )
    np.testing.assert_allclose(y, other_y, atol=1e-6)
    np.testing.assert_allclose(depth, left.pose.apply(points)[:, 2])
    assert result.y_parallax_px < 0.25 and not result.warnings and result.left.min() > 0


@pytest.mark.long
def test_the_command_keeps_every_pixel_and_the_suffix_and_its_rig_serves(pair, relief, tmp_path):
    left, _, rig = pair.write(tmp_path)
    Image.fromarray(pair.right.astype(np.uint16) * 200).save(tmp_path / "right.tif")
    done = relief("rectify", left, tmp_path / "right.tif", "--rig", rig, "-o", tmp_path / "out")
    assert done.exit_code == 0 and "Y-parallax" in done.stdout
    files = [tmp_path / "out" / name for name in ("left.png", "right.tif")]
    assert [Image.open(file).mode for file in files] == ["L", "I;16"]
    pinhole = calib.read_rig(tmp_path / "out/rig.json").cameras[0]
    rays = pair.rig.cameras[0].rays(pixel_grid(SIZE, 3)[3:6])
    x = pinhole.project(rays.origins + rays.directions)[:, 0]
    assert 0 <= x.min() < x.max() <= pinhole.size[0]
    depth = stereo.depth(*files, rig=tmp_path / "out/rig.json").depth
    assert np.nanmedian(np.abs(depth - pair.depths(pinhole))) < 0.1 * pair.metres_per_pixel
    again = relief(
        "rectify", left, tmp_path / "right.tif", "--rig", rig, "-o", tmp_path, "--overwrite"
    )
    assert again.exit_code == 1 and "one of the inputs" in again.stderr


def test_the_parallax_that_remains_is_measured(pair):
    result = stereo.rectify(pair.left, np.roll(pair.right, 2, axis=0), rig=pair.rig)
    assert result.y_parallax_px == pytest.approx(2, rel=0.15) and "drifted" in str(
        result.warnings[0]
    )
    with pytest.raises(ReliefError, match="Swap"):
        stereo.rectify(pair.right, pair.left, rig=pair.rig)


def test_the_pinholes_inherit_the_rigs_error(pair):
    own = [0.5, 0.5, 0.4, 0.4, 0, 0, 0, 0, 0, 1e-3, 1e-3, 1e-3, 0.2, 0.2, 0.2]
    shared = np.random.default_rng(0).normal(size=(30, 30)) * np.tile(own, 2) / 5
    rig = replace(pair.rig, covariance=shared.T @ shared)
    points = pair.terrain.meet(rig.cameras[0].rays(pixel_grid((120, 120), 3) + np.array([100, 40])))
    covariances = [
        FramePair.of(each).point_covariance(*(camera.project(points) for camera in each.cameras))
        for each in (rig, stereo.rectify(pair.left, pair.right, rig=rig).rig)
    ]
    np.testing.assert_allclose(*(np.sqrt(each[:, 2, 2]) for each in covariances), rtol=0.1)


def test_one_image_is_undistorted_with_the_camera_that_its_name_tells(pair, tmp_path):
    pair.write(tmp_path)
    (tmp_path / "right.png").rename(tmp_path / "right_07.png")
    result = stereo.rectify(tmp_path / "right_07.png", rig=pair.rig, crop=True)
    (camera,) = result.rig.cameras
    truth = photograph(
        pair.terrain, replace(camera, pose=pair.rig.cameras[1].pose), noise=0, colour=False
    )
    assert camera.lens.model == "pinhole" and np.abs(result.left - truth.astype(float)).mean() < 2
    assert result.right is None and not result.warnings
    assert "--camera" in str(stereo.rectify(pair.right, rig=pair.rig).warnings[0])


def test_the_chessboard_set_has_its_rows_within_a_third_of_a_pixel(
    data, chessboard_rig, monkeypatch
):
    monkeypatch.setattr("stereo.rectification.run._y_parallax", lambda *_: (None, 0))  # for speed
    gaps = []
    for file in sorted(data.glob("calib/chessboard/left*.jpg")):
        result = stereo.rectify(
            file, file.with_name(file.name.replace("left", "right")), rig=chessboard_rig
        )
        rows = []
        for image in (result.left, result.right):
            corners = cv2.findChessboardCorners(image, (9, 6))[1]
            rows.append(cv2.cornerSubPix(image, corners, (5, 5), (-1, -1), (3, 30, 0.01))[..., 1])
        gaps.append(np.ravel(rows[0] - rows[1]))
    assert len(gaps) == 13 and np.sqrt(np.mean(np.square(gaps))) < 0.3


@pytest.mark.parametrize(
    ("suffix", "bands", "gain"),
    [(".pgm", 1, 1), (".PGM", 1, 200), (".ppm", 3, 1), (".pnm", 3, 200), (".bmp", 3, 1)],
)
def test_netpbm_and_bmp_keep_their_format(pair, tmp_path, suffix, bands, gain):
    pixels = np.dstack([pair.left // n for n in range(1, bands + 1)]).squeeze()
    source = tmp_path / f"in{suffix}"
    cv2.imwrite(str(source), pixels if gain == 1 else pixels.astype(np.uint16) * gain)
    result = stereo.rectify(source, rig=pair.rig.selected([0]), output=tmp_path / "out")
    assert {file.name for file in (tmp_path / "out").iterdir()} == {f"left{suffix}", "rig.json"}
    assert result.files[0].read_bytes()[:2] == source.read_bytes()[:2] and not result.warnings
    written = cv2.imread(str(result.files[0]), cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(written[..., ::-1] if bands == 3 else written, result.left)


def test_scaled_integers_keep_their_true_values(pair, tmp_path):
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", *SIZE, 1, dtype="uint8") as file:
        file.write(np.full(SIZE[::-1], 200, np.uint8), 1)
        file.scales = [10]
    rig = pair.rig.selected([0])
    result = stereo.rectify(tmp_path / "in.tif", rig=rig, crop=True, output=tmp_path / "out")
    for pixels in (result.left, np.asarray(Image.open(result.files[0]))):
        np.testing.assert_allclose(pixels, 2000, rtol=1e-4)
