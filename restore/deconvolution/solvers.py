"""Deconvolution on a periodic canvas, of one band less its mean.

`known` marks the pixels that were seen. The others, such as a margin around the frame, are not
assumed to be anything: see `completed`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from relief_core.arrays import Array
from restore.deconvolution.spectrum import laplacian

# The weights of the two parts of the sparse prior. Aerial texture does best with edges at 0.5,
# and everyday scenes at 1.2.
EDGE_WEIGHT, TEXTURE_WEIGHT = 0.9, 0.2
# Where the Huber terms turn linear: in mean gradients, and in standard deviations of the noise.
SOFT, OUTLIER = 0.1, 2.5
# From a Wiener start, and with these weights on the splits, more steps gain about 0.1 dB.
SPARSE_STEPS, TIE, PULL = 12, 0.3, 2.0
# The preconditioner's range is held to this, or float32 would lose the fine detail.
COVARIANCE_RANGE = 1e4


@dataclass(frozen=True)
class Deconvolution:
    """`response` is the blur's, and `damping` the noise's power over the scene's, by frequency."""

    response: Array
    damping: Array
    noise: float

    @property
    def power(self) -> Array:
        return np.abs(self.response) ** 2


def filtered(canvas: Array, gain: Array) -> Array:
    return fft.irfft2(fft.rfft2(canvas) * gain, canvas.shape)


def wiener_gain(problem: Deconvolution) -> Array:
    """Wiener's filter, conj(H) / (|H|^2 + noise / scene), for the blur's response H."""
    return problem.response.conj() / (problem.power + problem.damping)


def inverse_gain(response: Array, limit: float) -> Array:
    """1 / response, but no more than `limit` in size, with its phase kept."""
    size = np.maximum(np.abs(response), 1e-6)
    return response.conj() / size * np.minimum(1 / size, limit)


def completed(canvas: Array, known: Array, problem: Deconvolution, steps: int) -> Array:
    """The canvas with its most likely blurred values where it is not known.

    They minimise g' C^-1 g, C being the covariance of a blurred, noisy scene. The Wiener filter
    of the result is the least-squares answer from the known pixels alone. The solver is conjugate
    gradients, preconditioned by C.
    """
    if known.all():
        return canvas
    precision = problem.damping / (problem.power + problem.damping)
    covariance = 1 / (precision + precision.max() / COVARIANCE_RANGE)
    free = (~known).astype(canvas.dtype)
    canvas = canvas.copy()
    residual = -free * filtered(canvas, precision)
    direction, before, first = np.zeros_like(canvas), 1.0, None
    for _ in range(steps):
        smooth = free * filtered(residual, covariance)
        size = _dot(residual, smooth)
        first = first or size
        if size <= 1e-12 * first:
            break
        direction, before = smooth + size / before * direction, size
        change = free * filtered(direction, precision)
        length = size / _dot(direction, change)
        canvas += length * direction
        residual -= length * change
    return canvas


def iterated_gain(response: Array, adjoint: Array | None, iterations: int) -> Array:
    """What `iterated` does to each frequency when it has no limits."""
    gain = 1.0 if adjoint is None else adjoint
    step = (gain * response).astype(complex)
    step[np.abs(step) < 1e-9] = 1e-9
    return gain * (1 - (1 - step) ** (iterations + 1)) / step


def iterated(
    canvas: Array,
    response: Array,
    adjoint: Array | None,
    iterations: int,
    limits: tuple[float, float] | None,
) -> Array:
    """Adds what is still unexplained, again and again: as it is (Van Cittert), or through the
    `adjoint` of the blur (Landweber). Each estimate is held within `limits`."""
    estimate = canvas if adjoint is None else filtered(canvas, adjoint)
    start, kept = estimate, 1 - (response if adjoint is None else response * adjoint)
    for _ in range(iterations):
        estimate = start + filtered(estimate, kept)
        if limits:
            np.clip(estimate, *limits, out=estimate)
    return estimate


def sparse(canvas: Array, known: Array, problem: Deconvolution, gradient: float) -> Array:
    """The most likely scene, given that most gradients are small and a few are large.

    It minimises, by the alternating direction method of multipliers,

        sum huber(blurred f - g) + edges * sum huber(|grad f|) + TEXTURE_WEIGHT * f' damping f / 2

    `gradient` is the scene's root-mean-square gradient. The Huber terms are quadratic up to
    OUTLIER times the noise, and SOFT times the gradient.
    """
    shape, response = canvas.shape, problem.response
    edges, soft = EDGE_WEIGHT * problem.noise**2 / gradient, SOFT * gradient
    # The splits are v = blurred f, of weight TIE, and z = grad f, of weight `pull`.
    pull = PULL * edges / gradient
    roughness = laplacian(shape).astype(np.float32)
    divisor = TIE * problem.power + pull * roughness + TEXTURE_WEIGHT * problem.damping
    from_blurred, from_slopes = TIE * response.conj() / divisor, pull / divisor
    bound = np.where(known, OUTLIER * problem.noise / TIE, 0).astype(np.float32)

    spectrum = fft.rfft2(canvas) * wiener_gain(problem)
    owed, owed_x, owed_y = (np.zeros_like(canvas) for _ in range(3))
    for _ in range(SPARSE_STEPS):
        estimate = fft.irfft2(spectrum, shape)
        blurred = fft.irfft2(spectrum * response, shape) + owed
        owed = np.clip((blurred - canvas) / (1 + TIE), -bound, bound)
        across = np.roll(estimate, -1, 1) - estimate + owed_x
        down = np.roll(estimate, -1, 0) - estimate + owed_y
        share = edges / pull / np.maximum(np.sqrt(across**2 + down**2), soft + edges / pull)
        owed_x, owed_y = across * share, down * share
        across -= 2 * owed_x
        down -= 2 * owed_y
        slopes = np.roll(across, 1, 1) - across + np.roll(down, 1, 0) - down
        spectrum = fft.rfft2(blurred - 2 * owed) * from_blurred + fft.rfft2(slopes) * from_slopes
    return fft.irfft2(spectrum, shape)


def _dot(one: Array, other: Array) -> float:
    return float((one * other).sum(dtype=np.float64))
