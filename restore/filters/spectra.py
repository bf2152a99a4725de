"""The second-order statistics of a band, and the linear filters that are best for them."""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter

from relief_core.arrays import Array

# The side of the segments whose spectra are averaged, and so the reach of a Wiener filter.
SEGMENT = 64


def power_spectrum(pieces: Array, mean: float) -> Array:
    """Welch's estimate from N x height x width; white noise of variance v gives v everywhere."""
    short = [(0, 0), *((0, max(SEGMENT - side, 0)) for side in pieces.shape[1:])]
    centred = np.pad(pieces.astype(np.float64) - mean, short, mode="symmetric")
    segments = sliding_window_view(centred, (SEGMENT, SEGMENT), axis=(1, 2))
    window = np.outer(*[_sine_window(SEGMENT) ** 2] * 2)
    total = np.zeros((SEGMENT, SEGMENT))
    for piece in segments[:, :: SEGMENT // 4, :: SEGMENT // 4]:
        total += (np.abs(fft.fft2(piece * window)) ** 2).mean(axis=(0, 1))
    return total / (len(pieces) * (window**2).sum())


def wiener_gain(power: Array, noise: float, alpha: float = 1.0, beta: float = 1.0) -> Array:
    """(S / (S + alpha N)) ** beta, where the signal S is what `power` has above the noise N."""
    signal = np.maximum(power - noise**2, 0)
    total = signal + alpha * noise**2
    return np.divide(signal, total, out=np.ones_like(signal), where=total > 0) ** beta


def kernel_of(gain: Array) -> Array:
    """The odd, centred kernel of a real gain on an even grid, faded out towards its rim."""
    side = len(gain)
    kernel = fft.fftshift(fft.ifft2(gain).real)[1:, 1:]
    distance = np.abs(np.arange(1, side) - side // 2) / (side // 2)
    fade = np.cos(np.pi / 2 * np.clip(2 * distance - 1, 0, 1)) ** 2
    return kernel * np.outer(fade, fade)


def optimal_mask(power: Array, noise: float, size: int) -> Array:
    """The size x size solution of the Wiener-Hopf equations, for a band less its mean."""
    covariance = fft.ifft2(power).real
    y, x = np.indices((size, size)).reshape(2, -1)
    among = covariance[y[:, None] - y, x[:, None] - x]
    centre = np.eye(size * size)[size * size // 2]
    # The image has at least the power of its noise in every direction, whatever was measured.
    values, vectors = np.linalg.eigh(among)
    gains = wiener_gain(values, noise)
    return (vectors @ (gains * (vectors.T @ centre))).reshape(size, size)


def convolved(band: Array, kernel: Array, about: float = 0.0) -> Array:
    """`band` less `about`, convolved with an odd kernel, plus `about` again."""
    flipped = np.ascontiguousarray(kernel[::-1, ::-1], np.float32)
    level = np.float32(about)
    return cv2.filter2D(band - level, -1, flipped, borderType=cv2.BORDER_REFLECT) + level


def block_wiener(
    band: Array, origin: tuple[int, int], side: int, noise: float, alpha: float, beta: float
) -> Array:
    """A Wiener filter of its own for each block. Blocks overlap by half, and their windows sum
    to one. Their grid is that of the image, in which `band` starts at `origin` (x, y).
    """
    half = side // 2
    leads = [half + start % half for start in origin[::-1]]
    pads = [(n, half + -(n + length) % half) for n, length in zip(leads, band.shape, strict=True)]
    padded = np.pad(band, pads, mode="symmetric")
    blocks = sliding_window_view(padded, (side, side))[::half, ::half]
    window = np.outer(*[_sine_window(side)] * 2).astype(np.float32)
    means = blocks.mean(axis=(2, 3), keepdims=True)
    spectra = fft.fft2((blocks - means) * window)
    power = uniform_filter(np.abs(spectra) ** 2, (1, 1, 3, 3), mode="wrap") / (window**2).sum()
    cleaned = fft.ifft2(spectra * wiener_gain(power, noise, alpha, beta)).real
    cleaned = (cleaned + means * window) * window
    result = np.zeros_like(padded)
    for row, column in np.ndindex(2, 2):
        apart = cleaned[row::2, column::2].transpose(0, 2, 1, 3)
        height, width = apart.shape[0] * side, apart.shape[2] * side
        result[row * half :, column * half :][:height, :width] += apart.reshape(height, width)
    return result[leads[0] :, leads[1] :][: band.shape[0], : band.shape[1]]


def _sine_window(side: int) -> Array:
    """Its squares, half a window apart, sum to one."""
    return np.sin(np.pi * (np.arange(side) + 0.5) / side)
