"""Edge operators. Each is centred on its pixel, and scaled so that a step of h gives about h."""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from scipy import ndimage

from relief_core.arrays import Array
from restore.framework.bands import by_band
from restore.framework.parameters import AMOUNT, Between, Only
from restore.framework.stage import Filter, Subject, each_band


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


Method = Literal["sobel", "prewitt", "roberts", "rosenfeld", "laplacian", "invariant", "sharpen"]
MAGNITUDES = {each.__name__: each for each in (sobel, prewitt, roberts, rosenfeld)}
EDGE_PERCENTILE = 90


def edges(
    image: Subject,
    method: Method = "sobel",
    threshold: Annotated[float, AMOUNT, Only("method", "invariant")] | None = None,
    amount: Annotated[float, Between(0, 10), Only("method", "sharpen")] = 0.5,
) -> Filter:
    """Show edges, or sharpen them.

    method: The size of the gradient by one of four operators; the Laplacian, about mid-grey;
        white where either of two operators finds an edge, in any direction; or sharpening.
    threshold: The step that counts as an edge; else what a tenth of the pixels exceed.
    amount: How much of the Laplacian is taken off the image.
    """
    if method == "laplacian":
        return Filter(each_band(lambda band: ndimage.laplace(band) + image.white / 2), 1)
    if method == "sharpen":
        return Filter(each_band(lambda band: band - amount * ndimage.laplace(band)), 1)
    if method != "invariant":
        return Filter(each_band(MAGNITUDES[method]), 1)
    if threshold is None:
        steps = ([invariant(piece) for piece in band] for band in image.band_pieces())
        least = [float(np.percentile(each, EDGE_PERCENTILE)) for each in steps]
    else:
        least = [threshold] * image.bands
    run = each_band(lambda band, own: image.white * (invariant(band) > own), least)
    return Filter(run, 1, by_band("threshold", least))
