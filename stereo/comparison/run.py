"""`compare`: from two rasters of heights to their difference and its figures."""

from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import crs_from_text, horizontal
from relief_core.options import takes
from relief_core.output import atomic_files, check_output, json_text, plain
from relief_core.progress import Notice
from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import Computed, Source, read_all
from stereo.comparison.alignment import horizontal_correction
from stereo.comparison.datums import warn_of_datums
from stereo.comparison.heights import open_pair, pixels_in
from stereo.comparison.options import CompareOptions
from stereo.comparison.overlay import Overlay
from stereo.comparison.statistics import figures, ranked_sample, subtract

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
        names = (each.name for each in fields(self) if each.repr)
        return FORMAT | {name: plain(getattr(self, name)) for name in names}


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
                placed = Affine(*result.transform)
                write_raster(staging / FILES[0], result._source, transform=placed, crs=result.crs)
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
    dem, reference = open_pair(options.dem, options.reference, memory)
    overlay, correction = Overlay.of(dem, reference), np.zeros(2)
    if options.align:
        with progress.step("Aligning"):
            correction = horizontal_correction(overlay)
        overlay = overlay.with_dem_moved(correction)
    differences = subtract(overlay, memory)
    if not differences.cells:
        raise ReliefError(
            f"{dem.name} and {reference.name} overlap, but no cell has a height in both. "
            "Check their nodata values, and that the finer covers half a cell of the coarser."
        )
    if differences.cells < FEW_CELLS:
        progress.warn(f"Only {differences.cells} cells are compared.", "Use a finer reference.")
    ranked = ranked_sample(differences, overlay)
    median = float(np.median(ranked))
    offset = median if options.align else 0.0
    found = figures(differences, overlay, ranked, offset)
    warn_of_datums(dem, reference, median, found.nmad, differences.paired)

    centre = pixels_in(dem, overlay.coarse, overlay.centre[None])[0]
    east, north = (0 - correction * dem.unit_lengths(centre)).tolist()
    coarse, raster = overlay.coarse, differences.raster
    return Comparison(
        dem=dem.name,
        reference=reference.name,
        units=dem.units,
        **asdict(found),
        coverage=differences.cells / differences.reference_cells,
        cells=differences.cells,
        shift=(east, north, offset) if options.align else None,
        crs=coarse.crs and (crs_from_text(horizontal(coarse.crs)) or coarse.crs),
        transform=coarse.transform_of(overlay.area)[:6],
        output=folder,
        warnings=journal.warnings,
        timings=journal.timings,
        _source=Computed(raster.size, 1, lambda window: raster.read(window) - np.float32(offset)),
    )
