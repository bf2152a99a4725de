"""Reads every camera's views: finds the target in photographs, or takes measured points."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.calibration.inputs import CameraInput, Shot, frame_numbers
from calib.calibration.observations import ObservedView, measured_detection
from calib.calibration.options import CalibrateOptions
from calib.calibration.photographs import find_target
from calib.targets.target import Detection, Target
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.units import converted
from relief_core.tables.reader import ID, Table, U, V, X, Y, Z, read_table


@dataclass(frozen=True, eq=False)
class Readings:
    """`target` is None for a surveyed field, whose points carry their own names."""

    observations: list[ObservedView]
    target: Target | None
    units: str | None


def read_views(cameras: Sequence[CameraInput], options: CalibrateOptions) -> Readings:
    frames = frame_numbers([[shot.label for shot in camera.shots] for camera in cameras])
    nothing = measured_detection((), np.empty((0, 3)), np.empty((0, 2)))
    sizes = options.size * len(cameras) if len(options.size) == 1 else options.size
    jobs = [
        (shot, ObservedView(index, frame, shot.name, sizes[index] if sizes else (0, 0), nothing))
        for index, camera in enumerate(cameras)
        for shot, frame in zip(camera.shots, frames[index], strict=True)
        if frame is not None
    ]
    kinds = {shot.is_image: shot.name for shot, _ in jobs}
    if len(kinds) > 1:
        raise UsageError(
            f"{kinds[True]} is a photograph and {kinds[False]} is not. Give photographs for "
            "every camera, or measured points for every camera."
        )
    if False in kinds:
        return _measured(jobs, options)
    observations, target = find_target(cameras, jobs, options)
    return Readings(observations, target, target.units)


def _measured(jobs: Sequence[tuple[Shot, ObservedView]], options: CalibrateOptions) -> Readings:
    if not options.size:
        raise UsageError("Measured points do not tell the image's size. Add --size WIDTHxHEIGHT.")
    if options.pre:
        raise UsageError("--pre works on photographs, and the cameras give measured points.")
    target = options.target if hasattr(options.target, "relabellings") else None
    field = None if target or options.target is None else read_field(options.target)
    views = [read_measured(shot, field, each.size, options.v_up) for shot, each in jobs]
    found, units = in_one_unit(views, target.units if target else options.units)
    observations = [replace(each, detection=d) for (_, each), d in zip(jobs, found, strict=True)]
    return Readings(observations, target, units)


# Sources differ by up to a pixel on where the first pixel's centre is.
EDGE_SLACK = 2.0


@dataclass(frozen=True, eq=False)
class ControlField:
    """Surveyed points, by id."""

    name: str
    rows: dict[str, int]
    points: Array
    units: str | None


def read_field(target: Any) -> ControlField:
    """From a table of id, X, Y, Z, or an array of N x 3 whose ids are its row numbers."""
    if not isinstance(target, str | os.PathLike):
        points = _array(target, 3, "The target")
        if not np.isfinite(points).all():
            raise ReliefError("The target's points hold NaN or infinity.")
        return ControlField("the target", {str(n): n for n in range(len(points))}, points, None)
    if not Path(target).exists() and ":" in Path(target).name:
        raise UsageError(
            f"{target} is a pattern to find in photographs, but the cameras give measured points. "
            "Give a table of id, X, Y, Z as --target."
        )
    table = read_table(target, (ID, X, Y, Z), [("id", "x", "y", "z")])
    return ControlField(
        table.name, {n: row for row, n in enumerate(_ids(table))}, *table.lengths(*"xyz")
    )


def read_measured(
    shot: Shot, field: ControlField | None, size: Size, v_up: bool
) -> tuple[Detection, str | None]:
    """One view's points, and the unit of length that its table states."""
    if isinstance(shot.content, Detection):
        found, units = shot.content, None
    elif isinstance(shot.content, Path):
        found, units = _joined(shot.content, field) if field else _whole(shot.content)
    else:
        found, units = _from_array(shot, field), None
    if v_up:
        found = replace(found, pixels=found.pixels * (1, -1) + (0, size[1] - 1))
    _check_frame(shot.name, found.pixels, size)
    return found, units


