"""Chooses a CRS that can serve as the cameras' world: right-handed, and true to scale."""

import numpy as np
from pyproj import CRS, Geod

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import (
    WGS84,
    crs_name,
    crs_units,
    height_units,
    horizontal,
    is_geographic,
    middle_of,
    reproject,
    utm_crs,
)
from relief_core.geodesy.units import METRES_IN
from relief_core.progress import Notice

# Survey grids stay within a tenth of this; Web Mercator is out by a half at 48 degrees north.
MOST_SCALE_ERROR = 0.01
# A grid is used this far beyond its stated area, in degrees.
AREA_MARGIN = 3.0


def world_crs(point: Array, source: str, wanted: str | None) -> tuple[str, tuple[Notice, ...]]:
    """`wanted` if it will do around a point given in `source`, or else the local UTM zone.

    It has no vertical part: what heights count from is not for `wanted` to say.
    """
    if CRS(source).is_engineering:
        return source, ()
    longitude, latitude = reproject(point[None, :2], source, WGS84)[0]
    if not abs(latitude) <= 90:
        raise ReliefError(
            f"{point[0]:.10g}, {point[1]:.10g} is no place in {crs_name(source)}. Check the CRS."
        )
    zone = utm_crs(longitude, latitude)
    if wanted is None or is_geographic(wanted):
        return zone, ()
    if not _true_to_scale(wanted, longitude, latitude):
        message = f"{crs_name(wanted)} stretches or mirrors the ground here."
        return zone, (Notice(message, f"The result is in {crs_name(zone)} instead."),)
    if height_units(wanted) != crs_units(wanted):
        message = f"{crs_name(wanted)} has heights in another unit than east and north."
        notice = Notice(message, f"The result has all three in {crs_units(wanted)}.")
        return horizontal(wanted), (notice,)
    return horizontal(wanted), ()


def is_survey_grid(crs: str, point: Array) -> bool:
    """Whether a CRS is a map that is true to scale at one of its points."""
    return not is_geographic(crs) and _true_to_scale(
        crs, *reproject(point[None, :2], crs, WGS84)[0]
    )


def lies_in_area(points: Array, crs: str, margin: float = AREA_MARGIN) -> bool:
    """Whether the middle of the points is in or near the area that the CRS is meant for."""
    middle = middle_of(points, crs)[None]
    if CRS(crs).is_engineering:
        return True
    if is_geographic(crs) and (np.median(np.abs(points[:, :2]), axis=0) > (360, 90)).any():
        return False
    longitude, latitude = reproject(middle, crs, WGS84)[0]
    if (area := CRS(crs).area_of_use) is None:
        return bool(np.isfinite(latitude))
    width = (area.east - area.west) % 360 or 360
    across = (longitude - area.west + margin) % 360 <= width + 2 * margin
    return bool(across and area.south - margin <= latitude <= area.north + margin)


def northing_first(crs: str) -> bool:
    """Whether the CRS's own order of axes has north first, as latitude and longitude do."""
    return is_geographic(crs) or CRS(crs).axis_info[0].direction in ("north", "south")


def _true_to_scale(crs: str, longitude: float, latitude: float) -> bool:
    steps = Geod(ellps="WGS84").fwd([longitude] * 3, [latitude] * 3, [0, 90, 0], [0, 1, 1])
    on_map = reproject(np.column_stack(steps[:2]), WGS84, crs) * METRES_IN[crs_units(crs)]
    east_and_north = on_map[1:] - on_map[0]
    if np.isnan(east_and_north).any() or np.linalg.det(east_and_north) <= 0:
        return False
    scales = np.linalg.svd(east_and_north, compute_uv=False)
    return bool(np.abs(scales - 1).max() < MOST_SCALE_ERROR)
