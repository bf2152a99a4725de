"""Exact removal of a ghost, for a subject that is dark around and whole in both copies.

With a whole shift, the pixels a shift apart form chains. A chain of n + 1 pixels holds n unknown
ones twice over, and its normal equations are tridiagonal.
"""

import math

import numpy as np
from scipy.linalg import solveh_banded

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from restore.framework.stage import Filter, Subject, Tile

# Where a tile cuts a chain, the error has fallen to this share by the end of the margin.
CUT_ERROR = 1e-6
WIDEST_MARGIN = 2048
# Beyond this, against the image's own contrast, what is left over is not noise.
WORST_RESIDUAL = 0.5


def least_squares(doubled: Array, shift: tuple[int, int], ratio: float) -> tuple[Array, float]:
    """The single image, dark where its ghost would leave the frame; and the noise of the fit."""
    y, x = np.indices(doubled.shape)
    rooms = [
        (at if d < 0 else n - 1 - at) // abs(d)
        for at, d, n in zip((y, x), shift[::-1], doubled.shape, strict=True)
        if d
    ]
    ahead = np.min(rooms, axis=0).ravel()
    ends = np.arange(doubled.size) + ahead * (shift[1] * doubled.shape[1] + shift[0])
    order = np.lexsort((-ahead, ends))
    seen, unknown = doubled.ravel()[order] * (1.0 + np.float64(ratio)), ahead[order] > 0
    following = np.flatnonzero(unknown) + 1
    bands = np.stack([np.full(len(following), 1.0 + ratio**2), ratio * unknown[following]])
    single = np.zeros(doubled.size)
    if len(following):
        single[unknown] = solveh_banded(bands, seen[unknown] + ratio * seen[following], lower=True)
    residual = (seen - single - ratio * np.roll(single, 1)) / (1 + ratio)
    result = np.empty(doubled.size, np.float32)
    result[order] = single
    return result.reshape(doubled.shape), math.sqrt((residual**2).sum() / (~unknown).sum())


def dark_filter(
    image: Subject, shift: tuple[int, int], ratio: float, found: dict[str, object]
) -> Filter:
    links = math.log(CUT_ERROR) / -max(abs(math.log(ratio)), 1e-6)
    x, y = (
        min(math.ceil(links * abs(d)), n, WIDEST_MARGIN)
        for d, n in zip(shift, image.size, strict=True)
    )
    contrast = image.sample.std(axis=0)

    def run(tile: Tile) -> Array:
        frame = tile.window.clipped(image.size)
        part, result = frame.within(tile.window), tile.pixels.copy()
        uncut = all(not d or a == b for d, a, b in zip(shift, frame.size, image.size, strict=True))
        for band in range(image.bands):
            doubled = tile.pixels[part][..., band]
            result[part][..., band], noise = least_squares(doubled, shift, ratio)
            if uncut and noise > WORST_RESIDUAL * contrast[band] > 0:
                raise ReliefError(
                    f"{image.name} does not fit border=dark with this shift and ratio: both copies "
                    "must lie whole on black. Use border=unknown."
                )
        return result

    return Filter(run, (x, y), found, bytes_per_value=16 + 96 // image.bands)
