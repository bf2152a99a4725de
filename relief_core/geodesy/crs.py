"""Coordinate reference systems. Coordinates are always (east, north, up), whatever the CRS says."""

import re
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyproj
from pyproj import CRS, Transformer
from pyproj.database import query_crs_info
from pyproj.enums import PJType
from pyproj.exceptions import ProjError

from relief_core import limits
from relief_core.arrays import Array
from relief_core.documents.text import read_text
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.units import METRES_IN
from relief_core.output import PathLike

# The geoid lies within this many metres of the ellipsoid everywhere.
HIGHEST_GEOID = 120.0
WGS84 = "EPSG:4326"
_NAMES_A_PATH = re.compile(
    r"""(init|grids|file|model)\s*=\s*(\S*|"[^"]*)[/\\]|PARAMETERFILE\s*[\[(][^\]]*[/\\]"""
    r"""|"value"\s*:\s*"[^"]*[/\\]""",
    re.IGNORECASE,
)

pyproj.network.set_network_enabled(False)


def parse_crs(given: PathLike | int) -> str:
    """A CRS as the user gives it: an EPSG code, WKT, a PROJ string or a .prj file."""
    text = str(given)
    if text.lower().endswith((".prj", ".wkt", ".txt")):
        if crs := crs_from_text(read_text(Path(text))):
            return crs
        raise ReliefError(f"{text} holds no CRS. It should be WKT or a PROJ string.")
    if crs := crs_from_text(f"EPSG:{text}" if text.strip().isdecimal() else text):
        return crs
    raise UsageError(
        f'"{text[:80]}" is not a known CRS. Give an EPSG code such as EPSG:32633, WKT, '
        "a PROJ string or a .prj file."
    )


def crs_from_text(text: str) -> str | None:
    """The CRS that text states, as its EPSG code or else as WKT; None if it states none.

    It opens no file, so it is the one to use on what a file says.
    """
    text = text.strip()
    if len(text) > limits.LINE_CHARACTERS // 5:
        return None
    if zone := re.fullmatch(r"WGS ?84 UTM (\d{1,2}) ?([NS])", text, re.IGNORECASE):
        text = f"EPSG:{(32600 if zone[2].upper() == 'N' else 32700) + int(zone[1])}"
    text = re.sub(r"^(?:\+init=)?epsg\s*[: ]\s*(\d+)$", r"EPSG:\1", text, flags=re.IGNORECASE)
    # PROJ takes a bare word for part of a name, and follows paths in +init and grid settings.
    if not re.search(r"[:=\[]", text) or _NAMES_A_PATH.search(text):
        return None
    try:
        crs = CRS.from_user_input(text)
    except (ProjError, ValueError, TypeError):
        return None
    if not (crs.is_projected or crs.is_geographic or crs.is_engineering):
        return None
    return short_form(crs)


def short_form(crs: CRS) -> str:
    code = crs.to_epsg(min_confidence=100)
    return f"EPSG:{code}" if code else crs.to_wkt()


def stated_crs(lines: Iterable[str], name: str) -> str | None:
    """The CRS in the lines above a table called `name`. One that is misspelt is refused."""
    for line in lines:
        label = r"(?i)^[\s#/%\"']*((crs|srs|projection|coordinate ?system)\s*[:=,;])?"
        text = re.sub(r"""^\s*["']|["'\s,;|]*$""", "", re.sub(label, "", line))
        code = re.search(r"(?i)\bepsg\W{0,2}(\d+(\+\d+)?)", text)
        spaced = re.sub(r"[\s,;|]+", " ", text)
        for form in (text, text.replace('""', '"'), spaced, f"EPSG:{code[1]}" if code else ""):
            if crs := crs_from_text(form):
                return crs
        if re.match(r"(?i)\s*(epsg\W|\+proj|\+init|wgs ?84 utm|[a-z]{3,8}_?cr?s\[)", text):
            raise ReliefError(f'{name} starts with "{line[:60]}", which is no known CRS.')
    return None


