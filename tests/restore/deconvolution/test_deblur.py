from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage, signal, special
from scipy.optimize import minimize
from skimage import data as pictures
from skimage.registration import phase_cross_correlation
from skimage.restoration import wiener

import restore
from benchmarks.deblurring import aligned_psnr, blurred, in_bytes, iterative_errors, levin
from benchmarks.denoise import psnr
from relief_core.errors import ReliefError, UsageError
from relief_core.raster.images import open_image
from relief_core.raster.sources import from_array, read_all
from restore.deconvolution import borders, solvers
from restore.deconvolution import psf as psfs
from restore.framework.chain import filtered
from restore.framework.stage import Subject
from restore.framework.syntax import parse_stage

CAMERA = pictures.camera().astype(np.float32)
SHARP = CAMERA[100:228, 180:324]
LOPSIDED = np.array([[0, 1, 0], [3, 9, 1], [0, 2, 4]]) / 20
MOTION = "deblur:psf=motion,length=9,angle=25"
MOVED = blurred(SHARP, psfs.motion(9, 25), 1)


def done(image, stage):
    return restore.apply(image, stage).image


def matrix(shape, psf, **options):
    """The convolution, a column for each pixel of the scene."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([signal.convolve2d(unit, psf, **options).ravel() for unit in units], axis=1)


@pytest.fixture
def lopsided(tmp_path):
    np.savetxt(tmp_path / "psf.txt", LOPSIDED)
    return f"deblur:psf={tmp_path / 'psf.txt'}"


def test_the_psfs_have_their_closed_forms():
    assert np.allclose(psfs.motion(15), np.full((1, 15), 1 / 15))
    assert np.allclose(psfs.motion(3 * 2**0.5, 45), np.eye(3)[::-1] / 3)  # up and to the right
    bell = ndimage.gaussian_filter(np.pad([[1.0]], 8), (1, 2), truncate=8, mode="constant")
    ours = psfs.gaussian(2, 1)
    assert np.allclose(ours, bell[8 - len(ours) // 2 : 9 + len(ours) // 2], atol=1e-5)
    angle = 2 * np.pi * 8 * np.arange(1, 20) / 128
    disc = psfs.transfer(psfs.defocus(8), (128, 128))[0, 1:20]
    assert np.allclose(disc, 2 * special.j1(angle) / angle, atol=0.01)
    air = psfs.turbulence(2)
    middle = len(air) // 2
    assert air[middle, middle + 4] / air[middle, middle] == pytest.approx(np.exp(-(2 ** (5 / 6))))


def test_the_inverse_filter_undoes_a_periodic_blur(lopsided):
    seen = ndimage.convolve(SHARP, LOPSIDED, mode="wrap")
    found = done(seen, f"{lopsided},method=inverse,gain=1000,border=periodic")
    assert np.abs(found - SHARP).max() < 0.01


def test_the_limited_inverse_keeps_the_phase():
    """Five taps turn a wave of period 4 over, and leave a fifth of it."""
    wave = np.tile(np.cos(np.pi / 2 * np.arange(32, dtype="f4")), (32, 1))
    stage = "deblur:psf=motion,length=5,method=inverse,border=periodic,gain=3"
    assert np.allclose(done(wave, stage), -3 * wave, atol=1e-3)


def test_the_wiener_gain_is_that_of_scikit_image():
    damping = np.random.default_rng(0).uniform(0.01, 0.1, (128, 1)) * np.ones(73)
    problem = solvers.Deconvolution(psfs.transfer(LOPSIDED, SHARP.shape), damping, 1)
    theirs = wiener(SHARP, LOPSIDED, 1, np.sqrt(damping) + 0j, clip=False)
    assert np.abs(solvers.filtered(SHARP, solvers.wiener_gain(problem)) - theirs).max() < 0.01


def test_least_squares_is_the_pseudo_inverse(lopsided):
    blur = matrix((20, 22), LOPSIDED, mode="valid")
    seen = (blur @ SHARP[40:60, 40:62].ravel()).reshape(18, 20).astype("f4")
    dense = (np.linalg.pinv(blur) @ (seen - seen.mean()).ravel()).reshape(20, 22) + seen.mean()
    found = done(seen, f"{lopsided},method=least-squares,noise=0.01")
    assert np.abs(found - dense[1:-1, 1:-1]).max() < 0.1


@pytest.mark.parametrize("method", ["van-cittert", "landweber"])
def test_the_iterations_are_their_recurrences_with_limits(method, lopsided):
    seen = estimate = ndimage.convolve(SHARP, LOPSIDED, mode="wrap")

    def back(image):
        return ndimage.correlate(image, LOPSIDED, mode="wrap") if method == "landweber" else image

    estimate = back(seen)
    for _ in range(7):
        estimate = estimate + back(seen - ndimage.convolve(estimate, LOPSIDED, mode="wrap"))
        estimate = estimate.clip(30, 200)
    found = done(seen, f"{lopsided},method={method},iterations=7,border=periodic,low=30,high=200")
    assert np.abs(found - estimate).max() < 0.01


def test_the_sparse_solver_finds_the_minimum_of_its_cost(monkeypatch):
    shape, noise, gradient = (12, 14), 2.0, 20.0
    blur = matrix(shape, LOPSIDED, mode="same", boundary="wrap")
    seen = blur @ (SHARP[40:52, 40:54].ravel() - 100)
    seen[30] += 60
    known = np.pad(np.ones((10, 11), bool), [(0, 2), (0, 3)])

    def huber(size, knee):
        return np.where(size < knee, size**2 / 2 / knee, size - knee / 2).sum()

    def cost(scene):
        grid, knee = scene.reshape(shape), solvers.OUTLIER * noise
        slopes = np.hypot(*(np.roll(grid, -1, axis) - grid for axis in (0, 1)))
        edges = solvers.EDGE_WEIGHT * noise**2 / gradient * huber(slopes, solvers.SOFT * gradient)
        misfit = knee * huber(np.abs(blur @ scene - seen)[known.ravel()], knee)
        return misfit + edges + solvers.TEXTURE_WEIGHT * 0.01 * scene @ scene / 2

    monkeypatch.setattr(solvers, "SPARSE_STEPS", 600)
    problem = solvers.Deconvolution(psfs.transfer(LOPSIDED, shape), np.full((12, 8), 0.01), noise)
    found = solvers.sparse(seen.reshape(shape), known, problem, gradient).ravel()
    better = minimize(cost, found, method="L-BFGS-B", options={"maxiter": 20})
    assert cost(found) < 1.0005 * better.fun < 0.8 * cost(seen)


def test_the_frame_filter_is_the_best_gain_for_a_cut_image():
    """For each frequency of a cut row, covariance over variance, from dense matrices."""
    taps, lags = np.array([0.5, 0.3, 0.2]), np.arange(34)
    scene = 0.6 ** np.abs(lags[:, None] - lags)
    blur, dft = matrix((1, 34), taps[None], mode="valid"), fft.fft(np.eye(32))
    cross = np.diag(dft @ scene[1:-1] @ blur.T @ dft.conj().T)
    power = np.diag(dft @ (blur @ scene @ blur.T + 0.01 * np.eye(32)) @ dft.conj().T)
    shape = (1, 256)
    spectrum = 0.64 / np.abs(1 - 0.6 * np.exp(2j * np.pi * fft.rfftfreq(256)))[None] ** 2
    gain = borders.frame_gain(psfs.transfer(taps[None], shape), spectrum, 0.1, shape, (32, 10**6))
    best = (cross / power)[:17]
    assert np.allclose(gain[0, ::8], best / best[0], atol=0.01)


def test_each_border_treatment_rings_less_than_none():
    def score(border, part=np.s_[:, :]):
        return psnr(done(MOVED, f"{MOTION},method=wiener,border={border}")[part], SHARP[part])

    assert score("unknown") > score("extrapolate") > score("periodic") + 3
    assert score("frame") > score("periodic") + 1
    middle = np.s_[25:-25, 25:-25]
    assert score("window", middle) > score("periodic", middle) + 1


@pytest.mark.long
def test_extrapolation_and_then_limits_lower_the_iterative_error():
    errors = iterative_errors(CAMERA[60:400:2, 100:468:2], stops=(30, 250))
    assert errors["iterative"] > 1.5 * errors["with extrapolation"]
    assert errors["with extrapolation"] > 1.05 * errors["with range limits"]


@pytest.mark.parametrize("method", ["sparse", "wiener", "inverse", "landweber"])
def test_every_method_sharpens_at_its_defaults_and_moves_nothing(method):
    result = restore.apply(MOVED, f"{MOTION},method={method}")
    assert psnr(result.image, SHARP) > psnr(MOVED, SHARP) + 3
    assert result.applied[0].estimated["noise"][0] == pytest.approx(1, rel=0.15)
    shift = phase_cross_correlation(SHARP, result.image, upsample_factor=100, normalization=None)
    assert np.abs(shift[0]).max() <= 0.02


@pytest.mark.parametrize(
    "options", ["", ",method=wiener,border=extrapolate", ",method=landweber,border=window"]
)
def test_tiles_leave_no_seam(options):
    seen = blurred(CAMERA[100:180], psfs.motion(7), 2)
    call = parse_stage(f"deblur:psf=motion,length=7{options}")
    work = call.stage.function(Subject.of(open_image(seen), 10**9), **call.values)
    whole, tiled = (
        read_all(filtered(from_array(seen), replace(work, tile=tile), 10**9, ""))
        for tile in ((512, 512), (50, 40))
    )
    assert 0 < np.abs(whole - tiled).max() < 1


def test_colour_units_and_nodata():
    grey = done(MOVED, MOTION)
    colour = np.dstack([MOVED * 1e-4, MOVED * 200 - 9000, np.full_like(MOVED, 7)])
    found = done(colour, MOTION)
    assert np.abs(found[..., 0] * 1e4 - grey).max() < 0.5
    assert np.abs((found[..., 1] + 9000) / 200 - grey).max() < 0.5
    assert (found[..., 2] == 7).all()
    holed = MOVED.copy()
    holed[50:70, 60:90] = np.nan
    found, valid = done(holed, MOTION), np.isfinite(holed)
    assert np.array_equal(np.isfinite(found), valid)
    assert psnr(found[valid], SHARP[valid]) > psnr(grey[valid], SHARP[valid]) - 0.7


def test_a_size_that_is_not_given_is_estimated():
    seen = in_bytes(blurred(CAMERA[100:292, 150:342], psfs.turbulence(2), 1))
    estimated = restore.apply(seen, "deblur:psf=turbulence").applied[0].estimated
    assert estimated["sigma"] == pytest.approx(2, rel=0.15)


def test_what_cannot_work_is_refused():
    with pytest.raises(ReliefError, match="diverges"):
        done(MOVED, f"{MOTION},method=van-cittert")
    with pytest.raises(ReliefError, match="too small"):
        done(MOVED, "deblur:psf=defocus,radius=100")
    with pytest.raises(UsageError, match="method=wiener"):
        done(MOVED, f"{MOTION},border=frame")


def test_real_camera_shake_is_removed(data):
    cases = levin(data / "restore/levin")[2::11]
    scores = [aligned_psnr(done(seen, f"deblur:psf={file}"), sharp) for sharp, seen, file in cases]
    assert np.mean(scores) > 35.5
