"""Finds what stands still between two frames: stamps, captions, watermarks, parts of an airframe.

With g and h half the sum and half the difference of the two images' gradients, a window stands
still if the structure tensor of g exceeds that of h many times in every direction. An edge that
runs along the motion fails across it. Ground that happens to move by less than a pixel passes, but
its optical flow (Lucas-Kanade) varies through zero, where an overlay's is zero throughout.
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from restore.masking.margins import grown

WINDOW = 9
# By this factor the common gradients' power exceeds that of their difference. The ground shows
# through a watermark, so the rest of an overlay, once found, need only reach the second.
STILL, FAINTLY_STILL = 3.0, 2.0
# An overlay has this many still pixels, and this share of them is at rest.
LEAST_PIXELS, MOSTLY = 120, 0.7
# A flow is none if it is under this many pixels, or explains under this share of the difference.
NO_FLOW, CHANCE_FLOW = 0.1, 0.25
# Still pixels within twice this distance are one thing, which reaches this far beyond them.
REACH = 6
# Digits that changed between the frames lie this far along the line from those that did not.
ALONG_TEXT = 30


def overlays(first: Array, second: Array) -> Array:
    """True where two grey images of one size show the same thing at the same pixels."""
    known = ~grown(np.isnan(first + second), 4)
    a, b = (_detail(each) * known for each in (first, second))
    scale = np.float32(1 / (np.abs(a).mean() + np.abs(b).mean() + 1e-30))
    common, change = (a + b) * scale, (a - b) * scale
    gx, gy, hx, hy = (
        cv2.Sobel(each, -1, *axis, ksize=1, scale=0.5)
        for each in (common, change)
        for axis in ((1, 0), (0, 1))
    )
    xx, xy, yy = tensor = _mean(gx * gx), _mean(gx * gy), _mean(gy * gy)
    noise = _mean(hx * hx), _mean(hx * hy), _mean(hy * hy)

    def still(factor: float) -> Array:
        exx, exy, eyy = (whole - factor * part for whole, part in zip(tensor, noise, strict=True))
        return (np.minimum(exx, eyy) > 0.01) & (exx * eyy - exy * exy > 0.01 * xx * yy)

    seeds = still(STILL)
    if np.count_nonzero(seeds) < LEAST_PIXELS:
        return np.zeros_like(seeds)
    px, py = _mean(gx * change)[seeds], _mean(gy * change)[seeds]
    sxx, sxy, syy = (each[seeds] for each in tensor)
    u, v = np.array([syy * px - sxy * py, sxx * py - sxy * px]) / (sxx * syy - sxy * sxy)
    explained = (u * px + v * py) / (_mean(change * change)[seeds] + 1e-30)
    at_rest = (2 * np.hypot(u, v) < NO_FLOW) | (explained < CHANCE_FLOW)
    joined = grown(still(FAINTLY_STILL), REACH).view(np.uint8)
    count, things, boxes, _ = cv2.connectedComponentsWithStats(joined)
    sizes, resting = (np.bincount(things[seeds], each, count) for each in (None, at_rest))
    fixed = (sizes >= LEAST_PIXELS) & (resting > MOSTLY * sizes)
    text = fixed & (boxes[:, cv2.CC_STAT_WIDTH] > 2 * boxes[:, cv2.CC_STAT_HEIGHT])
    line = np.ones((1, 2 * ALONG_TEXT + 1), np.uint8)
    return fixed[things] | cv2.dilate(text[things].view(np.uint8), line).view(bool)


def _detail(image: Array) -> Array:
    """Without the finest noise, and without the slow changes of the ground beneath an overlay."""
    image = np.nan_to_num(image)
    return cv2.GaussianBlur(image, (3, 3), 0) - cv2.blur(image, (5, 5))


def _mean(values: Array) -> Array:
    return cv2.blur(values, (WINDOW, WINDOW))
