"""Scale and place from the GPS tags of the two images."""

from dataclasses import dataclass

import numpy as np

from calib.map_frame import world_crs
from calib.orientation import gimbal
from calib.orientation.bundle import Model
from calib.orientation.coplanarity import Pair, base_of, degrees_between, thinned, tie_points
from calib.orientation.datum import BASELINE_SIGMA
from calib.orientation.similarity import Similarity, frame_of, placed
from relief_core import progress
from relief_core.arrays import Array, nmad, unit
from relief_core.crs import WGS84, crs_units, reproject
from relief_core.images import Image
from relief_core.tags import CameraTags
from relief_core.units import METRES_IN

# Sigmas in metres. Two fixes share most of their error, which moves the whole result.
SHARED_SIGMA = (2.0, 2.0, 5.0)
# Of their difference, across and up: a drone's fix is smoothed by its inertial sensors.
DRONE_SIGMA, HANDHELD_SIGMA = (0.5, 0.7), (2.0, 4.0)
DRONE_MAKERS = ("dji", "autel", "parrot", "skydio", "sensefly", "yuneec")
BAROMETER_SIGMA = 0.25
NO_ALTITUDE_SIGMA = 1000.0
# With a base of fewer sigmas than this, the fixes say nothing of scale or heading.
LEAST_BASE = 4.0
# How far from level the ground usually is, in degrees.
GROUND_SIGMA = 5.0
# A zenith this near the base, in degrees, says nothing of the roll about it.
LEAST_LEVER = 20.0
ZENITH = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Fixes:
    """Two positions in a projected `crs`. All lengths are in its units."""

    middle: Array
    base: Array
    crs: str
    across_sigma: float
    rise_sigma: float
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
    """None, with a warning if there are tags, when they cannot scale and place the pair."""
    first, second = left.tags, right.tags
    if not (_has_fix(first) and _has_fix(second)):
        if any(tags.latitude is not None for tags in (first, second)):
            without = " or ".join(i.name for i in (left, right) if not _has_fix(i.tags))
            progress.warn(f"There is no GPS fix in {without}.", "The GPS tags are not used.")
        return None
    degrees = np.array([[tags.longitude, tags.latitude] for tags in (first, second)])
    crs, notices = world_crs(degrees[0], WGS84, wanted)
    drone = all(_is_drone(tags) for tags in (first, second))
    across, rise_sigma = DRONE_SIGMA if drone else HANDHELD_SIGMA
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
        bool(altitudes),
        float(np.mean(relative)) * metre if relative else None,
    )
    if not fixes.run > LEAST_BASE * fixes.across_sigma:
        progress.warn(
            f"The GPS positions of {left.name} and {right.name} are {fixes.run / metre:.1f} m "
            f"apart, too near for fixes that are good to {across:g} m.",
            "The GPS tags are not used.",
        )
        return None
    for notice in notices:
        progress.warn(notice.message, notice.remedy)
    return fixes


def _is_drone(tags: CameraTags) -> bool:
    flown = tags.relative_altitude is not None or tags.gimbal_pitch is not None
    return flown or tags.make.lower().startswith(DRONE_MAKERS)


def _has_fix(tags: CameraTags) -> bool:
    """A receiver with no fix writes zeros."""
    if tags.latitude is None or tags.longitude is None:
        return False
    on_earth = abs(tags.latitude) <= 90 and abs(tags.longitude) <= 180
    return on_earth and bool(tags.latitude or tags.longitude)


