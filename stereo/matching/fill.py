"""Filling every pixel of the left image, for those who would rather have a guess than a hole."""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel

DIRECTIONS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)])


def filled(shifts: Array, guide: Array) -> Array:
    result = shifts.copy()
    _fill(shifts, DIRECTIONS, np.empty(8, np.float32), result)
    return result


@kernel
def _fill(shifts: Array, directions: Array, found: Array, result: Array) -> None:
    height, width = shifts.shape
    for y in range(height):
        for x in range(width):
            if shifts[y, x] == shifts[y, x]:
                continue
            a = b = x
            while a > 0 and np.isnan(shifts[y, a]):
                a -= 1
            while b < width - 1 and np.isnan(shifts[y, b]):
                b += 1
            result[y, x] = np.fmax(shifts[y, a], shifts[y, b])
