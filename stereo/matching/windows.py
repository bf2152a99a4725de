"""Local means of float32 images, over the pixels that are known."""

import cv2
import numpy as np

from relief_core.arrays import Array

# A window whose two variances multiply to less than this is saturated or filled.
FLAT = 1e-10


def known(values: Array) -> Array:
    """1 where finite and 0 elsewhere, as float32."""
    return np.isfinite(values).astype(np.float32)


def mean(values: Array, side: int) -> Array:
    """Over squares. `values` must have no NaN, which would spoil the rest of its row."""
    return cv2.blur(values, (side, side))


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
    return values[~void][nearest - 1], distances


def centred(a: Array, b: Array, side: int) -> tuple[Array, Array, Array]:
    """Both images less their local means, 0 where either is NaN; and 1 where neither is."""
    nothing = (a - b) * np.float32(0)
    both = known(nothing)
    scale = both / np.maximum(mean(both, side), np.float32(1e-3))
    a, b = (cv2.patchNaNs(each + nothing, 0) for each in (a, b))
    for each in (a, b):
        each -= mean(each, side) * scale
    return a, b, both


def correlation(a: Array, b: Array, side: int) -> tuple[Array, Array, Array]:
    """The local ZNCC (0 where unknown), 1 where it is known, and where all is flat."""
    a, b, both = centred(a, b, side)
    power = np.abs(mean(a * a, side) * mean(b * b, side))
    return both * mean(a * b, side) / np.sqrt(power + np.float32(FLAT)), both, power < FLAT
