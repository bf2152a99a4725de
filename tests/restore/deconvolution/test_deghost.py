from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage
from skimage import data as pictures
from skimage.registration import phase_cross_correlation

import restore
from benchmarks.deblurring import in_bytes
from benchmarks.denoise import psnr
from relief_core.errors import ReliefError
from relief_core.raster.images import open_image
from restore.deconvolution.dark_ghost import least_squares
from restore.deconvolution.diagnosis import find_ghost, sample_of
from restore.framework.stage import Subject

CAMERA = pictures.camera().astype(float)
VIEW = np.s_[80:336, 150:406]
SHARP = CAMERA[VIEW]
# Gaussian texture, which looks the same with a ghost on either side.
EVEN = 128 + 130 * ndimage.gaussian_filter(np.random.default_rng(5).normal(size=(512, 512)), 1.2)


def doubled(scene, x, y, ratio, noise=1.0):
    ghost = fft.ifft2(ndimage.fourier_shift(fft.fft2(scene), (y, x))).real
    seen = ((scene + ratio * ghost) / (1 + ratio))[VIEW]
    return in_bytes(seen + np.random.default_rng(0).normal(0, noise, seen.shape))


@pytest.mark.parametrize(("x", "y", "ratio"), [(4, 0, 1.15), (-3, 2, 0.7), (0, -5, 1.0)])
def test_the_banded_solution_is_the_dense_one(x, y, ratio):
    seen = np.random.default_rng(0).random((11, 14))
    free = [(r, c) for r in range(11) for c in range(14) if 0 <= r + y < 11 and 0 <= c + x < 14]
    design = np.zeros((11, 14, len(free)))
    for index, (r, c) in enumerate(free):
        design[r, c, index], design[r + y, c + x, index] = 1 / (1 + ratio), ratio / (1 + ratio)
    dense = np.zeros((11, 14))
    dense[tuple(np.transpose(free))] = np.linalg.lstsq(design.reshape(154, -1), seen.ravel())[0]
    assert np.allclose(least_squares(seen, (x, y), ratio)[0], dense, atol=1e-5)


def test_dark_borders_are_exact_without_noise_and_refused_where_untrue():
    subject = np.pad(SHARP[:63, :36], [(0, 0), (14, 14)]).astype(np.float32)
    seen = (subject + 1.15 * np.roll(subject, 14, axis=1)) / np.float32(2.15)
    found = restore.apply(seen, "deghost:shift=14,ratio=1.15,border=dark").image
    assert np.abs(found - subject).max() < 1e-3
    with pytest.raises(ReliefError, match="border=unknown"):
        restore.apply(doubled(CAMERA, 9, 0, 0.8), "deghost:shift=9,ratio=0.8,border=dark")


@pytest.mark.parametrize(("x", "y", "ratio"), [(9, 0, 0.8), (-6.4, 3.3, 0.5), (0, 7, 1.5)])
def test_a_given_ghost_goes_and_the_image_stays_where_it_is(x, y, ratio):
    result = restore.apply(
        doubled(CAMERA, x, y, ratio), f"deghost:shift={x},shift-y={y},ratio={ratio}"
    )
    assert psnr(result.image[16:-16, 16:-16], SHARP[16:-16, 16:-16]) > 36
    assert psnr(result.image, SHARP) > 32
    shift = phase_cross_correlation(SHARP, result.image, upsample_factor=100, normalization=None)
    assert np.abs(shift[0]).max() <= 0.02
    assert not result.warnings


@pytest.mark.parametrize(
    ("x", "y", "ratio", "stage"),
    [(9, 0, 0.8, ""), (-6.4, 3.3, 0.5, ""), (8, 0, 1.6, ":ratio=1.6"), (8, 0, 1.6, ":shift=8")],
)
def test_what_is_not_given_is_estimated(x, y, ratio, stage):
    applied = restore.apply(doubled(CAMERA, x, y, ratio), f"deghost{stage}").applied[0]
    found = {"shift-y": 0} | applied.parameters | applied.estimated
    assert (found["shift"], found["shift-y"]) == pytest.approx((x, y), abs=0.1)
    assert found["ratio"] == pytest.approx(ratio, rel=0.08)


def test_impulses_and_then_the_ghost_are_removed():
    seen, random = doubled(CAMERA, 9, 0, 0.8), np.random.default_rng(1)
    hit = random.random(seen.shape) < 0.03
    seen[hit] = random.choice([0, 255], hit.sum())
    assert psnr(restore.apply(seen, ["adaptive-median", "deghost"]).image, SHARP) > 31


def test_a_side_that_cannot_be_told_is_refused():
    for seen in (doubled(EVEN, 9, 0, 0.8), doubled(CAMERA, 9, 0, 1.0)):
        with pytest.raises(ReliefError, match=r"cannot be told.*shift=-9"):
            restore.apply(seen, "deghost")


def test_the_other_image_of_a_pair_tells_the_side():
    other = Subject.of(
        open_image(doubled(np.roll(EVEN, (3, -11), (0, 1)), 0, 0, 0)[:160, :160]), 10**9
    )
    image = Subject.of(open_image(doubled(EVEN, -9, 0, 0.8)[:160, :160]), 10**9)
    ghost = find_ghost(sample_of(replace(image, other=other)))
    assert ghost.certain
    assert ghost.shift == pytest.approx((-9, 0), abs=0.1)


def test_a_given_ghost_that_the_image_contradicts_is_warned_of():
    seen = doubled(CAMERA, 9, 0, 0.7)
    assert "other side" in str(restore.apply(seen, "deghost:shift=-9,ratio=0.7").warnings)
    assert "no ghost" in str(restore.apply(seen, "deghost:shift=13,ratio=0.7").warnings)


def test_single_and_periodic_images_have_no_ghost():
    y, x = np.indices(SHARP.shape)
    grain = np.random.default_rng(0).normal(0, 2, SHARP.shape)
    tiles, chequer = np.tile(EVEN[:16, :32], (16, 8)), 150.0 * ((x // 12 + y // 12) % 2)
    for image in (SHARP, tiles, chequer, SHARP + 40 * np.sin(x / 1.4), pictures.brick()[VIEW]):
        assert find_ghost(image + grain) is None
    result = restore.apply(in_bytes(SHARP), "deghost")
    assert np.array_equal(result.image, SHARP)
    assert "No ghost" in str(result.warnings)
