"""Traces the dark shapes of a photograph at every scale, for the targets that are made of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from calib.targets.photo import Photo
from relief_core.arrays import Array

# The search starts on a level no longer than this, and goes finer only if it must.
FIRST_LEVEL_PX, SMALLEST_LEVEL_PX = 2000, 100
SMOOTHING_PX = 0.8
# Dark and light are judged in a window of this side. A wider shape comes out as a ring, with the
# same outline.
WINDOW_PX = 15
# A window shows an edge if its range is this much of the photograph's, and so many times the noise.
LEAST_RANGE, NOISE_RANGE = 0.03, 8
LEAST_AREA_PX = 6


@dataclass(frozen=True, eq=False)
class Outlines:
    """`photo` is the photograph or its negative. `shapes` are M x 2 pixels each, clockwise, and
    were traced on a level whose pixels are `scale` wide.
    """

    photo: Photo
    shapes: list[Array]
    scale: float


def polarities(photo: Photo) -> tuple[Photo, Photo]:
    """The photograph, and its negative."""
    return photo, Photo(1 - photo.values, photo.smoothing)


def outlines(photo: Photo, thresholds: tuple[float, ...]) -> Iterator[Outlines]:
    """For each level of a pyramid, each threshold and each polarity; the likeliest first.

    A threshold is a share of the way from the darkest to the lightest value nearby (Bernsen's).
    """
    both, levels = polarities(photo), [photo.values]
    while min(levels[-1].shape) >= 2 * SMALLEST_LEVEL_PX:
        levels.append(cv2.pyrDown(levels[-1]))
    first = min(max(0, math.ceil(math.log2(max(photo.size) / FIRST_LEVEL_PX))), len(levels) - 1)
    for level in [*range(first, len(levels)), *reversed(range(first))]:
        lightness = _lightness(levels[level])
        for threshold in thresholds:
            masks = lightness < threshold, lightness > 1 - threshold
            for seen, mask in zip(both, masks, strict=True):
                traced = cv2.findContours(mask.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
                # OpenCV traces outer borders anticlockwise, and holes clockwise.
                outer = (each for each in traced[0] if -cv2.contourArea(each, True) > LEAST_AREA_PX)
                shapes = [each[::-1, 0].astype(np.float32) * 2**level for each in outer]
                yield Outlines(seen, shapes, 2.0**level)


def _lightness(values: Array) -> Array:
    """From 0 to 1 within each pixel's window; NaN where the window is blank."""
    smooth = cv2.GaussianBlur(values, (0, 0), SMOOTHING_PX)
    noise = float(np.median(np.abs(np.diff(smooth[::4], axis=1))))
    window = np.ones((WINDOW_PX, WINDOW_PX), np.uint8)
    low = cv2.erode(smooth, window)
    span = cv2.dilate(smooth, window) - low
    span[span < max(LEAST_RANGE, NOISE_RANGE * noise)] = np.nan
    return (smooth - low) / span
