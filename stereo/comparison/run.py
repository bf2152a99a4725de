"""`compare`: from two rasters of heights to their difference and its statistics, in tiles."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from relief_core import progress
from relief_core.arrays import Array, nmad
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import crs_from_text, horizontal
from relief_core.options import takes
from relief_core.output import atomic_files, attributes, check_output, json_text
from relief_core.progress import Notice
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import Computed, Source, Store, read_all
from relief_core.raster.windows import Window
from relief_core.threads import in_parallel
from stereo.comparison.alignment import horizontal_correction
from stereo.comparison.common_grid import BLOCK, CommonGrid
from stereo.comparison.heights import open_heights, pixels_in, warn_of_datums
from stereo.comparison.options import CompareOptions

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


def subtract(grid: CommonGrid, memory: int) -> Differences:
    area = grid.area
    raster = Store(area.size, 1, memory)

    def work(window: Window) -> tuple[int, int, Array]:
        tile = grid.read(window)
        values = tile.dem - tile.reference
        raster.write(window.moved(-area.x, -area.y), values)
        valid = np.isfinite(values)
        pairs = np.column_stack([tile.dem[valid], tile.reference[valid]])
        known = np.isfinite(tile.reference) & tile.shared
        return len(pairs), int(known.sum()), pairs[:: len(pairs) // PAIRED_CELLS + 1].copy()

    windows = grid.area.tiles(max(1, BLOCK // max(grid.samples)))
    cells, known, paired = zip(*in_parallel(work, windows, "Subtracting"), strict=True)
    return Differences(raster, sum(cells), sum(known), np.concatenate(paired))


def ranked_sample(differences: Differences, grid: CommonGrid) -> Array:
    random, share, parts = np.random.default_rng(0), RANKED_CELLS / differences.cells, []
    for window in grid.area.tiles(BLOCK):
        values = _read(differences, grid, window)
        values = values[np.isfinite(values)]
        parts.append(values[random.random(len(values)) < share])
    return np.concatenate(parts)


def _sums(differences: Differences, grid: CommonGrid, offset: float) -> list[float]:
    """Less `offset`: the sums of the differences and their squares; the area, cut and fill."""
    sums = np.zeros(5)
    for window in grid.area.tiles(BLOCK):
        values = _read(differences, grid, window) - offset
        valid, rows = np.isfinite(values), np.arange(window.height) + window.y
        values[~valid] = 0
        middle = np.full(len(rows), window.x + (window.width - 1) / 2)
        areas = grid.coarse.cell_areas(np.column_stack([middle, rows]))
        parts = valid, -values.clip(max=0), values.clip(min=0)
        sums += [values.sum(), (values**2).sum(), *(areas @ part.sum(axis=1) for part in parts)]
    return sums.tolist()


def _read(differences: Differences, grid: CommonGrid, window: Window) -> Array:
    own = window.moved(-grid.area.x, -grid.area.y)
    return differences.raster.read(own)[..., 0].astype(np.float64)


FILES = ("difference.tif", "summary.json")
FORMAT = {"format": "relief-comparison", "version": 1}
# With fewer cells than this, the NMAD is uncertain by over a fifth.
FEW_CELLS = 30


@dataclass(frozen=True, eq=False)
class Comparison:
    """The DEM less the reference. Lengths, areas and volumes are in `units`, squared and cubed."""

    dem: str
    reference: str
    units: str | None
    bias: float
    """The median difference."""
    mean: float
    nmad: float
    rmse: float
    le90: float
    """Nine differences in ten are smaller than this, up or down."""
    coverage: float
    """Of the reference's cells within the DEM's bounds, the share where the DEM has a height."""
    cells: int
    area: float
    cut: float
    """The volume by which the DEM lies below the reference; `fill` is that above."""
    fill: float
    shift: tuple[float, float, float] | None
    """With `align`: how far east, north and up the DEM lay from the reference. It was removed."""
    crs: str | None
    transform: tuple[float, ...]
    """Of `difference`: x = a column + b row + c and y = d column + e row + f, at cell corners."""
    output: Path | None
    warnings: tuple[Notice, ...]
    timings: dict[str, float]
    _source: Source = field(repr=False)

    @cached_property
    def difference(self) -> Array:
        """Height x width, on the coarser raster's grid; NaN where either has no height."""
        return read_all(self._source)[..., 0]

    def summary(self) -> dict[str, Any]:
        return FORMAT | attributes(self, *(each.name for each in fields(self) if each.repr))


