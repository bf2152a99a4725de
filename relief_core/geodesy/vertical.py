"""Height datums: what heights are counted from, and the CRS that says so truly.

A datum is ELLIPSOID, SEA_LEVEL, the WKT of a vertical CRS, the WKT of a geodetic CRS for heights
above a local ellipsoid, or None if it is not known.
"""

from functools import lru_cache

from pyproj import CRS
from pyproj.crs import CompoundCRS
from pyproj.database import query_crs_info
from pyproj.enums import PJType

from relief_core.geodesy.crs import crs_units, height_units, horizontal, same_crs, short_form

ELLIPSOID = "ellipsoid"
"""That of WGS 84, or of any other geocentric datum: they agree to a metre or two."""
SEA_LEVEL = "sea level"
"""A geoid that is not named, as in a GPS receiver."""
MEAN_SEA_LEVEL = "EPSG:5714"
GEOCENTRIC_SEMI_AXES = (6_378_137.0, 6_356_752.314)


@lru_cache(maxsize=32)
def datum_of(crs: str | None) -> str | None:
    """The datum that a CRS states for its heights."""
    if crs is None or (parsed := CRS(crs)).is_engineering or len(parsed.axis_info) < 3:
        return None
    if parsed.is_compound:
        vertical = parsed.sub_crs_list[-1]
        if _datum_name(vertical) == "unknown" and not vertical.is_bound:
            return None
        if not _datum_name(vertical).startswith("ellipsoid"):  # WKT1's way to say so
            return SEA_LEVEL if short_form(vertical) == MEAN_SEA_LEVEL else vertical.to_wkt()
    assert parsed.ellipsoid and parsed.geodetic_crs
    semi_axes = parsed.ellipsoid.semi_major_metre, parsed.ellipsoid.semi_minor_metre
    geocentric = all(abs(a - b) < 1 for a, b in zip(semi_axes, GEOCENTRIC_SEMI_AXES, strict=True))
    return ELLIPSOID if geocentric else parsed.geodetic_crs.to_2d().to_wkt()


def is_named_geoid(datum: str | None) -> bool:
    return datum not in (None, ELLIPSOID, SEA_LEVEL) and CRS(datum).is_vertical


def is_geoid(datum: str | None) -> bool:
    return datum == SEA_LEVEL or is_named_geoid(datum)


def same_datum(first: str | None, second: str | None) -> bool:
    """Whatever their units. An unknown datum is the same as none."""
    if first is None or second is None or {first, second} & {ELLIPSOID, SEA_LEVEL}:
        return first is not None and first == second
    return _datum_name(CRS(first)) == _datum_name(CRS(second))


def in_words(datum: str) -> str:
    """Such as "above the WGS 84 ellipsoid"."""
    if datum in (ELLIPSOID, SEA_LEVEL):
        return "above the WGS 84 ellipsoid" if datum == ELLIPSOID else "above sea level"
    parsed = _unbound(CRS(datum))
    if parsed.is_vertical:
        return f"above the {parsed.datum.name if parsed.datum else parsed.name}"
    return f"above the ellipsoid of {parsed.name}"


def named_datum(name: str) -> str:
    """A geoid that no register knows."""
    name = name.replace('"', "'")
    return f'VERTCRS["{name}",VDATUM["{name}"],CS[vertical,1],AXIS["H",up,LENGTHUNIT["metre",1]]]'


def labelled(crs: str, datum: str | None, wanted: str | None = None) -> str:
    """The projected `crs`, stating `datum` if that is a named geoid, and no other.

    Heights are in the unit of east and north. An ellipsoid is stated only if `wanted` does so.
    """
    plane = horizontal(crs)
    if datum is None:
        return plane
    for given in filter(None, (wanted, crs if is_named_geoid(datum) else None)):
        is_true = same_datum(datum_of(given), datum) and same_crs(given, plane)
        if is_true and height_units(given) == crs_units(given):
            return given
    if not is_named_geoid(datum) or not CRS(plane).is_projected:
        return plane
    return _compound(CRS(plane), _in_unit(CRS(datum), CRS(plane), 0))


def without_datum(crs: str) -> str:
    """The same CRS, with heights in the same unit but of no known datum."""
    if height_units(crs) == crs_units(crs):
        return horizontal(crs)
    return _compound(CRS(horizontal(crs)), _in_unit(CRS(named_datum("unknown")), CRS(crs), 2))


def _compound(plane: CRS, vertical: CRS) -> str:
    return short_form(CompoundCRS(f"{plane.name} + {vertical.name}", [plane, vertical]))


def _in_unit(vertical: CRS, other: CRS, axis: int) -> CRS:
    """A vertical CRS in the unit of one of another's axes; the register's own, if it has one."""
    wanted = other.axis_info[axis]

    def fits(crs: CRS) -> bool:
        return (
            abs(crs.axis_info[0].unit_conversion_factor / wanted.unit_conversion_factor - 1) < 1e-9
        )

    if fits(vertical):
        return vertical
    name = _unbound(vertical).name.partition(" (")[0]
    for listed in query_crs_info("EPSG", PJType.VERTICAL_CRS):
        if listed.name.partition(" (")[0] == name and fits(same := CRS.from_epsg(listed.code)):
            return same
    document = _unbound(vertical).to_json_dict()
    document.pop("id", None)
    unit = {"name": wanted.unit_name, "conversion_factor": wanted.unit_conversion_factor}
    document["coordinate_system"]["axis"][0]["unit"] = {"type": "LinearUnit"} | unit
    return CRS.from_json_dict(document | {"name": f"{name} ({wanted.unit_name})"})


def _unbound(crs: CRS) -> CRS:
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def _datum_name(crs: CRS) -> str:
    """The register's name for it if the CRS is in the register, since WKT dialects differ."""
    crs = _unbound(crs)
    crs = CRS.from_epsg(code) if (code := crs.to_epsg()) else crs
    return (crs.datum.name if crs.datum else crs.name).lower()
