"""The DEM less the reference, worked out once in tiles, and read back as often as needed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import Store
from relief_core.raster.windows import Window
from relief_core.threads import in_parallel
from stereo.comparison.common_grid import BLOCK, CommonGrid
from stereo.comparison.covariance import Blocks
from stereo.comparison.slope_fit import least_steepness
from stereo.comparison.stable_ground import FEWEST_CELLS, StableGround

# Medians are exact up to this many cells, and from a random sample of about so many beyond.
RANKED_CELLS = 2_000_000
# The ratio of the two rasters' heights is judged on this many cells of each tile.
PAIRED_CELLS = 64
# A smaller tile would spend most of its work on its margin.
SMALLEST_TILE = 96


class Cells(NamedTuple):
    """N cells that both rasters have."""

    values: Array
    slopes: Array
    """2 x N, per cell."""
    steepness: Array
    stable: Array
    """Whether the difference is taken for error, as far as masks and fill tell."""
    blocks: Array
    areas: Array


@dataclass(frozen=True)
class Differences:
    """The DEM less the reference over the overlap, and what was seen while making it."""

    grid: CommonGrid
    raster: Store
    ground: Store
    """The slope along x and y, the steepness, and 1 where stable."""
    cells: int
    stable_cells: int
    reference_cells: int
    sea_cells: int
    """How many hold the same constant fill in both, beside ground that has relief."""
    all_stable: bool
    paired: Array
    """Some heights of the DEM and of the reference, as N x 2."""

    def tiles(self) -> Iterator[Cells]:
        area, coarse = self.grid.area, self.grid.coarse
        for window in area.tiles(BLOCK):
            own = window.moved(-area.x, -area.y)
            values = self.raster.read(own)[..., 0]
            valid = np.isfinite(values)
            rows, columns = np.nonzero(valid)
            ground = self.ground.read_raw(own)[valid].T
            lines = np.arange(window.height) + window.y
            middle = np.full(len(lines), window.x + (window.width - 1) / 2)
            yield Cells(
                values[valid].astype(np.float64),
                ground[:2],
                ground[2],
                (ground[3] > 0) | self.all_stable,
                Blocks(area).of(columns + window.x, rows + window.y),
                coarse.cell_areas(np.column_stack([middle, lines]))[rows],
            )

    def ranked(self) -> tuple[Array, Array]:
        """Differences for medians: N of any cells, and M x (value, steepness, block) of stable."""
        random, every, stable = np.random.default_rng(0), [], []
        for cells in self.tiles():
            lot = random.random(len(cells.values)) / RANKED_CELLS
            every.append(cells.values[lot * self.cells < 1])
            drawn = cells.stable & (lot * self.stable_cells < 1)
            parts = cells.values, cells.steepness, cells.blocks
            stable.append(np.column_stack([part[drawn].astype(np.float32) for part in parts]))
        return np.concatenate(every), np.concatenate(stable)


def subtract(grid: CommonGrid, ground: StableGround, aligned: bool, memory: int) -> Differences:
    """If `aligned`, a sea is left out: the vertical offset would make a volume of it."""
    area = grid.area
    raster, about = Store(area.size, 1, memory), Store(area.size, 4, memory)

    def work(window: Window) -> tuple[Array, Array]:
        tile, own = ground.read(grid, window), window.moved(-area.x, -area.y)
        dropped = tile.sea & (aligned and ground.avoids_fill)
        values = np.where(dropped, np.nan, tile.dem - tile.reference)
        valid, land = np.isfinite(values), ground.stable(tile)
        stable = land if aligned else valid & ~(tile.dem_fill & tile.reference_fill)
        slopes = np.nan_to_num([tile.dem_slopes, tile.reference_slopes])
        raster.write(own, values)
        about.write(own, np.dstack([*slopes.mean(axis=0), least_steepness(*slopes), stable]))
        pairs = np.column_stack([tile.dem[valid], tile.reference[valid]])
        known = np.isfinite(tile.reference) & tile.shared & ~dropped
        counts = [each.sum() for each in (valid, stable, known, tile.sea, land)]
        return np.array(counts), pairs[:: len(pairs) // PAIRED_CELLS + 1].copy()

    windows = area.tiles(max(SMALLEST_TILE, BLOCK // max(grid.samples)))
    counts, paired = zip(*in_parallel(work, windows, "Subtracting"), strict=True)
    cells, stable, known, sea, land = np.sum(counts, axis=0).tolist()
    if not ground.avoids_fill or land < FEWEST_CELLS:
        sea = 0
    everywhere = not stable or (not aligned and land < FEWEST_CELLS)
    figures = cells, cells if everywhere else stable, known, sea, everywhere
    return Differences(grid, raster, about, *figures, np.concatenate(paired))
