"""Tables of where images were taken: pose tables, geo.txt, and Metashape's and senseFly's lists."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.control.coordinates import (
    HEIGHT,
    assumed_unit,
    coordinates,
    numbers_or_nan,
    sigmas,
    table_crs,
    table_datum,
)
from calib.control.fixes import Fix
from calib.control.map_frame import lies_in_area
from calib.control.naming import name_scores
from calib.control.opendronemap import geo_list
from calib.control.roles import NO
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import crs_name, parse_crs, stated_crs
from relief_core.geodesy.units import converted
from relief_core.output import PathLike
from relief_core.tables.reader import IMAGE, Column, Table, X, Y, heading_parts, read_table

NAME = replace(IMAGE, synonyms=(*IMAGE.synonyms, "name", "label", "photoid", "imageid", "id"))
# Metashape lists what was measured, and beside it, as X_est and so on, what it has adjusted.
ESTIMATED = "est"
POSITION = [
    replace(axis, synonyms=(*axis.synonyms, axis.name + "0", axis.name + ESTIMATED))
    for axis in (X, Y, replace(HEIGHT, required=False))
]
ANGLES = [
    Column("omega", ("o", "om", "w", "ω"), required=False),
    Column("phi", ("p", "ph", "φ"), required=False),
    Column("kappa", ("k", "ka", "kap", "κ"), required=False),
]
COLUMNS = [NAME, *POSITION, *ANGLES, Column("enable", ("enabled",), False, required=False)]
LAYOUT = ("image", "x", "y", "z", "omega", "phi", "kappa")
RADIANS_IN = {"rad": 1.0, "gon": np.pi / 200, "gra": np.pi / 200}
# Heights are in the unit that leaves less than this share of the other's offset from the tags.
CLEARLY_NEARER = 0.2
NAVIGATION_ANGLES = re.compile(r"yaw|pitch|roll|heading", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Positions:
    """What the table `name` says of K images. One that has no row has NaN throughout."""

    name: str
    points: Array
    """K x 3 in `crs`, or else in `units`. A height may be NaN."""
    crs: str | None
    units: str | None
    """Of the heights."""
    height_datum: str | None
    sigma: Array
    """K x (across, up), in metres; NaN where none is stated."""
    angles: Array
    """K x (omega, phi, kappa), in radians; NaN where there are none."""
    angles_named: bool
    """If not, they may as well be yaw, pitch and roll, and only the images can tell."""
    first_names: tuple[str, ...]
    """Of the table's first rows, for messages."""
    assumed_unit: str | None
    """The unit that the heights were taken to be in, if nothing states it."""

    @property
    def has_poses(self) -> bool:
        return bool(np.isfinite(self.points).all() and np.isfinite(self.angles).all())

    def fix(self, image: int) -> Fix | None:
        if np.isnan(self.points[image, 0]):
            return None
        return Fix(self.points[image], self.crs, self.height_datum, self.sigma[image])

    def required_fix(self, image: int, name: str) -> Fix:
        if fix := self.fix(image):
            return fix
        listed = ", ".join(self.first_names)
        raise ReliefError(f"{self.name} has no row for {name}. Its rows begin with {listed}.")


def read_positions(
    path: PathLike, images: Sequence[PathLike], crs: str | None, last_resort: str | None = None
) -> Positions:
    """The table's CRS is the one that it states, or else `crs`, or else that of a .prj file of the
    same name, or else `last_resort`."""
    whole, angles_named = _table(path)
    rows = _rows_of(whole, images)
    listed = rows >= 0
    table = whole.part(rows[listed])
    beside = Path(path).with_suffix(".prj")
    given = crs or (parse_crs(beside) if beside.is_file() else last_resort)
    crs = table_crs(table, given) or given
    datum, table = table_datum(table, crs), _adjusted(table)
    points, units = coordinates(table, crs)
    if len(points):
        _check_places(table, points, crs)
    sigma = sigmas(table, "m" if crs else units or "m")
    sigma = np.column_stack([sigma[:, :2].max(axis=1), sigma[:, 2]])
    sigma *= 1 if crs else converted(1, units or "m", "m")

    def spread(values: Array) -> Array:
        every = np.full((len(images), values.shape[1]), np.nan)
        every[listed] = values
        return every

    return Positions(
        table.name,
        spread(points),
        crs,
        units,
        datum,
        spread(np.where(sigma > 0, sigma, np.nan)),
        spread(_angles(table)),
        angles_named,
        tuple(whole.text("image")[:3]),
        assumed_unit(table, crs),
    )


def with_unit_of_heights(listed: Positions, altitudes: Sequence[float | None]) -> Positions:
    """A map in feet often goes with heights in metres. The images' own GPS altitudes can tell."""
    feet, heights = listed.assumed_unit, listed.points[:, 2]
    if feet is None or feet == "m":
        return listed
    tagged = np.array(altitudes, np.float64)
    if (both := np.isfinite(tagged + heights)).any():
        in_feet, in_metres = (
            abs(np.median((converted(1, unit, "m") * heights - tagged)[both]))
            for unit in (feet, "m")
        )
        if in_feet < CLEARLY_NEARER * in_metres:
            return listed
        if in_metres < CLEARLY_NEARER * in_feet:
            progress.warn(
                f"The heights in {listed.name} fit the GPS tags only in m, and were read so.",
                f"The result has them in {feet}. To make that certain, head the column z (m).",
            )
            points = listed.points * (1, 1, converted(1, "m", feet))
            return replace(listed, points=points, assumed_unit=None)
    progress.note(f"The heights in {listed.name} are taken to be in {feet}, like east and north.")
    return listed


