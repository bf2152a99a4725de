"""The figures of a raster of differences, gathered a tile at a time."""

import math
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array, nmad
from relief_core.raster.sources import Store
from relief_core.raster.windows import Window
from relief_core.threads import in_parallel
from stereo.comparison.overlay import BLOCK, Overlay

# Medians are exact up to this many cells, and from a random sample of about so many beyond.
RANKED_CELLS = 2_000_000
# The ratio of the two rasters' heights is judged on this many cells of each tile.
PAIRED_CELLS = 64


@dataclass(frozen=True)
class Differences:
    """The DEM less the reference over the overlap, and what was seen while making it."""

    raster: Store
    cells: int
    reference_cells: int
    paired: Array
    """Some heights of the DEM and of the reference, as N x 2."""


@dataclass(frozen=True)
class Figures:
    bias: float
    mean: float
    nmad: float
    rmse: float
    le90: float
    area: float
    cut: float
    fill: float


def subtract(overlay: Overlay, memory: int) -> Differences:
    area = overlay.area
    raster = Store(area.size, 1, memory)

    def work(window: Window) -> tuple[int, int, Array]:
        tile = overlay.read(window)
        values = tile.dem - tile.reference
        raster.write(window._replace(x=window.x - area.x, y=window.y - area.y), values)
        valid = np.isfinite(values)
        pairs = np.column_stack([tile.dem[valid], tile.reference[valid]])
        known = np.isfinite(tile.reference) & tile.shared
        return len(pairs), int(known.sum()), pairs[:: len(pairs) // PAIRED_CELLS + 1].copy()

    windows = overlay.windows(max(1, BLOCK // max(overlay.samples)))
    cells, known, paired = zip(*in_parallel(work, windows, "Subtracting"), strict=True)
    return Differences(raster, sum(cells), sum(known), np.concatenate(paired))


def ranked_sample(differences: Differences, overlay: Overlay) -> Array:
    random, share, parts = np.random.default_rng(0), RANKED_CELLS / differences.cells, []
    for window in overlay.windows(BLOCK):
        values = _read(differences, overlay, window)
        values = values[np.isfinite(values)]
        parts.append(values[random.random(len(values)) < share])
    return np.concatenate(parts)


def figures(differences: Differences, overlay: Overlay, ranked: Array, offset: float) -> Figures:
    """The figures after `offset` is taken off every difference."""
    sums = np.zeros(5)
    for window in overlay.windows(BLOCK):
        values = _read(differences, overlay, window) - offset
        valid, rows = np.isfinite(values), np.arange(window.height) + window.y
        values[~valid] = 0
        middle = np.full(len(rows), window.x + (window.width - 1) / 2)
        areas = overlay.coarse.cell_areas(np.column_stack([middle, rows]))
        parts = valid, -values.clip(max=0), values.clip(min=0)
        sums += [values.sum(), (values**2).sum(), *(areas @ part.sum(axis=1) for part in parts)]
    total, squares, area, cut, fill = sums.tolist()
    return Figures(
        bias=float(np.median(ranked)) - offset,
        mean=total / differences.cells,
        nmad=nmad(ranked),
        rmse=math.sqrt(squares / differences.cells),
        le90=float(np.percentile(np.abs(ranked - offset), 90)),
        area=area,
        cut=cut,
        fill=fill,
    )


def _read(differences: Differences, overlay: Overlay, window: Window) -> Array:
    own = window._replace(x=window.x - overlay.area.x, y=window.y - overlay.area.y)
    return differences.raster.read(own)[..., 0].astype(np.float64)
