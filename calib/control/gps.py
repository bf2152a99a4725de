"""The GPS tags of a pair, as two positions on a map with their accuracy."""

from dataclasses import dataclass, replace

import numpy as np

from calib.control.map_frame import world_crs
from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.crs import WGS84, crs_units, reproject
from relief_core.geodesy.units import METRES_IN
from relief_core.raster.exif import CameraTags
from relief_core.raster.images import Image

# Sigmas in metres. Two fixes share most of their error, which moves the whole result.
SHARED_SIGMA = (2.0, 2.0, 5.0)

# A camera's own receiver has a small aerial and no barometer, and is often still settling.
BUILT_IN_SHARED_SIGMA = (3.0, 3.0, 15.0)

# Of their difference, across and up: a drone's fix is smoothed by its inertial sensors.
DRONE_SIGMA, HANDHELD_SIGMA = (0.5, 0.7), (2.0, 4.0)

DRONE_MAKERS = ("dji", "autel", "parrot", "skydio", "sensefly", "yuneec")

BAROMETER_SIGMA = 0.25

NO_ALTITUDE_SIGMA = 1000.0

# With a base of fewer sigmas than this, the fixes say nothing of scale or heading.
LEAST_BASE = 4.0

# A camera's own receiver gives a smoothed fix once a second, so a fix is older than its exposure.
# Sigmas in seconds: of that age, and of its difference between two images.
AGE_SIGMA, AGE_DIFFERENCE_SIGMA = 1.0, 0.6

# Ages that differ by up to this, in seconds, are made up for at the speed between the fixes.
MOST_CATCHING_UP = 2.0

# The share of that difference which is real; the rest is the camera's clock, in whole seconds.
REAL_AGE_SHARE = 0.7

# A base that is uncertain by more than this share of it gives no scale worth having.
MOST_SCALE_SIGMA = 0.5

# No drone flies faster than the first, in metres a second, and no survey aircraft than the second.
FASTEST_DRONE, FASTEST_AIRCRAFT = 70.0, 300.0

SECONDS_IN_DAY = 86_400

NOT_USED = "The GPS tags are not used, so the result is not georeferenced; --gcp would do that."


@dataclass(frozen=True, eq=False)
class Fixes:
    """Two positions in a projected `crs`. All lengths are in its units."""

    middle: Array
    base: Array
    crs: str
    across_sigma: float
    rise_sigma: float
    shared_sigma: Array
    """East, north and up: of the error that both have."""
    has_altitude: bool
    above_take_off: float | None

    @property
    def metre(self) -> float:
        return 1 / METRES_IN[crs_units(self.crs)]

    @property
    def run(self) -> float:
        return float(np.hypot(*self.base[:2]))

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.base))

    @property
    def climb(self) -> float:
        """The base's angle above the horizon, in radians."""
        return float(np.arctan2(self.base[2], self.run))

    @property
    def climb_sigma(self) -> float:
        sigmas = (self.rise_sigma * np.cos(self.climb), self.across_sigma * np.sin(self.climb))
        return float(np.hypot(*sigmas) / self.length)