def _table(path: PathLike) -> tuple[Table, bool]:
    """The table, with columns for any angles that may be photogrammetric; and whether they are."""
    listed = geo_list(path, COLUMNS)
    table = listed or read_table(path, COLUMNS, [LAYOUT, LAYOUT[:4]])
    words = " ".join(table.header or [line for line in table.preamble if "[" not in line])
    named = all(angle.name in table for angle in ANGLES) and bool(table.header)
    if named or (re.search(r"(?i)omega", words) and not table.header):
        return table, True
    if table.header and ("omega" in table or "kappa" in table):
        absent = next(angle.name for angle in ANGLES if angle.name not in table)
        raise ReliefError(f'{path} has no column "{absent}". It needs omega, phi and kappa.')
    bare = replace(table, places={k: v for k, v in table.places.items() if k not in LAYOUT[4:]})
    # Only geo.txt has just two numbers after the angles.
    is_geo = listed and (
        Path(path).stem.lower() == "geo" or any(len(r.cells) == 9 for r in listed.rows)
    )
    if is_geo or NAVIGATION_ANGLES.search(words):
        return bare, False
    if not table.header:
        return table, not stated_crs(table.preamble, table.name)
    if len(table.header) == len(LAYOUT) and sorted(bare.places.values()) == [0, 1, 2, 3]:
        guessed = replace(bare, places=bare.places | {a: LAYOUT.index(a) for a in LAYOUT[4:]})
        if np.isnan(sigmas(bare, "m")).all() and _holds_numbers(guessed, LAYOUT[4:]):
            return guessed, False
    return bare, False


def _holds_numbers(table: Table, columns: Sequence[str]) -> bool:
    try:
        table.numbers(*columns)
    except ReliefError:
        return False
    return True


def _adjusted(table: Table) -> Table:
    """With Metashape's estimates in place of what was measured, if every row has them."""
    headed = {heading_parts(text)[0]: place for place, text in enumerate(table.header)}
    places = {c: headed[c + ESTIMATED] for c in LAYOUT[1:] if c + ESTIMATED in headed}
    measured = {c: place for c, place in table.places.items() if c not in LAYOUT[1:]}
    adjusted = replace(table, places=measured | places)
    if places.keys() >= set("xyz") and all(adjusted.text("x")):
        return adjusted
    for row, cell in enumerate(table.text("enable") if "enable" in table else []):
        if cell.lower() in NO:
            raise ReliefError(f"{table.where(row, 'enable')}: this position is switched off.")
    return table


def _angles(table: Table) -> Array:
    if not all(angle.name in table for angle in ANGLES):
        return np.full((len(table), 3), np.nan)
    scales = [RADIANS_IN.get((table.unit(c.name) or "")[:3], np.pi / 180) for c in ANGLES]
    angles = np.column_stack([numbers_or_nan(table, angle.name) for angle in ANGLES])
    for row in np.flatnonzero(np.isnan(angles).any(axis=1) & np.isfinite(angles).any(axis=1)):
        raise ReliefError(f"{table.name}, line {table.rows[row].line} lacks one of its angles.")
    return np.asarray(angles * scales)


def _check_places(table: Table, points: Array, crs: str | None) -> None:
    if crs and not lies_in_area(points, crs):
        raise ReliefError(
            f"The cameras in {table.name}, at {points[0, 0]:.10g}, {points[0, 1]:.10g}, lie far "
            f"outside the area of {crs_name(crs)}. Check the CRS, and that east comes before north."
        )


def _rows_of(table: Table, images: Sequence[PathLike]) -> Array:
    """Each image's row, or -1 if it has none."""
    written = table.text("image")
    scores, best = name_scores(written, images), np.zeros(len(images), int)
    rows: list[list[int]] = [[] for _ in images]
    for row, name in enumerate(written):
        for image, score in scores[name].items():
            if score > best[image]:
                best[image], rows[image] = score, []
            rows[image] += [row] * int(score == best[image])
    taken: dict[int, str] = {}
    for name, own in ((Path(i).name, own) for i, own in zip(images, rows, strict=True) if own):
        first, *others = (table.rows[row] for row in own)
        for other in (other for other in others if other.cells[1:] != first.cells[1:]):
            lines = f"{first.line} and {other.line}"
            raise ReliefError(f"{table.name} has two poses for {name}, in lines {lines}. Keep one.")
        if own[0] in taken:
            both = f"{taken[own[0]]} and {name}"
            raise ReliefError(f"{both} have the same row in {table.name}. Rename one.")
        taken[own[0]] = name
    return np.array([own[0] if own else -1 for own in rows])
