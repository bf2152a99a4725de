"""The surface that the mosaic is drawn on: the DEM, and a coarse fill where that has no height."""

import math
from dataclasses import replace

import cv2
import numpy as np
from affine import Affine
from scipy.spatial import ConvexHull

from relief_core.arrays import Array
from relief_core.raster.sources import Computed, Source
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel
from stereo.surface.dem import Dem, Figures, Layers
from stereo.surface.filling import filled_dem

# The fill is worked out on blocks of this many cells a side. One counts as measured if this share
# of it is, so that a roof does not spread over the ground that it hides.
FACTOR, MEASURED = 4, 0.75
TILE = 256
# Between blocks that differ by more than this many cells there is a step, and no slope.
STEP = 2.0 * FACTOR


def spanned(dem: Dem, memory: int) -> Dem:
    """With `heights` all over the convex hull of its own. Its other layers stay as they are."""
    heights, size = dem.sources["heights"], tuple(math.ceil(side / FACTOR) for side in dem.size)
    layers, corners = Layers.empty((size[0], size[1]), memory), []

    def reduce(tile: Window) -> Figures:
        z = heights.read(Window(*(FACTOR * n for n in tile)))
        z = z.reshape(tile.height, FACTOR, tile.width, FACTOR)
        counts = np.isfinite(z).sum(axis=(1, 3))
        values = np.zeros((tile.height, tile.width, 6), np.float32)
        values[..., 0] = np.fmin.reduce(z, axis=(1, 3))
        values[counts < min(MEASURED * FACTOR**2, max(counts.max(), 1))] = np.nan
        if counts.any():
            hull = cv2.convexHull(cv2.findNonZero((counts > 0).view(np.uint8)))
            corners.append(hull.reshape(-1, 2) + tile[:2])
        return layers.write(tile, values)

    figures = list(in_parallel(reduce, tile_windows(layers.heights.size, TILE), "Reducing"))
    cell, west, north = FACTOR * dem.cell_size, dem.transform.c, dem.transform.f
    coarse = layers.dem(Affine(cell, 0, west, 0, -cell, north), None, figures)
    around = np.vstack(corners)[:, None] + [(-0.5, -0.5), (-0.5, 0.5), (0.5, -0.5), (0.5, 0.5)]
    sides = ConvexHull(np.unique(around.reshape(-1, 2), axis=0)).equations

    def holes(window: Window) -> Array:
        inside = _within(sides, window, 1, 1.5) & np.isnan(layers.heights.read(window)[..., 0])
        return inside[..., None].astype(np.float32)

    fill = filled_dem(coarse, [], memory, Computed(coarse.size, 1, holes)).sources["heights"]

    def whole(window: Window) -> Array:
        own = heights.read(window)
        wanted = np.isnan(own[..., 0]) & _within(sides, window, FACTOR, 0)
        own[wanted, 0] = _enlarged(fill, window, STEP * dem.cell_size)[wanted]
        return own

    return replace(dem, sources=dem.sources | {"heights": Computed(dem.size, 1, whole)})


def _within(sides: Array, window: Window, per_block: int, margin: float) -> Array:
    """Which cells lie inside the lines a x + b y + c = 0, which are in blocks like `margin`."""
    y, x = ((np.arange(part.start, part.stop) + 0.5) / per_block - 0.5 for part in window.slices)
    a, room = sides[:, :1], margin - sides[:, 2:] - sides[:, 1:2] * y
    ends = room / np.where(np.abs(a) < 1e-9, 1e-9, a)
    first, last = (np.where(a < -1e-9, ends, -np.inf), np.where(a < -1e-9, np.inf, ends))
    return (x >= first.max(axis=0)[:, None]) & (x <= last.min(axis=0)[:, None])


def _enlarged(coarse: Source, window: Window, step: float) -> Array:
    x, y, width, height = (n // FACTOR for n in window)
    small = Window(x, y, width + 2, height + 2).grown(1)
    large, values = Window(*(FACTOR * n for n in small)), coarse.read(small)[..., 0]
    smooth, nearest = (
        cv2.resize(values, large.size, interpolation=kind)[window.within(large)]
        for kind in (cv2.INTER_LINEAR, cv2.INTER_NEAREST)
    )
    return np.where(np.abs(smooth - nearest) < step / 2, smooth, nearest)
