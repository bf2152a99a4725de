"""The coordinates in a table of places, be they control or cameras: CRS, datum, units, sigmas."""

import re
from dataclasses import replace

import numpy as np

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import (
    WGS84,
    crs_units,
    has_heights,
    height_units,
    is_geographic,
    is_on_earth,
    stated_crs,
)
from relief_core.geodesy.units import METRES_IN, length_unit
from relief_core.geodesy.vertical import ELLIPSOID, SEA_LEVEL, datum_of, is_geoid
from relief_core.tables.reader import Table, Z, heading_parts

_HEIGHT_WORDS = ("altitude", "alt", "height", "elevation", "h", "z")
_DATUM_WORDS = {
    ELLIPSOID: ("wgs84", "ellipsoidal", "ellipsoid", "ellips", "ell", "hae"),
    SEA_LEVEL: ("amsl", "msl", "orthometric", "ortho"),
}
DATUM_HEADINGS = {
    heading: datum
    for datum, marks in _DATUM_WORDS.items()
    for mark in marks
    for word in _HEIGHT_WORDS
    for heading in (word + mark, mark + word)
}
HEIGHT = replace(Z, synonyms=(*Z.synonyms, *DATUM_HEADINGS))

_ACCURACY = r"(?:accuracy|acc|sigma|sd|std|stdev|stddev|precision|rms)"
_AXES = {
    "|xyz": [0, 1, 2],
    "xy|h|horz|horiz|horizontal": [0, 1],
    "x|e|east|easting|lon|longitude": [0],
    "y|n|north|northing|lat|latitude": [1],
    "z|v|u|up|vert|vertical|alt|altitude|height|hgt|elevation": [2],
}
_SHORT_SIGMAS = {"sxy": "sigmaxy", "sx": "sigmax", "sy": "sigmay", "sz": "sigmaz"}
NO_VALUE = ("", "nan", "n/a", "na", "null", "none", "-")


def table_crs(table: Table, given: str | None) -> str | None:
    """The CRS that a table states, above it or by heading its columns as degrees."""
    if crs := stated_crs(table.preamble, table.name):
        return crs
    in_degrees = table.heading("x").startswith(("lon", "lng")) or table.unit("x") in ("deg", "°")
    return WGS84 if in_degrees and not (given and is_geographic(given)) else None


def table_datum(table: Table, crs: str | None) -> str | None:
    """That of the CRS, unless the heading of the heights says otherwise."""
    headed = None
    if "z" in table:
        in_brackets = table.heading("z") + re.sub(r"\W", "", table.unit("z") or "")
        headed = DATUM_HEADINGS.get(table.heading("z")) or DATUM_HEADINGS.get(in_brackets)
    stated = datum_of(crs)
    return stated if headed is None or (stated and is_geoid(stated) == is_geoid(headed)) else headed


def numbers_or_nan(table: Table, column: str) -> Array:
    """NaN where a cell is empty, or says that it is; or everywhere, if there is no such column."""
    values = np.full(len(table), np.nan)
    if column in table:
        filled = [
            row for row, cell in enumerate(table.text(column)) if cell.lower() not in NO_VALUE
        ]
        values[filled] = table.part(filled).numbers(column)[:, 0]
    return values


def coordinates(table: Table, crs: str | None) -> tuple[Array, str | None]:
    """Points in the CRS's own units, whatever the headings state, and the unit of their heights.

    With no CRS, that is the first unit that a heading states. A height may be NaN.
    """
    points = np.column_stack([table.numbers("x", "y"), numbers_or_nan(table, "z")])
    columns = [column for column in "xyz" if column in table]
    first = next(filter(None, (stated_unit(table, column) for column in columns)), None)
    units = [crs_units(crs), crs_units(crs), height_units(crs)] if crs else [first] * 3
    for axis, column in enumerate(columns):
        points[:, axis] *= _scale(table, column, units[axis] or "m")
    return points, units[2]


def stated_unit(table: Table, column: str) -> str | None:
    return length_unit(table.unit(column) or "")


def assumed_unit(table: Table, crs: str | None) -> str | None:
    """The unit that heights are taken to be in, if neither the CRS nor their heading states it."""
    if not crs or not is_on_earth(crs) or has_heights(crs):
        return None
    return None if "z" not in table or stated_unit(table, "z") else height_units(crs)


def sigmas(table: Table, units: str) -> Array:
    """Rows x (east, north, up) in `units`, from the columns of accuracies; NaN if not stated.

    A table with no header has them in the columns called sigma_xy and sigma_z.
    """
    headings = {place: heading_parts(text) for place, text in enumerate(table.header)} or {
        place: (name.replace("_", ""), None) for name, place in table.places.items()
    }
    sigma = np.full((len(table), 3), np.nan)
    for words, axes in _AXES.items():
        for place, (word, unit) in headings.items():
            named = rf"{_ACCURACY}(?:{words})|(?:{words}){_ACCURACY}"
            if not re.fullmatch(named, _SHORT_SIGMAS.get(word, word)):
                continue
            if unit and not length_unit(unit):  # of pixels, or of angles
                continue
            name = table.header[place] if table.header else word
            own = replace(table, places=table.places | {name: place}, whole=table.whole or table)
            values = numbers_or_nan(own, name) * _scale(own, name, units)
            if (values < 0).any():
                raise ReliefError(f"{own.where(int(np.nanargmin(values)), name)} is negative.")
            sigma[:, axes] = np.where(np.isnan(values[:, None]), sigma[:, axes], values[:, None])
    sigma[:, :2] = np.where(np.isnan(sigma[:, :2]), sigma[:, 1::-1], sigma[:, :2])
    return sigma


def like_degrees(points: Array) -> bool:
    """Whether N places on one site are too near together to be anything else."""
    spread = np.median(np.abs(points[:, :2] - np.median(points[:, :2], axis=0)), axis=0)
    return bool(np.abs(points[:, :2]).max() <= 360 and spread.max() < 0.1)


def _scale(table: Table, column: str, units: str) -> float:
    stated = stated_unit(table, column) or units
    # "ft" over State Plane coordinates means the CRS's own foot; the other one is metres away.
    return 1.0 if {stated, units} == {"ft", "us-ft"} else METRES_IN[stated] / METRES_IN[units]
