"""Brings the parts of a block into one world, by their GPS positions or their control."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.earth import frame_for
from calib.cameras.pose import Pose
from calib.cameras.rig import CURVED, UNSCALED
from calib.control.stations import Stations
from calib.control.survey import Survey
from calib.orientation.absolute.control_checks import LEAST_POINTS
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.block.control import Controlled, controlled
from calib.orientation.block.marks import (
    Marks,
    agreeing_marks,
    best_survey,
    met_points,
    on_control,
    settled_by_survey,
)
from calib.orientation.block.model import Model
from calib.orientation.block.positions import Levelling, OnStations, on_stations
from calib.orientation.block.tracks import Tracks
from calib.orientation.block.weighing import Positioned
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import same_crs
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.raster.images import Image

# With control, the positions' offset is as good as free: their datum may be any. In metres.
FREE_OFFSET = 3000.0
# Control that is further than this from the GPS positions is not of the same place.
FAR_OFFSET = 2000.0
# With no altitudes, a part's mean height is held where it started to this share of its extent.
LOOSE_HEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Placed:
    """A block at its start, in a Cartesian world: `frame`, or else that of its evidence."""

    model: Model
    parts: list[Array]
    units: str | None
    crs: str | None = None
    frame: TopocentricFrame | None = None
    stations: Stations | None = None
    positions: Positioned | None = None
    levelling: Levelling | None = None
    survey: Survey | None = None
    """As read, on the map."""
    marks: Marks | None = None
    control: Controlled | None = None
    offset: tuple[float, ...] = (0.0, 0.0, 0.0)

    def to_map(self, points: Array) -> Array:
        return self.frame.to_map(points) if self.frame else points


def placed(
    parts: Sequence[Model],
    images: Sequence[Image],
    stations: Stations | None,
    surveys: Sequence[Survey],
    readings: Sequence[Marks],
) -> Placed:
    """The parts that can be georeferenced; or, if none can, the first in a frame of its own."""
    survey, marks = None, agreeing_marks(parts, readings) if surveys else None
    if marks:
        if not len(marks.seen):
            raise ReliefError(f"No point of {surveys[0].name} is in an image that could be placed.")
        met = [met_points(part, marks, len(surveys[0])) for part in parts]
        near = np.nanmedian(stations.points[:, :2], axis=0) if stations else None
        survey = best_survey(max(met, key=lambda m: np.isfinite(m).sum()), surveys, near)
        stations = stations if stations and _belong_together(stations, survey) else None
    if not (first := survey or stations):
        return _alone(parts[0])
    frame = frame_for(first.points, first.crs, CURVED)
    world = survey and replace(survey, points=_in_world(survey.points, frame))
    local = stations and replace(stations, points=_in_world(stations.points, frame))
    by_gps = [on_stations(part, local, images) if local else None for part in parts]
    if local and not any(by_gps):
        progress.warn(
            f"The positions in {local.source} are too few, too close, or unlike the block.",
            "They are not used. Check them, or georeference the block with --gcp.",
        )
    moves = [each.world_from_model if each else None for each in by_gps]
    offset = np.zeros(3)
    if world and marks:
        offset = _offset(parts, moves, marks, world)
        fits = [on_control(each, world) for each in met]
        moves = [
            replace(move, shift=move.shift - offset) if move else fit[1] if fit else None
            for move, fit in zip(moves, fits, strict=True)
        ]
        if not any(moves):
            raise ReliefError(
                f"{world.name} has too little control: at least {LEAST_POINTS} points with heights "
                "are needed, not on one line, and each marked in two or more images."
            )
    if not any(moves):
        return _alone(parts[0])
    kept = [part.moved(move) for part, move in zip(parts, moves, strict=True) if move]
    model = _joined(kept)
    found = Placed(model, [part.posed for part in kept], first.units, first.crs, frame)
    if local and any(by_gps):
        fitted = [(part, fit) for part, fit in zip(parts, by_gps, strict=True) if fit]
        positions = _positioned(local, fitted, world)
        found = replace(
            found, stations=stations, positions=positions, levelling=fitted[0][1].levelling
        )
    if world and marks:
        inside = model.posed[marks.seen.image]
        marks = replace(marks, seen=marks.seen[inside], agree=marks.agree[inside])
        marks = settled_by_survey(model, marks, world.points)
        control = controlled(model, marks, world, found.positions is not None)
        found = replace(found, survey=survey, marks=marks, control=control, offset=tuple(offset))
    return found


def _alone(part: Model) -> Placed:
    """In the first camera's frame, with the next camera at a distance of 1."""
    first, second = (part.poses[image] for image in sorted(part.poses)[:2])
    scale = 1 / (float(np.linalg.norm(second.position - first.position)) or 1.0)
    move = Similarity(scale, first.rotation, scale * first.translation)
    return Placed(part.moved(move), [part.posed], UNSCALED)


