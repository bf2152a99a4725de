"""Puts a block on its GPS positions by a robust similarity, and judges those positions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from calib.cameras.pose import rotation_from_vector
from calib.control.gps import LEAST_BASE, is_drone
from calib.control.stations import Stations
from calib.orientation.absolute.gps import ZENITH
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.absolute.vertical import GROUND_SIGMA
from calib.orientation.block.model import Model
from calib.orientation.relative.five_point import degrees_between
from calib.orientation.relative.gimbal import (
    MOST_DISAGREEMENT,
    MOUNTING_SIGMA,
    gimbal_ups,
    turning_between,
)
from relief_core.arrays import SIGMA_PER_MAD, Array, unit
from relief_core.raster.images import Image

SAMPLES = 200
# A position is a blunder beyond this many times the scatter of the others.
BLUNDER = 5.0
# Altitudes are all set aside if they scatter by this many times as much as east and north do, and
# by this many metres; or if they tilt a block that seems level by this many degrees.
BAD_ALTITUDES, BAD_METRES, BAD_TILT = 3.0, 4.0, 12.0
UPRIGHT_SIGMA = 10.0
# So many cameras lie in a plane if it is this thin for its breadth; and that, in degrees, is as far
# as it may be from the ground's.
LEAST_IN_PLANE, THIN, STEEPEST_GROUND = 6, 0.1, 30.0
# From further than this many metres, a camera that faces a plane is taken to be above the ground.
AERIAL = 25.0
# Positions that scatter by more than this share of their extent are not of these images.
MOST_SCATTER = 0.5


@dataclass(frozen=True, eq=False)
class Levelling:
    """A guess at the zenith in the model's frame, with its sigma in degrees."""

    up: Array
    sigma: float
    source: str


@dataclass(frozen=True, eq=False)
class OnStations:
    """`used` and `scatter` are K x 3, and hold only for the model's images."""

    world_from_model: Similarity
    levelling: Levelling
    used: Array
    scatter: Array


def on_stations(model: Model, stations: Stations, images: Sequence[Image]) -> OnStations | None:
    """None if the positions are too few, too near together, or too unlike the block."""
    own = np.flatnonzero(model.posed & np.isfinite(stations.points[:, 0]))
    if len(own) < 2:
        return None
    centres, given, least = model.positions[own], stations.points[own], stations.sigma[own]
    guesses = _levellings(model, images)
    starts = [start for each in guesses if (start := _in_plan(centres, given, each.up))]
    if not starts:
        return None
    distance = starts[0].scale * _distance(model) / stations.metre
    if guesses[0].source != "gimbal" and distance < AERIAL and not is_drone(images[0].tags):
        guesses.reverse()
    level, sigma = guesses[0], np.where(np.isfinite(given), least, np.inf)
    if np.isnan(given[:, 2]).all():
        starts = [_in_plan(centres, given, level.up) or starts[0]]
    fit = min((_fitted(s, centres, given, sigma, level) for s in starts), key=lambda f: f[0])[1]
    for _ in range(2):
        sigma = _scatter(fit.apply(centres) - given, least)
        fit = _fitted(fit, centres, given, sigma, level)[1]
    if _bad_altitudes(model, stations, fit, sigma, level):
        sigma[:, 2] = np.inf
        fit = _fitted(_in_plan(centres, given, level.up) or fit, centres, given, sigma, level)[1]
        sigma[:, :2] = _scatter(fit.apply(centres) - given, least)[:, :2]
        rise = np.nanmedian(given[:, 2] - fit.apply(centres)[:, 2])
        fit = replace(fit, shift=fit.shift + rise * ZENITH)
    errors = np.nan_to_num(np.abs(fit.apply(centres) - given) / sigma, nan=np.inf)
    good = (errors < BLUNDER) & np.isfinite(sigma)
    good &= (np.hypot(*errors[:, :2].T) < BLUNDER)[:, None]
    extent = np.linalg.norm(np.ptp(given[good[:, 0], :2], axis=0)) if good[:, 0].any() else 0
    if (
        extent < LEAST_BASE * np.median(least[:, 0])
        or np.median(sigma[:, 0]) > MOST_SCATTER * extent / 2
    ):
        return None
    used, scatter = np.zeros(stations.points.shape, bool), stations.sigma.copy()
    used[own], scatter[own] = good, np.where(np.isfinite(sigma), sigma, least)
    return OnStations(fit, level, used, scatter)


def _levellings(model: Model, images: Sequence[Image]) -> list[Levelling]:
    """The likeliest first, for a flight."""
    posed, found = sorted(model.poses), []
    readings = {n: own for n in posed if (own := gimbal_ups(images[n], images[n]))}
    if len(readings) > len(posed) / 2:
        ups = np.array([each[0][0] @ model.rotations[n] for n, each in readings.items()])
        up = unit(np.median(ups, axis=0))
        agreed = np.median([degrees_between(each, up) for each in ups]) < MOST_DISAGREEMENT
        # A gimbal that is not connected writes a pitch of 0 throughout.
        if agreed and any(images[n].tags.gimbal_pitch for n in readings):
            found.append(Levelling(up, MOUNTING_SIGMA, "gimbal"))
    found.append(_from_above(model))
    tops = {6: (-1, 0, 0), 3: (0, 1, 0), 8: (1, 0, 0)}
    sides = [tops.get(images[n].tags.orientation, (0, -1, 0)) for n in posed]
    top = np.einsum("ni,nij->j", sides, model.rotations[posed])
    if np.linalg.norm(top) > 0.7 * len(posed):
        found.append(Levelling(unit(top), UPRIGHT_SIGMA, "upright camera"))
    return found


