"""Reads the one-line description of a target, such as corner:25mm."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from calib.targets.charuco import Charuco, Face
from calib.targets.chessboard import Chessboard
from calib.targets.corner import Corner
from calib.targets.description import (
    MOST_SQUARES,
    SUFFIXES,
    checked,
    dictionary_name,
    read_description,
)
from calib.targets.target import Target
from relief_core.errors import UsageError, nearest
from relief_core.geodesy.units import converted, parse_length
from relief_core.output import PathLike

# Printed targets depend on these four, so they never change.
SOLID_SQUARES = 6
SOLID_MARKER = 0.7
SOLID_MARGIN = 0.5
SOLID_DICTIONARY = "DICT_5X5_1000"


def is_target_description(spec: PathLike) -> bool:
    """Whether `parse_target` is the one to read this, rather than the reader of point tables."""
    return Path(spec).suffix.lower() in SUFFIXES or _is_spec(spec)


def parse_target(spec: PathLike) -> Target:
    """The target that a line such as corner:25mm, or a file of ChArUco faces, describes."""
    if not _is_spec(spec):
        return read_description(spec)
    kind, *fields = (field.strip() for field in os.fspath(spec).split(":"))
    if kind.lower() not in KINDS:
        raise UsageError(f'"{kind}" is no kind of target. {nearest(kind, KINDS)}')
    make, counts, example = KINDS[kind.lower()]
    try:
        if len(fields) not in counts:
            raise ValueError(f"it has too {'few' if len(fields) < min(counts) else 'many'} parts.")
        return make(*fields)
    except ValueError as error:
        raise UsageError(f"The target {spec} cannot be read: {error} Example: {example}") from error


def _is_spec(spec: PathLike) -> bool:
    """A word, alone or before a colon, that is not a file. One letter is a Windows drive."""
    found = re.fullmatch(r"\s*[A-Za-z][A-Za-z_-]+\s*(:[^/\\]*)?", os.fspath(spec))
    return bool(found) and not os.path.exists(spec)  # noqa: PTH110 (it never raises)


def _length(text: str) -> tuple[float, str]:
    value, units = parse_length(text)
    if units is None:
        raise ValueError(f"give {text} a unit, such as {text}mm.")
    return value, units


def _counts(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,6})\s*[xX\u00d7*]\s*(\d{1,6})", text)
    if not found or not all(3 <= int(count) <= MOST_SQUARES for count in found.groups()):
        raise ValueError(f"give columns and rows as 9x6, each from 3 to {MOST_SQUARES}.")
    return int(found[1]), int(found[2])


def _board(counts: str, square: str, marker: str, dictionary: str) -> Charuco:
    side, units = _length(square)
    marker_side, marker_units = parse_length(marker)
    face = Face(*_counts(counts), side, converted(marker_side, marker_units or units, units))
    return checked(Charuco((face,), dictionary_name(dictionary), units))


def _solid(cube: bool, *fields: str) -> Charuco:
    """Three faces inside the corner at the origin, or six around a cube centred on it."""
    square, units = _length(fields[-1])
    columns, rows = _counts(fields[0]) if len(fields) == 2 else (SOLID_SQUARES, SOLID_SQUARES)
    if columns != rows:
        raise ValueError("its faces must have as many rows as columns.")
    faces: list[Face] = []
    for sign in (1, -1) if cube else (1,):
        for k in range(3):
            normal, y, x = sign * np.roll(np.eye(3), -k, axis=0)
            x, y = (x, y) if sign > 0 else (y, x)  # x cross y points into the material
            origin = SOLID_MARGIN * (x + y)
            if cube:
                origin = (columns / 2 + SOLID_MARGIN) * normal - columns / 2 * (x + y)
            place = (tuple(each.tolist()) for each in (origin * square, x, y))
            first_id = len(faces) * (columns * rows // 2)
            faces.append(Face(columns, rows, square, SOLID_MARKER * square, first_id, *place))
    return checked(Charuco(tuple(faces), SOLID_DICTIONARY, units))


KINDS: dict[str, tuple[Callable[..., Target], tuple[int, ...], str]] = {
    "corner": (lambda square: Corner(*_length(square)), (1,), "corner:25mm"),
    "chessboard": (
        lambda counts, square: Chessboard(*_counts(counts), *_length(square)),
        (2,),
        "chessboard:9x6:25mm (inner corners, then the side of a square)",
    ),
    "charuco": (
        _board,
        (4,),
        "charuco:11x8:20mm:15mm:DICT_4X4_50 (squares, their side, the markers' side, dictionary)",
    ),
    "charuco-corner": (lambda *fields: _solid(False, *fields), (1, 2), "charuco-corner:25mm"),
    "charuco-cube": (lambda *fields: _solid(True, *fields), (1, 2), "charuco-cube:8x8:10mm"),
}
"""For each kind: what makes it from its parts, how many parts it takes, and an example."""
