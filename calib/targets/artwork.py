"""What is printed for each face of a target, in millimetres, with x right and y down."""

from dataclasses import dataclass, field
from string import ascii_uppercase

import cv2
import numpy as np

from calib.targets.charuco import Charuco, Face
from calib.targets.chessboard import Chessboard
from calib.targets.corner import Corner
from calib.targets.target import Target
from relief_core.arrays import Array
from relief_core.geodesy.units import converted

# A face of fewer squares has too few corners to calibrate with.
FEWEST_CORNER_SQUARES, MOST_CORNER_SQUARES = 4, 100
# Two faces share an edge if their planes meet within this many squares of both.
WIDEST_MARGIN = 3.0
FLAT_NOTE = "Glue the whole sheet to something stiff and flat, such as glass or aluminium."
JOIN_NOTE = (
    "Cut along the lettered edges, and glue the faces to stiff, flat boards so that like letters "
    "meet"
)


@dataclass(frozen=True, eq=False)
class Edge:
    """A line to cut along, where coordinate `axis` is `at`. Edges of one letter are joined."""

    axis: int
    at: float
    letter: str


@dataclass(frozen=True, eq=False)
class Artwork:
    """The pattern runs from (0, 0) to `size`. `dark` is N x 4: left, top, width and height."""

    size: Array
    dark: Array
    note: str
    edges: list[Edge] = field(default_factory=list)

    @property
    def bounds(self) -> Array:
        """The least and the greatest (x, y) of the pattern and its edges."""
        bounds = np.array([np.zeros(2), self.size])
        for edge in self.edges:
            both = [*bounds[:, edge.axis], edge.at]
            bounds[:, edge.axis] = min(both), max(both)
        return bounds


def artworks(target: Target, room: float) -> list[Artwork]:
    """One for each face. A plain corner gets as many squares as fit in `room` each way."""
    millimetres = converted(1, target.units, "mm")
    if isinstance(target, Corner):
        return _corner(target.square * millimetres, room)
    if isinstance(target, Chessboard):
        counts, square = np.array([target.columns, target.rows]) + 1, target.square * millimetres
        return [Artwork(counts * square, _dark_squares(counts, 0) * square, FLAT_NOTE)]
    assert isinstance(target, Charuco)
    edges, inside = _shared_edges(target.faces, millimetres)
    note = f"{JOIN_NOTE}, with the print {'inside' if inside else 'outside'}."
    return [
        Artwork(
            np.array([face.columns, face.rows]) * face.square * millimetres,
            _charuco(target, face) * face.square * millimetres,
            note if own else FLAT_NOTE,
            own,
        )
        for face, own in zip(target.faces, edges, strict=True)
    ]


def _dark_squares(counts: Array, parity: int) -> Array:
    starts = np.indices(tuple(counts)).reshape(2, -1).T
    starts = starts[starts.sum(axis=1) % 2 == parity]
    return np.hstack([starts, np.ones_like(starts)])


def _corner(square: float, room: float) -> list[Artwork]:
    """One face has the other colouring, so that no turn of the corner looks like another."""
    count = int(np.clip(room // square, FEWEST_CORNER_SQUARES, MOST_CORNER_SQUARES))
    note = f"{JOIN_NOTE} at right angles, and the squares meet at one apex, inside or outside."
    return [
        Artwork(
            np.full(2, count * square),
            _dark_squares(np.full(2, count), parity) * square,
            note,
            [Edge(0, 0.0, "ABC"[page]), Edge(1, 0.0, "BCA"[page])],
        )
        for page, parity in enumerate((0, 0, 1))
    ]


def _charuco(target: Charuco, face: Face) -> Array:
    """The dark squares and the dark cells of the markers, in squares."""
    ratio, cells = face.marker / face.square, target.codes.markerSize + 2
    parts = [_dark_squares(np.array([face.columns, face.rows]), 0)]
    for index, square in enumerate(face.marker_squares()[: face.marker_count]):
        bits = cv2.aruco.generateImageMarker(target.codes, face.first_id + index, cells)
        starts = square + (1 - ratio) / 2 + np.argwhere(bits.T == 0) * ratio / cells
        parts.append(np.hstack([starts, np.full_like(starts, ratio / cells)]))
    return np.vstack(parts)


def _shared_edges(faces: tuple[Face, ...], millimetres: float) -> tuple[list[list[Edge]], bool]:
    """The edges at which each face meets another, and whether the faces look at one another."""
    edges: list[list[Edge]] = [[] for _ in faces]
    inside, count = False, 0
    for a, first in enumerate(faces):
        for b, second in enumerate(faces[:a]):
            one, two = _meeting(first, second), _meeting(second, first)
            if one and two:
                letter = ascii_uppercase[count % 26] * (1 + count // 26)
                edges[a].append(Edge(one[0], one[1] * millimetres, letter))
                edges[b].append(Edge(two[0], two[1] * millimetres, letter))
                middle = second.place(np.array([second.columns, second.rows]) / 2)
                inside = float((middle - first.origin) @ np.cross(first.x_axis, first.y_axis)) < 0
                count += 1
    return edges, inside


def _meeting(face: Face, other: Face) -> tuple[int, float] | None:
    """The axis and place at which the other's plane cuts this face's, if just beside the board."""
    normal = np.cross(other.x_axis, other.y_axis)
    slopes = np.array([face.x_axis, face.y_axis]) @ normal
    axis = int(np.abs(slopes).argmax())
    if abs(slopes[axis]) < 0.1 or abs(slopes[1 - axis]) > 0.01:
        return None
    at = float(np.subtract(other.origin, face.origin) @ normal / slopes[axis])
    outside = max(-at / face.square, at / face.square - (face.columns, face.rows)[axis])
    return (axis, at) if -1e-6 < outside < WIDEST_MARGIN else None
