"""The points of a surface that has no pixels of its own: one for each cell of its DEM."""

import math

import numpy as np

from calib.cameras.pose import Pose
from relief_core.arrays import Array
from relief_core.raster.sources import Computed, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each, threads_within
from stereo.surface.dem import Dem, cell_centres
from stereo.surface.point_kernels import INTERPOLATED, JOINED
from stereo.surface.points import (
    BLOCK,
    TILE,
    TILE_BYTES,
    PointGrid,
    note_bounds,
    round_origin,
    with_flags,
)


def dem_points(dem: Dem, dem_from_world: Pose, memory: int) -> PointGrid:
    """Neighbouring cells are always joined, so a step between them becomes a wall."""
    middle = *cell_centres(dem, *np.divide(dem.size, 2)), np.mean(dem.height_range)
    origin = round_origin(np.array(middle), dem.cell_size)

    def places(window: Window) -> Array:
        z = dem.sources["heights"].read(window)[..., 0] - np.float32(origin[2])
        rows, columns = (np.arange(part.start, part.stop) for part in window.slices)
        x, y = cell_centres(dem, columns, rows[:, None])
        return np.dstack([np.float32(x - origin[0]) + 0 * z, np.float32(y - origin[1]) + 0 * z, z])

    points, colours = Computed(dem.size, 3, places), Store(dem.size, 4, memory, np.uint8)
    bounds = np.full((*(math.ceil(side / BLOCK) for side in dem.size[::-1]), 2, 3), np.nan)

    def work(tile: Window) -> None:
        found = points.read(tile._replace(width=tile.width + 1, height=tile.height + 1))
        known = np.isfinite(found[..., 0])
        flags = JOINED * (known[:-1, :-1] & known[1:, :-1] & known[:-1, 1:] & known[1:, 1:])
        if "filled" in dem.sources:
            flags |= INTERPOLATED * (dem.sources["filled"].read(tile)[..., 0] > 0)
        colours.write(tile, with_flags(dem.sources["ortho"].read(tile), flags))
        note_bounds(bounds, tile, found)

    for_each(work, tile_windows(dem.size, TILE), "Points", threads_within(memory // 2, TILE_BYTES))
    counts = dem.cells, dem.filled_cells
    return PointGrid(points, colours, bounds, *counts, origin, dem_from_world, dem.cell_size, None)