def _in_world(points: Array, frame: TopocentricFrame | None) -> Array:
    """A height that is not known stays so."""
    if not frame:
        return points
    known = np.isfinite(points[:, 2])
    heights = np.where(known, points[:, 2], np.median(points[known, 2]) if known.any() else 0)
    world = frame.from_map(np.column_stack([points[:, :2], heights]))
    world[~known, 2] = np.nan
    return world


def _belong_together(stations: Stations, survey: Survey) -> bool:
    if stations.crs and not survey.crs:
        progress.note(f"{survey.name} is in a frame of its own, so the GPS positions are not used.")
        return False
    same = same_crs(stations.crs, survey.crs) if stations.crs and survey.crs else not survey.crs
    middle = np.nanmedian(survey.points[:, :2], axis=0)
    apart = np.nanmin(np.linalg.norm(stations.points[:, :2] - middle, axis=1)) / stations.metre
    reach = FAR_OFFSET + np.linalg.norm(np.ptp(survey.points[:, :2], axis=0)) / stations.metre
    if same and apart < reach:
        return True
    progress.warn(
        f"The points in {survey.name} lie far from the positions in {stations.source}.",
        "Only the points are used. Check their CRS, and that east comes before north.",
    )
    return False


def _offset(
    parts: Sequence[Model], moves: Sequence[Similarity | None], marks: Marks, survey: Survey
) -> Array:
    """Of the GPS positions from the control: the median over the points whose rays meet."""
    offsets = np.vstack(
        [np.full(3, np.nan)]
        + [
            (met_points(part.moved(move), marks, len(survey)) - survey.points)[~survey.check]
            for part, move in zip(parts, moves, strict=True)
            if move
        ]
    )
    return np.array(
        [np.median(a[np.isfinite(a)]) if np.isfinite(a).any() else 0 for a in offsets.T]
    )


def _joined(parts: Sequence[Model]) -> Model:
    """One model, in which each part has points of its own, and each lens is its largest part's."""
    tracks: list[Tracks] = []
    points: list[Array] = []
    for part in parts:
        numbers, point = np.unique(part.tracks.point, return_inverse=True)
        tracks.append(replace(part.tracks, point=point + sum(map(len, points))))
        points.append(part.points[numbers])
    lenses = tuple(
        max(parts, key=lambda part: np.sum(part.lens_of[part.posed] == index)).lenses[index]
        for index in range(len(parts[0].lenses))
    )
    poses = {image: pose for part in parts for image, pose in part.poses.items()}
    return Model(lenses, parts[0].lens_of, poses, Tracks.joined(*tracks), np.vstack(points))


def _positioned(
    stations: Stations, fitted: Sequence[tuple[Model, OnStations]], survey: Survey | None
) -> Positioned:
    """A guess that all of a part's n cameras share is given to each at sqrt(n) times its sigma."""
    count, shared = len(stations.points), stations.shared_sigma.copy()
    used, scatter = np.zeros((count, 3), bool), stations.sigma.copy()
    start: dict[int, Pose] = {}
    (attitudes, heights), levelled = np.full((2, count), np.inf), []
    for part, fit in fitted:
        own, root = part.posed, np.sqrt(len(part.poses))
        moved = part.moved(fit.world_from_model)
        used[own], scatter[own], start = fit.used[own], fit.scatter[own], {**start, **moved.poses}
        attitudes[own] = np.radians(fit.levelling.sigma) * root
        if not used[own, 2].any():
            heights[own] = LOOSE_HEIGHT * np.ptp(moved.positions[own], axis=0).max() * root
            levelled.append((own, np.radians(fit.levelling.sigma)))
            errors = (moved.positions - stations.points)[:, 2]
            if np.isfinite(errors).any():
                shared[2] = np.hypot(shared[2], np.sqrt(np.nanmean(errors**2)))
    if survey:
        told = (~survey.check).any(), (~survey.check & survey.has_height).any()
        shared[np.array(told)[[0, 0, 1]]] = FREE_OFFSET * stations.metre
    return Positioned(
        stations.points,
        used,
        stations.sigma,
        scatter,
        shared,
        start,
        attitudes,
        heights,
        np.ones(3),
        tuple(levelled),
    )
