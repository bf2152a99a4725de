"""From a known blur to the filter that removes it: the estimates, the margins and the tiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from restore.deconvolution import borders, solvers
from restore.deconvolution.diagnosis import clear_pieces
from restore.deconvolution.psf import transfer
from restore.deconvolution.solvers import Deconvolution
from restore.deconvolution.spectrum import (
    SHARP_LENS,
    SMALLEST_SIDE,
    Spectrum,
    SpectrumModel,
    blocks,
    laplacian,
)
from restore.framework.bands import by_band
from restore.framework.stage import Filter, Subject, Tile

ROUNDING_NOISE = 12**-0.5
# As shares of the contrast: the least noise that is estimated, and the least that is taken.
QUIETEST_FOUND, QUIETEST_GIVEN = 1e-3, 1e-5
# A measured PSF is never exact, so some power passes at its zeros. These shares are tried, and
# one is taken if it explains a hundredth of the misfit, and this much summed over the pixels.
LEAKS, LEAK_EVIDENCE = (1e-3, 3e-3, 1e-2), 150
# A margin holds all but this share of the energy of the linear filter.
TAIL = 3e-4
WIDEST_MARGIN = 768
# The least-squares scene has no smoothness to guess the margin by, so it takes longer to find.
COMPLETION_STEPS, LEAST_SQUARES_STEPS = 20, 150


@dataclass(frozen=True)
class DeblurSettings:
    """The parameters of `deblur` other than the PSF. None is estimated."""

    method: str = "sparse"
    border: str = "unknown"
    noise: float | None = None
    smoothing: float = 1.0
    gain: float | None = None
    iterations: int | None = None
    limits: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class _Band:
    """What is known of one band. `error` is its noise and the PSF's error together."""

    model: SpectrumModel
    contrast: float
    gradient: float
    error: float