def _from_above(model: Model) -> Levelling:
    """Strips that lie in one plane, about parallel to the ground, were flown at one height."""
    ground, centres = _ground_normal(model), model.positions[model.posed]
    if len(centres) >= LEAST_IN_PLANE:
        _, spreads, axes = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)
        up = axes[2] * np.copysign(1, axes[2] @ ground)
        if spreads[2] < THIN * spreads[1] and degrees_between(up, ground) < STEEPEST_GROUND:
            # Over a slope it may have followed the ground, and then the cameras look aslant to it.
            aslant = degrees_between(up, -unit(model.rotations[model.posed, 2].mean(axis=0)))
            return Levelling(
                up, float(np.clip(aslant, MOUNTING_SIGMA, GROUND_SIGMA)), "level flight"
            )
    return Levelling(ground, GROUND_SIGMA, "level ground")


def _ground_normal(model: Model) -> Array:
    """Of the plane through the nearer points, towards the cameras."""
    points = model.points[np.isfinite(model.points[:, 0])]
    offsets = points - np.median(points, axis=0)
    for _ in range(2):
        ranges = np.linalg.norm(offsets, axis=1)
        offsets = offsets[ranges <= 3 * np.median(ranges)]
    normal = np.linalg.svd(offsets - offsets.mean(axis=0), full_matrices=False)[2][2]
    above = np.nanmedian((model.positions - np.median(points, axis=0)) @ normal)
    return np.asarray(normal * np.copysign(1, above))


def _distance(model: Model) -> float:
    seen = model.tracks
    sights = model.points[seen.point] - model.positions[seen.image]
    return float(np.nanmedian(np.linalg.norm(sights, axis=1)))


def _in_plan(centres: Array, given: Array, up: Array) -> Similarity | None:
    """The plane similarity w = a m + b of least median error, among those that two points give."""
    levelled = turning_between(up, ZENITH)
    model, world = (points[:, :2] @ (1, 1j) for points in (centres @ levelled.T, given))
    first, second = np.random.default_rng(0).integers(len(model), size=(2, SAMPLES))
    apart = (model[first] != model[second]) & (world[first] != world[second])
    if not apart.any():
        return None
    first, second = first[apart], second[apart]
    a = (world[second] - world[first]) / (model[second] - model[first])
    b = world[first] - a * model[first]
    best = np.median(np.abs(a[:, None] * model + b[:, None] - world), axis=1).argmin()
    scale, rotation = abs(a[best]), rotation_from_vector(np.angle(a[best]) * ZENITH) @ levelled
    rises = (given[:, 2] - scale * centres @ rotation[2])[np.isfinite(given[:, 2])]
    rise = np.median(rises if len(rises) else -scale * centres @ rotation[2])
    return Similarity(float(scale), rotation, np.array([b[best].real, b[best].imag, rise]))


def _fitted(
    start: Similarity, centres: Array, given: Array, sigma: Array, level: Levelling
) -> tuple[float, Similarity]:
    """Under Cauchy's loss, on the positions and the guessed zenith; and its cost.

    With no altitudes it keeps the start's tilt: fixes that lag along the strips fit a block better
    that is foreshortened, by any tilt that it takes.
    """
    turns = np.array([*[np.isfinite(sigma[:, 2]).any()] * 2, True])
    middle = np.median(centres, axis=0)
    origin, size = start.apply(middle), start.scale * np.std(centres - middle)

    def similarity(change: Array) -> Similarity:
        scale = start.scale * np.exp(np.clip(change[6], -2, 2))
        rotation = rotation_from_vector(turns * change[:3]) @ start.rotation
        return Similarity(scale, rotation, origin + size * change[3:6] - scale * rotation @ middle)

    def errors(change: Array) -> Array:
        trial = similarity(change)
        tilt = np.degrees(trial.rotation @ level.up - ZENITH) / level.sigma
        misfit = np.nan_to_num((trial.apply(centres) - given) / sigma)
        return np.concatenate([misfit.ravel(), tilt, 1e-3 * change])

    fit = least_squares(errors, np.zeros(7), "3-point", loss="cauchy", f_scale=2.0, max_nfev=60)
    return fit.cost, similarity(fit.x)


def _scatter(errors: Array, least: Array) -> Array:
    """The `least` sigmas, scaled up to the median error: across, and up."""
    factors = np.ones(3)
    for axes in (slice(2), slice(2, 3)):
        ratios = np.abs(errors / least)[:, axes]
        if np.isfinite(ratios).any():
            factors[axes] = max(SIGMA_PER_MAD * np.nanmedian(ratios), 1)
    return np.where(np.isfinite(errors), least * factors, np.inf)


def _bad_altitudes(
    model: Model, stations: Stations, fit: Similarity, sigma: Array, level: Levelling
) -> bool:
    """A receiver that is still settling drifts by tens of metres, which may pass for a tilt."""
    known = np.isfinite(sigma[:, 2])
    if stations.precise or not known.any():
        return False
    across, up = np.median(sigma[known, 1:], axis=0)
    axis = -unit(np.nanmean(model.rotations[:, 2], axis=0))
    seems_level = level.source == "gimbal" or (
        level.source != "upright camera" and degrees_between(axis, level.up) < 2 * GROUND_SIGMA
    )
    tilted = seems_level and degrees_between(fit.rotation @ level.up, ZENITH) > BAD_TILT
    return bool(tilted or up > max(BAD_ALTITUDES * across, BAD_METRES * stations.metre))
