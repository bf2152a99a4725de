"""Carries values from the rim of a hole across it, by cascadic multigrid.

Each level of a pyramid starts from the coarser one and makes a fixed number of 3 x 3 sweeps, in
tiles with a margin of as many cells. So a hole may span any number of tiles, and leaves no seam.
"""

import math
from collections.abc import Callable

import cv2
import numpy as np
from scipy.sparse import csr_array

from relief_core.arrays import Array, Size
from relief_core.raster.sources import Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each, threads_within

TILE = 512
TILE_BYTES = 80_000_000
SWEEPS = 24
# From this far inside a hole, the sweeps have time to cross to its rim.
DEEP = SWEEPS // 3
SQUARE = np.ones((3, 3), np.uint8)
CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


def tiled(size: Size, bands: int, compute: Callable[[Window], Array], memory: int) -> Store:
    """A raster worked out tile by tile, on as many threads as `memory` allows."""
    store, threads = Store(size, bands, memory), threads_within(memory // 2, TILE_BYTES)
    for_each(lambda w: store.write(w, compute(w)), tile_windows(size, TILE), "Filling", threads)
    return store


def cone_envelope(values: Source, gradients: Source, cell_size: float, memory: int) -> Source:
    """At each NaN cell p, the least of values(q) + ∫ gradient ds over all paths from any q to p.

    This is grey-scale erosion by a cone, with geodesic distances in chamfer steps of 1 and √2.
    No path crosses a cell that has a value or lacks a gradient. What none reaches stays NaN.
    """
    coarse = None
    if max(values.size) > DEEP:
        least, means = _halved(values, np.fmin.reduce, memory), _halved(gradients, _mean, memory)
        coarse = cone_envelope(least, means, 2 * cell_size, memory)

    def compute(tile: Window) -> Array:
        window = tile.grown(SWEEPS + DEEP)
        envelope, rise = values.read(window)[..., 0], cell_size * gradients.read(window)[..., 0]
        void = np.isnan(envelope)
        free = void & np.isfinite(rise)
        if free[tile.within(window)].any():
            # Only the depths of a hole start from the coarser level, where holes run together.
            deep = free & (cv2.erode(void.view(np.uint8), SQUARE, iterations=DEEP) > 0)
            if coarse is not None and deep.any():
                envelope[deep] = _enlarged(coarse, window)[deep, 0]
            envelope[np.isnan(envelope)] = np.inf
            rises = [np.where(free, rise * length, np.inf) for length in (1, math.sqrt(2))]
            for _ in range(SWEEPS):
                straight = cv2.erode(envelope, CROSS) + rises[0]
                diagonal = cv2.erode(envelope, SQUARE) + rises[1]
                envelope = cv2.min(envelope, cv2.min(straight, diagonal))
            envelope[np.isinf(envelope)] = np.nan
        return envelope[tile.within(window)]

    return tiled(values.size, 1, compute, memory)


def harmonic(rim: Source, holes: Source, memory: int) -> Source:
    """Solves Laplace's equation, ∇²u = 0, where `holes` is 1, with u = `rim` where that is given.

    Nothing flows through any other cell (a Neumann boundary), and the result is NaN there.
    The bands of `rim` are NaN together.
    """
    coarse = None
    if max(rim.size) > 1:
        any_hole = _halved(holes, np.fmax.reduce, memory)
        coarse = harmonic(_halved(rim, _mean, memory), any_hole, memory)

    def compute(tile: Window) -> Array:
        window = tile.grown(SWEEPS)
        values = rim.read(window)
        fixed = np.isfinite(values[..., 0])
        free = (holes.read(window)[..., 0] > 0) & ~fixed
        if coarse is not None and free[tile.within(window)].any():
            values[free] = _enlarged(coarse, window)[free]
            _relax(values, free, fixed | free)
        return values[tile.within(window)]

    return tiled(rim.size, rim.bands, compute, memory)


def _relax(values: Array, free: Array, domain: Array) -> None:
    """Jacobi's method: each free cell becomes the mean of the domain's cells in its 3 x 3."""
    width, flat = free.shape[1], values.reshape(free.size, -1)
    cells = np.flatnonzero(np.pad(free[1:-1, 1:-1], 1)).astype(np.int32)
    around = cells[:, None] + np.add.outer([-width, 0, width], [-1, 0, 1]).astype(np.int32).ravel()
    present = domain.ravel()[around]
    counts = present.sum(axis=1, dtype=np.int32)
    weights = np.repeat(1 / counts.astype(np.float32), counts)
    starts = np.pad(np.cumsum(counts, dtype=np.int32), (1, 0))
    means = csr_array((weights, around[present], starts), shape=(len(cells), free.size))
    for _ in range(SWEEPS):
        flat[cells] = means @ flat


def _mean(four: Array) -> Array:
    known = np.isfinite(four)
    counts = known.sum(axis=0, dtype=np.float32)
    return np.where(known, four, 0).sum(axis=0) / np.where(counts, counts, np.float32(np.nan))


def _halved(source: Source, combine: Callable[[Array], Array], memory: int) -> Source:
    """`combine` reduces the first axis, along which lie the four cells of each block."""

    def compute(tile: Window) -> Array:
        result = np.empty((tile.height, tile.width, source.bands), np.float32)
        for part in tile.tiles(TILE // 2):
            fine = source.read(Window(*(2 * n for n in part)))
            four = np.stack([fine[y::2, x::2] for y in (0, 1) for x in (0, 1)])
            result[part.within(tile)] = combine(four)
        return result

    width, height = source.size
    return tiled(((width + 1) // 2, (height + 1) // 2), source.bands, compute, memory)


def _enlarged(coarse: Source, window: Window) -> Array:
    """A window of the finer level, bilinear among the coarse cells that are known."""
    x, y, width, height = window
    small = Window(x // 2, y // 2, width // 2 + 2, height // 2 + 2).grown(1)
    large, values = Window(*(2 * n for n in small)), coarse.read(small)
    known = np.isfinite(values[..., :1])
    sums, weights = (
        np.atleast_3d(cv2.resize(each, large.size, interpolation=cv2.INTER_LINEAR))
        for each in (np.where(known, values, 0), known.astype(np.float32))
    )
    return (sums / np.where(weights > 0, weights, np.float32(np.nan)))[window.within(large)]
