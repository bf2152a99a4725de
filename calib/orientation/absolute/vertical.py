"""Which way is up in a model. The gimbal, the GPS altitudes and the ground each have a say, and
each may be wrong, so they are held against one another."""

from dataclasses import dataclass, replace

import numpy as np

from calib.control.gps import Fixes
from calib.control.ties import Ties
from calib.orientation.relative import gimbal
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import (
    Pair,
    base_of,
    degrees_between,
    thinned,
    tie_points,
)
from relief_core.arrays import Array, nmad, unit
from relief_core.progress import Notice

# How far from level the ground is, in degrees: usually, and in this share of places, the hills.
GROUND_SIGMA, HILL_SIGMA, HILLS = 5.0, 18.0, 0.2
# This share of pairs has a jump in its GPS altitude, of about this many metres.
JUMPS, JUMP_SIGMA = 0.05, 30.0
# Altitudes that give the base's climb no better than this, in degrees, know less than the ground.
LOOSE_CLIMB = 2 * GROUND_SIGMA
# A zenith this near the base, in degrees, says nothing of the roll about it.
LEAST_LEVER = 20.0
# Along a base that is steeper than this, in degrees, a wrong direction may be the fault of the
# horizontal positions as well as of the altitudes.
STEEP_BASE = 30.0
# A surface this far from level, in degrees, is a wall, and this far a ceiling.
WALL, CEILING = 75.0, 135.0
# A surface within this share of the height above take-off is the ground.
SAME_HEIGHT = 0.25


class ImpossibleTagsError(Exception):
    """The tags contradict the images, and no part of them can be shown to be sound."""


@dataclass(frozen=True, eq=False)
class Vertical:
    """`source` is "gimbal", "level ground" or "upright camera", and `sigma` its error in degrees.

    `fixes` are those given, with a rise that the images bear out.
    """

    source: str
    sigma: float
    fixes: Fixes
    ups: gimbal.Ups | None
    ties: Ties
    weights: Array
    """Of those ties in the ground's plane."""
    caveats: list[Notice]

    def zenith(self, pair: Pair) -> Array:
        if self.ups:
            return gimbal.common_up(pair, self.ups)
        if self.source == "level ground":
            return _plane(np.nan_to_num(tie_points(pair, self.ties)), self.weights)[0]
        return np.array([0.0, -1.0, 0.0])


def vertical_of(model: StereoModel, fixes: Fixes, readings: list[gimbal.Ups]) -> Vertical:
    pair, ties = model.pair, thinned(model.ties, 300)
    points = tie_points(pair, ties)
    normal, distance, weights = _ground(points)
    by_ground, caveats, checked = climb(pair, normal), [], fixes
    readings_left = _possible(pair, readings, normal, distance * fixes.length, fixes.above_take_off)
    ups = _chosen(pair, fixes, readings_left, normal)
    if not ups and not fixes.precise and (ups := _chosen(pair, None, readings_left[:1], normal)):
        by_gimbal = climb(pair, gimbal.common_up(pair, ups))
        if abs(by_gimbal - by_ground) > abs(fixes.climb - by_ground):
            ups = None
        else:  # the ground sides with the gimbal, against the altitudes
            checked = _overruled(fixes, by_gimbal, np.radians(LOOSE_CLIMB))
    if readings and not ups:
        caveats.append(
            Notice("The gimbal's angles disagree with the images.", "They are not used.")
        )
    if ups:
        source, sigma = "gimbal", gimbal.MOUNTING_SIGMA
    elif 90 - abs(np.degrees(by_ground)) > LEAST_LEVER:
        checked = (
            fixes if fixes.precise else _with_likely_slope(fixes, points, base_of(pair), normal)
        )
        source = "level ground"
        sigma = max(GROUND_SIGMA, abs(float(np.degrees(checked.climb - by_ground))))
    else:
        source, sigma = "upright camera", 2 * GROUND_SIGMA
    jump = abs(checked.base[2] - fixes.base[2])
    if abs(checked.climb - fixes.climb) > 3 * fixes.climb_sigma:
        if abs(np.degrees(checked.climb)) > STEEP_BASE:
            raise ImpossibleTagsError(
                f"The base climbs at {np.degrees(fixes.climb):.0f} degrees by the GPS fixes, but "
                f"at {np.degrees(checked.climb):.0f} by the images."
            )
        checked = replace(checked, shared_sigma=np.hypot(fixes.shared_sigma, (0, 0, jump / 2)))
        message = f"The GPS altitude jumps by {jump / fixes.metre:.0f} m between the two images."
        remedy = f"The tilt comes from the {source} instead, and the sigma allows for the jump."
        caveats.append(Notice(message, remedy))
    return Vertical(source, sigma, checked, ups, ties, weights, caveats)