@takes(CompareOptions)
def compare(options: CompareOptions) -> Comparison:
    """Subtract `reference` from `dem` on the coarser of their grids; write if `output` is given.

    >>> stereo.compare("out/dem.tif", "lidar.tif", align=True).nmad
    """
    folder = None if options.output is None else Path(options.output)
    if folder:
        _check_folder(folder, options.overwrite)
    with progress.listening(progress.Journal()) as journal:
        result = _compared(options, folder, journal)
        if folder:
            with atomic_files(folder, FILES, options.overwrite) as staging:
                affine = Affine(*result.transform)
                write_raster(staging / FILES[0], result._source, transform=affine, crs=result.crs)
                (staging / FILES[1]).write_text(json_text(result.summary()), encoding="utf-8")
    return result


def _check_folder(folder: Path, overwrite: bool) -> None:
    if (folder / "summary.json").exists() and (folder / "dem.tif").exists():
        raise ReliefError(
            f"{folder} holds a reconstruction, whose summary.json would be lost. "
            f"Choose another folder, such as {folder / 'compared'}."
        )
    for name in FILES:
        check_output(folder / name, overwrite)


def _compared(
    options: CompareOptions, folder: Path | None, journal: progress.Journal
) -> Comparison:
    memory = options.budget
    dem, reference = open_heights(options.dem, options.reference, memory)
    grid, correction = CommonGrid.of(dem, reference), np.zeros(2)
    if options.align:
        with progress.step("Aligning"):
            correction = horizontal_correction(grid)
        grid = grid.with_dem_moved(correction)
    differences = subtract(grid, memory)
    if not differences.cells:
        raise ReliefError(
            f"{dem.name} and {reference.name} overlap, but no cell has a height in both. "
            "Check their nodata values, and that the finer covers half a cell of the coarser."
        )
    if differences.cells < FEW_CELLS:
        progress.warn(f"Only {differences.cells} cells are compared.", "Use a finer reference.")
    ranked = ranked_sample(differences, grid)
    median = float(np.median(ranked))
    offset = median if options.align else 0.0
    total, squares, area, cut, fill = _sums(differences, grid, offset)
    spread = nmad(ranked)
    warn_of_datums(dem, reference, median, spread, differences.paired)

    centre = pixels_in(dem, grid.coarse, grid.centre[None])[0]
    east, north = (0 - correction * dem.unit_lengths(centre)).tolist()
    coarse, raster = grid.coarse, differences.raster
    return Comparison(
        dem=dem.name,
        reference=reference.name,
        units=dem.units,
        bias=median - offset,
        mean=total / differences.cells,
        nmad=spread,
        rmse=math.sqrt(squares / differences.cells),
        le90=float(np.percentile(np.abs(ranked - offset), 90)),
        coverage=differences.cells / differences.reference_cells,
        cells=differences.cells,
        area=area,
        cut=cut,
        fill=fill,
        shift=(east, north, offset) if options.align else None,
        crs=coarse.crs and (crs_from_text(horizontal(coarse.crs)) or coarse.crs),
        transform=coarse.transform_of(grid.area)[:6],
        output=folder,
        warnings=journal.warnings,
        timings=journal.timings,
        _source=Computed(raster.size, 1, lambda window: raster.read(window) - np.float32(offset)),
    )
