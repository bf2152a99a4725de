import cv2
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data as pictures

import restore
from benchmarks.deblurring import aligned_psnr, blurred, in_bytes, levin, photograph
from benchmarks.denoise import psnr
from relief_core.errors import ReliefError
from restore.deconvolution import edge_filter
from restore.deconvolution import psf as psfs
from restore.deconvolution.diagnosis import find_ghost, measure_blur

CAMERA = pictures.camera()
SHARP = CAMERA[80:272, 150:342]
SOFT = in_bytes(blurred(SHARP, psfs.gaussian(2), 1))


def found_psf(result):
    return np.array(result.applied[0].estimated["psf"])


@pytest.mark.parametrize(
    ("kind", "sizes"),
    [
        ("gaussian", {"sigma": 2}),
        ("defocus", {"radius": 4}),
        ("motion", {"length": 11, "angle": 120}),
    ],
)
def test_a_plain_blur_is_named_and_removed(kind, sizes):
    seen = in_bytes(blurred(SHARP, getattr(psfs, kind)(**sizes), 1))
    result = restore.apply(seen, "blind-deblur" + ":method=model" * (kind == "defocus"))
    estimated = result.applied[0].estimated
    assert estimated["blur"] == kind
    assert {key: estimated[key] for key in sizes} == pytest.approx(sizes, rel=0.1)
    assert psnr(result.image, SHARP) > psnr(seen, SHARP) + 3


def test_a_sharp_image_and_a_blank_one_are_left_alone():
    for image in (SHARP, np.full((64, 64), 9, np.uint8)):
        assert np.array_equal(restore.apply(image, "blind-deblur").image, image)


def test_a_real_shake_is_found_and_centred(data):
    sharp, seen, _ = levin(data / "restore/levin")[2]
    result = restore.apply(seen, "blind-deblur")
    assert aligned_psnr(result.image, sharp) > aligned_psnr(seen, sharp) + 5
    assert psfs.centroid(found_psf(result)) == pytest.approx((0, 0), abs=0.01)


@pytest.mark.parametrize("method", ["spectrum", "blocks"])
@pytest.mark.parametrize("with_file", [True, False])
def test_the_ratio_of_spectra_is_the_response_of_the_blur(method, with_file, tmp_path):
    cv2.imwrite(str(tmp_path / "like.png"), CAMERA[90:282, 170:362])
    stage = f"blind-deblur:method={method}" + f",sharp={tmp_path}/like.png" * with_file
    result = restore.apply(SOFT, stage)
    response = psfs.transfer(found_psf(result), (64, 64))[0, :12]
    assert np.allclose(response, np.exp(-2 * (np.pi * 2 * np.arange(12) / 64) ** 2), atol=0.15)
    assert psnr(result.image, SHARP) > psnr(SOFT, SHARP) + 1.5


def test_a_known_patch_is_found_and_gives_the_psf(tmp_path):
    psf = (
        np.array([[0, 0, 2, 0, 0], [0, 0, 1, 0, 0], [1, 0, 2, 2, 0], [0, 0, 5, 0, 0], [0] * 5]) / 13
    )
    cv2.imwrite(str(tmp_path / "patch.png"), SHARP[30:110, 50:140] // 2)
    seen, stage = (
        blurred(SHARP, psf, 0.3),
        f"blind-deblur:method=patch,size=7,sharp={tmp_path}/patch.png",
    )
    result = restore.apply(seen, stage)
    assert (
        np.abs(psfs.transfer(found_psf(result), (16, 16)) - psfs.transfer(psf, (16, 16))).max()
        < 0.05
    )
    assert [result.applied[0].estimated[key] for key in "xy"] == pytest.approx([50, 30], abs=1)
    with pytest.raises(ReliefError, match="No blur turns"):
        restore.apply(seen, f"{stage},x=0,y=100")


def test_a_point_of_light_is_the_psf():
    sky = SHARP.astype(np.float32)
    sky[:40, :40], sky[20, 19] = 10, 5000
    result = restore.apply(
        blurred(sky, psfs.defocus(3), 0.2), "blind-deblur:method=patch,x=20,y=20"
    )
    wrong = psfs.transfer(found_psf(result), (32, 32)) - psfs.transfer(psfs.defocus(3), (32, 32))
    assert np.abs(wrong).max() < 0.02


def test_a_recursive_filter_is_identified_and_expanded_both_ways():
    steps = np.cumsum(np.eye(31)[13:18], axis=1)
    recursive = edge_filter.identified(ndimage.convolve1d(steps, [0.2, 0.6, 0.2]), steps)
    assert np.allclose(recursive.denominator, [0.2, 0.6, 0.2], atol=1e-3)
    assert np.abs(recursive.poles).max() > 1
    taps = edge_filter.two_sided(recursive)
    pole, lags = (5**0.5 - 3) / 2, np.arange(len(taps)) - len(taps) // 2
    assert np.allclose(taps, 5**0.5 * pole ** np.abs(lags), atol=0.02)


def test_the_causal_expansion_is_the_cut_series_without_its_delay():
    numerator, denominator = np.array([1.2, 0.1, 0]), np.array([1, 0.4, -0.1])
    taps = edge_filter.causal(edge_filter.Recursive(numerator, denominator))
    series = signal.deconvolve(np.pad(numerator, (0, len(taps) - 1)), denominator)[0]
    assert len(taps) > 3
    assert np.allclose(taps, series / series.sum())
    assert psfs.centroid(edge_filter.without_delay(taps)[None]) == pytest.approx((0, 0), abs=0.01)


def test_edges_sharpen_along_the_blurred_axis_only():
    boxes = np.kron(np.random.default_rng(0).uniform(20, 230, (6, 6)), np.ones((25, 25)))
    sharp = ndimage.gaussian_filter(boxes, 0.6)
    seen = blurred(sharp, psfs.gaussian(1.5, 0.1), 0.5)
    result = restore.apply(seen, "blind-deblur:method=edges")
    assert psnr(result.image, sharp) > psnr(seen, sharp) + 3
    assert max(result.applied[0].estimated["y"]["taps"]) == pytest.approx(1, abs=0.1)
    causal = restore.apply(seen, "blind-deblur:method=edges,expansion=causal").image
    assert psnr(causal, sharp) < psnr(result.image, sharp)


def test_the_measured_blur_names_the_stage_that_removes_it():
    blur = measure_blur(SOFT)
    assert blur.sigma == pytest.approx(2, rel=0.15)
    assert psnr(restore.apply(SOFT, blur.stage).image, SHARP) > psnr(SOFT, SHARP) + 3


@pytest.mark.parametrize("name", ["terrain/brighton/DJI_0034.JPG", "middlebury/Piano/im0.png"])
def test_a_sound_photograph_raises_no_alarm(data, name):
    image = photograph(data / name, 256)
    assert (measure_blur(image).stage, find_ghost(image)) == (None, None)
