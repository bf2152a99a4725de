import cv2
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage
from scipy.spatial.distance import cdist
from skimage import morphology

import restore
from benchmarks.denoise import noisy_set, psnr
from restore.filters import collaborative
from restore.filters.collaborative import REACH, similar_patches
from restore.filters.noise import noise_level

IMAGE = np.random.default_rng(0).uniform(0, 255, (24, 28)).astype(np.float32)


def done(image, stage):
    return restore.apply(image, stage).image


def scene(shape=(128, 128)):
    """Smooth texture, with steps."""
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 3)
    return (110 + 20 * texture / texture.std() + 50 * (texture > 0)).astype(np.float32)


def windows(image, size):
    pads = [(size // 2,) * 2] * 2 + [(0, 0)] * (image.ndim - 2)
    return sliding_window_view(np.pad(image, pads, mode="symmetric"), (size, size), (0, 1))


@pytest.mark.parametrize("size", [3, 5, 7])
def test_median_agrees_with_sorting(size):
    for image in (IMAGE, IMAGE.astype(np.uint8)):
        expected = np.median(windows(image, size), axis=(2, 3))
        assert np.array_equal(done(image, f"median:size={size}"), expected)


def test_other_ranks_and_the_cross_agree_with_sorting():
    cross = np.add.outer(np.arange(5) == 2, np.arange(5) == 2)
    ordered = np.sort(windows(IMAGE, 5)[..., cross])
    assert np.array_equal(done(IMAGE, "median:size=5,window=cross"), ordered[..., 4])
    assert np.array_equal(done(IMAGE, "median:size=5,window=cross,rank=25"), ordered[..., 2])
    for name in ("erosion", "dilation"):
        expected = getattr(morphology, name)(IMAGE, np.ones((3, 3)))
        assert np.array_equal(done(IMAGE, f"median:method={name}"), expected)


def test_the_vector_median_has_the_least_sum_of_distances():
    image = np.random.default_rng(0).uniform(0, 255, (9, 9, 3)).astype(np.float32)
    result = done(image, "median:method=vector")
    for place in np.ndindex(9, 9):
        colours = windows(image, 3)[place].reshape(3, 9).T
        assert np.array_equal(result[place], colours[cdist(colours, colours).sum(1).argmin()])


def test_the_classic_adaptive_median_follows_its_rule():
    image = np.where(IMAGE < 70, 0, np.where(IMAGE > 185, 255, IMAGE))
    result = done(image, "adaptive-median:method=extremes,size=5")
    grids = [windows(image, size) for size in (3, 5)]
    for place in np.ndindex(image.shape):
        for grid in grids:
            least, expected, most = np.percentile(grid[place], [0, 50, 100])
            if least < expected < most:
                expected = image[place] if least < image[place] < most else expected
                break
        assert result[place] == pytest.approx(expected)


@pytest.mark.parametrize("share", [0.003, 0.03, 0.4])
def test_adaptive_median_mends_the_impulses_and_little_else(share):
    clean, random = scene().round(), np.random.default_rng(2)
    hit = random.random(clean.shape) < share
    result = restore.apply(
        np.where(hit, random.choice([0, 255], hit.shape), clean), "adaptive-median"
    )
    assert result.applied[0].estimated["impulse_share"] == pytest.approx(hit.mean(), rel=0.1)
    assert np.mean(result.image[~hit] != clean[~hit]) < 0.002
    assert np.abs(result.image - clean)[hit].mean() < (5 if share < 0.1 else 7)


def test_adaptive_median_finds_hot_pixels_of_any_value_and_keeps_lines_and_highlights():
    clean = scene()
    clean[60], clean[20:30, 20:30] = 0, 255
    hot = clean.copy()
    hot[70::9, 5::9] += np.random.default_rng(0).uniform(120, 300, hot[70::9, 5::9].shape)
    result = done(hot, "adaptive-median")
    assert np.array_equal(result[60], clean[60])
    assert np.array_equal(result[20:30, 20:30], clean[20:30, 20:30])
    assert np.mean(np.abs(result - clean)[70::9, 5::9] < 40) > 0.95


def test_the_sigma_filter_averages_the_neighbours_in_range():
    around = windows(IMAGE, 5)
    limits = {
        "noise=30": 60,
        "of=image,within=0.5": 0.5 * IMAGE.std(),
        "of=window,within=1": around.std(axis=(2, 3), keepdims=True),
    }
    for settings, limit in limits.items():
        expected = around.mean(axis=(2, 3), where=np.abs(around - IMAGE[..., None, None]) <= limit)
        assert np.abs(done(IMAGE, f"sigma:{settings}") - expected).max() < 1e-3


@pytest.mark.parametrize("noise", [2, 10, 40])
def test_the_noise_level_is_found_beside_texture_and_a_burnt_out_area(noise):
    noisy = scene() + np.random.default_rng(3).normal(0, noise, (128, 128))
    noisy[:50] = noisy.max()
    assert noise_level([noisy]) == pytest.approx(noise, rel=0.06)


def test_patch_search_agrees_with_trying_every_patch():
    patches = sliding_window_view(IMAGE, (8, 8))
    y, x = np.indices(patches.shape[:2])
    for found, own in zip(similar_patches(IMAGE, 16), np.ndindex(5, 6), strict=True):
        row, column = 4 * own[0], 4 * own[1]
        distance = ((patches - patches[row, column]) ** 2).sum(axis=(2, 3))
        distance[np.maximum(abs(y - row), abs(x - column)) > REACH] = np.inf
        assert np.array_equal(found, (y * 28 + x).ravel()[distance.argsort(axis=None)[:16]])


def test_the_spectrum_of_a_stack_agrees_with_scipy():
    matches = similar_patches(IMAGE, 16)[:1]
    stacks = np.zeros(16 * collaborative.PLANE, np.float32)
    collaborative._spectra(IMAGE, matches, stacks)
    patches = sliding_window_view(IMAGE, (8, 8))[np.divmod(matches[0], 28)]
    expected = fft.dctn(patches, axes=(1, 2), norm="ortho")
    found = stacks.reshape(16, 8, 8, -1)[..., 0]
    assert found[0] == pytest.approx(expected.sum(axis=0) / 4, abs=0.01)
    assert (found**2).sum(axis=0) == pytest.approx((expected**2).sum(axis=0), rel=1e-4)


def test_denoise_leaves_an_image_with_next_to_no_noise_as_it_is():
    assert np.abs(done(IMAGE, "denoise:noise=0.01") - IMAGE).max() < 0.02


def test_denoise_gains_from_bands_that_are_alike():
    clean = np.dstack([scene(), scene() * 0.9, scene() * 0.7 + 20])
    noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    together = psnr(done(noisy, "denoise"), clean)
    apart = psnr(np.dstack([done(noisy[..., band], "denoise") for band in range(3)]), clean)
    assert together > apart + 1
    assert together > psnr(cv2.GaussianBlur(noisy, (0, 0), 1), clean) + 2


def test_denoise_reaches_its_figure_on_photographs(data):
    pairs = noisy_set(data / "restore" / "set12", 25)
    assert np.mean([psnr(done(noisy, "denoise"), clean) for clean, noisy in pairs]) > 29.2


@pytest.mark.parametrize(("method", "left"), [("denoise", 0.1), ("wiener", 0.15)])
def test_despeckle_cleans_dark_and_bright_alike_and_keeps_the_mean(method, left):
    clean = np.where(np.arange(160) < 80, 10.0, 1000.0) * np.ones((120, 1))
    speckled = clean * np.random.default_rng(0).gamma(4, 1 / 4, clean.shape)
    ratio = done(speckled, f"despeckle:method={method}") / clean
    for side in (ratio[:, :64], ratio[:, 96:]):
        assert side.mean() == pytest.approx(1, abs=0.025)  # the mean logarithm alone gives 0.88
        assert side.std() < left  # from 0.5
