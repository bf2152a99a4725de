"""Finds a ghost: how far apart the two copies are, and the ratio of the weaker to the stronger.

Doubling adds 2 r cos(w d) - r^2 cos(2 w d) + ... to the logarithm of the power spectrum, so the
cepstrum has one peak of r at the shift, in every part of the image, and a pit at twice the shift.
A periodic texture has a row or a lattice of peaks.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from relief_core.arrays import Array
from restore.deconvolution.blur_fit import polished
from restore.deconvolution.psf import Shift, doubling
from restore.deconvolution.spectrum import SHARP_LENS, Spectrum, blocks, periodograms

# A nearer ghost cannot be told from blur, or from a camera's sharpening.
NEAREST = 2.5
# As a share of a block's side: beyond it the two copies in a block have too little in common.
FARTHEST = 0.3
# The lowest peaks that count. Close to the origin, lenses and scenes raise peaks of their own.
FAINTEST, CLOSE, FAINTEST_CLOSE = 0.12, 5.5, 0.3
# How many times the peak must exceed any other, and the share of it that most blocks must show.
ALONE, EVERYWHERE = 2.5, 0.4


def fitted_ghost(pieces: Sequence[Array]) -> tuple[Shift, float] | None:
    """The shift, of either sign, and the ratio in grey pieces of one image; None if single."""
    smallest = min(min(piece.shape) for piece in pieces)
    for side in (128, 256, 512):
        if side > 128 and smallest <= side // 2:
            break
        if peak := _peak(blocks(pieces, side, 2**20 // side**2)):
            shift, ratio = _refined(pieces, *peak, free_shift=True)
            return (round(shift[0], 2), round(shift[1], 2)), round(ratio, 3)
    return None


def fitted_ratio(pieces: Sequence[Array], shift: Shift) -> float:
    """The weaker copy over the stronger, for copies that lie `shift` apart."""
    return round(_refined(pieces, shift, 0.5, free_shift=False)[1], 3)


def block_side(shift: Shift) -> int:
    """The side of a block that shows this ghost well."""
    return int(np.clip(2 ** math.ceil(math.log2(24 * max(*map(abs, shift), 1))), 128, 512))


def _peak(stack: Array) -> tuple[Shift, float] | None:
    if not stack.size or min(stack.shape[1:]) < 32 or not np.ptp(stack):
        return None
    spectrum, shape = Spectrum(stack), stack.shape[1:]
    model = spectrum.fit()
    scene = model.scene(shape)
    power = periodograms(stack) + spectrum.floor
    # Blank sky and water show no ghost.
    detail = np.log(power / (scene + model.noise**2))[:, spectrum.used].mean(axis=1)
    rest = np.log(power[detail >= np.median(detail)] / (scene + model.noise**2))
    noise = min(model.noise**2, float(np.quantile(spectrum.power, 0.05)))
    weight = scene / (scene + 3 * noise)
    rest -= (rest * weight).sum(axis=(1, 2), keepdims=True) / weight.sum()
    cepstra = fft.irfft2((rest * weight / weight.mean()).astype(np.float32), shape)
    # Twice as fine, so that a fractional shift loses little of its height.
    mean = fft.fftshift((rest * weight).mean(axis=0) / weight.mean(), axes=0)
    fine = (2 * shape[0], 2 * shape[1])
    mean = np.pad(mean, [(shape[0] - shape[0] // 2, shape[0] // 2), (0, 0)])
    cepstrum = 4 * fft.irfft2(fft.ifftshift(mean, axes=0), fine)
    y, x = np.meshgrid(*(fft.fftfreq(n, 2 / n) for n in fine), indexing="ij")
    within = (np.abs(x) <= FARTHEST * shape[1]) & (np.abs(y) <= FARTHEST * shape[0])
    tops = np.where(cepstrum == ndimage.maximum_filter(cepstrum, 3, mode="wrap"), cepstrum, 0)
    tops *= within & (np.hypot(x, y) >= NEAREST)
    tops[(np.hypot(x, y) < CLOSE) & (tops < FAINTEST_CLOSE)] = 0
    at = np.unravel_index(np.argmax(tops), fine)
    height, dx, dy = float(tops[at]), float(x[at]), float(y[at])
    for multiple in (1, -1, 3, -3):
        tops[np.hypot(x - multiple * dx, y - multiple * dy) <= 3] = 0
    near = np.ix_(
        *([math.floor(d) % n, math.ceil(d) % n] for d, n in zip((dy, dx), shape, strict=True))
    )
    each = cepstra[:, near[0], near[1]].mean(axis=(1, 2))
    twice = cepstrum[round(4 * dy) % fine[0], round(4 * dx) % fine[1]]
    alone = height > ALONE * tops.max()
    everywhere = np.quantile(each, 0.25) > EVERYWHERE * each.mean()
    if height > FAINTEST and alone and everywhere and twice < -0.1 * height**2:
        return (dx, dy), min(height, 0.9)
    return None


def _refined(
    pieces: Sequence[Array], shift: Shift, ratio: float, *, free_shift: bool
) -> tuple[Shift, float]:
    spectrum = Spectrum(blocks(pieces, block_side(shift)))

    def folded(ratio: float) -> float:
        return min(abs(ratio), 1 / max(abs(ratio), 1e-9))

    def misfit(values: Sequence[float] | Array) -> float:
        at = (values[1], values[2]) if len(values) > 1 else shift
        psf = doubling(at, folded(values[0]))
        return spectrum.fit(psf, lens=SHARP_LENS, start=model, steps=3).misfit

    for _ in range(2):  # the second round starts from the noise that the first has shown
        model = spectrum.fit(doubling(shift, ratio), lens=SHARP_LENS)
        if free_shift:
            ratio, x, y = polished(misfit, [ratio, *shift], [0.1, 0.25, 0.25], 0.04)
            # A shift that is whole to within its error is whole, and needs no interpolation.
            x, y = (float(round(v)) if abs(v - round(v)) < 0.06 else v for v in (x, y))
            shift, free_shift = (x, y), False
        else:
            (ratio,) = polished(misfit, [ratio], [0.1], 0.02)
        ratio = folded(ratio)
    return shift, ratio
