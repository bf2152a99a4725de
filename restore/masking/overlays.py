"""Finds what stands still between two frames: stamps, captions, watermarks, parts of an airframe.

With g and h half the sum and half the difference of the two images' gradients, a window stands
still if the structure tensor of g exceeds that of h many times in every direction. An edge that
runs along the motion fails across it. Ground that happens to move by less than a pixel passes, but
lies beside ground that moves by a little more, as no overlay does.
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.raster.windows import Window
from restore.masking.margins import grown

# Nine pixels, in pairs.
WINDOW = np.array([1.5, 2, 2, 2, 1.5], np.float32) / 9
# By this factor the common gradients' power exceeds that of their difference. The ground shows
# through a watermark, so the rest of an overlay, once found, need only reach the second.
STILL, FAINTLY_STILL = 3.0, 2.0
# An overlay has this many still pixels.
LEAST_PIXELS = 120
# It is ground if, within this many pixels, this share as many others move by one of these steps.
SURROUNDINGS, PASSING = 40, 0.15
STEPS = ((0, 1), (0, -1), (1, 0), (-1, 0))
# It is a pattern that moved by whole periods if this share of so many places have a look-alike.
REPEATING, PROBES = 0.7, 24
# Still pixels within twice this distance are one thing, which reaches this far beyond them.
REACH = 6
# Digits that changed between the frames lie this far along the line from those that did not.
ALONG_TEXT = 30


def overlays(first: Array, second: Array) -> Array:
    """True where two grey images of one size show the same thing at the same pixels."""
    known = ~grown(np.isnan(first + second), 4)
    a, b = (_detail(each) * known for each in (first, second))
    scale = np.float32(1 / (np.abs(a).mean() + np.abs(b).mean() + 1e-30))
    a, b = a * scale, b * scale
    still, faintly_still = _still(a, b, STILL, FAINTLY_STILL)
    found = np.zeros_like(still)
    if np.count_nonzero(still) < LEAST_PIXELS:
        return found
    count, things = cv2.connectedComponents(grown(faintly_still, REACH).view(np.uint8))
    sizes = np.bincount(things[still], minlength=count)
    for thing in np.flatnonzero(sizes >= LEAST_PIXELS):
        box = Window(*cv2.boundingRect((things == thing).view(np.uint8)))
        around = box.grown(SURROUNDINGS).clipped(a.shape[::-1]).slices
        if _nearly_still(a[around], b[around]) >= PASSING * sizes[thing]:
            continue
        from restore.correspondence.rivals import look_alikes  # slow to import, and seldom needed

        probes = np.argwhere(still & (things == thing))[:: sizes[thing] // PROBES, ::-1]
        if np.isfinite(look_alikes(a, probes)).mean() < REPEATING:
            line = np.ones((1, 2 * ALONG_TEXT * (box.width > 2 * box.height) + 1), np.uint8)
            found |= cv2.dilate((things == thing).view(np.uint8), line).view(bool)
    return found


def _still(a: Array, b: Array, *factors: float) -> list[Array]:
    common, change = _tensor(a + b), _tensor(a - b)
    found = []
    for factor in factors:
        xx, xy, yy = (whole - factor * part for whole, part in zip(common, change, strict=True))
        still = (np.minimum(xx, yy) > 0.01) & (xx * yy - xy * xy > 0.01 * common[0] * common[2])
        found.append(
            cv2.resize(still.view(np.uint8), a.shape[::-1], interpolation=cv2.INTER_NEAREST).view(
                bool
            )
        )
    return found


def _tensor(image: Array) -> list[Array]:
    """The structure tensor, at every second pixel of every second row."""
    even = image[: image.shape[0] & -2, : image.shape[1] & -2]
    gx, gy = (cv2.Sobel(even, -1, *axis, ksize=1, scale=0.5) for axis in ((1, 0), (0, 1)))
    halves = (
        cv2.resize(u * v, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        for u, v in ((gx, gx), (gx, gy), (gy, gy))
    )
    return [cv2.sepFilter2D(each, -1, WINDOW, WINDOW) for each in halves]


def _nearly_still(a: Array, b: Array) -> int:
    """How many pixels would be still after one of the STEPS, and are not so now."""
    moved = np.zeros(a.shape, bool)
    for step in STEPS:
        moved |= _still(a, np.roll(b, step, (0, 1)), STILL)[0]
    return int(np.count_nonzero(moved & ~_still(a, b, STILL)[0]))


def _detail(image: Array) -> Array:
    """Without the finest noise, and without the slow changes of the ground beneath an overlay."""
    image = np.where(np.isfinite(image), image, 0)
    return cv2.GaussianBlur(image, (3, 3), 0) - cv2.blur(image, (5, 5))