def on_map(
    model: Model, fixes: Fixes, ups: list[gimbal.Ups], length: float | None
) -> tuple[Model, str]:
    """The model at the fixes, and where its roll came from: gimbal, ground or upright camera.

    `length` is a measured base, which then gives the scale.
    """
    ties = thinned(model.ties, 300)
    normal, distance, weights = _ground(tie_points(model.pair, ties))
    height = distance * fixes.length
    chosen = _chosen(model.pair, fixes, ups, normal, height)
    slope = abs(np.degrees(_climb(model.pair, normal) - fixes.climb))
    if chosen:
        source, tilt_sigma = "gimbal", gimbal.MOUNTING_SIGMA
    elif _lever(model.pair, normal) > LEAST_LEVER:
        source, tilt_sigma = "level ground", max(GROUND_SIGMA, slope)
    else:
        source, tilt_sigma = "upright camera", 2 * GROUND_SIGMA

    def zenith(pair: Pair) -> Array:
        if chosen:
            return gimbal.common_up(pair, chosen)
        if source == "level ground":
            return _plane(np.nan_to_num(tie_points(pair, ties)), weights)[0]
        return np.array([0.0, -1.0, 0.0])

    # The ground may well slope along the base, so only a gimbal has a say in the base's climb.
    say = fixes.climb_sigma**2 / (fixes.climb_sigma**2 + np.radians(tilt_sigma) ** 2)
    say = say if chosen or fixes.climb_sigma > 0.5 else 0.0

    def place(pair: Pair, error: Array) -> Similarity:
        shift, base, tilt = error[:3], fixes.base + error[3:6], error[6:9]
        up, run = unit(zenith(pair) + np.cross(tilt, zenith(pair))), np.hypot(*base[:2])
        climb = say * _climb(pair, up) + (1 - say) * np.arctan2(base[2], run)
        base = np.append(base[:2], run * np.tan(climb))
        size = length * (1 + error[9]) if length else float(np.linalg.norm(base))
        rotation = frame_of(base, ZENITH).T @ frame_of(base_of(pair), up)
        return Similarity(size, rotation, fixes.middle + shift - size * unit(base) / 2)

    shared = np.array(SHARED_SIGMA) * fixes.metre
    shared[2] = shared[2] if fixes.has_altitude else NO_ALTITUDE_SIGMA * fixes.metre
    between = [fixes.across_sigma, fixes.across_sigma, fixes.rise_sigma]
    sigmas = np.array([*shared, *between, *[np.radians(tilt_sigma)] * 3, BASELINE_SIGMA])
    return placed(model, place, np.diag(sigmas**2)), source


def misfit(pair: Pair, fixes: Fixes | None, ups: gimbal.Ups) -> float:
    """How far the gimbal's angles are from the images and the fixes; above 1, they are wrong."""
    worst = gimbal.disagreement(pair, ups) / gimbal.MOST_DISAGREEMENT
    if fixes:
        allowed = np.radians(gimbal.MOST_DISAGREEMENT) + 3 * fixes.climb_sigma
        worst = max(worst, abs(_climb(pair, gimbal.common_up(pair, ups)) - fixes.climb) / allowed)
    return float(worst)


def _chosen(
    pair: Pair, fixes: Fixes, ups: list[gimbal.Ups], normal: Array, height: float
) -> gimbal.Ups | None:
    """The first reading of the gimbal that fits, unless it turns the ground on its side."""
    fitting = [each for each in ups if misfit(pair, fixes, each) < 1]
    slopes = [degrees_between(gimbal.common_up(pair, each), normal) for each in fitting]
    # A gimbal that reports nothing reports zeros: a wall at just the flying height is the ground.
    level = bool(ups) and not ups[0][0][2] and not ups[0][1][2]
    if level and fixes.above_take_off and 0.75 < height / fixes.above_take_off < 1.25:
        fitting = fitting if min(slopes, default=0) < 75 else []
    for each, slope in zip(fitting, slopes, strict=False):
        if slope < min(slopes) + 30 and (each is ups[0] or slope < 45):
            return each
    if ups:
        progress.warn("The gimbal's angles disagree with the images.", "They are not used.")
    return None


def _climb(pair: Pair, up: Array) -> float:
    return float(np.radians(90 - degrees_between(base_of(pair), up)))


def _lever(pair: Pair, up: Array) -> float:
    return 90 - abs(float(np.degrees(_climb(pair, up))))


def _ground(points: Array) -> tuple[Array, float, Array]:
    """The plane that most points are near, and the weights that give it."""
    ranges = np.linalg.norm(points, axis=1)
    weights = 1.0 * (ranges < 3 * np.median(ranges))
    for _ in range(15):
        normal, distance = _plane(points, weights)
        heights = points @ normal + distance
        weights = 1 / (1 + (heights / (2 * nmad(heights) + 1e-4 * distance)) ** 2) ** 2
    return *_plane(points, weights), weights


def _plane(points: Array, weights: Array) -> tuple[Array, float]:
    """Its normal, towards the left camera at the origin, and its distance from there."""
    centre = np.average(points, axis=0, weights=weights)
    normal = np.linalg.eigh((points - centre).T * weights @ (points - centre))[1][:, 0]
    return -normal * np.sign(normal @ centre), float(abs(normal @ centre))
