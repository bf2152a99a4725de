"""Tone curves from histograms, and local contrast: CLAHE and the Wallis filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each

# More distinct values than this are described by as many quantiles.
KNOTS = 4096
LONGEST_TABLE = 2**16
VALLEY_BINS = 256
# In bins: wide enough to level the comb that an earlier stretch leaves in a histogram.
VALLEY_SMOOTHING = 4.0


@dataclass(frozen=True)
class Distribution:
    """Rising `values`, with the share of pixels `below` each and the share `up_to` it."""

    values: Array
    below: Array
    up_to: Array

    @staticmethod
    def of(sample: Array) -> "Distribution":
        ordered = np.sort(sample, axis=None)
        values = np.unique(ordered)
        if len(values) > KNOTS:
            values = np.unique(ordered[np.linspace(0, len(ordered) - 1, KNOTS).astype(int)])
        below, up_to = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
        return Distribution(values.astype(float), below / len(ordered), up_to / len(ordered))

    @property
    def ranks(self) -> Array:
        """The middle of each value's share. Matching by these has no bias of half a level."""
        return (self.below + self.up_to) / 2

    def quantiles(self, shares: Array) -> Array:
        # A value that fills a wide share, such as a clipped white, keeps all but its very ends.
        edge = np.minimum((self.up_to - self.below) / 2, 0.01)
        ranks = np.column_stack([self.below + edge, self.up_to - edge]).ravel()
        return np.interp(shares, np.maximum.accumulate(ranks), np.repeat(self.values, 2))


def curve(inputs: Array, outputs: Array) -> Callable[[Array], Array]:
    """The function through these points, level beyond them; a look-up table for whole numbers."""
    first, last = int(np.floor(inputs[0])), int(np.ceil(inputs[-1]))
    table = None
    if last - first <= LONGEST_TABLE and max(-first, last) < 2**24:
        table = np.interp(np.arange(first, last + 1), inputs, outputs).astype(np.float32)

    def mapped(pixels: Array) -> Array:
        if table is not None and not (pixels != np.rint(pixels)).any():
            return table[(np.clip(pixels, first, last) - first).astype(np.intp)]
        return np.interp(pixels, inputs, outputs).astype(np.float32)

    return mapped