def misfit(pair: Pair, fixes: Fixes | None, ups: gimbal.Ups) -> float:
    """How far the gimbal's angles are from the images and the fixes; above 1, they are wrong."""
    worst = gimbal.disagreement(pair, ups) / gimbal.MOST_DISAGREEMENT
    if fixes:
        allowed = np.radians(gimbal.MOST_DISAGREEMENT) + 3 * fixes.climb_sigma
        worst = max(worst, abs(climb(pair, gimbal.common_up(pair, ups)) - fixes.climb) / allowed)
    return float(worst)


def climb(pair: Pair, up: Array) -> float:
    """The base's angle above the horizon, in radians."""
    return float(np.radians(90 - degrees_between(base_of(pair), up)))


def _possible(
    pair: Pair, readings: list[gimbal.Ups], normal: Array, height: float, flown: float | None
) -> list[gimbal.Ups]:
    """The gimbal's readings, unless they stand the ground on its side or hang it overhead."""
    slopes = [
        degrees_between(gimbal.common_up(pair, each), normal)
        for each in readings
        if misfit(pair, None, each) < 1
    ]
    slope = min(slopes, default=0.0)
    is_ground = bool(flown and abs(height / flown - 1) < SAME_HEIGHT)
    if slope > CEILING and not is_ground:
        raise ImpossibleTagsError("By the gimbal's angles, the ground is above the cameras.")
    # A gimbal that reports nothing reports zeros.
    level = bool(readings) and not readings[0][0][2] and not readings[0][1][2]
    return [] if is_ground and slope > (WALL if level else CEILING) else readings


def _chosen(
    pair: Pair, fixes: Fixes | None, readings: list[gimbal.Ups], normal: Array
) -> gimbal.Ups | None:
    """The first reading of the gimbal that fits, unless another makes the ground much leveller."""
    fitting = [each for each in readings if misfit(pair, fixes, each) < 1]
    slopes = [degrees_between(gimbal.common_up(pair, each), normal) for each in fitting]
    for each, slope in zip(fitting, slopes, strict=True):
        if slope < min(slopes) + 30 and (each is readings[0] or slope < 45):
            return each
    return None


def _with_likely_slope(fixes: Fixes, points: Array, base: Array, normal: Array) -> Fixes:
    """The fixes, with the rise that they and the ground together make likely.

    The ground's slope s along the base has the posterior p(s) p(rise | s). The altitudes stand
    unless they are loose, or have jumped, or lift ground above the cameras that the posterior's
    mean leaves below. Either way, the sigma is the posterior's RMS about the choice.
    """
    level = np.arcsin(unit(base) @ normal)
    climbs = np.radians(np.linspace(-89, 89, 3561))
    slopes, errors = np.degrees(climbs - level), fixes.base[2] - fixes.run * np.tan(climbs)
    prior = (1 - HILLS) * _normal(slopes, GROUND_SIGMA) + HILLS * _normal(slopes, HILL_SIGMA)
    sigmas = np.hypot(fixes.rise_sigma, fixes.across_sigma * np.tan(climbs))
    sigmas = np.maximum(sigmas, np.abs(np.gradient(errors)))  # or a long base falls between steps
    sound = prior * (1 - JUMPS) * _normal(errors, sigmas)
    size = JUMP_SIGMA * fixes.metre
    jumped = prior * JUMPS * size / (np.pi * (size**2 + errors**2))  # Cauchy's: any size may occur
    ahead = unit(base - (base @ normal) * normal)

    def above(angle: float) -> int:
        up = normal * np.cos(angle - level) + ahead * np.sin(angle - level)
        return int(np.sum((points - base / 2) @ up > 0))

    if jumped.sum() > sound.sum():
        return _overruled(
            fixes, level, np.sqrt(np.average((climbs - level) ** 2, None, sound + jumped))
        )
    chosen = float(np.average(climbs, weights=sound))
    lifted = fixes.climb_sigma > np.radians(GROUND_SIGMA) and above(fixes.climb) > above(chosen)
    if np.degrees(fixes.climb_sigma) < LOOSE_CLIMB and not lifted:
        chosen = fixes.climb
    elif above(chosen) > above(level):
        chosen = level
    return _overruled(
        fixes, chosen, np.sqrt(np.average((climbs - chosen) ** 2, None, sound + jumped))
    )


def _normal(values: Array, sigma: Array | float) -> Array:
    return np.exp(-0.5 * (values / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)


def _overruled(fixes: Fixes, angle: float, sigma: float) -> Fixes:
    """The fixes with their base at this climb, which has this sigma; both in radians."""
    base = np.append(fixes.base[:2], fixes.run * np.tan(angle))
    return replace(fixes, base=base, rise_sigma=float(fixes.run * sigma / np.cos(angle) ** 2))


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
