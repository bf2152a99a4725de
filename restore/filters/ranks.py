"""Filters that choose among the values of a window."""

import cv2
import numpy as np
from scipy import ndimage

from relief_core.arrays import Array


def window_of(size: int, cross: bool = False) -> Array:
    window = np.full((size, size), not cross)
    window[size // 2] = window[:, size // 2] = True
    return window


def ranked(band: Array, window: Array, percentile: float) -> Array:
    """The value at a percentile of each window: 0 erodes, 50 is the median, 100 dilates."""
    if percentile in (0, 100):
        return (cv2.dilate if percentile else cv2.erode)(band, window.astype(np.uint8))
    if percentile == 50 and window.all():
        if len(window) <= 5:
            return cv2.medianBlur(band, len(window))
        if np.array_equal(small := np.clip(band, 0, 255).astype(np.uint8), band):
            return cv2.medianBlur(small, len(window)).astype(np.float32)
    rank = round(percentile / 100 * (int(window.sum()) - 1))
    return ndimage.rank_filter(band, rank, footprint=window)


def classic_adaptive_median(band: Array, largest: int) -> Array:
    """Each window grows until its median is not one of its extremes; then a pixel that is an
    extreme becomes that median. Where no window will do, the largest gives its median.
    """
    result, unsettled = band.copy(), np.ones(band.shape, bool)
    for size in range(3, largest + 1, 2):
        least, middle, most = (ranked(band, window_of(size), each) for each in (0, 50, 100))
        sound = (least < middle) & (middle < most)
        extreme = (band == least) | (band == most)
        replaced = unsettled & np.where(sound, extreme, size == largest)
        result[replaced] = middle[replaced]
        unsettled &= ~sound
        if not unsettled.any():
            break
    return result
