"""The median of colours."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel


def vector_median(pixels: Array, window: Array) -> Array:
    """The colour in each window whose distances to the others have the least sum.

    The rim, half a window wide, is left as it is.
    """
    offsets = np.argwhere(window) - len(window) // 2
    # Ties go to the nearest, so that they move nothing.
    offsets = offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]
    result = pixels.copy()
    _vector_median(pixels, offsets, len(window) // 2, result)
    return result


@kernel
def _vector_median(pixels: Array, offsets: Array, rim: int, result: Array) -> None:
    height, width, bands = pixels.shape
    count = len(offsets)
    colours, sums = np.empty((count, bands)), np.empty(count)
    for y in range(rim, height - rim):
        for x in range(rim, width - rim):
            for i in range(count):
                sums[i] = 0
                for band in range(bands):
                    colours[i, band] = pixels[y + offsets[i, 0], x + offsets[i, 1], band]
                for j in range(i):
                    square = 0.0
                    for band in range(bands):
                        square += (colours[i, band] - colours[j, band]) ** 2
                    sums[i] += np.sqrt(square)
                    sums[j] += np.sqrt(square)
            best = np.argmin(sums)
            for band in range(bands):
                result[y, x, band] = colours[best, band]
