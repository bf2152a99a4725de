"""A PSF from something known to be sharp: a patch, a point of light, or a like spectrum."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import Source, read_all
from relief_core.raster.windows import Window, tile_windows
from restore.deconvolution.blur_fit import SHARP_SIGMA
from restore.deconvolution.psf import centred, trimmed
from restore.deconvolution.spectrum import Spectrum, blocks, frequencies, periodograms
from restore.framework.stage import filled

LARGEST_PATCH = 1024
# Equations for each unknown tap: the fewest that will do, and the most that are of use.
FEWEST_EQUATIONS, MOST_EQUATIONS = 2, 8
# The blurred patch must explain this share of the variance of the image there.
EXPLAINED = 0.8


def located(image: Source, sharp: Array) -> tuple[int, int]:
    """(x, y) of the top-left pixel of the place that is most like `sharp`."""
    template = cv2.GaussianBlur(sharp, (0, 0), 1.5)
    height, width = sharp.shape
    best = (-math.inf, 0, 0)
    for core in tile_windows((image.size[0] - width + 1, image.size[1] - height + 1), 1024):
        window = Window(core.x, core.y, core.width + width - 1, core.height + height - 1)
        pixels = filled(image.read(window))[..., 0]
        scores = cv2.matchTemplate(
            pixels - pixels.mean(), template - template.mean(), cv2.TM_CCOEFF_NORMED
        )
        _, score, _, (x, y) = cv2.minMaxLoc(np.nan_to_num(scores))
        best = max(best, (score, core.x + x, core.y + y))
    return best[1], best[2]


def checked_patch(sharp: Source, name: str, image: Source, size: int) -> Array:
    """The pixels of a known patch, if a PSF of `size` can be found from it."""
    least = size + math.ceil(size * math.sqrt(FEWEST_EQUATIONS))
    most = [min(LARGEST_PATCH, n) for n in image.size]
    if min(sharp.size) < least or sharp.size[0] > most[0] or sharp.size[1] > most[1]:
        raise ReliefError(
            f"{name} is {sharp.size[0]} x {sharp.size[1]}. For size={size}, a known patch is at "
            f"least {least} pixels a side, and at most {most[0]} x {most[1]}."
        )
    return filled(read_all(sharp))[..., 0]


def patch_psf(blurred: Array, sharp: Array, size: int, name: str) -> Array:
    """The centred PSF that best turns `sharp` into `blurred`, at any brightness and contrast."""
    half = size // 2
    seen = blurred[half : blurred.shape[0] - half, half : blurred.shape[1] - half]
    at = np.flatnonzero(np.isfinite(seen))
    at = np.random.default_rng(0).permutation(at)[: max(MOST_EQUATIONS * size**2, 10_000)]
    rows, columns = np.unravel_index(at, seen.shape)
    if len(at) >= FEWEST_EQUATIONS * size**2 and np.ptp(sharp) and np.ptp(seen[rows, columns]):
        design = sliding_window_view(sharp, (size, size))[rows, columns, ::-1, ::-1]
        design = design.reshape(len(at), -1).astype(float)
        design -= design.mean(axis=0)
        target = seen[rows, columns] - seen[rows, columns].mean(dtype=float)
        normal, right = design.T @ design, design.T @ target
        normal += np.eye(size**2) * 1e-7 * normal.diagonal().mean()
        taps = _positive_solution(normal, right)
        if ((target - design @ taps) ** 2).sum() < (1 - EXPLAINED) * (target**2).sum():
            return centred(taps.reshape(size, size))
    raise ReliefError(
        f"No blur turns {name} into the image at that place. Check x and y, or give a larger size."
    )


def point_psf(blurred: Array, name: str) -> Array:
    """The centred image of a point, less the background that its rim shows."""
    rim = np.concatenate([blurred[0], blurred[-1], blurred[:, 0], blurred[:, -1]])
    light = blurred.astype(float) - np.median(rim)
    if not np.isfinite(light).all() or light.max() <= 8 * rim.std():
        raise ReliefError(
            f"{name} has no lone point of light there, with size pixels of even ground around it."
        )
    return centred(np.where(light > 2 * rim.std(), light, 0))


def _positive_solution(normal: Array, right: Array) -> Array:
    """Non-negative least squares: taps that come out negative are dropped, and so on."""
    free = np.ones(len(right), bool)
    while True:
        taps = np.zeros(len(right))
        taps[free] = np.linalg.solve(normal[np.ix_(free, free)], right[free])
        if (taps >= 0).all():
            return taps
        free &= taps > 0


# The side of the grid that both spectra are brought to, at least.
GRID = 64
# The ratio is scaled to 1 over this ring of frequencies, in bins of the grid.
LEVEL_RING = (2.0, 4.0)


def spectral_psf(
    pieces: Sequence[Array], sharp: Sequence[Array] | None, size: int, *, in_blocks: bool
) -> Array:
    """The PSF, `size` square. With no `sharp` pieces, the scene is the power law that fits.

    The spectrum is smoothed by averaging it over small blocks, or else over nearby frequencies
    of whole pieces. The phase is taken as zero, so the PSF is symmetric and moves nothing. That
    suits a smooth response, such as a Gaussian; one with reversed bands is only partly removed.
    """
    side = min(max(GRID, 2 * size + 2), *pieces[0].shape, *(sharp or pieces)[0].shape)
    shape, radius = (side, side), np.hypot(*frequencies((side, side)))
    model = Spectrum(blocks(pieces, 2 * side)).fit()
    seen = _smoothed(pieces, side, in_blocks)
    # The noise is level, so the quietest frequencies show it on this estimate's own scale.
    noise = min(model.noise**2, float(np.quantile(seen, 0.2)))
    if sharp is None:
        sharp_lens = np.exp(-((2 * np.pi * SHARP_SIGMA * radius) ** 2))
        scene = model.scene(shape, rolled_off=False) * sharp_lens
    else:
        scene = _smoothed(sharp, side, in_blocks)
    share = ndimage.uniform_filter((1 - noise / seen).clip(0), 3, mode=("wrap", "mirror")).clip(0)
    # Where the noise rules, what is left of it is not taken for a response.
    response = np.sqrt(seen / scene * share) * ((share - 0.15) / 0.35).clip(0, 1)
    ring = (radius >= LEVEL_RING[0] / side) & (radius <= LEVEL_RING[1] / side)
    # The logarithm of any response starts as a parabola, whose top is the level.
    slope, level = np.polyfit(radius[ring] ** 2, np.log(response[ring] + 1e-6), 1)
    if slope > 0:
        slope, level = 0, np.log(response[ring] + 1e-6).mean()
    lowest = radius < LEVEL_RING[0] / side
    response = np.where(lowest, np.exp(slope * radius**2), response / np.exp(level))
    psf = fft.fftshift(fft.irfft2(np.minimum(response, 1), shape))
    half = min(size, side - 1) // 2
    return trimmed(psf[(slice(side // 2 - half, side // 2 + half + 1),) * 2])


def _smoothed(pieces: Sequence[Array], side: int, in_blocks: bool) -> Array:
    """The squared mean magnitude of the spectrum on a grid of `side`, scaled as a power."""
    if in_blocks:
        magnitude = np.sqrt(periodograms(blocks(pieces, side, 1024))).mean(axis=0)
    else:
        step = min(pieces[0].shape) // side
        whole = np.sqrt(periodograms(blocks(pieces, step * side))).mean(axis=0)
        smooth = ndimage.gaussian_filter(whole, step / 2, mode=("wrap", "mirror"))
        magnitude = smooth[::step, ::step][:, : side // 2 + 1]
    return magnitude**2 * 4 / np.pi + 1e-60
