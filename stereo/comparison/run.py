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
from relief_core.raster.sources import Computed, Source, read_all
from relief_core.staging import sweep
from stereo.comparison.alignment import aligned
from stereo.comparison.common_grid import CommonGrid
from stereo.comparison.differences import Differences, subtract
from stereo.comparison.heights import open_heights, pixels_in, warn_of_datums
from stereo.comparison.options import CompareOptions
from stereo.comparison.stable_ground import open_stable
from stereo.comparison.volumes import ErrorModel, volumes

FILES = ("difference.tif", "summary.json")
FORMAT = {"format": "relief-comparison", "version": 1}
# With fewer cells than this, the NMAD is uncertain by over a fifth.
FEW_CELLS = 30
# A sea over this share of the cells shows in the medians.
MUCH_SEA = 0.1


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
    shift_sigma: tuple[float, float, float] | None
    """Its standard errors; infinite where the relief does not tell."""
    stretch: float | None
    """With `align`, if it is beyond doubt: the DEM's relief over the reference's, less 1."""
    stable_cells: int
    """How many cells gave the vertical offset and the model of the errors."""
    net: float
    """The fill less the cut."""
    net_sigma: float
    noise_volume: float
    """About how much of the cut, and as much of the fill, is only the rasters' errors."""
    cut_sigma: float
    """The RMS error of the cut, `noise_volume` included."""
    fill_sigma: float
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
    sweep(folder)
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
    grid, alignment = CommonGrid.of(dem, reference), None
    ground = open_stable(options.stable, grid, memory)
    if options.align or options.stable is not None:
        with progress.step("Aligning"):
            alignment = aligned(grid, ground)
        grid, ground = grid.with_dem_moved(alignment.correction), alignment.ground
    differences = subtract(grid, ground, bool(alignment), memory)
    if not differences.cells:
        raise ReliefError(
            f"{dem.name} and {reference.name} overlap, but no cell has a height in both. "
            "Check their nodata values, and that the finer covers half a cell of the coarser."
        )
    if differences.cells < FEW_CELLS:
        progress.warn(f"Only {differences.cells} cells are compared.", "Use a finer reference.")
    _tell_of_sea(differences, bool(alignment))
    with progress.step("Estimating errors"):
        ranked, stable = differences.ranked()
        errors = ErrorModel.of(differences, stable, ground.mask is not None)
        sums = volumes(differences, errors, alignment)
    median, spread = float(np.median(ranked)), nmad(ranked)
    offset, shift, shift_sigma = 0.0, None, None
    if alignment:
        lengths = dem.unit_lengths(pixels_in(dem, grid.coarse, grid.centre[None])[0])
        east, north = (0 - alignment.correction * lengths).tolist()
        sigmas, offset = (alignment.sigma * lengths).tolist(), errors.median
        shift, shift_sigma = (east, north, offset), (sigmas[0], sigmas[1], sums.offset_sigma)
    warn_of_datums(dem, reference, offset if alignment else median, spread, differences.paired)
    coarse, raster = grid.coarse, differences.raster
    return Comparison(
        dem=dem.name,
        reference=reference.name,
        units=dem.units,
        bias=median - offset,
        mean=sums.total / differences.cells,
        nmad=spread,
        rmse=math.sqrt(sums.squares / differences.cells),
        le90=float(np.percentile(np.abs(ranked - offset), 90)),
        coverage=differences.cells / differences.reference_cells,
        cells=differences.cells,
        area=sums.area,
        cut=sums.cut,
        fill=sums.fill,
        shift=shift,
        shift_sigma=shift_sigma,
        stretch=alignment.stretch if alignment else None,
        stable_cells=errors.cells,
        net=sums.fill - sums.cut,
        net_sigma=sums.net_sigma,
        noise_volume=sums.noise,
        cut_sigma=sums.cut_sigma,
        fill_sigma=sums.fill_sigma,
        crs=coarse.crs and (crs_from_text(horizontal(coarse.crs)) or coarse.crs),
        transform=coarse.transform_of(grid.area)[:6],
        output=folder,
        warnings=journal.warnings,
        timings=journal.timings,
        _source=Computed(raster.size, 1, lambda window: raster.read(window) - np.float32(offset)),
    )


def _tell_of_sea(differences: Differences, left_out: bool) -> None:
    sea = differences.sea_cells
    share = sea / (differences.cells + sea * left_out)
    found = f"{share:.0%} of the overlap is level and the same in both rasters, as a filled sea is"
    if left_out and sea:
        progress.note(f"{found}. It is left out.")
    elif share > MUCH_SEA:
        remedy = "Make it nodata, or add --align, which leaves it out."
        progress.warn(f"{found}. It draws the bias and the spread towards 0.", remedy)
