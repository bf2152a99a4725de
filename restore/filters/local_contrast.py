"""Contrast that follows the neighbourhood: CLAHE and the Wallis filter."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each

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
        for part in tile_windows(cell.size, 1024):
            pixels = band.read(part._replace(x=cell.x + part.x, y=cell.y + part.y))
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
