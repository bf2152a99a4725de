"""A CRS in the forms that files hold: WKT1 for LAS, and a GeoTIFF's keys.

Neither has a form for every CRS, and GDAL drops what it cannot encode without a word. So keys are
tried on a file in memory, and a CRS that they cannot hold whole is also kept in the metadata.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from affine import Affine
from pyproj import CRS
from pyproj.crs import CompoundCRS
from pyproj.exceptions import CRSError
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError as GdalCrsError
from rasterio.io import MemoryFile

from relief_core.geodesy.crs import crs_from_text
from relief_core.raster import gdal

DOMAIN, ITEM = "RELIEF", "CRS_WKT2"
# The types of vertical datum in OGC 01-009.
ELLIPSOIDAL, GEOIDAL = 2002, 2005


def wkt1(crs: str) -> str | None:
    """WKT of OGC 01-009, or None if it has no form for the projection.

    The third axis of a 3D CRS becomes a vertical CRS of the ellipsoidal type, as GDAL and PDAL
    write it. A projection that only Esri's dialect has a name for is written in that.
    """
    parsed = _with_codes(CRS(crs))
    if _is_3d(parsed):
        flat = wkt1(parsed.to_2d().to_wkt())
        return flat and _with_ellipsoidal_height(parsed, flat, ELLIPSOIDAL)
    for dialect in ("WKT1_GDAL", "WKT1_ESRI"):
        with suppress(CRSError):
            return parsed.to_wkt(dialect)
    return None


@dataclass(frozen=True)
class GeoKeys:
    """What to give GDAL for a CRS, and what GDAL then reads: None if it can encode none of it."""

    wkt: str
    flavour: str
    read_back: CRS | None
    whole: bool


@lru_cache(maxsize=32)
def geokeys(crs: str) -> GeoKeys:
    """The keys that keep most: the whole CRS, or else its horizontal part and unit of height."""
    wanted, best, most = CRS(crs), GeoKeys(crs, "STANDARD", None, False), (False, False, False)
    for flavour in ("STANDARD", "ESRI_PE"):
        for wkt in _forms(wanted):
            if (read := _read_back(wkt, flavour)) is None:
                continue
            if _same(read, wanted):
                return GeoKeys(wkt, flavour, read, True)
            kept = True, _same(read.to_2d(), wanted.to_2d()), _unit(read) == _unit(wanted)
            if kept > most:
                best, most = GeoKeys(wkt, flavour, read, False), kept
        if all(most):
            break
    return best


def dataset_crs(dataset: Any) -> str | None:
    """A raster's CRS, as WKT. The one in the metadata counts only while the keys are its own."""
    keyed = dataset.crs.to_wkt() if dataset.crs else None
    if not crs_from_text(stated := dataset.tags(ns=DOMAIN).get(ITEM, "")):
        return keyed
    expected = geokeys(stated).read_back
    unedited = _same(expected, CRS(keyed)) if expected and keyed else not (expected or keyed)
    return CRS(stated).to_wkt() if unedited else keyed


def _forms(crs: CRS) -> Iterator[str]:
    if _is_3d(crs) and crs.is_projected:
        flat = crs.to_2d()
        yield flat.to_wkt()
        if text := wkt1(flat.to_wkt()):
            # GeoTIFF 1.1 says "ellipsoidal" by a geographic 3D code in the vertical key.
            if crs.geodetic_crs and (code := crs.geodetic_crs.to_epsg()):
                yield _with_ellipsoidal_height(crs, text, GEOIDAL, f',AUTHORITY["EPSG","{code}"]')
            yield _with_ellipsoidal_height(crs, text, GEOIDAL)
        return
    if crs.is_compound:
        # Given no code, GDAL guesses a vertical datum from a part of its name.
        with suppress(CRSError):
            text = _with_codes(crs).to_wkt("WKT1_GDAL")
            yield text.replace('VERT_CS["unknown"', 'VERT_CS["unnamed heights"')
    yield crs.to_wkt()
    if crs.is_compound:
        yield crs.to_2d().to_wkt()


def _with_codes(crs: CRS) -> CRS:
    """The WKT2 of a compound CRS that has an EPSG code leaves out those of its parts."""
    if not crs.is_compound or crs.is_bound:
        return crs
    codes = [(part, not part.is_bound and part.to_epsg(100)) for part in crs.sub_crs_list]
    parts = [CRS(code) if code else part for part, code in codes]
    return CRS(CompoundCRS(crs.name, parts).to_wkt())


def _with_ellipsoidal_height(crs: CRS, flat: str, datum_type: int, authority: str = "") -> str:
    axis, name = crs.axis_info[2], crs.name.replace('"', "'")
    unit = f'UNIT["{axis.unit_name}",{axis.unit_conversion_factor:.15g}]'
    vertical = f'VERT_DATUM["Ellipsoid",{datum_type}],{unit},AXIS["Ellipsoidal height",UP]'
    return f'COMPD_CS["{name}",{flat},VERT_CS["Ellipsoidal height",{vertical}{authority}]]'


def _read_back(wkt: str, flavour: str) -> CRS | None:
    profile = {"driver": "GTiff", "width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    profile |= {"transform": Affine.scale(2, -2), "geotiff_keys_flavor": flavour}
    with gdal.settings(), MemoryFile() as memory, suppress(CPLE_BaseError, GdalCrsError, CRSError):
        memory.open(crs=wkt, **profile).close()
        with memory.open() as file:
            return CRS(file.crs.to_wkt()) if file.crs else None
    return None


def _is_3d(crs: CRS) -> bool:
    return len(crs.axis_info) == 3 and not crs.is_compound and not crs.is_engineering


def _same(first: CRS, second: CRS) -> bool:
    return first.equals(second, ignore_axis_order=True)


def _unit(crs: CRS) -> float:
    """Of heights, in metres: those of a 2D map are taken to be in its own unit."""
    flat_degrees = crs.is_geographic and len(crs.axis_info) == 2
    return 1.0 if flat_degrees else round(crs.axis_info[-1].unit_conversion_factor, 9)
