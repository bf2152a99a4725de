"""Georeferencing from the GPS tags of the two images, and whether its result is possible."""

from dataclasses import replace

import numpy as np

from calib.orientation.absolute.datum import BASELINE_SIGMA
from calib.orientation.absolute.similarity import Similarity, frame_of, transformed
from calib.orientation.absolute.vertical import ImpossibleTagsError, Vertical, climb
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import Pair, base_of
from relief_core.arrays import Array, unit
from relief_core.progress import Notice

ZENITH = np.array([0.0, 0.0, 1.0])
# Fixes that give the base's climb to no better than this, in radians, record no rise at all.
UNKNOWN_CLIMB = 0.5
# No land lies lower than this, in metres, in any datum that a receiver uses.
LOWEST_LAND = -600.0
# The take-off point may lie off the ground's level by this many metres, this share of the flying
# height, and this many times the relief in view, all added up.
TAKE_OFF_METRES, TAKE_OFF_SHARE, TAKE_OFF_RELIEFS = 10.0, 0.15, 2.0
# Cameras whose ties lie less steeply below them than this may be looking at anything but ground.
LEAST_DOWNWARD = np.sin(np.radians(25))


def on_map(model: StereoModel, vertical: Vertical, length: float | None) -> StereoModel:
    """The model at the fixes. `length` is a measured base, which then gives the scale."""
    fixes, tilt_sigma = vertical.fixes, np.radians(vertical.sigma)
    # The ground may well slope along the base, and has had its say in the fixes' rise.
    say = fixes.climb_sigma**2 / (fixes.climb_sigma**2 + tilt_sigma**2)
    say = say if vertical.ups or fixes.climb_sigma > UNKNOWN_CLIMB else 0.0

    def to_world(pair: Pair, error: Array) -> Similarity:
        shift, base, tilt = error[:3], fixes.base + error[3:6], error[6:9]
        zenith = vertical.zenith(pair)
        up, run = unit(zenith + np.cross(tilt, zenith)), np.hypot(*base[:2])
        angle = say * climb(pair, up) + (1 - say) * np.arctan2(base[2], run)
        base = np.append(base[:2], run * np.tan(angle))
        size = length * (1 + error[9]) if length else float(np.linalg.norm(base))
        rotation = frame_of(base, ZENITH).T @ frame_of(base_of(pair), up)
        return Similarity(size, rotation, fixes.middle + shift - size * unit(base) / 2)

    between = [fixes.across_sigma, fixes.across_sigma, fixes.rise_sigma]
    sigmas = np.array([*fixes.shared_sigma, *between, *[tilt_sigma] * 3, BASELINE_SIGMA])
    return transformed(model, to_world, np.diag(sigmas**2))


def with_height_checked(model: StereoModel, vertical: Vertical) -> Vertical:
    """Holds the flying height that the fixes' scale gives against the heights in the tags."""
    fixes = vertical.fixes
    if fixes.precise:
        return vertical
    offsets = on_map(model, vertical, None).points - fixes.middle
    low, middle, high = np.nanpercentile(-offsets[:, 2], [5, 50, 95])
    height, metre, scale_sigma = float(middle), fixes.metre, fixes.across_sigma / fixes.run
    ground = fixes.middle[2] - height * (1 - 3 * scale_sigma)
    if (
        fixes.crs
        and fixes.has_altitude
        and height > -LOWEST_LAND * metre
        and ground < LOWEST_LAND * metre
    ):
        raise ImpossibleTagsError(
            f"By the GPS fixes, the ground is {(height - fixes.middle[2]) / metre:.0f} m below "
            "sea level."
        )
    flown = fixes.above_take_off
    if not flown or flown < 0 or np.nanmedian(-unit(offsets)[:, 2]) < LEAST_DOWNWARD:
        return vertical
    terrain = TAKE_OFF_METRES * metre + TAKE_OFF_SHARE * height + TAKE_OFF_RELIEFS * (high - low)
    if abs(height - flown) < np.hypot(terrain, 3 * scale_sigma * height):
        return vertical
    caveat = Notice(
        f"The ground comes out {height / metre:.0f} m below the cameras, which flew "
        f"{flown / metre:.0f} m above take-off.",
        "Unless it took off at another level, a GPS fix is wrong and so is the scale. The sigma "
        "allows for that; --baseline or --gcp would settle it.",
    )
    doubt = float(np.hypot(scale_sigma, abs(flown / height - 1) / 1.5))
    doubted = replace(fixes, across_sigma=doubt * fixes.run)
    return replace(vertical, fixes=doubted, caveats=[*vertical.caveats, caveat])