def read_fixes(left: Image, right: Image, wanted: str | None) -> Fixes | None:
    """None, with a warning if there are tags, when they cannot georeference the pair."""
    first, second = left.tags, right.tags
    if not (_has_fix(first) and _has_fix(second)):
        if any(tags.latitude is not None for tags in (first, second)):
            without = " or ".join(i.name for i in (left, right) if not _has_fix(i.tags))
            progress.warn(f"There is no GPS fix in {without}.", NOT_USED)
        return None
    degrees = np.array([[tags.longitude, tags.latitude] for tags in (first, second)])
    crs, notices = world_crs(degrees[0], WGS84, wanted)
    drone = all(_is_drone(tags) for tags in (first, second))
    across, rise_sigma = DRONE_SIGMA if drone else HANDHELD_SIGMA
    built_in = not drone and first.fix_time_of_day is not None
    shared = BUILT_IN_SHARED_SIGMA if built_in else SHARED_SIGMA
    altitudes = [tags.altitude for tags in (first, second) if tags.altitude is not None]
    relative = [t.relative_altitude for t in (first, second) if t.relative_altitude is not None]
    rise = altitudes[1] - altitudes[0] if len(altitudes) == 2 else None
    # A barometer is steadier than GPS, but two flights do not share its zero.
    climbed = relative[1] - relative[0] if len(relative) == 2 and any(relative) else None
    if climbed is not None and (rise is None or abs(climbed - rise) < 3 * rise_sigma):
        rise, rise_sigma = climbed, BAROMETER_SIGMA
    metre = 1 / METRES_IN[crs_units(crs)]
    ends = reproject(degrees, WGS84, crs)
    if rise is None:
        rise, rise_sigma = 0.0, float(np.linalg.norm(ends[1] - ends[0])) / metre
    fixes = Fixes(
        np.append(ends.mean(axis=0), np.mean(altitudes or relative or [0]) * metre),
        np.append(ends[1] - ends[0], rise * metre),
        crs,
        across * metre,
        rise_sigma * metre,
        np.array([*shared[:2], shared[2] if altitudes else NO_ALTITUDE_SIGMA]) * metre,
        bool(altitudes),
        float(np.mean(relative)) * metre if relative else None,
    )
    exposures = _interval(first.exposure_time_of_day, second.exposure_time_of_day)
    between_fixes = _interval(first.fix_time_of_day, second.fix_time_of_day)
    run, timed = fixes.run / metre, fixes
    if built_in and exposures and between_fixes and run:
        timed = _at_exposures(fixes, exposures, between_fixes)
    if not run > LEAST_BASE * across:
        fault = f"are {run:.1f} m apart, too near for fixes that are good to {across:g} m"
    elif exposures and run / (exposures + 1) > (FASTEST_DRONE if drone else FASTEST_AIRCRAFT):
        fault = f"jump by {run:.0f} m in {exposures:.0f} s"
    elif timed.across_sigma > MOST_SCALE_SIGMA * timed.run:
        fault = f"are stale: {between_fixes:g} s apart, for exposures {exposures:g} s apart"
    else:
        for notice in notices:
            progress.warn(notice.message, notice.remedy)
        return timed
    progress.warn(f"The GPS fixes {fault}.", NOT_USED)
    return None


def _interval(first: float | None, second: float | None) -> float | None:
    """The seconds between two times of day, either side of midnight or not."""
    if first is None or second is None:
        return None
    return min((second - first) % SECONDS_IN_DAY, (first - second) % SECONDS_IN_DAY)


def _at_exposures(fixes: Fixes, exposures: float, between_fixes: float) -> Fixes:
    """A moving camera has left its last fix behind, by its speed times the fix's age."""
    late = exposures - between_fixes
    made_up = REAL_AGE_SHARE * late if abs(late) <= MOST_CATCHING_UP else 0.0
    doubt = np.hypot(AGE_DIFFERENCE_SIGMA, late - made_up)
    speed = fixes.run / between_fixes
    return replace(
        fixes,
        base=fixes.base * (1 + made_up / between_fixes),
        across_sigma=float(np.hypot(fixes.across_sigma, speed * doubt)),
        shared_sigma=np.hypot(fixes.shared_sigma, AGE_SIGMA * fixes.base / between_fixes),
    )


def _is_drone(tags: CameraTags) -> bool:
    flown = tags.relative_altitude is not None or tags.gimbal_pitch is not None
    return flown or tags.make.lower().startswith(DRONE_MAKERS)


def _has_fix(tags: CameraTags) -> bool:
    """A receiver with no fix writes zeros."""
    if tags.latitude is None or tags.longitude is None:
        return False
    on_earth = abs(tags.latitude) <= 90 and abs(tags.longitude) <= 180
    return on_earth and bool(tags.latitude or tags.longitude)