@lru_cache(maxsize=32)
def geographic_crs_named(name: str) -> str | None:
    """Latitude and longitude on a datum that is known by name, such as TOKYO or NAD-27."""

    def letters(text: str) -> str:
        return re.sub(r"[\W_]|datum|19(?=\d\d\b)", "", text.lower())

    if (stated := crs_from_text(name)) and is_geographic(stated):
        return horizontal(stated)
    registered = query_crs_info("EPSG", PJType.GEOGRAPHIC_2D_CRS)
    return next((f"EPSG:{c.code}" for c in registered if letters(c.name) == letters(name)), None)


@lru_cache(maxsize=32)
def horizontal(crs: str) -> str:
    """The CRS without its vertical part."""
    return short_form(_parsed(crs).to_2d()) if has_heights(crs) else crs


def has_heights(crs: str) -> bool:
    return len(_parsed(crs).axis_info) > 2


def crs_name(crs: str) -> str:
    parsed = _parsed(crs)
    if crs.startswith("EPSG:"):
        return f"{crs} ({parsed.name})"
    operation = parsed.coordinate_operation
    unnamed = parsed.name in ("unknown", "unnamed") and operation
    if not (unnamed and operation):
        return parsed.name
    return operation.name if operation.name.startswith("UTM") else operation.method_name


def is_geographic(crs: str) -> bool:
    return _parsed(crs).is_geographic


def is_on_earth(crs: str | None) -> bool:
    """False for a site's own grid, which an engineering CRS is too."""
    return crs is not None and _parsed(crs).geodetic_crs is not None


def same_crs(first: str, second: str) -> bool:
    """Whether the horizontal parts are the same."""
    return _parsed(first).to_2d().equals(_parsed(second).to_2d(), ignore_axis_order=True)


def crs_units(crs: str) -> str:
    """The unit of a projected CRS's east and north; metres for the heights of a geographic one."""
    if is_geographic(crs):
        return "m"
    return _unit_of(crs, 0)


def height_units(crs: str) -> str:
    """The unit of heights: the vertical axis's if the CRS has one, or else `crs_units`."""
    return _unit_of(crs, 2) if has_heights(crs) else crs_units(crs)


def _unit_of(crs: str, axis: int) -> str:
    metres = _parsed(crs).axis_info[axis].unit_conversion_factor
    return min(METRES_IN, key=lambda unit: abs(METRES_IN[unit] / metres - 1))


def utm_crs(longitude: float, latitude: float) -> str:
    """The UTM zone of a place, or the polar stereographic CRS beyond UTM's reach."""
    if latitude > 84 or latitude < -80:
        return "EPSG:5041" if latitude > 0 else "EPSG:5042"
    zone = int((longitude + 180) % 360 // 6) + 1
    return f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"


def middle_of(points: Array, crs: str) -> Array:
    """The median east and north of N points, which may lie either side of the antimeridian."""
    east, north = points[:, 0], points[:, 1]
    if is_geographic(crs) and np.abs(east).max() <= 360:
        mean = np.degrees(np.angle(np.exp(1j * np.radians(east)).sum()))
        east = (east - mean + 180) % 360 - 180 + mean
    return np.array([np.median(east), np.median(north)])


def reproject(points: Array, source: str, target: str) -> Array:
    """N x 2 or N x 3 points in another CRS; NaN where they have no place in it.

    Heights keep their datum and change only their unit.
    """
    moved = np.array(points, np.float64)
    moved[:, 0], moved[:, 1] = _transformer(source, target).transform(moved[:, 0], moved[:, 1])
    moved[:, 2:] *= METRES_IN[height_units(source)] / METRES_IN[height_units(target)]
    moved[~np.isfinite(moved)] = np.nan
    return moved


@lru_cache(maxsize=32)
def _parsed(crs: str) -> CRS:
    return CRS.from_user_input(crs)


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(horizontal(source), horizontal(target), always_xy=True)
    except ProjError as error:
        raise ReliefError(
            f"There is no way from {crs_name(source)} to {crs_name(target)}. Check the CRS."
        ) from error
