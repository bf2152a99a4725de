import json

import cv2
import numpy as np
import pytest

import stereo
from benchmarks.matching_scenes import FITTED, SETS, scene, scenes
from relief_core import UsageError
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from sample_data.pairs import rectified_pair


@pytest.fixture(scope="module")
def pair():
    return rectified_pair((256, 160), span=10, middle=-8, colour=True)


@pytest.fixture
def files(pair, tmp_path):
    paths = tmp_path / "left.png", tmp_path / "right.png"
    for path, image in zip(paths, (pair.left, pair.right), strict=True):
        cv2.imwrite(str(path), image[..., ::-1])
    return paths


def test_the_command_writes_what_the_function_returns(relief, pair, files, tmp_path):
    done = relief("match", *files, "--range", "-30:10", "-o", tmp_path / "d.tif", "--json")
    assert done.exit_code == 0, done.stderr
    result = stereo.match(pair.left, pair.right, range=(-30, 10))
    assert np.mean(np.abs(result.disparity - pair.disparity)[pair.visible] < 0.3) > 0.97
    for name, expected in (("d.tif", result.disparity), ("d_sigma.tif", result.sigma)):
        image = open_image(tmp_path / name)
        assert (image.bands, image.dtype) == (1, np.float32)
        np.testing.assert_array_equal(read_all(image)[..., 0], expected)
    measured = np.isfinite(result.disparity) & ~result.interpolated
    assert json.loads(done.stdout)["matched_share"] == pytest.approx(measured.mean())


def test_an_output_is_replaced_only_on_request_and_an_input_never(relief, pair, files, tmp_path):
    (tmp_path / "d_sigma.tif").write_text("mine")
    assert relief("match", *files, "-o", tmp_path / "d.tif").exit_code == 1
    assert (tmp_path / "d_sigma.tif").read_text() == "mine"
    done = relief("match", *files, "-o", tmp_path / "d.tif", "--overwrite")
    assert done.exit_code == 0
    assert "Vertical parallax" in done.stdout
    done = relief("match", tmp_path / "d.tif", files[1], "-o", tmp_path / "d.tif", "--overwrite")
    assert "one of the images" in done.stderr


def test_a_refusal_names_the_files_and_leaves_nothing(relief, pair, files, tmp_path):
    done = relief("match", files[0], files[0], "-o", tmp_path / "d.tif")
    assert done.exit_code == 1
    assert "left.png and left.png" in done.stderr
    cv2.imwrite(str(files[1]), pair.right[:100])
    assert "160 rows" in relief("match", *files, "-o", tmp_path / "d.tif").stderr
    assert set(tmp_path.iterdir()) == set(files)


@pytest.mark.parametrize(
    "wrong",
    [{"range": "5"}, {"range": "9:2"}, {"range": "a:b"}, {"quality": "bets"}, {"output": "d.png"}],
)
def test_a_wrong_option_is_a_usage_error(pair, wrong):
    with pytest.raises(UsageError):
        stereo.match(pair.left, pair.right, **wrong)


def test_black_borders_are_not_matched_with_each_other(pair):
    y, x = np.mgrid[:160, :256]
    black = x + 0.3 * y < 70
    left = np.where(black[..., None], 0, pair.left)
    right = np.where((x + 0.3 * y < 40)[..., None], 0, pair.right)
    found = stereo.match(left, right).disparity
    assert np.isnan(found[black]).all()
    assert np.nanmax(np.abs(found - pair.disparity)) < 2
    assert np.isfinite(found[~black & pair.visible]).mean() > 0.94


def test_stages_run_before_matching(pair):
    impulses = np.random.default_rng(0).random(pair.left.shape[:2]) < 0.2
    left = np.where(impulses[..., None], 255, pair.left).astype(np.uint8)
    errors = np.abs(stereo.match(left, pair.right).disparity - pair.disparity)
    assert np.nanpercentile(errors, 99) < 1
    restored = np.abs(stereo.match(left, pair.right, pre_left="median").disparity - pair.disparity)
    assert np.mean(restored[pair.visible] < 1) > 0.99
    assert np.nanmedian(restored) < 0.8 * np.nanmedian(errors)


@pytest.mark.parametrize(
    ("collection", "name", "most_wrong"),
    [
        ("Middlebury", "Teddy", 0.07),
        ("Middlebury", "MotorcycleE", 0.055),
        ("Middlebury", "Jadeplant", 0.17),
        ("ETH3D", "delivery_area_2s", 0.08),
        ("KITTI", "000014", 0.025),
    ],
)
def test_real_photographs(data, collection, name, most_wrong):
    real = scene(SETS[collection] / name)
    assert real.wrong_share(stereo.match(real.left, real.right, fill=True).disparity) < most_wrong


@pytest.mark.parametrize(("collection", "least_within"), [("Middlebury", 0.9), ("ETH3D", 0.85)])
def test_the_sigma_holds_on_photographs_that_it_was_not_fitted_to(data, collection, least_within):
    unseen = [each for each in scenes(collection) if each.name not in FITTED]
    results = [each.honesty(stereo.match(each.left, each.right)) for each in unseen]
    measured, within, ratio, blunders = np.mean(results, axis=0)
    assert measured > 0.85 and within > least_within and ratio < 2 and blunders < 0.012