def deconvolving(
    image: Subject, psf: Array, settings: DeblurSettings, found: dict[str, Any]
) -> Filter:
    """The filter that removes `psf`. `found` is what has been estimated so far."""
    check_fits(image, psf)
    side = int(np.clip(2 ** math.ceil(math.log2(6 * max(psf.shape))), 256, 1024))
    pieces = clear_pieces(image, image.source, side, max(2**20 // side**2, 1))
    mean = image.sample.mean(axis=0, dtype=np.float64).astype(np.float32)
    bands = [
        _measured([piece[..., band] for piece in pieces], psf, settings, image.whole_numbers)
        for band in range(image.bands)
    ]
    if not any(bands):
        return Filter(estimated=found)
    typical = max(filter(None, bands), key=lambda band: band.contrast / band.error)
    own = {band: _settled(settings, psf, band, image.name) for band in bands if band}
    margin, border = _margin(psf, typical, own[typical], image.size), settings.border
    found = found | {
        "noise": [band.model.noise if band else 0.0 for band in bands],
        "noise_with_psf_error": [band.error if band else 0.0 for band in bands],
    }
    for key in ("gain", "iterations"):
        if value := getattr(own[typical], key):
            found |= by_band(key, [getattr(own[band], key) if band else 0 for band in bands], value)
    if settings.limits:
        found["limits"] = settings.limits

    @lru_cache(maxsize=image.bands)
    def problem_of(band: _Band, shape: tuple[int, ...]) -> Deconvolution:
        return _problem(psf, band, own[band], shape)

    def run(tile: Tile) -> Array:
        pixels, known = borders.continued(tile, image.source, border, mean, psf.shape[::-1])
        frame = tile.window.clipped(image.size)
        wraps = border in ("periodic", "frame") and frame.size == image.size
        part = frame.within(tile.window) if wraps or border == "unknown" else np.s_[:, :]
        result = tile.pixels.copy()
        for index, band in enumerate(bands):
            if band is None:
                continue
            canvas, seen = pixels[part][..., index], known[part][..., index]
            inside: tuple[slice, ...] = np.s_[:, :]
            if not wraps:
                canvas, seen, inside = borders.padded(canvas, seen, psf.shape)
            problem = problem_of(band, canvas.shape)
            solved = _solved(canvas, seen, problem, band, own[band], float(mean[index]), image.size)
            result[part][..., index] = solved[inside] + mean[index]
        return result

    return Filter(run, margin, found, (768, 768), 32 + 96 // image.bands)


def check_fits(image: Subject, psf: Array) -> None:
    (width, height), (down, across) = image.size, psf.shape
    if min(image.size) < SMALLEST_SIDE or down > height or across > width:
        raise ReliefError(
            f"{image.name} is {width} x {height}, too small to remove a blur of {across} x {down} "
            f"from. It must be larger than the blur, and at least {SMALLEST_SIDE} pixels a side."
        )


def _measured(
    pieces: list[Array], psf: Array, settings: DeblurSettings, rounded: bool
) -> _Band | None:
    stack = blocks(pieces, max(pieces[0].shape))
    if not np.ptp(stack, axis=(1, 2)).any():
        return None
    spectrum, contrast = Spectrum(stack), float(stack.std(dtype=np.float64))
    noise = None if settings.noise is None else max(settings.noise, QUIETEST_GIVEN * contrast)
    least = ROUNDING_NOISE if rounded else QUIETEST_FOUND * contrast
    lens = SHARP_LENS if np.median(spectrum.passed(psf)) > 0.1 else (0, SHARP_LENS[1])
    model, leak = spectrum.fit(psf, noise=noise, least_noise=least, lens=lens), 0.0
    bar = min(0.99 * model.misfit, model.misfit - LEAK_EVIDENCE / stack.size)
    for each in LEAKS if noise is None else ():
        trial = spectrum.fit(psf, least_noise=least, lens=lens, leak=each, start=model)
        if trial.misfit < bar:
            model, leak, bar = trial, each, trial.misfit
    slopes = model.scene((128, 128)) * laplacian((128, 128))
    gradient = max(math.sqrt(slopes.mean()), QUIETEST_FOUND * contrast)
    return _Band(model, contrast, gradient, math.sqrt(model.noise**2 + leak * gradient**2))


def _problem(
    psf: Array, band: _Band, settings: DeblurSettings, shape: tuple[int, ...]
) -> Deconvolution:
    scene, noise = band.model.scene(shape), band.error * math.sqrt(settings.smoothing)
    if settings.method == "least-squares":
        scene = np.full_like(scene, band.contrast**2)
    damping = (noise**2 / scene).clip(1e-10, 1e4).astype(np.float32)
    if settings.method != "least-squares":
        damping[0, 0] = 1e-10  # the level is kept, however little the scene is believed
    return Deconvolution(transfer(psf, shape), damping, noise)


def _linear_gain(problem: Deconvolution, settings: DeblurSettings) -> Array:
    """The method's frequency response, or that of the linear filter nearest to it."""
    if settings.gain:
        return solvers.inverse_gain(problem.response, settings.gain)
    if settings.iterations:
        adjoint = _adjoint(problem, settings)
        return solvers.iterated_gain(problem.response, adjoint, settings.iterations)
    return solvers.wiener_gain(problem)


def _adjoint(problem: Deconvolution, settings: DeblurSettings) -> Array | None:
    if settings.method == "van-cittert":
        return None
    return problem.response.conj() / problem.power.max()


def _solved(
    canvas: Array,
    known: Array,
    problem: Deconvolution,
    band: _Band,
    settings: DeblurSettings,
    mean: float,
    frame: tuple[int, int],
) -> Array:
    steps = LEAST_SQUARES_STEPS if settings.method == "least-squares" else COMPLETION_STEPS
    canvas = solvers.completed(canvas, known, problem, steps)
    if settings.method == "sparse":
        return solvers.sparse(canvas, known, problem, band.gradient)
    if settings.iterations:
        limits = settings.limits and (settings.limits[0] - mean, settings.limits[1] - mean)
        adjoint = _adjoint(problem, settings)
        return solvers.iterated(canvas, problem.response, adjoint, settings.iterations, limits)
    if settings.border == "frame":
        scene = band.model.scene(canvas.shape)
        gain = borders.frame_gain(problem.response, scene, problem.noise, canvas.shape, frame)
        return solvers.filtered(canvas, gain)
    return solvers.filtered(canvas, _linear_gain(problem, settings))


def _settled(settings: DeblurSettings, psf: Array, band: _Band, name: str) -> DeblurSettings:
    """With the gain, or the number of iterations, at which the expected error is least."""
    shape = tuple(max(128, 2 * n) for n in psf.shape)
    problem = _problem(psf, band, settings, shape)

    def best(values: Sequence[Any], tried: Callable[[Any], DeblurSettings]) -> DeblurSettings:
        def error(each: DeblurSettings) -> float:
            gain = _linear_gain(problem, each)
            lost = np.abs(1 - gain * problem.response) ** 2 / problem.damping
            return float((lost + np.abs(gain) ** 2).ravel()[1:].sum())

        return min(map(tried, values), key=error)

    if settings.method == "van-cittert" and np.abs(1 - problem.response).max() > 1.01:
        raise ReliefError(
            f"Van Cittert's iteration diverges on this blur of {name}, which reverses some "
            "frequencies. Use method=landweber."
        )
    if settings.method == "inverse" and settings.gain is None:
        gains = np.geomspace(1, 1000, 31).round(2).tolist()
        return best(gains, lambda gain: replace(settings, gain=gain))
    if settings.method in ("van-cittert", "landweber") and settings.iterations is None:
        counts = np.geomspace(1, 500, 25).round().astype(int).tolist()
        return best(counts, lambda count: replace(settings, iterations=count))
    return settings


def _margin(
    psf: Array, band: _Band, settings: DeblurSettings, size: tuple[int, int]
) -> tuple[int, int]:
    def along(axis: int) -> int:
        # A grid that is long on this axis only: the other is summed over.
        shape = [max(64, 2 * n) for n in psf.shape]
        shape[axis] = 2 * WIDEST_MARGIN
        gain = _linear_gain(_problem(psf, band, settings, tuple(shape)), settings)
        energy = (fft.irfft2(gain, shape).astype(float) ** 2).sum(axis=1 - axis)
        by_distance = (energy + np.roll(energy[::-1], 1))[:WIDEST_MARGIN]
        reach = int((by_distance[::-1].cumsum() > TAIL * energy.sum()).sum())
        least = borders.fading_length(psf.shape[axis]) if settings.border == "extrapolate" else 0
        return max(min(reach + psf.shape[axis] // 2 + 12, size[1 - axis]), least)

    return along(1), along(0)
