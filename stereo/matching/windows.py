"""Local means of float32 images, over the pixels that are known."""

import math
from functools import cache

import cv2
import numpy as np

from relief_core.arrays import Array


def known(values: Array) -> Array:
    """1 where finite and 0 elsewhere, as float32."""
    return np.isfinite(values).astype(np.float32)


def mean(values: Array, side: float) -> Array:
    """Over squares, whose side may be a fraction up to 9. `values` must have no NaN."""
    if side > 9:
        return cv2.blur(values, (int(side), int(side)))
    return cv2.sepFilter2D(values, -1, _box(side), _box(side))


@cache
def _box(side: float) -> Array:
    reach = math.ceil((side - 1) / 2)
    distances = np.abs(np.arange(-reach, reach + 1, dtype=np.float32))
    return np.minimum((side + 1) / 2 - distances, 1) / side


def mean_slope(values: Array, axis: int, steepest: float, side: int) -> Array:
    """Along an axis, with no part from gaps, nor from steps that are steeper than `steepest`."""
    rise = cv2.Sobel(values, -1, axis, 1 - axis, ksize=1, scale=0.5)
    smooth = np.abs(rise) < steepest
    return mean(np.where(smooth, rise, 0), side) / (mean(smooth.astype(np.float32), side) + 1e-3)


def softened(values: Array, share: float) -> Array:
    """With `share` taken from each neighbour, along both axes."""
    taps = np.array([share, 1 - 2 * share, share], np.float32)
    return cv2.sepFilter2D(values, -1, taps, taps)


def extremes(values: Array, width: int, height: int) -> tuple[Array, Array]:
    """The least and the greatest known value of each window; 1e9 and -1e9 if it has none."""
    box = np.ones((height, width), np.uint8)
    least = cv2.erode(cv2.patchNaNs(values.copy(), 1e9), box)
    return least, cv2.dilate(cv2.patchNaNs(values.copy(), -1e9), box)


def spread(values: Array, width: int, height: int) -> Array:
    """The greatest known value of each window less the least; negative if it has none."""
    least, greatest = extremes(values, width, height)
    return greatest - least


def nearest_known(values: Array) -> tuple[Array, Array]:
    """Each pixel's nearest known value, or its bands of them, and how far off that is."""
    void = np.isnan(np.atleast_3d(values)[..., 0])
    distances, nearest = cv2.distanceTransformWithLabels(
        void.astype(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    return values[~void].take(nearest - 1, axis=0), distances


def centred(a: Array, b: Array, side: int) -> tuple[Array, Array, Array]:
    """Both images less their local means, 0 where either is NaN; and 1 where neither is."""
    nothing = (a - b) * np.float32(0)
    both = known(nothing)
    scale = both / np.maximum(mean(both, side), np.float32(1e-3))
    a, b = (cv2.patchNaNs(each + nothing, 0) for each in (a, b))
    for each in (a, b):
        each -= mean(each, side) * scale
    return a, b, both