def in_one_unit(
    views: Sequence[tuple[Detection, str | None]], asked: str | None
) -> tuple[list[Detection], str | None]:
    """All views in the unit that was asked for, or else in the first that a table states."""
    units = asked or next((stated for _, stated in views if stated), None)
    scales = [converted(1, stated, units) if stated and units else 1 for _, stated in views]
    pairs = zip(views, scales, strict=True)
    return [replace(found, points=found.points * scale) for (found, _), scale in pairs], units


def _joined(path: Path, field: ControlField) -> tuple[Detection, str | None]:
    table = read_table(path, (ID, U, V), [("id", "u", "v")])
    ids, pixels = _ids(table), table.numbers("u", "v", blank=np.nan)
    rows = _rows_of(ids, field)
    if (rows < 0).all():
        raise ReliefError(
            f'No id in {path} (the first is "{ids[0]}") is in {field.name}. Check that the '
            "two tables name their points alike."
        )
    if unknown := [name for name, row in zip(ids, rows, strict=True) if row < 0]:
        progress.note(
            f"{len(unknown)} points of {path.name} are not in {Path(field.name).name}, and are "
            f"not used: {', '.join(unknown[:5])}{', ...' if len(unknown) > 5 else '.'}"
        )
    kept = np.flatnonzero((rows >= 0) & np.isfinite(pixels).all(axis=1))
    found = measured_detection([ids[n] for n in kept], field.points[rows[kept]], pixels[kept])
    return found, field.units


def _rows_of(ids: Sequence[str], field: ControlField) -> Array:
    """Each id's row in the field, or -1. Case is ignored unless it tells two points apart."""
    folded = {name.casefold(): row for name, row in field.rows.items()}
    if len(folded) < len(field.rows):
        folded = {}
    return np.array([field.rows.get(name, folded.get(name.casefold(), -1)) for name in ids])


def _whole(path: Path) -> tuple[Detection, str | None]:
    layouts = [tuple("xyzuv"), ("id", *"xyzuv")]
    try:
        table = read_table(path, (replace(ID, required=False), X, Y, Z, U, V), layouts)
    except ReliefError as error:
        if "It needs a header" not in str(error):
            raise
        raise ReliefError(f"{error} For a table of id, u, v, add the field as --target.") from None
    ids = table.ids() if "id" in table else [f"line {row.line}" for row in table.rows]
    points, units = table.lengths(*"xyz")
    return measured_detection(ids, points, table.numbers("u", "v")), units


def _from_array(shot: Shot, field: ControlField | None) -> Detection:
    values = _array(shot.content, 2 if field else 5, shot.name.capitalize())
    if field and len(values) != len(field.points):
        raise ReliefError(
            f"{shot.name.capitalize()} has {len(values)} pixels for {len(field.points)} points. "
            "Give a row for each, with NaN where it was not seen."
        )
    kept = np.flatnonzero(np.isfinite(values).all(axis=1))
    names = list(field.rows) if field else [str(n) for n in range(len(values))]
    points = field.points if field else values[:, :3]
    return measured_detection([names[n] for n in kept], points[kept], values[kept, -2:])


def _array(given: Any, width: int, what: str) -> Array:
    try:
        values = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or values.shape[1] != width:
        columns = {2: "u, v", 3: "X, Y, Z", 5: "X, Y, Z, u, v (or give the target's points)"}
        raise UsageError(f"{what} must be an array of N x {width}: {columns[width]}.")
    return values


def _ids(table: Table) -> list[str]:
    ids = table.ids()
    name, count = Counter(ids).most_common(1)[0]
    if count > 1:
        lines = [str(row.line) for row, each in zip(table.rows, ids, strict=True) if each == name]
        raise ReliefError(
            f'{table.name} has the point "{name}" on lines {lines[0]} and {lines[1]}. Keep one.'
        )
    return ids


def _check_frame(name: str, pixels: Array, size: Size) -> None:
    def outside(frame: Size) -> Array:
        return pixels[((pixels < -EDGE_SLACK) | (pixels > np.add(frame, EDGE_SLACK))).any(axis=1)]

    if len(beyond := outside(size)):
        remedy = "Check --size, and that u and v count pixels from the top left corner."
        if not len(outside(size[::-1])):
            remedy = "Width and height, or u and v, seem to be swapped."
        raise ReliefError(
            f"{name} has a point at ({beyond[0, 0]:g}, {beyond[0, 1]:g}), outside an image of "
            f"{size[0]} x {size[1]}. {remedy}"
        )
