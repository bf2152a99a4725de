"""Convolution masks that users give."""

import math

import numpy as np
from scipy.signal import convolve2d

from relief_core.arrays import Array

LARGEST_MASK = 31
Mask = tuple[tuple[float, ...], ...]


def parse_mask(text: str) -> Mask:
    """Rows of numbers, with spaces between the numbers and semicolons between the rows."""
    try:
        rows = tuple(tuple(map(float, row.replace(",", " ").split())) for row in text.split(";"))
    except ValueError:
        raise ValueError("give rows of numbers, as in 1 2 1;2 4 2;1 2 1.") from None
    rows = tuple(row for row in rows if row)
    if len({len(row) for row in rows}) != 1:
        raise ValueError("give rows of equal length, as in 1 2 1;2 4 2;1 2 1.")
    if max(len(rows), len(rows[0])) > LARGEST_MASK:
        raise ValueError(f"give at most {LARGEST_MASK} rows and columns.")
    weights = np.array(rows)
    if not (np.abs(weights) < 1e12).all() or weights.sum() <= 0.01 * np.abs(weights).sum():
        raise ValueError("give weights with a sum above zero; for differences, use edges.")
    if max(map(abs, _centroid(weights))) > max(weights.shape):
        raise ValueError("these weights would move the image out of the mask's own reach.")
    return rows


def binomial_mask(size: int) -> Array:
    """At size 3, the weights 1 2 1 in both directions."""
    row = np.array([math.comb(size - 1, k) for k in range(size)]) / 2 ** (size - 1)
    return np.outer(row, row)


def centred(mask: Array) -> Array:
    """The mask with a sum of one and odd sides, shifted until its centroid is in the middle."""
    result = np.pad(mask / mask.sum(), [(0, 1 - side % 2) for side in mask.shape])
    for axis, offset in enumerate(_centroid(result)):
        reach = math.ceil(round(abs(offset), 9))
        shift = np.maximum(1 - np.abs(np.arange(-reach, reach + 1) + offset), 0)
        result = convolve2d(result, np.expand_dims(shift, 1 - axis))
    return result


def _centroid(mask: Array) -> list[float]:
    """(row, column) from the middle."""
    return [
        float((places * mask).sum() / mask.sum() - (side - 1) / 2)
        for places, side in zip(np.indices(mask.shape), mask.shape, strict=True)
    ]
