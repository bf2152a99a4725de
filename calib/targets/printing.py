"""Draws a target's faces, and lays them out on the pages of a true-scale PDF.

Lengths are millimetres, with x right and y down.
"""

from dataclasses import dataclass, field
from pathlib import Path
from string import ascii_uppercase
from textwrap import fill
from typing import Any

import cv2
import numpy as np
from matplotlib import rc_context, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline

from calib.targets.charuco import Charuco, Face
from calib.targets.chessboard import Chessboard
from calib.targets.corner import Corner
from calib.targets.options import PAPERS, PrintOptions
from calib.targets.spec import parse_target
from calib.targets.target import Target
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.geodesy.units import converted
from relief_core.options import takes
from relief_core.output import atomic_file, plain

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
    outside = max(-at / face.square, at / face.square - (face.columns, face.rows)[axis])
    return (axis, at) if -1e-6 < outside < WIDEST_MARGIN else None


# Millimetres kept free of the pattern: left and top, then right and bottom. They hold the notes
# and the rulers, and what a printer cannot reach.
MARGINS = np.array([[21.0, 28.0], [9.0, 18.0]])
# Where the rulers lie from the left and the bottom of the page, and how long they are.
RULER_INSET, RULER_MM = 7.0, 150
MM_PER_INCH = 25.4
FONT_POINTS, LINE_CHARACTERS = 6.5, 140
PRINT_NOTE = (
    f"Print at 100% (actual size, not fit to page) on matt paper. Both rulers must measure "
    f"{RULER_MM} mm. If they differ from it alike, calibrate with the measured size of a square; "
    "if they differ from each other, use another printer."
)


@dataclass(frozen=True)
class PrintedTarget:
    """`spec` is what to calibrate with. `face_mm` is the width and height of the first pattern."""

    path: Path
    spec: str
    paper: str
    pages: int
    face_mm: tuple[float, float]

    def summary(self) -> dict[str, Any]:
        return plain(self)


@takes(PrintOptions)
def print_target(options: PrintOptions) -> PrintedTarget:
    """Write the faces of a target as a PDF, to print at actual size."""
    assert options.output is not None
    spec, paper = str(options.spec), np.array(PAPERS[options.paper])
    faces = artworks(parse_target(spec), _room(paper).min())
    for face in faces:
        _check_fit(face, options.paper, spec)
    # The user's own Matplotlib settings could crop or rescale the page.
    settings: Any = {key: value for key, value in rcParamsDefault.items() if key != "backend"}
    with (
        atomic_file(options.output, options.overwrite) as path,
        rc_context(settings),
        PdfPages(path, metadata={"Title": f"relief target {spec}", "CreationDate": None}) as pdf,
    ):
        for index, face in enumerate(faces):
            title = f"relief calibrate --target {Path(spec).name}"
            pdf.savefig(_page(face, paper, f"{title}     (sheet {index + 1} of {len(faces)})"))
    width, height = faces[0].size.tolist()
    return PrintedTarget(Path(options.output), spec, options.paper, len(faces), (width, height))


def _room(paper: Array) -> Array:
    return paper - MARGINS.sum(axis=0)


def _check_fit(face: Artwork, paper: str, spec: str) -> None:
    size = np.ptp(face.bounds, axis=0)
    fitting = [
        name for name, each in PAPERS.items() if (np.sort(size) <= _room(np.array(each))).all()
    ]
    if paper not in fitting:
        larger = f"Give --paper {fitting[0]}, or choose" if fitting else "Choose"
        raise ReliefError(
            f"A face of {spec} is {size[0]:g} x {size[1]:g} mm, which does not fit on {paper} "
            f"paper with its rulers. {larger} smaller squares."
        )


def _page(face: Artwork, paper: Array, title: str) -> Figure:
    figure = Figure(figsize=tuple(paper / MM_PER_INCH))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, paper[0]), ylim=(paper[1], 0))
    axes.set_axis_off()
    notes = [title, fill(PRINT_NOTE, LINE_CHARACTERS), fill(face.note, LINE_CHARACTERS)]
    _write(axes, (MARGINS[0, 0], RULER_INSET), "\n".join(notes), va="top")
    _draw_rulers(axes, paper)

    low, high = bounds = face.bounds
    sideways = high[0] - low[0] > _room(paper)[0]
    turn = np.array([[0, 1], [-1, 0]]) if sideways else np.eye(2)

    def on_page(points: Array) -> Array:
        return (points - bounds.mean(axis=0)) @ turn + MARGINS[0] + _room(paper) / 2

    # One path for all the ink, so that no hairline shows between neighbouring cells.
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    outlines = on_page(face.dark[:, None, :2] + square * face.dark[:, None, 2:])
    ink = Outline.make_compound_path_from_polys(outlines)
    axes.add_artist(PathPatch(ink, facecolor="black", linewidth=0, snap=False))
    for edge in face.edges:
        out = np.eye(2)[edge.axis] * (1 if edge.at > face.size[edge.axis] / 2 else -1)
        ends = bounds.copy()
        ends[:, edge.axis] = edge.at
        # The line lies wholly on the offcut, so it leaves no ink on the face.
        axes.plot(*on_page(ends + 0.1 * out).T, color="grey", linewidth=0.3, dashes=(12, 8))
        _write(axes, on_page(ends.mean(axis=0) + 3 * out), edge.letter, ha="center", va="center")
        # The letter again, on the side that is kept, where there is a margin to take it.
        if max(-edge.at, edge.at - face.size[edge.axis]) >= 4:
            inner = on_page(ends.mean(axis=0) - 1.5 * out)
            _write(axes, inner, edge.letter, ha="center", va="center", color="grey")
    return figure


def _draw_rulers(axes: Axes, paper: Array) -> None:
    """One along the bottom and one up the left side, since printers stretch the two unequally."""
    for start, along, out, angle in (
        ((MARGINS[0, 0], paper[1] - RULER_INSET), np.array([1, 0]), np.array([0, -1]), 0),
        ((RULER_INSET, MARGINS[0, 1]), np.array([0, 1]), np.array([1, 0]), -90),
    ):
        marks = np.arange(RULER_MM + 1)
        feet = start + marks[:, None] * along
        tips = feet + np.select([marks % 10 == 0, marks % 5 == 0], [3.0, 2.2], 1.4)[:, None] * out
        strokes = np.stack([feet, tips, np.full_like(feet, np.nan)], axis=1).reshape(-1, 2)
        axes.plot(*strokes.T, color="black", linewidth=0.4, solid_capstyle="butt", snap=False)
        for mark in marks[::50]:
            label = f"{mark} mm" if mark == RULER_MM else str(mark)
            _write(axes, tips[mark] + 1.6 * out, label, ha="center", va="center", rotation=angle)


def _write(axes: Axes, place: Any, text: str, **style: Any) -> None:
    axes.text(place[0], place[1], text, fontsize=FONT_POINTS, parse_math=False, **style)
