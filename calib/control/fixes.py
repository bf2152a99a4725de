"""Where a camera stood by its GPS receiver, as its tags or a table of positions record it."""

import re
from dataclasses import dataclass

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.crs import WGS84, geographic_crs_named
from relief_core.geodesy.vertical import ELLIPSOID, SEA_LEVEL
from relief_core.raster.exif import CameraTags

# DJI's RtkFlag is 50 for a fixed solution, and 32 to 49 for a float one. Below, the receiver stands
# alone, and its RtkStd values are noise or stale.
RTK_FIXED, RTK_FLOAT = 50, 32
# The least sigmas of each, in metres. The receiver knows nothing of the shutter's timing or of the
# lever arm, and a float solution drifts by more than it admits.
LEAST_FIXED_SIGMA, LEAST_FLOAT_SIGMA = 0.015, 0.3
# Local datums lie about this far from WGS 84, in metres.
UNKNOWN_DATUM_SIGMA = 300.0
_WGS84_NAMES = re.compile(r"(wgs(19)?84.*|unknown|none|null|0*)")


@dataclass(frozen=True, eq=False)
class Fix:
    position: Array
    """East, north and up in `crs`, or in a frame of the user's own. The height may be NaN."""
    crs: str | None
    height_datum: str | None
    sigma: Array
    """Across and up, in metres; NaN where none is stated."""
    datum_sigma: float = 0.0
    """Across, in metres: an error that all such fixes share."""


def tagged_fix(tags: CameraTags) -> Fix | None:
    """None if the tags have no position, or a void one. A receiver with no fix writes zeros."""
    if tags.latitude is None or tags.longitude is None or tags.fix_void:
        return None
    if abs(tags.latitude) > 90 or abs(tags.longitude) > 180:
        return None
    if not (tags.latitude or tags.longitude):
        return None
    crs = _crs_of(tags)
    corrected = (tags.rtk_flag or 0) >= RTK_FLOAT
    above_ellipsoid = (
        corrected if corrected and tags.above_ellipsoid is None else tags.above_ellipsoid
    )
    datum = {True: ELLIPSOID if crs == WGS84 else None, False: SEA_LEVEL, None: None}[
        above_ellipsoid
    ]
    position = np.array([tags.longitude, tags.latitude, tags.altitude], np.float64)
    return Fix(position, crs or WGS84, datum, _sigma(tags), 0.0 if crs else UNKNOWN_DATUM_SIGMA)


def warn_of_unknown_datums(tagged: list[CameraTags]) -> None:
    for name in sorted({tags.map_datum for tags in tagged if not _crs_of(tags)}):
        progress.warn(
            f'The GPS tags are on the datum "{name[:30]}", which is not known.',
            "They were taken as WGS 84, so the result may lie some hundreds of metres aside, and "
            "the sigma allows for it. Give the positions with --poses, or control with --gcp.",
        )


def _crs_of(tags: CameraTags) -> str | None:
    if _WGS84_NAMES.fullmatch(re.sub(r"[\W_]", "", tags.map_datum.lower())):
        return WGS84
    return geographic_crs_named(tags.map_datum)


def _sigma(tags: CameraTags) -> Array:
    flag = tags.rtk_flag or 0
    if tags.rtk_sigma and flag >= RTK_FLOAT:
        east, north, up = tags.rtk_sigma
        least = LEAST_FIXED_SIGMA if flag >= RTK_FIXED else LEAST_FLOAT_SIGMA
        return np.maximum([max(east, north), up], least)
    stated = np.array([tags.horizontal_error, tags.vertical_error], np.float64)
    return np.where(stated > 0, stated, np.nan)
