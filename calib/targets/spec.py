"""Reads what a target is: a line such as corner:25mm, or a file that lists ChArUco faces."""

import os
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from calib.targets.aprilgrid import AprilGrid
from calib.targets.charuco import DICTIONARIES, Charuco, Face, Vector
from calib.targets.chessboard import Chessboard
from calib.targets.circles import CircleGrid
from calib.targets.corner import Corner
from calib.targets.tags import TAG_COUNT
from calib.targets.target import Target
from relief_core.documents.structured import read_document
from relief_core.errors import ReliefError, UsageError, nearest
from relief_core.geodesy.units import converted, length_unit, parse_length
from relief_core.options import count, number
from relief_core.output import PathLike

# Printed targets depend on these four, so they never change.
SOLID_SQUARES = 6
SOLID_MARKER = 0.7
SOLID_MARGIN = 0.5
SOLID_DICTIONARY = "DICT_5X5_1000"

TIMES = "[xX\u00d7*]"
LAYOUTS = ("symmetric", "asymmetric")
# Beyond this, a slip in a unit is likelier than such a board.
MOST_ASPECT = 5
# Allows for sides that were measured with a ruler.
STRETCHED_ALIKE = 0.03
# Kalibr's own upper limit; a narrower gap leaves no room to measure a corner in.
SPACINGS = (0.05, 1)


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
    value, units, aspect = _sides(text)
    if aspect != 1:
        raise ValueError("faces that fold together must have square cells; give one side.")
    return value, units


def _sides(text: str, units: str | None = None) -> tuple[float, str, float]:
    """The width, its unit and height over width, from 25mm, 22.5x24.5mm or 22.5mmx24.5mm.

    With `units` the width is given in them, and the text need not state any.
    """
    sides = [parse_length(side) for side in re.split(TIMES, text, maxsplit=1)]
    typed = next((unit for _, unit in sides if unit), units)
    if typed is None:
        raise ValueError(f"give {text} a unit, such as {text}mm.")
    units = units or typed
    lengths = [converted(value, unit or typed, units) for value, unit in sides]
    if not 1 / MOST_ASPECT <= lengths[-1] / lengths[0] <= MOST_ASPECT:
        raise ValueError(f"one side of a cell may be at most {MOST_ASPECT} times the other.")
    width = sides[0][0] if (sides[0][1] or typed) == units else lengths[0]
    return width, units, round(lengths[-1] / lengths[0], 12)


def _counts(text: str, least: int = 3) -> tuple[int, int]:
    found = re.fullmatch(rf"(\d{{1,6}})\s*{TIMES}\s*(\d{{1,6}})", text)
    if not found or not all(least <= int(count) <= MOST_SQUARES for count in found.groups()):
        raise ValueError(f"give columns and rows as 9x6, each from {least} to {MOST_SQUARES}.")
    return int(found[1]), int(found[2])


def _marker(text: str, units: str, aspect: float) -> float:
    """The width of a marker, which a stretched print stretches like its square."""
    width, _, own = _sides(text, units)
    if re.search(TIMES, text) and abs(own / aspect - 1) > STRETCHED_ALIKE:
        raise ValueError("a marker must have the proportions of its square; give its width alone.")
    return width


def _chessboard(counts: str, square: str) -> Chessboard:
    columns, rows = _counts(counts)
    return Chessboard(columns, rows, *_sides(square))


def _board(counts: str, square: str, marker: str, dictionary: str) -> Charuco:
    side, units, aspect = _sides(square)
    face = Face(*_counts(counts), side, _marker(marker, units, aspect), aspect=aspect)
    return checked(Charuco((face,), dictionary_name(dictionary), units))


def _circles(counts: str, spacing: str, layout: str = "symmetric") -> CircleGrid:
    if layout.lower() not in LAYOUTS:
        raise ValueError(f'"{layout}" is no layout. {nearest(layout, LAYOUTS)}')
    asymmetric = layout.lower() == "asymmetric"
    columns, rows = _counts(counts)
    return CircleGrid(columns, rows, *_sides(spacing), asymmetric)


