"""The GPS fixes of a pair, as two positions in a Cartesian world with their accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyproj import Geod

from calib.cameras.earth import frame_for
from calib.cameras.rig import CURVED
from calib.control.coordinates import like_degrees
from calib.control.fixes import Fix, tagged_fix, warn_of_unknown_datums
from calib.control.map_frame import world_crs
from calib.control.positions import Positions
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import WGS84, crs_units, height_units, is_on_earth, reproject
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.geodesy.units import METRES_IN
from relief_core.raster.exif import CameraTags
from relief_core.raster.images import Image

# Sigmas in metres, across and up. Two fixes share most of their error, which moves the result.
SHARED_SIGMA = (2.0, 5.0)

# A camera's own receiver has a small aerial and no barometer, and is often still settling.
BUILT_IN_SHARED_SIGMA = (3.0, 15.0)

# Of their difference, across and up: a drone's fix is smoothed by its inertial sensors.
DRONE_SIGMA, HANDHELD_SIGMA = (0.5, 0.7), (2.0, 4.0)

DRONE_MAKERS = ("dji", "autel", "parrot", "skydio", "sensefly", "yuneec")

BAROMETER_SIGMA = 0.25

NO_ALTITUDE_SIGMA = 1000.0

# Fixes that are better than this, in metres, are from carrier phase (RTK or PPK). They neither
# jump nor lag, so no guess about the ground or the take-off overrules them.
PRECISE_SIGMA = 0.2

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

# No fix and no datum is out by this many metres.
FAR_FROM_TAGS = 2000.0

NOT_USED = "The GPS fixes are not used, so the result is not georeferenced; --gcp would do that."


@dataclass(frozen=True, eq=False)
class Fixes:
    """Two positions in `frame`, or else in the projected `crs`. All lengths are in `units`."""

    middle: Array
    base: Array
    crs: str | None
    across_sigma: float
    rise_sigma: float
    shared_sigma: Array
    """East, north and up: of the error that both have."""
    has_altitude: bool
    above_take_off: float | None
    units: str = "m"
    frame: TopocentricFrame | None = None
    height_datum: str | None = None
    precise: bool = False
    source: str = "GPS tags"

    @property
    def metre(self) -> float:
        return 1 / METRES_IN[self.units]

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


def read_fixes(
    left: Image,
    right: Image,
    wanted: str | None,
    listed: Positions | None = None,
    earth: str | None = None,
) -> Fixes | None:
    """From the table `listed`, or else from the tags. None, with a warning if there are any, when
    they cannot georeference the pair. The Earth is curved unless `earth` says otherwise."""
    first, second = left.tags, right.tags
    own = (
        list(filter(None, listed_fixes(listed, (left, right))))
        if listed
        else _tagged((left, right))
    )
    if len(own) < 2:
        return None
    source = own[0].crs
    crs, notices = world_crs(own[0].position, source, wanted or source) if source else (None, ())
    units = crs_units(crs) if crs else (listed and listed.units) or "m"
    metre = 1 / METRES_IN[units]
    ends = np.vstack([_in_crs(fix, crs) for fix in own])
    drone = all(is_drone(tags) for tags in (first, second))
    built_in = not (drone or listed) and first.fix_time_of_day is not None
    shared, (across, rise_sigma) = _sigmas(
        own,
        BUILT_IN_SHARED_SIGMA if built_in else SHARED_SIGMA,
        DRONE_SIGMA if drone or listed else HANDHELD_SIGMA,
    )
    precise = max(across, rise_sigma) < PRECISE_SIGMA
    altitudes = [height / metre for height in ends[:, 2] if np.isfinite(height)]
    relative = [t.relative_altitude for t in (first, second) if t.relative_altitude is not None]
    run = float(np.linalg.norm(ends[1, :2] - ends[0, :2])) / metre
    rise, rise_sigma = _rise(altitudes, rise_sigma, relative) or (0.0, run)
    ends[:, 2] = (np.mean(altitudes or relative or [0]) + np.array([-rise, rise]) / 2) * metre
    if frame := frame_for(ends, crs, earth or CURVED):
        ends = frame.from_map(ends)
    one_datum = len(altitudes) == 2 and own[0].height_datum == own[1].height_datum
    fixes = Fixes(
        ends.mean(axis=0),
        ends[1] - ends[0],
        crs,
        across * metre,
        rise_sigma * metre,
        np.array([shared[0], shared[0], shared[1] if altitudes else NO_ALTITUDE_SIGMA]) * metre,
        bool(altitudes),
        float(np.mean(relative)) * metre if relative else None,
        units,
        frame,
        own[0].height_datum if one_datum else None,
        precise and len(altitudes) == 2,
        "the listed positions" if listed else "GPS tags",
    )
    exposures = _interval(first.exposure_time_of_day, second.exposure_time_of_day)
    between_fixes = _interval(first.fix_time_of_day, second.fix_time_of_day)
    timed = fixes
    if built_in and not precise and exposures and between_fixes and run:
        timed = _at_exposures(fixes, exposures, between_fixes)
    if not run > LEAST_BASE * across:
        fault = f"are {run:.1f} m apart, too near for fixes that are good to {across:.2g} m"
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


def _tagged(images: Sequence[Image]) -> list[Fix]:
    found = [tagged_fix(image.tags) for image in images]
    if all(found):
        warn_of_unknown_datums([image.tags for image in images])
        return list(filter(None, found))
    if any(image.tags.latitude is not None for image in images):
        without = [image for image, fix in zip(images, found, strict=True) if not fix]
        void = ": the receiver marked it void" * any(image.tags.fix_void for image in without)
        names = " or ".join(image.name for image in without)
        progress.warn(f"There is no GPS fix in {names}{void}.", NOT_USED)
    return []


def listed_fixes(listed: Positions, images: Sequence[Image]) -> list[Fix | None]:
    """The images' own tags give a height that the table lacks, and show a table that is misread."""
    found, far = [], []
    for place, image in enumerate(images):
        fix, tagged = listed.fix(place), tagged_fix(image.tags)
        if fix and tagged and fix.crs and is_on_earth(fix.crs):
            here, there = (_in_crs(each, WGS84)[0] for each in (fix, tagged))
            if (apart := Geod(ellps="WGS84").inv(*here[:2], *there[:2])[2]) > FAR_FROM_TAGS:
                far.append(f"{image.name} {apart / 1000:.0f} km from its GPS tags")
            if np.isnan(fix.position[2]):
                height = tagged.position[2] / METRES_IN[height_units(fix.crs)]
                position, sigma = np.append(fix.position[:2], height), tagged.sigma[1]
                fix = Fix(position, fix.crs, tagged.height_datum, np.array([fix.sigma[0], sigma]))
        found.append(fix)
    if far:
        others = f", and {len(far) - 1} more as far" * (len(far) > 1)
        progress.warn(
            f"{listed.name} puts {far[0]}{others}.",
            "The table is used. Check its CRS, and that east comes before north.",
        )
    if not listed.crs and like_degrees(listed.points[np.isfinite(listed.points[:, 0])]):
        raise ReliefError(
            f"The positions in {listed.name} seem to be degrees. Head their columns longitude and "
            "latitude, or put their CRS on the first line."
        )
    return found


