"""Georeferencing from the GPS tags of the two images."""

import numpy as np

from calib.control.gps import NO_ALTITUDE_SIGMA, SHARED_SIGMA, Fixes
from calib.orientation.absolute.datum import BASELINE_SIGMA
from calib.orientation.absolute.similarity import Similarity, frame_of, transformed
from calib.orientation.relative import gimbal
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import (
    Pair,
    base_of,
    degrees_between,
    thinned,
    tie_points,
)
from relief_core import progress
from relief_core.arrays import Array, nmad, unit

# How far from level the ground usually is, in degrees.
GROUND_SIGMA = 5.0
# A zenith this near the base, in degrees, says nothing of the roll about it.
LEAST_LEVER = 20.0
ZENITH = np.array([0.0, 0.0, 1.0])


def on_map(
    model: StereoModel, fixes: Fixes, ups: list[gimbal.Ups], length: float | None
) -> tuple[StereoModel, str]:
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

    def to_world(pair: Pair, error: Array) -> Similarity:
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
    return transformed(model, to_world, np.diag(sigmas**2)), source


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