def _aprilgrid(counts: str, tag: str, spacing: str) -> AprilGrid:
    (columns, rows), (side, units, aspect) = _counts(counts, 2), _sides(tag)
    gap, gap_units = parse_length(spacing)
    ratio = converted(gap, gap_units, units) / side if gap_units else gap
    if not SPACINGS[0] <= ratio <= SPACINGS[1]:
        raise ValueError(
            f"give the gap between tags over a tag's side, from {SPACINGS[0]} to {SPACINGS[1]}."
        )
    if columns * rows > TAG_COUNT:
        raise ValueError(f"it needs {columns * rows} tags, but tag36h11 has only {TAG_COUNT}.")
    return AprilGrid(columns, rows, side, ratio, units, aspect)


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
            at, right, down = (tuple(each.tolist()) for each in (origin * square, x, y))
            first_id = len(faces) * (columns * rows // 2)
            marker = SOLID_MARKER * square
            faces.append(Face(columns, rows, square, marker, first_id, at, right, down))
    return checked(Charuco(tuple(faces), SOLID_DICTIONARY, units))


KINDS: dict[str, tuple[Callable[..., Target], tuple[int, ...], str]] = {
    "corner": (lambda square: Corner(*_length(square)), (1,), "corner:25mm"),
    "chessboard": (
        _chessboard,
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
    "aprilgrid": (
        _aprilgrid,
        (3,),
        "aprilgrid:6x6:88mm:0.3 (tags, their side, the gap between them over that side)",
    ),
    "circles": (
        _circles,
        (2, 3),
        "circles:7x7:20mm or circles:4x11:16mm:asymmetric (circles in a row, rows, their spacing)",
    ),
}
"""For each kind: what makes it from its parts, how many parts it takes, and an example."""


FORMAT, VERSION = "relief-target", 1
MOST_SQUARES = 500
# Axes typed with three decimals are at right angles to within this cosine.
SQUARENESS = 0.005
SHARED_KEYS = ("columns", "rows", "square", "marker")
FACE_KEYS = (*SHARED_KEYS, "first_id", "origin", "x_axis", "y_axis")
TOP_KEYS = (*SHARED_KEYS, "format", "version", "name", "units", "dictionary", "faces")


def read_description(path: PathLike) -> Charuco:
    document = read_document(path)
    try:
        return checked(_target(document))
    except ValueError as error:
        raise ReliefError(f"{path} does not describe a target: {error}") from error


def dictionary_name(text: str) -> str:
    name = "DICT_" + text.strip().upper().removeprefix("DICT_")
    if name not in DICTIONARIES:
        raise ValueError(f"{text} is no ArUco dictionary. Choose from: {', '.join(DICTIONARIES)}.")
    return name


def checked(target: Charuco) -> Charuco:
    """The target, or ValueError if it could not be printed or its markers not told apart."""
    faces = sorted(target.faces, key=lambda face: face.first_id)
    if any(face.marker >= face.square for face in faces):
        raise ValueError("a marker must be smaller than its square.")
    for face, following in pairwise(faces):
        if face.first_id + face.marker_count > following.first_id:
            raise ValueError(f"two faces both hold marker {following.first_id}.")
    needed, held = faces[-1].first_id + faces[-1].marker_count, len(target.codes.bytesList)
    if needed > held:
        raise ValueError(f"it needs {needed} markers, but {target.dictionary} has only {held}.")
    return target


def _target(document: Any) -> Charuco:
    heading = document if isinstance(document, dict) else {}
    if heading.get("format", FORMAT) != FORMAT:
        raise ValueError(f'its format is "{heading["format"]}", not "{FORMAT}".')
    if str(heading.get("version", VERSION)) != str(VERSION):
        raise ValueError(f"it is version {heading['version']}, and this relief reads {VERSION}.")
    top = _fields(document, TOP_KEYS, ("units", "dictionary", "faces"))
    units = length_unit(str(top["units"]))
    if units is None:
        raise ValueError(f'"{top["units"]}" is no unit of length. Give mm, cm, m or in.')
    if not isinstance(top["faces"], list) or not top["faces"]:
        raise ValueError('"faces" must be a list of one face or more.')
    faces: list[Face] = []
    for index, given in enumerate(top["faces"]):
        defaults = {key: top[key] for key in SHARED_KEYS if key in top}
        defaults["first_id"] = faces[-1].first_id + faces[-1].marker_count if faces else 0
        try:
            own = _fields(given, FACE_KEYS, tuple(key for key in FACE_KEYS if key not in defaults))
            faces.append(_face(defaults | own, units))
        except ValueError as error:
            raise ValueError(f"in face {index}, {error}") from error
    return Charuco(tuple(faces), dictionary_name(str(top["dictionary"])), units)


def _fields(given: Any, known: tuple[str, ...], required: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ValueError(f"give the keys {', '.join(required)}.")
    fields = {str(key).strip().lower(): value for key, value in given.items()}
    for key in fields:
        if key not in known:
            raise ValueError(f'"{key}" is not a key. {nearest(key, known)}')
    for key in required:
        if key not in fields:
            raise ValueError(f'"{key}" is missing.')
    return fields


def _face(fields: dict[str, Any], units: str) -> Face:
    values: dict[str, Any] = {}

    def square(value: Any) -> float:
        width, _, values["aspect"] = _sides(str(value), units)
        return width

    def marker(value: Any) -> float:
        return _marker(str(value), units, values["aspect"])

    parsers = (_squares, _squares, square, marker, _marker_id, _vector, _direction, _direction)
    for key, parse in zip(FACE_KEYS, parsers, strict=True):
        try:
            values[key] = parse(fields.get(key))
        except (ValueError, TypeError) as error:
            wanted = error if isinstance(error, ValueError) else "give a number."
            raise ValueError(f'"{key}" cannot be {str(fields.get(key))[:60]}: {wanted}') from error
    if abs(np.dot(values["x_axis"], values["y_axis"])) > SQUARENESS:
        raise ValueError("x_axis and y_axis are not at right angles.")
    return Face(**values)


def _squares(value: Any) -> int:
    if not 3 <= count(value) <= MOST_SQUARES:
        raise ValueError(f"give from 3 to {MOST_SQUARES} squares.")
    return count(value)


def _marker_id(value: Any) -> int:
    return 0 if number(value) == 0 else count(value)


def _vector(value: Any) -> Vector:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError("give three numbers.")
    return number(value[0]), number(value[1]), number(value[2])


def _direction(value: Any) -> Vector:
    """Three numbers, or an axis such as -y."""
    word = str(value).strip().lower()
    if word.lstrip("+-") in ("x", "y", "z"):
        value = [(-1 if word[0] == "-" else 1) * (word[-1] == axis) for axis in "xyz"]
    x, y, z = _vector(value)
    size = float(np.linalg.norm([x, y, z]))
    if size == 0:
        raise ValueError("give a direction, such as [1, 0, 0] or -y.")
    return x / size, y / size, z / size
