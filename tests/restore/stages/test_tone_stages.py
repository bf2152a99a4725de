import cv2
import numpy as np
import pytest
from scipy import ndimage, stats
from skimage import exposure

import restore
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from restore.filters.histograms import curve
from restore.framework.chain import prepare_pair

RAMP = np.tile(np.arange(256, dtype=np.float32), (4, 1))


def done(image, stage):
    return restore.apply(image, stage).image


def scene(seed=0, shape=(256, 256)):
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 3)
    return (20 * np.exp(0.45 * texture / texture.std()) + 40).clip(0, 255).astype(np.uint8)


def test_stretch_agrees_with_scikit_image():
    image = scene()
    ends = tuple(np.percentile(image, [2, 97]))
    expected = exposure.rescale_intensity(image.astype(float), ends, (0, 255))
    assert np.abs(done(image, "stretch:low=2,high=97") - expected).max() <= 0.501


def test_linked_bands_keep_a_colour_cast_and_free_ones_lose_it():
    image = np.dstack([scene(), scene(), scene() + 30])
    for stage in ("stretch", "equalize", "equalize:method=local", "equalize:method=wallis"):
        joint = ":" if ":" not in stage else ","
        linked, free = (done(image, f"{stage}{joint}linked={x}").mean((0, 1)) for x in (1, 0))
        assert linked[2] - linked[0] > 30
        assert abs(free[2] - free[0]) < (linked[2] - linked[0]) / 3


def test_twelve_bits_are_stretched_to_their_own_white():
    assert done(scene().astype(np.uint16) * 16, "stretch").max() == 4095


def test_equalize_agrees_with_scikit_image():
    image = scene()
    assert np.abs(done(image, "equalize") - 255 * exposure.equalize_hist(image)).max() <= 0.501


def test_hyperbolic_equalization_is_uniform_in_the_logarithm():
    image = np.random.default_rng(0).normal(100, 15, (200, 200)).astype(np.float32)
    logarithm = np.log(done(image, "equalize:method=hyperbolic")) / np.log(255)
    assert stats.kstest(logarithm.ravel(), "uniform").statistic < 0.002


def test_local_equalization_agrees_with_opencv():
    image = scene()
    image[0, :20], image[1, :20] = 0, 255
    expected = cv2.createCLAHE(3.0, (4, 4)).apply(image).astype(float)
    difference = done(image, "equalize:method=local,size=64,clip=3") - expected
    assert np.abs(expected - image).mean() > 20
    # OpenCV gives a level the top of its bin, where this takes the middle.
    assert np.abs(difference).mean() < 3


def test_wallis_follows_its_formula():
    image = scene().astype(float)
    mean = ndimage.uniform_filter(image, 21)
    deviation = np.sqrt(ndimage.uniform_filter(image**2, 21) - mean**2)
    expected = (image - mean) * 0.8 * 51 / (0.8 * deviation + 0.2 * 51) + 0.9 * 127.5 + 0.1 * mean
    result = done(image, "equalize:method=wallis,size=21")
    assert np.abs(result - expected.clip(0, 255))[10:-10, 10:-10].max() < 0.01


def test_a_look_up_table_gives_what_interpolation_gives():
    mapped = curve(np.array([3.0, 10, 200]), np.array([0.0, 70, 260]))
    assert mapped(np.array([-5.0, 5, 105, 900])) == pytest.approx([0, 20, 165, 260])
    assert mapped(np.array([-5.0, 5.5, 105, 900])) == pytest.approx([0, 25, 165, 260])


def test_match_histogram_undoes_a_curve_and_moves_only_the_right_image():
    left = scene()
    right = (4095 * (left / 255) ** 0.6).round().astype(np.uint16)
    pair = prepare_pair(open_image(left), open_image(right), ["match-histogram"], [], [], 10**9)
    assert np.array_equal(read_all(pair.left)[..., 0], left)
    assert np.abs(read_all(pair.right)[..., 0] * 255 / 4095 - left).max() < 0.01


def test_match_histogram_takes_a_file_of_other_bands(tmp_path):
    model = 255 - scene(1)
    cv2.imwrite(str(tmp_path / "model.png"), model)
    result = done(np.dstack([scene()] * 3), f"match-histogram:to={tmp_path / 'model.png'}")
    marks = [5, 25, 50, 75, 95]
    assert np.percentile(result, marks) == pytest.approx(np.percentile(model, marks), abs=1.5)


@pytest.mark.parametrize(
    ("stage", "expected"),
    [
        ("tone:method=solarize", 4 * RAMP * (255 - RAMP) / 255),
        ("tone:level=99", 255 * (RAMP > 99)),
        ("tone:method=slice,low=50,high=80", 255 * (abs(RAMP - 65) <= 15)),
        ("tone:method=window,low=50,high=80", (RAMP - 50) * 8.5 * (abs(RAMP - 65) <= 15)),
        ("tone:teeth=2", np.where(RAMP < 128, 2 * RAMP, 2 * RAMP - 255)),
        ("quantize:levels=4", (RAMP // 64 + 0.5) * 63.75),
    ],
)
def test_a_curve_follows_its_formula(stage, expected):
    assert np.abs(done(RAMP, stage) - expected).max() < 1e-3


def test_the_threshold_is_at_the_valley_and_not_midway():
    random = np.random.default_rng(0)
    image = np.hstack([random.normal(60, 8, (300, 100)), random.normal(170, 30, (300, 300))])
    levels = np.linspace(60, 170, 1101)
    density = stats.norm.pdf(levels, 60, 8) + 3 * stats.norm.pdf(levels, 170, 30)
    found = restore.apply(image, "tone").applied[0].estimated["level"]
    assert found == pytest.approx(levels[density.argmin()], abs=4)


def test_lloyd_max_finds_the_tabulated_levels_of_a_gaussian():
    image = stats.norm.ppf(np.arange(0.5, 90_000) / 90_000).reshape(300, 300)
    levels = np.unique(done(image, "quantize:method=lloyd-max,levels=8"))
    assert levels[4:] == pytest.approx([0.2451, 0.7560, 1.344, 2.152], abs=0.005)


def test_companded_levels_hold_equal_shares():
    image = np.random.default_rng(0).exponential(30, (200, 200))
    levels, counts = np.unique(
        done(image, "quantize:method=companded,levels=5"), return_counts=True
    )
    assert counts == pytest.approx(8000, rel=0.005)
    assert levels == pytest.approx(stats.expon.ppf([0.1, 0.3, 0.5, 0.7, 0.9], scale=30), rel=0.04)


@pytest.mark.parametrize(("stage", "count"), [("dithered,levels=4", 4), ("halftone", 2)])
def test_dithering_keeps_the_local_mean(stage, count):
    image = np.repeat(np.arange(40, 220, 15, dtype=np.float32), 50)[None].repeat(100, axis=0)
    result = done(image, f"quantize:method={stage}")
    assert len(np.unique(result)) == count
    # A cell of 25 dots has steps of 255 / 25.
    assert np.abs((result - image).reshape(100, -1, 50).mean(axis=(0, 2))).max() < 5.2
