"""Where an image repeats itself along its rows, as crops, orchards, roofs and solar panels do.

There a match fits as well one period away. The period is the first high peak of the local
autocorrelation of the gradient g:  r(k) = sum g(x) g(x + k) / sqrt(sum g(x)^2 sum g(x + k)^2).
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each
from stereo.matching.features import FAINT
from stereo.matching.simd import LANES, greater, item, load, repeated, root, smallest, store
from stereo.matching.windows import known

CELL = 8
"""Periods are kept for squares of this side. Each is judged with its eight neighbours."""
LONGEST = 3 * LANES
"""A longer period is found at a coarser level."""
# An image repeats where its autocorrelation has a peak this high. A pattern peaks at every
# multiple of its period, so the first peak within NEARLY of the highest is taken.
LEAST_PEAK, NEARLY = 0.75, 0.15
# Before its peak it falls under this, as that of smooth shading does not.
DIP = 0.25
# A pattern that turns within this many pixels cannot be interpolated. It is given this period.
TOO_FINE = 3.0
# Slow changes of the light, over this width and height, would hide a faint pattern.
SHADING = (LONGEST // 2 + 1, 1)
TILE = (160, 48)
# Added to r, this leaves out the lags under 2.
NOT_NEAR = np.float32(-9) * (np.abs(np.arange(-LONGEST, LONGEST)) < 2)


def periods(image: Source, step: float, coarser: Array | None) -> Array:
    """For each CELL, the period in pixels, or 0. `coarser` is the same of the level above.

    `step` is the image's mean difference between neighbours.
    """
    size = -(-image.size[0] // CELL), -(-image.size[1] // CELL)
    found = np.zeros(size[::-1], np.float32)

    def work(cells: Window) -> None:
        window = Window(*(CELL * n for n in cells.grown(1))).grown(LONGEST, 0)
        pixels = image.read(window._replace(width=window.width + 1))[..., 0]
        gradient = np.diff(pixels[::2] + pixels[1::2]) / np.float32(2 * step or 1)
        present, gradient = known(gradient), cv2.patchNaNs(gradient, 0)
        shading = cv2.blur(gradient, SHADING) / np.maximum(cv2.blur(present, SHADING), 1e-3)
        gradient -= shading * present
        # ZNCC takes no notice of contrast, so a faint pattern misleads as much as a bold one.
        gradient /= cv2.blur(np.abs(gradient), (2 * CELL + 1, 3)) + np.float32(FAINT)
        sums = np.empty((2, cells.height + 2, cells.width + 2, 2 * LONGEST), np.float32)
        _lagged_sums(gradient, sums)
        r = np.empty((cells.height, cells.width, 2 * LONGEST), np.float32)
        highest = np.empty(r.shape[:2], np.float32)
        _correlations(sums, NOT_NEAR, r, highest)
        likely = highest > LEAST_PEAK - NEARLY
        found[cells.slices][likely] = _first_peaks(r[likely])

    for_each(work, tile_windows(size, *TILE), "Finding patterns")
    # A pattern's edge shares its cells with other things.
    found = np.where(found > 0, found, cv2.dilate(found, np.ones((5, 5), np.uint8)))
    if coarser is None:
        return found
    longer = 2 * spread_out(coarser, Window.whole(size), 2)
    return np.where((found == 0) & (longer > LONGEST - 2), longer, found)


def spread_out(cells: Array, window: Window, side: int = CELL) -> Array:
    rows, columns = (np.arange(part.start, part.stop) // side for part in window.slices)
    return cells.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")


@kernel
def _lagged_sums(gradient: Array, sums: Array) -> None:
    """Over each cell, g(x) g(x + k) and g(x + k)^2, for k from -LONGEST. Rows come in pairs."""
    _, rows, columns, lags = sums.shape
    width = gradient.shape[1]
    for row in range(rows):
        for column in range(columns):
            for first in range(0, lags, LANES):
                product = power = repeated(0, np.float32)
                for y in range(row * CELL // 2, (row + 1) * CELL // 2):
                    for at in range(y * width + column * CELL, y * width + (column + 1) * CELL):
                        lagged = load(gradient, at + first)
                        product += item(gradient, at + LONGEST) * lagged
                        power += lagged * lagged
                cell = (row * columns + column) * lags + first
                store(sums, cell, product)
                store(sums, rows * columns * lags + cell, power)


@kernel
def _correlations(sums: Array, not_near: Array, r: Array, highest: Array) -> None:
    """r over each cell and its neighbours, and its highest value."""
    _, rows, columns, lags = sums.shape
    for row in range(rows - 2):
        for column in range(columns - 2):
            own = most = repeated(0, np.float32)
            for first in range(-LANES, lags, LANES):
                product = power = repeated(0, np.float32)
                for n in range(9):
                    cell = ((row + n // 3) * columns + column + n % 3) * lags
                    if first < 0:
                        own += item(sums, cell + LONGEST)
                    else:
                        product += load(sums, cell + first)
                        power += load(sums, rows * columns * lags + cell + first)
                if first >= 0:
                    # A faint copy is no rival, so the divisor is at least half the greater power.
                    value = product / greater(root(own * power), greater(own, power) * 0.5 + 1e-11)
                    store(r, (row * (columns - 2) + column) * lags + first, value)
                    most = greater(value + load(not_near, first), most)
            highest[row, column] = -smallest(0 - most)


def _first_peaks(r: Array) -> Array:
    r = np.maximum(r[:, LONGEST:], r[:, LONGEST:0:-1])
    before, here, after = r[:, 1:-2], r[:, 2:-1], r[:, 3:]
    shift = (after - before) / np.maximum(2 * (2 * here - before - after), 1e-6)
    dipped = np.minimum.accumulate(before, axis=1) < DIP
    heights = np.where(
        dipped & (here >= before) & (here > after), here + (after - before) * shift / 4, 0
    )
    highest = heights.max(axis=1, initial=0)
    first = (heights > highest[:, None] - NEARLY).argmax(axis=1)
    period = 2 + first + shift[np.arange(len(r)), first]
    period[r[:, 1] < 0] = TOO_FINE
    return np.where(highest > LEAST_PEAK, period, 0)
