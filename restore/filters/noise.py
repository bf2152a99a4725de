"""The level of white noise in an image, from the image alone.

Small patches of a clean image lie close to a subspace of few dimensions, while white noise
spreads evenly over all of them. So the lower eigenvalues of the patches' covariance are the
noise variance, scattered evenly about it.
"""

from collections.abc import Sequence
from typing import Annotated

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from relief_core import progress
from relief_core.arrays import Array
from restore.filters.band_noise import own_noise
from restore.filters.histograms import local_moments
from restore.framework.parameters import AMOUNT
from restore.framework.stage import Subject

Noise = Annotated[float, AMOUNT] | None
"""The type of a stage's `noise` parameter."""

PATCH = 6
# Enough for an error of about 1%.
MOST_PATCHES = 20_000
FEWEST_PATCHES = 30 * PATCH**2
# Pure noise has a patch variance below this many times its own in 999 patches of 1000.
QUIET = 1.9
# The share of a patch that may sit at the image's extremes before clipping hides its noise.
CLIPPED = 0.05
# Noise under this share of an image's range of brightness is no fault.
FAINT = 0.012
# Where a window deviates less than this many times the noise, most of that is the noise.
DROWNED = 1.2


def noise_levels(image: Subject, given: float | None = None) -> Array:
    """The standard deviation of the noise in each band: `given`, or else estimated."""
    warn_if_drowned(image)
    if given is not None:
        return np.full(image.bands, given)
    return noise_of_bands(np.stack(noise_pieces(image)))[0]


def noise_floors(image: Subject) -> Array:
    """In each band, all that is white: its noise, and the scene's finest grain."""
    return _floors(np.stack(noise_pieces(image)))


def _floors(pieces: Array) -> Array:
    return np.array([noise_level(list(band)) for band in np.moveaxis(pieces, 3, 0)])


def noise_of_bands(pieces: Array) -> tuple[Array, bool]:
    """Of N x height x width x bands: each one's noise, and whether that is known to be its own."""
    levels = _floors(pieces)
    own = own_noise(pieces, levels)
    return (levels, False) if own is None else (own, True)


def noise_and_texture(image: Subject) -> tuple[float, float]:
    """Of the brightness: its noise, and its typical deviation in a 7 x 7 window, noise included."""
    pieces = [piece[..., 0] for piece in image.patches(64, 64, in_grey=True)]
    deviations = np.sqrt([local_moments(piece, 7)[1] for piece in pieces])
    texture = float(np.median(deviations[deviations > 0])) if deviations.any() else 0.0
    return noise_level(pieces), texture


def warn_if_drowned(image: Subject) -> None:
    """Filtered noise looks like texture, so the matcher accepts what it would have refused."""
    if image.other is None:
        return
    noise, texture = noise_and_texture(image)
    # In a clean image too, noise is all that there is in a blank sky.
    if texture < DROWNED * noise and noise > FAINT * np.ptp(np.percentile(image.sample, [1, 99])):
        progress.warn(
            f"In most of {image.name} the noise is stronger than the texture.",
            "Filtering lets more of it be matched, but lets wrong matches through as well. "
            "Check the result against something known before you rely on it.",
        )


def noise_pieces(image: Subject) -> list[Array]:
    """The parts of an image on which its noise is measured."""
    return image.patches(64, 64)


def noise_level(pieces: Sequence[Array]) -> float:
    """The standard deviation of the noise in pieces of one band, each height x width."""
    if min(pieces[0].shape) < PATCH:
        return 0.0
    stack = np.stack(pieces)
    windows = sliding_window_view(stack, (PATCH, PATCH), axis=(1, 2))
    total = int(np.prod(windows.shape[:3]))
    chosen = np.random.default_rng(0).choice(total, min(total, MOST_PATCHES), replace=False)
    patches = windows[np.unravel_index(np.sort(chosen), windows.shape[:3])].reshape(-1, PATCH**2)
    extreme = ((patches == stack.min()) | (patches == stack.max())).mean(axis=1)
    patches = patches - patches.mean(axis=1, keepdims=True, dtype=np.float64)
    spread = (patches**2).sum(axis=1) / (PATCH**2 - 1)
    usable = spread > 0  # a constant area is a fill or a burnt-out sky, and says nothing
    if (usable & (extreme <= CLIPPED)).sum() >= max(FEWEST_PATCHES, usable.sum() / 10):
        usable &= extreme <= CLIPPED
    if not usable.any():
        return 0.0
    variance = _floor(patches[usable])
    # Fine texture passes for noise, so look again at the patches that hold little else.
    for _ in range(2):
        quiet = usable & (spread < QUIET * variance)
        if quiet.sum() < FEWEST_PATCHES:
            break
        variance = _floor(patches[quiet])
    return float(np.sqrt(variance))


def _floor(patches: Array) -> float:
    """The mean of the longest run of lowest eigenvalues that has no outliers above it."""
    # Not by BLAS, whose threads cost far more than this small job when the cores are busy.
    covariance = cv2.mulTransposed(patches, True) / len(patches)
    values = np.sort(cv2.eigen(covariance)[1].ravel())[1:]  # the least belongs to the mean
    count = len(values)
    while count > 2 and values[:count].mean() > np.median(values[:count]):
        count -= 1
    return max(float(values[:count].mean()), 0.0)
