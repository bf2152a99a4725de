"""Between pixels and cells of 2 x 2 of them, on which all that varies slowly is worked out.

A window's cells are the pixels of the level above. Windows are `whole_cells`.
"""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel
from relief_core.raster.windows import Window
from stereo.matching.simd import (
    LANES,
    evens,
    first_half,
    greater,
    load,
    magnitude,
    odds,
    repeated,
    second_half,
    store,
    where,
)
from stereo.matching.windows import mean

# A pixel and a cell lie on one surface if their disparities differ by less than this.
SAME_SURFACE = 2.0
# The side, in cells, over which an image's mean is taken out.
MEAN_SIDE = 5
# A window whose two variances multiply to less than this is saturated or filled.
FLAT = 1e-10


def whole_cells(window: Window) -> Window:
    """Grown to start on a cell, and to hold whole vectors of cells."""
    x, y = window.x & -2, window.y & -2
    width, height = window.x + window.width - x, window.y + window.height - y
    return Window(x, y, width + -width % (2 * LANES), height + height % 2)


def _cells_of(pixels: Array, planes: int) -> Array:
    assert pixels.shape[0] % 2 == pixels.shape[1] % (2 * LANES) == 0
    return np.empty((planes, pixels.shape[0] // 2, pixels.shape[1] // 2), np.float32)


def pooled(pixels: Array) -> Array:
    """The mean of each cell."""
    return cv2.resize(pixels, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def per_pixel(cells: Array) -> Array:
    """Each cell's value at its four pixels."""
    return cv2.resize(cells, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)


def cell_surface(disparities: Array) -> Array:
    """The mean disparity of the nearest surface in each cell."""
    cells = _cells_of(disparities, 1)[0]
    _nearest_surface(disparities, cells)
    return cells


def interpolated(cells: Array, rough: Array) -> Array:
    """Bilinear disparities from the cells on the SAME_SURFACE as `rough`; with none, `rough`."""
    assert _cells_of(rough, 0).shape[1:] == cells.shape
    result = np.empty_like(rough)
    _interpolate(cv2.copyMakeBorder(cells, 1, 1, 1, 1, cv2.BORDER_REPLICATE), rough, result)
    return result


@dataclass(frozen=True)
class Moments:
    """Of two images a and b, for each cell, over the pixels that both have."""

    share: Array
    """Of those pixels."""
    means: Array
    """[a or b], over MEAN_SIDE."""
    products: Array
    """[aa, bb or ab]: the mean products of both less their means, with 0 for any other pixel."""

    @staticmethod
    def of(a: Array, b: Array) -> "Moments":
        assert a.shape == b.shape
        sums, products = _cells_of(a, 3), _cells_of(a, 3)
        _sum(a, b, sums)
        means = np.stack([mean(each, MEAN_SIDE) for each in sums[1:]])
        means /= np.maximum(mean(sums[0], MEAN_SIDE), np.float32(1e-3))
        _multiply(a, b, means, products)
        return Moments(sums[0], means, products)

    def correlation(self, side: float) -> Array:
        """The ZNCC over so many cells; NaN where an image is flat."""
        aa, bb, ab = (mean(each, side) for each in self.products)
        power = aa * bb
        return ab / np.sqrt(np.where(power > FLAT, power, np.float32(np.nan)))


@inlined
def _quarter(pixels: Array, at: int, which: int) -> Any:
    """One of the four pixels of each cell of a vector, whose first pixel is `at`."""
    at += (which >> 1) * pixels.shape[1]
    first, second = load(pixels, at), load(pixels, at + LANES)
    return odds(first, second) if which & 1 else evens(first, second)


@kernel
def _sum(a: Array, b: Array, sums: Array) -> None:
    _, rows, columns = sums.shape
    for row in range(rows):
        for cell in range(row * columns, (row + 1) * columns, LANES):
            at = 2 * (cell + row * columns)
            share = sum_a = sum_b = repeated(0, np.float32)
            for which in range(4):
                u, v = _quarter(a, at, which), _quarter(b, at, which)
                both = u + v == u + v
                share = where(both, share + 0.25, share)
                sum_a, sum_b = sum_a + where(both, u, 0), sum_b + where(both, v, 0)
            store(sums, cell, share)
            store(sums, cell + rows * columns, sum_a * 0.25)
            store(sums, cell + 2 * rows * columns, sum_b * 0.25)


@kernel
def _multiply(a: Array, b: Array, means: Array, products: Array) -> None:
    _, rows, columns = products.shape
    for row in range(rows):
        for cell in range(row * columns, (row + 1) * columns, LANES):
            at = 2 * (cell + row * columns)
            aa = bb = ab = repeated(0, np.float32)
            for which in range(4):
                u = _quarter(a, at, which) - load(means, cell)
                v = _quarter(b, at, which) - load(means, cell + rows * columns)
                both = u + v == u + v
                u, v = where(both, u * 0.5, 0), where(both, v * 0.5, 0)
                aa, bb, ab = aa + u * u, bb + v * v, ab + u * v
            store(products, cell, aa)
            store(products, cell + rows * columns, bb)
            store(products, cell + 2 * rows * columns, ab)


@kernel
def _nearest_surface(disparities: Array, cells: Array) -> None:
    rows, columns = cells.shape
    for row in range(rows):
        for cell in range(row * columns, (row + 1) * columns, LANES):
            at = 2 * (cell + row * columns)
            count = total = repeated(0, np.float32)
            nearest = count - 1e9
            for which in range(4):
                nearest = greater(_quarter(disparities, at, which), nearest)
            for which in range(4):
                value = _quarter(disparities, at, which)
                alike = value > nearest - 1.5 * SAME_SURFACE
                count, total = (
                    where(alike, count + 1, count),
                    total + where(alike, value - nearest, 0),
                )
            store(cells, cell, where(count > 0, nearest + total / count, np.nan))


@inlined
def _between(padded: Array, cell: int, across: int, down: int, rough: Any) -> Any:
    weights = total = repeated(0, np.float32)
    for corner in range(4):
        rise = load(padded, cell + (corner & 1) * across + (corner >> 1) * down) - rough
        alike, weight = magnitude(rise) < SAME_SURFACE, (3 - 2 * (corner & 1)) * (3 - (corner & 2))
        weights, total = (
            where(alike, weights + weight, weights),
            where(alike, total + rise * weight, total),
        )
    return rough + total / greater(weights, 1)


@kernel
def _interpolate(padded: Array, rough: Array, result: Array) -> None:
    height, width = rough.shape
    pitch = padded.shape[1]
    for y in range(height):
        down = (2 * (y & 1) - 1) * pitch
        for x in range(0, width, 2 * LANES):
            at, cell = y * width + x, ((y >> 1) + 1) * pitch + (x >> 1) + 1
            first, second = load(rough, at), load(rough, at + LANES)
            left = _between(padded, cell, -1, down, evens(first, second))
            right = _between(padded, cell, 1, down, odds(first, second))
            store(result, at, first_half(left, right))
            store(result, at + LANES, second_half(left, right))
