"""Pixels without a match: small gaps are interpolated, and on request all the rest are filled."""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel

# The widest gap that is interpolated, in pixels.
SMALL_GAP = 8
# Rims may differ by this much disparity, plus so much for each pixel between them. More is
# a depth edge, and what lies beside one is occluded, not missed.
STEP, SLOPE = 1.0, 0.3
# The sigma that interpolation adds for each pixel from the rim.
SIGMA_PER_PIXEL = 0.08

AXES = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


def bridge_small_gaps(disparities: Array, sigma: Array, image: Array) -> tuple[Array, Array]:
    """Copies, in which gaps that are narrow and lie on one surface are interpolated."""
    bridged, widened = disparities.copy(), sigma.copy()
    unknown = np.isnan(disparities)
    # Three axes must cross the gap, so one of the row and the column does.
    near = cv2.dilate((~unknown).view(np.uint8), np.ones((SMALL_GAP + 1,) * 2, np.uint8)).view(bool)
    gaps = (unknown & near & np.isfinite(image))[SMALL_GAP:-SMALL_GAP, SMALL_GAP:-SMALL_GAP]
    _bridge(disparities, sigma, np.flatnonzero(gaps), AXES, bridged, widened)
    return bridged, widened


@kernel
def _bridge(
    disparities: Array, sigma: Array, gaps: Array, axes: Array, bridged: Array, widened: Array
) -> None:
    width = disparities.shape[1] - 2 * SMALL_GAP
    for gap in gaps:
        y, x = gap // width + SMALL_GAP, gap % width + SMALL_GAP
        spans = 0
        weights = total = squares = variance = 0.0
        for axis in range(4):
            dy, dx = axes[axis, 0], axes[axis, 1]
            a = b = 1
            while a < SMALL_GAP and np.isnan(disparities[y - a * dy, x - a * dx]):
                a += 1
            while a + b <= SMALL_GAP and np.isnan(disparities[y + b * dy, x + b * dx]):
                b += 1
            before, after = (
                disparities[y - a * dy, x - a * dx],
                disparities[y + b * dy, x + b * dx],
            )
            if abs(after - before) > STEP + SLOPE * (a + b):
                spans = 0
                break
            if before == before and after == after:
                value, weight = before + (after - before) * a / (a + b), 1 / (a * b)
                rim = max(sigma[y - a * dy, x - a * dx], sigma[y + b * dy, x + b * dx])
                spans += 1
                weights += weight
                total += weight * value
                squares += weight * value * value
                variance += weight * (rim * rim + SIGMA_PER_PIXEL**2 * a * b)
        if spans >= 3:
            mean = total / weights
            bridged[y, x] = mean
            widened[y, x] = np.sqrt(max(squares / weights - mean * mean, 0) + variance / weights)
