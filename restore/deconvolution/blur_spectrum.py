"""A blur from the ratio of two smoothed spectra: the image's, and that of a sharp one like it.

The phase is taken as zero, so the PSF is symmetric and moves nothing. That suits a blur whose
response is smooth, such as a Gaussian; one with reversed bands is only partly removed.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from relief_core.arrays import Array
from restore.deconvolution.blur_fit import SHARP_SIGMA
from restore.deconvolution.psf import trimmed
from restore.deconvolution.spectrum import Spectrum, blocks, frequencies, periodograms

# The side of the grid that both spectra are brought to, at least.
GRID = 64
# The ratio is scaled to 1 over this ring of frequencies, in bins of the grid.
LEVEL_RING = (2.0, 4.0)


def spectral_psf(
    pieces: Sequence[Array], sharp: Sequence[Array] | None, size: int, *, in_blocks: bool
) -> Array:
    """The PSF, `size` square. With no `sharp` pieces, the scene is the power law that fits.

    The spectrum is smoothed by averaging it over small blocks, or else over nearby frequencies
    of whole pieces.
    """
    side = min(max(GRID, 2 * size + 2), *pieces[0].shape, *(sharp or pieces)[0].shape)
    shape, radius = (side, side), np.hypot(*frequencies((side, side)))
    model = Spectrum(blocks(pieces, 2 * side)).fit()
    seen = _smoothed(pieces, side, in_blocks)
    # The noise is level, so the quietest frequencies show it on this estimate's own scale.
    noise = min(model.noise**2, float(np.quantile(seen, 0.2)))
    if sharp is None:
        scene = model.scene(shape, rolled_off=False) * np.exp(
            -((2 * np.pi * SHARP_SIGMA * radius) ** 2)
        )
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
    response = np.where(
        radius < LEVEL_RING[0] / side, np.exp(slope * radius**2), response / np.exp(level)
    )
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
        magnitude = ndimage.gaussian_filter(whole, step / 2, mode=("wrap", "mirror"))[
            ::step, ::step
        ]
        magnitude = magnitude[:, : side // 2 + 1]
    return magnitude**2 * 4 / np.pi + 1e-60
