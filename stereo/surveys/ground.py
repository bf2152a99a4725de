"""The surface that the mosaic is drawn on: the DEM, and a coarse fill where that has no height."""

import math
from dataclasses import replace

import cv2
import numpy as np
from affine import Affine

from relief_core.arrays import Array
from relief_core.raster.sources import Computed, Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel
from stereo.surface.dem import Dem, Figures, Layers
from stereo.surface.filling import filled_dem
from stereo.surface.outline import holes_within_outline

# The fill is worked out on blocks of this many cells a side. One counts as measured if this share
# of it is, so that a roof does not spread over the ground that it hides.
FACTOR, MEASURED = 4, 0.75
TILE = 256
# The outline is closed with a disc of this radius, in footprints: wide enough to take in a wood
# at the edge, but not so wide that whole images are drawn on guessed ground.
BAYS = 0.75
# Between blocks that differ by more than this many cells there is a step, and no slope.
STEP = 2.0 * FACTOR


def spanned(dem: Dem, footprint: float, memory: int) -> Dem:
    """With `heights` all over its outline. Its other layers stay as they are.

    `footprint` is the side of a typical image's, in cells.
    """
    heights, (width, height) = dem.sources["heights"], (math.ceil(n / FACTOR) for n in dem.size)
    layers, lowest = Layers.empty((width, height), memory), Store((width, height), 1, memory)

    def reduce(tile: Window) -> Figures:
        z = heights.read(Window(*(FACTOR * n for n in tile)))
        z = z.reshape(tile.height, FACTOR, tile.width, FACTOR)
        counts = np.isfinite(z).sum(axis=(1, 3))
        values = np.zeros((tile.height, tile.width, 6), np.float32)
        values[..., 0] = np.fmin.reduce(z, axis=(1, 3))
        lowest.write(tile, values[..., 0])
        values[counts < min(MEASURED * FACTOR**2, max(counts.max(), 1))] = np.nan
        return layers.write(tile, values)

    figures = list(in_parallel(reduce, tile_windows(lowest.size, TILE), "Reducing"))
    cell, west, north = FACTOR * dem.cell_size, dem.transform.c, dem.transform.f
    coarse = layers.dem(Affine(cell, 0, west, 0, -cell, north), None, figures)
    empty = holes_within_outline(lowest, memory, BAYS * footprint / FACTOR)

    def holes(window: Window) -> Array:
        partly = np.isfinite(lowest.read(window)) & np.isnan(layers.heights.read(window))
        return empty.read(window) + partly

    fill = filled_dem(coarse, [], memory, Computed(coarse.size, 1, holes)).sources["heights"]

    def whole(window: Window) -> Array:
        own = heights.read(window)
        return np.where(
            np.isnan(own), _enlarged(fill, window, STEP * dem.cell_size)[..., None], own
        )

    return replace(dem, sources=dem.sources | {"heights": Computed(dem.size, 1, whole)})


def _enlarged(coarse: Source, window: Window, step: float) -> Array:
    x, y, width, height = (n // FACTOR for n in window)
    small = Window(x, y, width + 2, height + 2).grown(1)
    large, values = Window(*(FACTOR * n for n in small)), coarse.read(small)[..., 0]
    smooth, nearest = (
        cv2.resize(values, large.size, interpolation=kind)[window.within(large)]
        for kind in (cv2.INTER_LINEAR, cv2.INTER_NEAREST)
    )
    return np.where(np.abs(smooth - nearest) < step / 2, smooth, nearest)
