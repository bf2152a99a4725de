"""Local means of float32 images, over the pixels that are known."""

import cv2
import numpy as np

from relief_core.arrays import Array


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


def spread(values: Array, width: int, height: int) -> Array:
    """The greatest known value of each window less the least; negative if it has none."""
    box = np.ones((height, width), np.uint8)
    greatest = cv2.dilate(cv2.patchNaNs(values.copy(), -1e9), box)
    return greatest - cv2.erode(cv2.patchNaNs(values.copy(), 1e9), box)


def centred(a: Array, b: Array, side: int) -> tuple[Array, Array, Array]:
    """Both images less their local means, 0 where either is NaN; and 1 where neither is."""
    nothing = (a - b) * np.float32(0)
    both = known(nothing)
    scale = both / np.maximum(mean(both, side), np.float32(1e-3))
    a, b = (cv2.patchNaNs(each + nothing, 0) for each in (a, b))
    for each in (a, b):
        each -= mean(each, side) * scale
    return a, b, both
