"""A blur of any shape, such as a shaken camera leaves, from the image's strong edges.

From coarse to fine, two steps take turns: a cartoon of the scene, which has few non-zero
gradients, is found for the present PSF; then the PSF that best blurs the cartoon's gradients
into the image's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from relief_core.arrays import Array
from restore.deconvolution.blur_fit import Blur
from restore.deconvolution.borders import padded
from restore.deconvolution.psf import centred, centroid, transfer
from restore.deconvolution.spectrum import Spectrum, blocks, laplacian

ROUNDS = 5
# The price of a non-zero gradient, for a contrast of CONTRAST. It falls in every round, and so
# lets in fainter edges as the PSF improves.
CONTRAST, FIRST_PRICE, LAST_PRICE, PRICE_FALL = 0.2, 4e-3, 2e-4, 1.1
DAMPING = 2.0
# Taps under this share of the largest are noise, and so are islands with this share of the sum.
FAINT = 0.05
# The share of the power that passes at the zeros of an estimated PSF.
LEAK = 3e-3
# Misfits. A sharp image gives over 1; under LIKELY there is a shake, and under FOUND its path is
# right.
LIKELY, FOUND = 0.8, 0.6
# Shakes leave a pit of 0.05 or more; most sharp views of terrain leave less.
PIT = 0.045
USUAL_SIZE = 31


@dataclass(frozen=True)
class Shake:
    """`misfit` is that of the spectrum behind `psf`, over that behind the best plain blur."""

    psf: Array
    misfit: float


def fitted_shake(pieces: Sequence[Array], blur: Blur, size: int) -> Shake:
    """The best path within `size`, judged by the spectrum, which it was not fitted to."""
    spectrum = Spectrum(blocks(pieces, 128))
    plain = min(spectrum.fit(blur.psf, leak=leak).misfit for leak in (0, LEAK))

    def tried(size: int) -> Shake:
        psf = shake_psf(pieces, size)
        return Shake(psf, spectrum.fit(psf, leak=LEAK).misfit / plain)

    first = tried(size)
    if not FOUND < first.misfit < 1:
        return first
    # Another size starts from another scale, and may not fall into the same wrong shape.
    others = (tried(max(round(share * size), 5) | 1) for share in (0.7, 1.3))
    return min(first, *others, key=lambda each: each.misfit)


def may_be_shaken(pieces: Sequence[Array]) -> bool:
    """A quick test: the near-zeros of a shake's response leave a pit in the cepstrum."""
    stack = blocks(pieces, 128)
    if min(stack.shape[1:]) < 4 * USUAL_SIZE or not np.ptp(stack):
        return False
    spectrum = Spectrum(stack)
    cepstrum, y, x = spectrum.cepstrum(spectrum.fit())
    return bool(cepstrum[np.hypot(x, y) >= 3].min() < -PIT)


def shake_psf(pieces: Sequence[Array], size: int) -> Array:
    """The centred PSF, found within a square of `size`, on the part with the strongest edges."""
    stack = blocks(pieces, max(320, 8 * size))
    image = max(
        stack, key=lambda b: min(np.abs(b[4:] - b[:-4]).mean(), np.abs(b[:, 4:] - b[:, :-4]).mean())
    )
    image = (image - image.mean()) * (CONTRAST / (image.std() or 1))
    levels = max(math.floor(2 * math.log2(size / 5)), 0)
    psf, price = np.pad(np.ones((1, 1)), 1), FIRST_PRICE
    for level in range(levels, -1, -1):
        scale = 2 ** (-level / 2)
        small = ndimage.gaussian_filter(image, 0.3 * math.sqrt(scale**-2 - 1))
        small = cv2.resize(small, None, fx=scale, fy=scale, interpolation=cv2.INTER_LINEAR)
        psf = _enlarged(psf, math.ceil(size * scale) | 1)
        canvas, known, _ = padded(small, np.ones(small.shape, bool), psf.shape)
        inner = ndimage.minimum_filter(known, len(psf) // 2 | 1)
        for _ in range(ROUNDS):
            cartoon = _cartoon(canvas, psf, price)
            psf = _cleaned(_fitted(canvas, cartoon, inner, psf))
            # The margin follows the estimate, so that the frame does not ring.
            reblurred = fft.irfft2(fft.rfft2(cartoon) * transfer(psf, canvas.shape), canvas.shape)
            canvas = np.where(known, canvas, reblurred)
            x, y = centroid(psf)
            psf = ndimage.shift(psf, (-round(y), -round(x)), order=0)
            psf, price = psf / psf.sum(), max(price / PRICE_FALL, LAST_PRICE)
    return centred(psf)


def _enlarged(psf: Array, size: int) -> Array:
    at = (np.indices((size, size)) - size // 2) / math.sqrt(2) + len(psf) // 2
    larger = ndimage.map_coordinates(psf, at, order=1)
    return larger / larger.sum()


def _slopes(image: Array) -> list[Array]:
    return [np.roll(image, -1, axis) - image for axis in (0, 1)]


def _cartoon(canvas: Array, psf: Array, price: float) -> Array:
    """Minimises |psf * f - canvas|^2 + price |grad f|_0, by half-quadratic splitting."""
    response = transfer(psf, canvas.shape)
    roughness = laplacian(canvas.shape).astype(np.float32)
    seen, power = fft.rfft2(canvas) * response.conj(), np.abs(response) ** 2
    estimate, pull = canvas, 2 * price
    while pull < 100:
        down, across = _slopes(estimate)
        kept = down**2 + across**2 > price / pull
        down, across = down * kept, across * kept
        slopes = np.roll(down, 1, 0) - down + np.roll(across, 1, 1) - across
        spectrum = (seen + pull * fft.rfft2(slopes)) / (power + pull * roughness)
        estimate, pull = fft.irfft2(spectrum, canvas.shape), 2 * pull
    return estimate


def _fitted(canvas: Array, cartoon: Array, inner: Array, psf: Array) -> Array:
    shape = canvas.shape
    sharp = [fft.rfft2(each * inner) for each in _slopes(cartoon)]
    power = sum(np.abs(each) ** 2 for each in sharp)
    cross = sum(s.conj() * fft.rfft2(b) for s, b in zip(sharp, _slopes(canvas), strict=True))

    def about_zero(spectrum: Array, half: int) -> Array:
        lags = np.arange(-half, half + 1)
        return fft.irfft2(spectrum, shape)[np.ix_(lags % shape[0], lags % shape[1])].astype(float)

    # The normal matrix is a convolution with the autocorrelation, which a small grid can hold.
    grid = (fft.next_fast_len(2 * len(psf), True),) * 2
    normal = transfer(about_zero(np.asarray(power), len(psf) - 1), grid).real + DAMPING

    def product(taps: Array) -> Array:
        wide = fft.irfft2(fft.rfft2(taps.reshape(psf.shape), grid) * normal, grid)
        return wide[: len(psf), : len(psf)].ravel()

    right = about_zero(np.asarray(cross), len(psf) // 2).ravel()
    operator = LinearOperator((psf.size,) * 2, product, dtype=float)
    taps, _ = cg(operator, right, psf.ravel(), maxiter=20)
    return taps.reshape(psf.shape) if taps.max() > 0 else psf


def _cleaned(psf: Array) -> Array:
    psf = np.where(psf > FAINT * psf.max(), psf, 0)
    islands, _ = ndimage.label(psf > 0, np.ones((3, 3)))
    weights = np.bincount(islands.ravel(), psf.ravel())
    psf = psf * (weights >= min(2 * FAINT * psf.sum(), weights.max()))[islands]
    return psf / psf.sum()
