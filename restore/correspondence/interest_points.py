"""Shi-Tomasi interest points: where there is detail in two directions to match a patch by."""

import cv2
import numpy as np

from relief_core.arrays import Array


def detailed_points(pixels: Array, spacing: int, radius: int = 7) -> Array:
    """The best pixel in each square of `spacing`, in a grey image; N x 2, by rows of squares.

    Best is the largest smaller eigenvalue of the structure tensor. A patch of `radius`
    about each point is clear of nodata and of the edges. Blank squares give no point.
    """
    image = pixels.reshape(pixels.shape[:2])
    valid = np.isfinite(image)
    if not valid.any() or not (span := float(np.ptp(image[valid]))):
        return np.empty((0, 2))
    level = np.where(valid, (image - image[valid].min()) / span, 0).astype(np.float32)
    gx, gy = cv2.Sobel(level, cv2.CV_32F, 1, 0), cv2.Sobel(level, cv2.CV_32F, 0, 1)
    side = 2 * radius + 1
    xx, xy, yy = (cv2.GaussianBlur(p, (side, side), radius / 3) for p in (gx**2, gx * gy, gy**2))
    trace = xx + yy
    strength = trace - np.sqrt((xx - yy) ** 2 + 4 * xy**2)
    square = np.ones((side + 2, side + 2), np.uint8)
    clear = cv2.erode(valid.astype(np.uint8), square, borderValue=0)
    strength[(clear == 0) | (strength < 1e-4 * trace + 1e-14)] = 0
    # Peaks first, so that two squares do not both choose the flanks of one corner.
    strength[strength < cv2.dilate(strength, np.ones((3, 3), np.uint8))] *= 1e-3

    padded = np.pad(strength, [(0, -n % spacing) for n in strength.shape])
    rows, columns = (n // spacing for n in padded.shape)
    cells = (
        padded.reshape(rows, spacing, columns, spacing).swapaxes(1, 2).reshape(rows, columns, -1)
    )
    y, x = np.divmod(cells.argmax(axis=2), spacing)
    points = np.dstack([x + spacing * np.arange(columns), y + spacing * np.arange(rows)[:, None]])
    return points[cells.max(axis=2) > 0].astype(np.float64)
