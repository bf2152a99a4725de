"""Lays a target's faces out on the pages of a true-scale PDF.

Lengths are millimetres, with x right and y down.
"""

from dataclasses import dataclass
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.patches import Circle, PathPatch
from matplotlib.path import Path as Outline

from calib.targets.artwork import Artwork, artworks
from calib.targets.options import PAPERS, PrintOptions
from calib.targets.spec import parse_target
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import takes
from relief_core.output import atomic_file, plain

# Millimetres kept free of the pattern: left and top, then right and bottom. They hold the notes
# and the rulers, and what a printer cannot reach.
MARGINS = np.array([[21.0, 28.0], [9.0, 18.0]])
# Where the rulers lie from the left and the bottom of the page, and how long they are.
RULER_INSET, RULER_MM = 7.0, 150
MM_PER_INCH = 25.4
FONT_POINTS, LINE_CHARACTERS = 6.5, 140
# For the notes and rulers beside circles. OpenCV's finder takes black letters for more circles.
FAINT_INK = "0.62"
PRINT_NOTE = (
    f"Print at 100% (actual size, not fit to page) on matt paper. Both rulers must measure "
    f"{RULER_MM} mm. If they differ from it alike, calibrate with the measured size of a square; "
    "if they differ from each other, give a flat board's cell as WIDTHxHEIGHT, or use another "
    "printer."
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
    shade = FAINT_INK if len(face.discs) else "black"
    _write(axes, (MARGINS[0, 0], RULER_INSET), "\n".join(notes), va="top", color=shade)
    _draw_rulers(axes, paper, shade)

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
    for centre, radius in zip(on_page(face.discs[:, :2]), face.discs[:, 2], strict=True):
        axes.add_artist(Circle(centre, radius, facecolor="black", linewidth=0, snap=False))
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


def _draw_rulers(axes: Axes, paper: Array, shade: str) -> None:
    """One along the bottom and one up the left side, since printers stretch the two unequally."""
    for start, along, out, angle in (
        ((MARGINS[0, 0], paper[1] - RULER_INSET), np.array([1, 0]), np.array([0, -1]), 0),
        ((RULER_INSET, MARGINS[0, 1]), np.array([0, 1]), np.array([1, 0]), -90),
    ):
        marks = np.arange(RULER_MM + 1)
        feet = start + marks[:, None] * along
        tips = feet + np.select([marks % 10 == 0, marks % 5 == 0], [3.0, 2.2], 1.4)[:, None] * out
        strokes = np.stack([feet, tips, np.full_like(feet, np.nan)], axis=1).reshape(-1, 2)
        axes.plot(*strokes.T, color=shade, linewidth=0.4, solid_capstyle="butt", snap=False)
        for mark in marks[::50]:
            label = f"{mark} mm" if mark == RULER_MM else str(mark)
            place = tips[mark] + 1.6 * out
            _write(axes, place, label, ha="center", va="center", rotation=angle, color=shade)


def _write(axes: Axes, place: Any, text: str, **style: Any) -> None:
    axes.text(place[0], place[1], text, fontsize=FONT_POINTS, parse_math=False, **style)
