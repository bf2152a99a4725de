"""Geoids, and the way from the datum that the cameras' heights have to the one that is wanted."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS
from pyproj.exceptions import ProjError

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import HIGHEST_GEOID, WGS84, crs_from_text, crs_units, reproject
from relief_core.geodesy.units import converted
from relief_core.geodesy.vertical import (
    ELLIPSOID,
    datum_of,
    in_words,
    is_geoid,
    is_named_geoid,
    labelled,
    named_datum,
    same_datum,
)
from relief_core.output import PathLike
from relief_core.raster.images import open_image
from relief_core.raster.windows import Window
from restore.resampling.resample import sample

# The global models, by what their files are called.
GLOBAL_GEOIDS = {r"egm[-_ ]?(19)?96": 5773, r"egm[-_ ]?(20)?08": 3855, r"egm[-_ ]?(19)?84": 5798}


@dataclass(frozen=True)
class GridGeoid:
    """A user's grid, in metres, of a geoid's height above the ellipsoid."""

    path: PathLike

    @property
    def datum(self) -> str | None:
        """By the tag that PROJ's grids have, or by the file's name."""
        code = open_image(self.path).metadata().get("target_crs_epsg_code", "")
        name = Path(self.path).name.lower()
        code = code or next((str(c) for n, c in GLOBAL_GEOIDS.items() if re.search(n, name)), "")
        datum = datum_of(crs_from_text(f"{WGS84}+{code}")) if code.isdecimal() else None
        return datum if is_named_geoid(datum) else None

    def undulations(self, points: Array, crs: str) -> Array:
        grid = open_image(self.path)
        if grid.transform is None or grid.bands != 1:
            raise ReliefError(f"{grid.name} is no geoid: it must be one georeferenced band.")
        x, y = reproject(points[:, :2], crs, grid.crs or WGS84).T
        west = grid.transform.c
        if abs(grid.transform.a) * grid.size[0] < 362:  # degrees, which may run from 0 or -180
            x = (x - west) % 360 + west
        columns, rows = np.subtract(~grid.transform * (x, y), 0.5)
        left, top = int(columns.min()), int(rows.min())
        around = Window(left, top, int(columns.max()) - left + 1, int(rows.max()) - top + 1)
        window = around.grown(1).clipped(grid.size)
        heights = np.full(len(points), np.nan)
        if not window.empty:
            at = columns - window.x, rows - window.y
            heights = sample(grid.read(window)[..., 0], *at, "bilinear").astype(np.float64)
        if np.isnan(heights).any():
            raise ReliefError(f"{grid.name} does not cover the scene. Give a geoid that does.")
        if np.abs(heights).max() > HIGHEST_GEOID:
            raise ReliefError(f"{grid.name} is no geoid: it has heights of {heights.max():.0f} m.")
        return heights


@dataclass(frozen=True)
class ProjGeoid:
    """One whose grid PROJ has on this machine."""

    to_ellipsoid: Transformer

    @staticmethod
    def found(datum: str | None, place: Array, crs: str) -> "ProjGeoid | None":
        """None if PROJ has no grid for this datum at that place of a map."""
        if not is_named_geoid(datum):
            return None
        try:
            # With no grid, a ballpark transformation would leave the heights as they are.
            above = CompoundCRS("", [WGS84, CRS(datum)])
            way = Transformer.from_crs(above, "EPSG:4979", always_xy=True, allow_ballpark=False)
            geoid = ProjGeoid(way)
            geoid.undulations(place[None], crs)
        except (ProjError, ReliefError):
            return None
        return geoid

    def undulations(self, points: Array, crs: str) -> Array:
        longitudes, latitudes = reproject(points[:, :2], crs, WGS84).T
        heights = np.asarray(self.to_ellipsoid.transform(longitudes, latitudes, 0 * latitudes)[2])
        if not np.isfinite(heights).all():
            raise ReliefError("PROJ's geoid does not cover the whole scene. Give one with --geoid.")
        return heights


Model = GridGeoid | ProjGeoid


@dataclass(frozen=True, eq=False)
class Geoid:
    """The zero of one datum as seen from another: H_new = H_old - (N_new - N_old).

    N is the undulation of each one's geoid, and None stands for the ellipsoid.
    """

    crs: str
    new: Model | None
    old: Model | None = None

    def heights(self, points: Array) -> Array:
        """N_new - N_old at N points of the map, in its units."""
        new, old = (
            model.undulations(points, self.crs) if model and len(points) else np.zeros(len(points))
            for model in (self.new, self.old)
        )
        return np.asarray((new - old) * converted(1, "m", crs_units(self.crs)))


@dataclass(frozen=True, eq=False)
class Heights:
    """Heights of a result: their datum, a CRS that says so, and the `geoid` to subtract for it."""

    datum: str | None
    crs: str
    geoid: Geoid | None = None


def geoid_of(datum: str | None, grid: PathLike | None, place: Array, crs: str) -> Model | None:
    """The user's `grid`, unless that is known to be another datum's; or else PROJ's own."""
    if grid is not None and is_geoid(datum):
        own = GridGeoid(grid).datum
        if own is None or same_datum(own, datum) or not is_named_geoid(datum):
            return GridGeoid(grid)
    return ProjGeoid.found(datum, place, crs)


