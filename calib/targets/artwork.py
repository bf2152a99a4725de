"""Draws the faces of a target. Lengths are millimetres, with x right and y down."""

from dataclasses import dataclass, field
from string import ascii_uppercase

import cv2
import numpy as np
from scipy.spatial import KDTree

from calib.targets.aprilgrid import AprilGrid
from calib.targets.charuco import Charuco, Face
from calib.targets.chessboard import Chessboard
from calib.targets.circles import CircleGrid
from calib.targets.corner import Corner
from calib.targets.tags import BORDERS, codes
from calib.targets.target import Target
from relief_core.arrays import Array
from relief_core.geodesy.units import converted

# A face of fewer squares has too few corners to calibrate with.
FEWEST_CORNER_SQUARES, MOST_CORNER_SQUARES = 4, 100
# Two faces share an edge if their planes meet within this many squares of both.
WIDEST_MARGIN = 3.0
# Of the distance to the nearest circle, as in OpenCV's own symmetric patterns.
CIRCLE_RADIUS = 0.2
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
    """The pattern runs from (0, 0) to `size`. `dark` is N x 4: left, top, width and height.
    `discs` is N x 3: x, y and radius.
    """

    size: Array
    dark: Array
    note: str
    edges: list[Edge] = field(default_factory=list)
    discs: Array = field(default_factory=lambda: np.empty((0, 3)))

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
        counts, cell = np.array([target.columns, target.rows]) + 1, target.cell * millimetres
        return [Artwork(counts * cell, _dark_squares(counts, 0) * np.tile(cell, 2), FLAT_NOTE)]
    if isinstance(target, CircleGrid):
        return [_circles(target.nodes * target.cell * millimetres)]
    if isinstance(target, AprilGrid):
        dark = _aprilgrid(target) * np.tile(target.cell * millimetres, 2)
        return [Artwork((dark[:, :2] + dark[:, 2:]).max(axis=0), dark, FLAT_NOTE)]
    assert isinstance(target, Charuco)
    edges, inside = _shared_edges(target.faces, millimetres)
    note = f"{JOIN_NOTE}, with the print {'inside' if inside else 'outside'}."
    return [
        Artwork(
            np.array([face.columns, face.rows]) * face.cell * millimetres,
            _charuco(target, face) * np.tile(face.cell * millimetres, 2),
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


def _circles(centres: Array) -> Artwork:
    radius = CIRCLE_RADIUS * KDTree(centres).query(centres, [2])[0].min()
    discs = np.column_stack([centres + radius, np.full(len(centres), radius)])
    return Artwork(centres.max(axis=0) + 2 * radius, np.empty((0, 4)), FLAT_NOTE, discs=discs)


def _aprilgrid(target: AprilGrid) -> Array:
    """The corner squares and the dark cells of the tags, in sides. Tag 0 is at the bottom left."""
    gap, pitch = target.spacing, 1 + target.spacing
    starts = pitch * np.indices((target.columns + 1, target.rows + 1)).reshape(2, -1).T
    parts = [np.hstack([starts, np.full_like(starts, gap)])]
    for index in range(target.columns * target.rows):
        bits, (row, column) = np.pad(codes()[index], BORDERS[0]), divmod(index, target.columns)
        corner = gap + pitch * np.array([column, target.rows - 1 - row])
        starts = corner + np.argwhere(~bits.T) / len(bits)
        parts.append(np.hstack([starts, np.full_like(starts, 1 / len(bits))]))
    return np.vstack(parts)


def _shared_edges(faces: tuple[Face, ...], millimetres: float) -> tuple[list[list[Edge]], bool]:
    """The edges at which each face meets another, and whether the faces look at one another."""
    edges: list[list[Edge]] = [[] for _ in faces]
    inside, count = False, 0
    for a, first in enumerate(faces):
        for b, second in enumerate(faces[:a]):
            one, two = _shared_edge(first, second), _shared_edge(second, first)
            if one and two:
                letter = ascii_uppercase[count % 26] * (1 + count // 26)
                edges[a].append(Edge(one[0], one[1] * millimetres, letter))
                edges[b].append(Edge(two[0], two[1] * millimetres, letter))
                middle = second.place(np.array([second.columns, second.rows]) / 2)
                inside = float((middle - first.origin) @ np.cross(first.x_axis, first.y_axis)) < 0
                count += 1
    return edges, inside


def _shared_edge(face: Face, other: Face) -> tuple[int, float] | None:
    """The axis and place at which the other's plane cuts this face's, if just beside the board."""
    normal = np.cross(other.x_axis, other.y_axis)
    slopes = np.array([face.x_axis, face.y_axis]) @ normal
    axis = int(np.abs(slopes).argmax())
    if abs(slopes[axis]) < 0.1 or abs(slopes[1 - axis]) > 0.01:
        return None
    at = float(np.subtract(other.origin, face.origin) @ normal / slopes[axis])
    squares = at / face.cell[axis]
    outside = max(-squares, squares - (face.columns, face.rows)[axis])
    return (axis, at) if -1e-6 < outside < WIDEST_MARGIN else None
