"""Closes the holes inside a DEM's outline, in its heights, its sigmas and its orthophoto.

A hole is spanned by a harmonic surface from the ground on its rim. A slope-based filter tells
that ground from the roofs and crowns that hid the rest. Measured cells are left as they are.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import Computed, Source, stacked
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel, threads_within
from stereo.surface.dem import LAYERS, Dem, Figures, Layers, cell_centres
from stereo.surface.multigrid import SQUARE, TILE_BYTES, cone_envelope, harmonic, tiled
from stereo.surface.outline import holes_within_outline
from stereo.surface.true_colours import View, balanced, seen_colours

TILE = 384
# A cell of the rim is not ground if another, across the hole, lies too steeply below it. Amid level
# ground that is a gradient flatter than any line of sight. Hillsides go unmatched where they are
# steepest, so among slopes of 1 in 2 the limit is 1.8.
LEVEL_GRADIENT, HILLSIDE = 0.3, 6.0
# Slopes are averaged over this many cells a side, which is several of the matcher's windows.
TREND_SIDE = 21
# A match beside a hole has a wide sigma for the step that may be there, which is counted below. So
# the rim's sigma is the least within this many cells.
RIM_REACH = 3
# Unseen ground departs from the fill by about this much for each unit of distance from the rim...
DRIFT = 0.5
# ...and by this share of a wall's height, √½, where a cell is as likely on top as at the foot.
STEP_SHARE = 0.7


def filled_dem(dem: Dem, views: Sequence[View], memory: int, holes: Source | None = None) -> Dem:
    """A filled cell at a distance d from the measured ones has the variance

        sigma² = rim² + (DRIFT d)² + (STEP_SHARE step)²

    in both its sigmas. That sigma on the rim is interpolated like the height, and step², the
    square of the rim's height above the fill, from the whole rim. The colour is from the first of
    `views` that sees the cell, or else from the ground around. `holes` is 1 at the cells to
    fill, if they are not just those inside the outline.
    """
    measured = dem.sources["heights"]
    holes = holes or holes_within_outline(measured, memory)
    ground = harmonic(_ground_on_rim(dem, holes, memory), holes, memory)
    steps = harmonic(_steps_on_rim(measured, holes, ground, memory), holes, memory)
    distances = _distances(dem, holes, memory)

    def height(tile: Window) -> Array:
        return np.where(holes.read(tile) > 0, ground.read(tile)[..., :1], measured.read(tile))

    heights, layers = tiled(dem.size, 1, height, memory), Layers.empty(dem.size, memory)
    given = stacked(*(dem.sources[name] for name in LAYERS))
    views = balanced(views, dem)

    def work(tile: Window) -> Figures:
        values, hole = given.read(tile), holes.read(tile)[..., 0] > 0
        if hole.any():
            fill = ground.read(tile)[hole]
            unseen = (DRIFT * distances.read(tile)[hole]) ** 2
            unseen += STEP_SHARE**2 * steps.read(tile)[hole]
            fill[:, 1:3] = np.sqrt(fill[:, 1:3] ** 2 + unseen)
            rows, columns = np.nonzero(hole)
            centres = cell_centres(dem, columns + tile.x, rows + tile.y)
            seen = seen_colours(np.column_stack([*centres, fill[:, 0]]), views, dem, heights)
            fill[:, 3:] = np.where(np.isnan(seen), fill[:, 3:], seen)
            values[hole] = fill
        return layers.write(tile, values)

    tiles, threads = tile_windows(dem.size, TILE), threads_within(memory // 2, TILE_BYTES)
    figures = list(in_parallel(work, tiles, "Colouring", threads))
    whole = layers.dem(dem.transform, dem.crs, figures)
    sources = whole.sources | {"filled": holes}
    return replace(whole, sources=sources, filled_cells=whole.cells - dem.cells)


def _ground_on_rim(dem: Dem, holes: Source, memory: int) -> Source:
    """The LAYERS of each cell p of a rim for which, over all q across its hole,

    z(p) <= z(q) + ∫ (LEVEL_GRADIENT + HILLSIDE |g|²) ds,

    where g is the gradient of the measured surface, interpolated from the rim.
    """
    rim = tiled(dem.size, 1, partial(_on_rim, dem.sources["heights"], holes), memory)
    trend = Computed(dem.size, 2, partial(_mean_gradient, dem))
    gradients = harmonic(tiled(dem.size, 2, partial(_on_rim, trend, holes), memory), holes, memory)

    def steepest(window: Window) -> Array:
        south, east = np.moveaxis(gradients.read(window), 2, 0)
        return (LEVEL_GRADIENT + HILLSIDE * (south**2 + east**2))[..., None]

    limits = tiled(dem.size, 1, steepest, memory)
    envelope = cone_envelope(rim, limits, dem.cell_size, memory)
    sigmas = (
        Computed(dem.size, 1, partial(_least_near, dem.sources[name])) for name in LAYERS[1:3]
    )
    given = stacked(rim, *sigmas, dem.sources["ortho"])

    def compute(tile: Window) -> Array:
        # The last step is to the rim, and one more is allowed for noise.
        rise = 2 * dem.cell_size * limits.read(tile)[..., 0]
        values = given.read(tile)
        values[~(values[..., 0] <= _least_beside(envelope, holes, tile) + rise)] = np.nan
        return values

    return tiled(dem.size, given.bands, compute, memory)


def _mean_gradient(dem: Dem, tile: Window) -> Array:
    """Southwards and eastwards, over TREND_SIDE cells; NaN where there is no height.

    No cell counts for a gradient over 1, so that a wall adds little, and a crown's flanks cancel.
    """
    window, side = tile.grown(TREND_SIDE // 2 + 1), (TREND_SIDE, TREND_SIDE)
    heights = dem.sources["heights"].read(window)[..., 0]
    south, east = np.gradient(heights, dem.cell_size)
    length = np.maximum(np.hypot(south, east), 1)
    shares = np.maximum(cv2.blur(np.isfinite(length).astype(np.float32), side), TREND_SIDE**-2)
    means = [cv2.blur(cv2.patchNaNs(each / length, 0), side) / shares for each in (south, east)]
    return np.dstack([each + 0 * heights for each in means])[tile.within(window)]


def _least_near(source: Source, tile: Window) -> Array:
    """The least value within RIM_REACH of each cell that has one."""
    window = tile.grown(RIM_REACH)
    values = source.read(window)[..., 0]
    least = cv2.erode(np.fmin(values, np.inf), SQUARE, iterations=RIM_REACH)
    return np.where(np.isnan(values), values, least)[tile.within(window)][..., None]


def _on_rim(source: Source, holes: Source, tile: Window) -> Array:
    """A source that is NaN in the holes, at the cells beside one; NaN elsewhere."""
    near = np.isfinite(_least_beside(holes, holes, tile))
    if not near.any():
        return np.full((*near.shape, source.bands), np.nan, np.float32)
    return np.where(near[..., None], source.read(tile), np.nan)


def _least_beside(source: Source, holes: Source, tile: Window) -> Array:
    """The least of a source's first band over each cell's neighbours in a hole; else infinite."""
    window = tile.grown(1)
    values = np.where(holes.read(window)[..., 0] > 0, source.read(window)[..., 0], np.inf)
    return cv2.erode(np.fmin(values, np.inf), SQUARE)[tile.within(window)]


def _distances(dem: Dem, holes: Source, memory: int) -> Source:
    """From each cell of a hole to the nearest measured one."""
    zeros = Computed(dem.size, 1, lambda window: 0 * dem.sources["heights"].read(window))
    ones = Computed(dem.size, 1, lambda w: np.where(holes.read(w) > 0, np.float32(1), np.nan))
    return cone_envelope(zeros, ones, dem.cell_size, memory)


def _steps_on_rim(heights: Source, holes: Source, ground: Source, memory: int) -> Source:
    """The square of each cell's height above the fill beside it; NaN with none beside it."""

    def compute(tile: Window) -> Array:
        step = heights.read(tile)[..., 0] - _least_beside(ground, holes, tile)
        return np.where(np.isfinite(step), step**2, np.nan)

    return tiled(heights.size, 1, compute, memory)
