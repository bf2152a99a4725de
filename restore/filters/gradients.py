"""Edge operators. Each is centred on its pixel, and scaled so that a step of h gives about h."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from relief_core.arrays import Array


def roberts(band: Array) -> Array:
    return _from_corners(band, lambda a, b, c, d: np.abs(d - a) + np.abs(c - b))


def rosenfeld(band: Array) -> Array:
    return _from_corners(band, lambda a, b, c, d: np.abs(c + d - a - b) + np.abs(a + c - b - d))


def central(band: Array) -> Array:
    """Differences across the pixel. Beside Roberts's, it favours the diagonal edges."""
    across = (ndimage.correlate1d(band, [-1, 0, 1], axis) for axis in (0, 1))
    return np.add(*map(np.abs, across))


def prewitt(band: Array) -> Array:
    return np.hypot(ndimage.prewitt(band, 0), ndimage.prewitt(band, 1)) / 3


def sobel(band: Array) -> Array:
    return np.hypot(ndimage.sobel(band, 0), ndimage.sobel(band, 1)) / 4


def invariant(band: Array) -> Array:
    """Above a threshold wherever either of a pair is, which evens out the directions."""
    return np.maximum(roberts(band), central(band))


def _from_corners(band: Array, operator: Callable[[Array, Array, Array, Array], Array]) -> Array:
    """A 2 x 2 operator belongs to a corner between pixels; a pixel takes the mean of its four."""

    def squares(grid: Array) -> tuple[Array, Array, Array, Array]:
        return grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]

    return np.mean(squares(operator(*squares(np.pad(band, 1, mode="symmetric")))), axis=0)
