"""Where the cameras of a block stood, by their GPS tags or a table, on one map."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.control import gps
from calib.control.fixes import Fix, tagged_fix, warn_of_unknown_datums
from calib.control.map_frame import world_crs
from calib.control.positions import Positions
from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.crs import crs_units, middle_of, reproject
from relief_core.geodesy.units import METRES_IN
from relief_core.raster.images import Image

# Images whose barometers have the same zero, to this many metres, are of one flight.
SAME_ZERO = 3.0
# Over a whole flight a barometer drifts, and reads differently at speed and in the turns. Trusted
# as far as between two neighbours, it would bend the block.
FLIGHT_BAROMETER_SIGMA = 0.5


@dataclass(frozen=True, eq=False)
class Stations:
    """K positions, with NaN for what is not known. All lengths are in `units`."""

    points: Array
    sigma: Array
    """K x 3: the least error that each has of its own."""
    shared_sigma: Array
    """East, north and up: of the error that all have."""
    crs: str | None
    units: str
    height_datum: str | None
    source: str

    @property
    def metre(self) -> float:
        return 1 / METRES_IN[self.units]

    @property
    def precise(self) -> bool:
        return bool(np.median(self.sigma) < gps.PRECISE_SIGMA * self.metre)


def read_stations(
    images: Sequence[Image], listed: Positions | None, wanted: str | None
) -> Stations | None:
    """From the table `listed`, or else from the tags; None if no image has a position."""
    fixes = gps.listed_fixes(listed, images) if listed else [tagged_fix(i.tags) for i in images]
    if not (known := list(filter(None, fixes))):
        return None
    located = [image.tags for image, fix in zip(images, fixes, strict=True) if fix]
    if not listed:
        warn_of_unknown_datums(located)
    source, crs = Counter(fix.crs for fix in known).most_common(1)[0][0], None
    if source:
        usual = np.array([fix.position for fix in known if fix.crs == source])
        crs, notices = world_crs(middle_of(usual, source), source, wanted or source)
        for notice in notices:
            progress.warn(notice.message, notice.remedy)
    units = crs_units(crs) if crs else (listed and listed.units) or "m"
    points, stated = _on_map(fixes, crs), np.full((len(images), 2), np.nan)
    stated[[fix is not None for fix in fixes]] = [fix.sigma for fix in known]
    flown = bool(listed) or all(map(gps.is_drone, located))
    built_in = not flown and any(tags.fix_time_of_day is not None for tags in located)
    usual_shared = gps.BUILT_IN_SHARED_SIGMA if built_in else gps.SHARED_SIGMA
    # A stated accuracy does not tell how much of it is shared, so it counts in full for both.
    stated = np.where(np.isnan(stated), stated[:, :1] * np.divide(*usual_shared[::-1]), stated)
    own = np.where(np.isnan(stated), gps.DRONE_SIGMA if flown else gps.HANDHELD_SIGMA, stated)
    shared = np.median(
        np.where(np.isnan(stated), usual_shared, stated)[np.isfinite(points[:, 0])], 0
    )
    shared[0] = np.hypot(shared[0], max(fix.datum_sigma for fix in known))
    metre, datums = (
        1 / METRES_IN[units],
        {f.height_datum for f in known if np.isfinite(f.position[2])},
    )
    above = np.array([image.tags.relative_altitude for image in images], np.float64) * metre
    if not datums:
        points[:, 2], shared[1] = above + 0 * points[:, 0], gps.NO_ALTITUDE_SIGMA
    # A barometer is steadier than plain GPS, but two flights do not share its zero.
    zeros = np.where(np.isnan(stated[:, 1]), points[:, 2] - above, np.nan)
    if not listed and np.nan_to_num(above).any() and np.isfinite(zeros).any():
        steady = np.abs(zeros - np.nanmedian(zeros)) < SAME_ZERO * metre
        if steady.mean() > 0.5:
            points[steady, 2] = above[steady] + zeros[steady].mean()
            own[steady, 1] = FLIGHT_BAROMETER_SIGMA
    return Stations(
        points,
        own[:, [0, 0, 1]] * metre,
        shared[[0, 0, 1]] * metre,
        crs,
        units,
        datums.pop() if len(datums) == 1 else None,
        listed.name if listed else "the GPS tags",
    )


def _on_map(fixes: Sequence[Fix | None], crs: str | None) -> Array:
    points = np.array([fix.position if fix else np.full(3, np.nan) for fix in fixes])
    for source in {fix.crs for fix in fixes if fix and fix.crs}:
        own = [bool(fix and fix.crs == source) for fix in fixes]
        points[own] = reproject(points[own], source, crs or source)
    return points