def wanted_heights(
    crs: str,
    datum: str | None,
    place: Array,
    wanted_crs: str | None,
    grid: PathLike | None = None,
    usual: str | None = None,
    doubtful: bool = False,
) -> Heights:
    """From heights in `datum` around a `place` of the map, to those that the user asks for.

    That is the datum of `wanted_crs`, or else `usual`, or else that of the `grid`. If they cannot
    be had, the heights stay as they are, with a warning, and the CRS does not claim otherwise.
    With a `grid`, an unknown datum is taken as the ellipsoid; with a warning if `doubtful`.
    """
    wanted = datum_of(wanted_crs) or usual
    found = _converted(crs, datum, wanted, grid, place)
    if grid is not None and not (found and _uses_grid(found[1])):
        state = f"already {in_words(datum)}" if datum else "of an unknown datum"
        progress.note(f"The heights are {state}, so --geoid is not subtracted from them.")
    if found and datum is None:
        assumed = "The given heights state no datum, and are taken as ellipsoidal for --geoid."
        if doubtful or wanted:
            progress.warn(assumed, "If they are above sea level already, leave out --geoid.")
        else:
            progress.note(assumed)
    datum, geoid = found or (datum, None)
    if geoid:
        geoid.heights(place[None])  # before any time goes into matching
    if wanted and not same_datum(datum, wanted):
        _refuse_label(datum, wanted)
    return Heights(datum, labelled(crs, datum, wanted_crs), geoid)


def _uses_grid(geoid: Geoid) -> bool:
    return any(isinstance(model, GridGeoid) for model in (geoid.new, geoid.old))


def _converted(
    crs: str, datum: str | None, wanted: str | None, grid: PathLike | None, place: Array
) -> tuple[str, Geoid] | None:
    """The new datum and the way to it; None if there is no need, or no way."""
    if same_datum(datum, wanted):
        return None
    if datum == ELLIPSOID or (datum is None and grid is not None):
        if wanted and not is_geoid(wanted):
            return None
        if wanted and (model := geoid_of(wanted, grid, place, crs)):
            return wanted, Geoid(crs, model)
        if grid is None:
            return None
        own = GridGeoid(grid).datum or named_datum(f"geoid of {Path(grid).name}")
        return own, Geoid(crs, GridGeoid(grid))
    if not is_geoid(datum):
        return None
    if wanted == ELLIPSOID:
        old = geoid_of(datum, grid, place, crs)
        return (ELLIPSOID, Geoid(crs, None, old)) if old else None
    # From one geoid to another. A grid with no name is taken for that of the datum that is wanted.
    named = None if grid is None else GridGeoid(grid).datum
    if not (wanted := wanted or named) or same_datum(datum, wanted):
        return None
    if not (is_named_geoid(datum) and is_named_geoid(wanted)):
        return None
    old = geoid_of(datum, grid if named else None, place, crs)
    new = geoid_of(wanted, grid, place, crs)
    return (wanted, Geoid(crs, new, old)) if old and new else None


def _refuse_label(datum: str | None, wanted: str) -> None:
    if datum is None:
        remedy = (
            "Their datum is not known. If it is that one, state it in the CRS of the poses or of "
            "the control; if they are ellipsoidal, give `reconstruct` the grid with --geoid."
        )
    else:
        remedy = (
            f"They stay {in_words(datum)}, since a geoid for that is not at hand. Give "
            "`reconstruct` the grid with --geoid, or put it in PROJ's data folder."
        )
    progress.warn(f"The heights are not labelled as {in_words(wanted)}.", remedy)