def _in_crs(fix: Fix, crs: str | None) -> Array:
    return reproject(fix.position[None], fix.crs, crs) if fix.crs and crs else fix.position[None]


def _sigmas(
    fixes: Sequence[Fix], shared: tuple[float, float], between: tuple[float, float]
) -> tuple[Array, Array]:
    """Across and up: the error that two fixes share, and that of their difference.

    `shared` and `between` are the usual ones for such a receiver. A stated accuracy does not tell
    how much of it is shared, so it counts in full for each; but the difference is no worse than
    is usual, in proportion, unless the two fixes are of unlike quality.
    """
    stated = np.array([fix.sigma for fix in fixes])
    like_across = stated[:, :1] * np.divide(shared, shared[0])
    stated = np.where(
        np.isnan(stated), np.where(np.isnan(like_across), shared, like_across), stated
    )
    common = np.sqrt(np.mean(stated**2, axis=0))
    apart = np.minimum(np.hypot(*stated), np.maximum(common / shared, 1) * between)
    common[0] = np.hypot(common[0], max(fix.datum_sigma for fix in fixes))
    return common, np.maximum(apart, np.ptp(stated, axis=0))


def _rise(
    altitudes: list[float], sigma: float, relative: list[float]
) -> tuple[float, float] | None:
    """From the first camera to the second, and its sigma; None if nothing records it."""
    by_gps = (altitudes[1] - altitudes[0], sigma) if len(altitudes) == 2 else None
    if len(relative) < 2 or not any(relative):
        return by_gps
    # A barometer is steadier than plain GPS, but two flights do not share its zero.
    climbed = relative[1] - relative[0]
    if by_gps and (sigma < BAROMETER_SIGMA or abs(climbed - by_gps[0]) >= 3 * sigma):
        return by_gps
    return climbed, BAROMETER_SIGMA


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


def is_drone(tags: CameraTags) -> bool:
    flown = tags.relative_altitude is not None or tags.gimbal_pitch is not None
    return flown or tags.make.lower().startswith(DRONE_MAKERS)
