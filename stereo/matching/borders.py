"""The black borders that other programs' rectification leaves, which are no image."""

from functools import reduce

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import TILE, Computed, Source
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel, threads_within

# An image has a border if this share of its outline is exactly zero.
LEAST_OUTLINE = 0.05
# Resampling has mixed the black into so many more pixels.
FRINGE = 2


def without_black_border(image: Source, memory: int) -> Source:
    """NaN for each run of zeros that starts at the edge of the image. Other zeros stay."""
    width, height = image.size
    edges = (
        (0, 0, width, 1),
        (0, height - 1, width, 1),
        (0, 0, 1, height),
        (width - 1, 0, 1, height),
    )
    outline = np.concatenate([_black(image.read(Window(*edge))).ravel() for edge in edges])
    if outline.mean() < LEAST_OUTLINE:
        return image
    rows, columns = _pictured_spans(image, memory)

    def compute(window: Window) -> Array:
        pixels = image.read(window)
        y, x = (np.arange(part.start, part.stop) for part in window.slices)
        across = (x >= rows[0, y, None]) & (x <= rows[1, y, None])
        down = (y[:, None] >= columns[0, x]) & (y[:, None] <= columns[1, x])
        pixels[~(across & down)] = np.nan
        return pixels

    return Computed(image.size, image.bands, compute)


def _black(pixels: Array) -> Array:
    return reduce(np.logical_and, (pixels[..., band] == 0 for band in range(pixels.shape[2])))


def _pictured_spans(image: Source, memory: int) -> list[Array]:
    """The first and the last position that is not black: 2 x rows, and 2 x columns."""

    def work(tile: Window) -> list[Array]:
        lit = ~_black(image.read(tile))
        found = []
        for lines, start in ((lit, tile.x), (lit.T, tile.y)):
            ends = [lines.argmax(axis=1), lines.shape[1] - 1 - lines[:, ::-1].argmax(axis=1)]
            found.append(np.where(lines.any(axis=1), np.add(ends, start), [[np.inf], [-np.inf]]))
        return found

    spans = [np.repeat([[np.inf], [-np.inf]], count, axis=1) for count in image.size[::-1]]
    tiles = tile_windows(image.size, TILE)
    threads = threads_within(memory // 2, 8 * image.bands * TILE**2)
    for found, tile in zip(
        in_parallel(work, tiles, "Finding the border", threads), tiles, strict=True
    ):
        for span, part, lines in zip(spans, found, tile.slices, strict=True):
            span[0, lines] = np.minimum(span[0, lines], part[0])
            span[1, lines] = np.maximum(span[1, lines], part[1])
    for span, length in zip(spans, image.size, strict=True):
        span[0] += FRINGE * (span[0] > 0)
        span[1] -= FRINGE * (span[1] < length - 1)
    return spans