def valley(sample: Array) -> float:
    """The level at the bottom of the dip between a histogram's two humps.

    Otsu's split says which side each hump is on, and stands if there is no dip.
    """
    low, high = np.percentile(sample, [0.05, 99.95])
    if high <= low:
        return float(low)
    counts, edges = np.histogram(sample, VALLEY_BINS, (low, high))
    centres = (edges[:-1] + edges[1:]) / 2
    share = np.cumsum(counts)[:-1] / counts.sum()
    moment = np.cumsum(counts * (centres - np.average(centres, weights=counts)))[:-1]
    split = int(np.argmax(moment**2 / np.maximum(share * (1 - share), 1e-12))) + 1
    smooth = gaussian_filter1d(counts.astype(float), VALLEY_SMOOTHING, mode="constant")
    left, right = int(np.argmax(smooth[:split])), split + int(np.argmax(smooth[split:]))
    between = smooth[left : right + 1]
    if between.min() > 0.9 * min(between[0], between[-1]):
        return float(edges[split])
    floor = np.flatnonzero(between <= between.min() * 1.05)
    return float(centres[left + floor[len(floor) // 2]])


def lloyd_max_levels(sample: Array, count: int) -> Array:
    """The levels of least mean square error; each threshold lies midway between two of them."""
    ordered = np.sort(sample, axis=None).astype(float)
    distinct = np.unique(ordered)
    if len(distinct) <= count:
        return distinct
    # With many levels, their best density is the cube root of the histogram: a good start.
    counts, edges = np.histogram(ordered, min(len(distinct), KNOTS // 16))
    warp = np.concatenate([[0], np.cumsum(np.cbrt(counts))])
    levels = np.interp((np.arange(count) + 0.5) / count * warp[-1], warp, edges)
    sums = np.concatenate([[0], np.cumsum(ordered)])
    for _ in range(1000):
        inner = np.searchsorted(ordered, (levels[:-1] + levels[1:]) / 2, "right")
        bounds = np.concatenate([[0], inner, [len(ordered)]])
        sizes = np.diff(bounds)
        means = np.where(sizes > 0, np.diff(sums[bounds]) / np.maximum(sizes, 1), levels)
        if np.array_equal(means, levels):
            break
        levels = means
    return levels


BINS = 256
# Their curves take 1 kB each.
MOST_CELLS = 50_000


@dataclass(frozen=True)
class CellCurves:
    """An equalizing curve for each square cell: `shares` is rows x columns x edges of bins."""

    shares: Array
    side: int
    low: float
    high: float

    def __call__(self, band: Array, window: Window) -> Array:
        """From 0 to 1: each pixel through the curves of the four nearest cells, blended."""
        rows, columns, edges = self.shares.shape
        level = np.clip((band - self.low) / (self.high - self.low), 0, 1) * (edges - 1)
        lower = np.minimum(level.astype(np.int32), edges - 2)
        part = level - lower
        flat, result = self.shares.ravel(), np.zeros(band.shape, np.float32)
        for row, down in self._neighbours(window.y, window.height, rows):
            for column, across in self._neighbours(window.x, window.width, columns):
                at = (row[:, None] * columns + column) * edges + lower
                result += np.outer(down, across) * (flat[at] * (1 - part) + flat[at + 1] * part)
        return result

    def _neighbours(self, start: int, length: int, cells: int) -> list[tuple[Array, Array]]:
        place = np.clip((np.arange(start, start + length) + 0.5) / self.side - 0.5, 0, cells - 1)
        before = place.astype(int)
        weight = (place - before).astype(np.float32)
        return [(before, 1 - weight), (np.minimum(before + 1, cells - 1), weight)]


def cell_curves(
    band: Source, side: int, clip: float, low: float, high: float, bins: int = BINS
) -> CellCurves:
    """Histograms from `low` to `high`, cut off at `clip` times their mean height, and summed."""
    columns, rows = (math.ceil(length / side) for length in band.size)
    if rows * columns > MOST_CELLS:
        least = math.ceil(1.1 * math.sqrt(math.prod(band.size) / MOST_CELLS))
        raise ReliefError(f"Cells of {side} pixels are too many to equalize. Try size={least}.")
    shares = np.zeros((rows, columns, bins + 1), np.float32)

    def measure(cell: Window) -> None:
        counts = np.zeros(bins)
        for part in cell.tiles(1024):
            pixels = band.read(part)
            level = (pixels[np.isfinite(pixels)] - low) * (bins / (high - low))
            counts += np.bincount(np.clip(level, 0, bins - 1).astype(np.intp), minlength=bins)
        heights = np.minimum(counts / max(counts.sum(), 1), clip / bins)
        heights += (1 - heights.sum()) / bins
        shares[cell.y // side, cell.x // side, 1:] = np.cumsum(heights)

    for_each(measure, tile_windows(band.size, side), "Measuring histograms")
    return CellCurves(shares, side, low, high)


def local_moments(band: Array, size: int, valid: Array | None = None) -> tuple[Array, Array]:
    """The mean and the variance in a square about each pixel, of the `valid` pixels if given."""
    values = band.astype(np.float64)
    weights = np.ones_like(values) if valid is None else valid.astype(np.float64)
    cover = np.maximum(cv2.blur(weights, (size, size)), 1e-12)
    mean = cv2.blur(values * weights, (size, size)) / cover
    square = cv2.blur(values * values * weights, (size, size)) / cover
    return mean.astype(np.float32), np.maximum(square - mean * mean, 0).astype(np.float32)


def wallis(
    pixels: Array, moments: tuple[Array, Array], white: float, contrast: float, brightness: float
) -> Array:
    """Bring the local mean towards half of `white`, and the local deviation towards a fifth."""
    mean, deviation, wanted = moments[0], np.sqrt(moments[1]), white / 5
    gain = contrast * wanted / (contrast * deviation + (1 - contrast) * wanted)
    return (pixels - mean) * gain + brightness * white / 2 + (1 - brightness) * mean
