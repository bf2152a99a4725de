"""Kalibr's AprilGrid: rows of AprilTags, with a small square at every corner."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from calib.targets.grid import Patch
from calib.targets.outlines import outlines
from calib.targets.photo import Photo
from calib.targets.subpixel import blur_across
from calib.targets.tag_corners import CLEAR, OUTWARDS, Cell, Style, grown, style_of
from calib.targets.tags import Tags, find_tags, read_tags
from calib.targets.target import Detection, TargetNotFound, nearest_board
from relief_core.arrays import Array
from relief_core.raster.sources import Source

# A tag touches its squares at half way from black to white, so a darker threshold parts them.
THRESHOLDS = (0.25, 0.45)
# The fewest that show which way the ids run.
LEAST_TAGS = 3
LEAST_AGREEING = 0.8
# After so many pieces that are not as described, the rest will not be either.
MOST_FAILURES = 5
# The spacing in view may differ from the one stated by this much, and by what edges that are
# misplaced by so many times their blur would make of it: with squares, and without.
SPACING_TOLERANCE, EDGE_TOLERANCE = 0.005, {True: 0.1, False: 0.8}
# Blur displaces a corner if the gap beside it is narrower than this many sigmas. Such corners are
# left out where the tags are under this share of their usual width, as at a fisheye's rim.
RESOLVED, NARROW = 3.0, 0.7
# In sides. Pieces of one board, with something in front between them, agree far better.
SAME_BOARD = 0.5


@dataclass(frozen=True, eq=False)
class Piece:
    """Corners that join on to one another, by their (column, row) in the grid of corners."""

    nodes: Array
    pixels: Array
    blur: float
    side_px: float


@dataclass(frozen=True)
class AprilGrid:
    """`columns` x `rows` tags, `tag` wide and `aspect` times that high, `spacing` sides apart.

    As in Kalibr, the origin is the bottom left corner of tag 0, x runs right, y up and z towards
    the camera. Tags count along x and then y, and so do the corners, 2 x `columns` to a row.
    """

    columns: int
    rows: int
    tag: float
    spacing: float
    units: str
    aspect: float = 1.0

    @property
    def cell(self) -> Array:
        """The width and height of a tag."""
        return self.tag * np.array([1.0, self.aspect])

    def detect(self, image: Source) -> Detection:
        photo, failures = Photo.read(image), []
        for traced in outlines(photo, THRESHOLDS):
            tags = find_tags(traced)
            try:
                pieces = self._pieces(traced.photo, tags)
            except TargetNotFound as failure:
                failures.append((len(tags.quads), failure))
            else:
                return self._detection(pieces)
        raise max(failures, key=lambda each: each[0])[1]

    def relabellings(
        self, detection: Detection, reference: Detection | None = None
    ) -> list[Detection]:
        return [detection]

    def _places(self, nodes: Array) -> Array:
        return nodes // 2 * (1 + self.spacing) + nodes % 2

    def _pieces(self, photo: Photo, tags: Tags) -> list[Piece]:
        """Largest first; at least one."""
        if not len(tags.quads):
            raise TargetNotFound(
                "No AprilTag of the family tag36h11 can be read. Check the focus, that tags are 20 "
                "pixels wide or more, and that the image is not mirrored."
            )
        centres, sides = tags.quads.mean(axis=1), np.ptp(tags.quads, axis=1).min(axis=1)
        smooth = photo.smoothed_for(float(np.median(sides)) / 2)
        style = style_of(smooth, tags, self.spacing)
        pieces, covered = [], np.zeros(len(sides), bool)
        failures: list[tuple[int, TargetNotFound]] = []
        for seed in np.argsort(np.hypot(*(centres - np.median(centres, axis=0)).T)):
            if len(failures) >= MOST_FAILURES:
                break
            if covered[seed] or not (found := grown(smooth, style, tags.quads[seed], tags.quads)):
                continue
            gaps = np.linalg.norm(tags.quads[:, :, None] - style.patch(found).pixels, axis=3)
            covered |= (gaps.min(axis=2) < self.spacing * sides[:, None] / 2).sum(axis=1) >= 3
            try:
                pieces.append(self._piece(smooth, style, found))
            except TargetNotFound as failure:
                failures.append((len(found), failure))
        if not pieces:
            raise max(failures, key=lambda each: each[0])[1] if failures else _too_few()
        return sorted(pieces, key=lambda piece: -len(piece.nodes))

    def _piece(self, photo: Photo, style: Style, tags: dict[Cell, Array]) -> Piece:
        whole = {cell: quad for cell, quad in tags.items() if np.isfinite(quad).all()}
        ids, quarters = read_tags(photo, np.reshape(list(whole.values()), (-1, 4, 2)), style.border)
        read = zip(whole, np.where(quarters == 0, ids, -1).tolist(), strict=True)
        turn, shift = self._layout({cell: id for cell, id in read if id >= 0}, style.squares)
        cells, pixels = np.array(list(tags)), np.array(list(tags.values()))
        grid, places = style.patch(tags).map, style.places(cells)
        sides = grid.local_shape(places.reshape(-1, 2))[:, :2].reshape(-1, 4, 2, 2)
        # A tag's width in pixels at right angles to its edges, along u and along v.
        widths = np.linalg.det(sides)[..., None] / np.linalg.norm(sides, axis=3)[..., ::-1]
        middles = pixels[:, :1] + sides[:, 0] / 2
        blur = blur_across(photo, middles, sides[:, 0], CLEAR * min(style.spacing, style.rim))
        pitch, spread = _pitches(cells, grid.to_grid(pixels), widths, style.spacing)
        side_px = float(np.nanmedian(widths))
        slack = SPACING_TOLERANCE * side_px / 2 + EDGE_TOLERANCE[style.squares] * blur
        if abs(spread) > slack:
            raise TargetNotFound(
                f"The gap between the tags in view is {pitch - 1:.2f} of their side, not "
                f"{self.spacing:g}. Measure both on the board."
            )
        if not style.squares:
            pixels = pixels - spread * np.einsum("nck,nckj->ncj", OUTWARDS / widths, sides)
        nodes = 2 * (cells @ turn + shift)[:, None] + (OUTWARDS @ turn + 1) // 2
        kept = ((nodes >= 0) & (nodes < (2 * self.columns, 2 * self.rows))).all(axis=2)
        sharp = RESOLVED * np.hypot(blur, photo.smoothing) / self.spacing
        kept &= np.isfinite(pixels[..., 0]) & (widths.min(axis=2) > min(sharp, NARROW * side_px))
        return Piece(nodes[kept], pixels[kept], blur, side_px)

    def _layout(self, ids: dict[Cell, int], squares: bool) -> tuple[Array, Array]:
        """The `turn` and `shift` for which a cell's (column, row) is cell @ turn + shift.

        Generators differ in which way up they draw the tags, so that is taken from the ids.
        """
        steps = [
            Counter(ids[u + i, v + j] - id for (u, v), id in ids.items() if (u + i, v + j) in ids)
            for i, j in ((1, 0), (0, 1))
        ]
        found = [each.most_common(1)[0][0] if each else 0 for each in steps]
        # A single row or column shows one step. If that and the style are Kalibr's, all is.
        if squares and (found == [1, 0] or (found[0] == 0 and found[1] < -1)):
            found = [1, found[1] or -self.columns]
        if len(ids) < LEAST_TAGS or not all(found):
            raise _too_few()
        step = np.array(found)
        cells, numbers = np.array(list(ids)), np.array(list(ids.values()))
        along, up = sorted(np.abs(step))
        if along == 1 and up not in (1, self.columns):
            raise TargetNotFound(
                f"The AprilGrid in view has {up} tags in a row, not {self.columns}. Give the "
                "columns first; tags 0 and 1 are in one row."
            )
        turn = np.sign(step)[:, None] * (np.abs(step)[:, None] == (1, self.columns))
        shifts = np.column_stack(np.divmod(numbers, self.columns)[::-1]) - cells @ turn
        shift, count = Counter(map(tuple, shifts.tolist())).most_common(1)[0]
        if (along, up) != (1, self.columns) or count < LEAST_AGREEING * len(ids):
            raise TargetNotFound(
                "The tags in view are not numbered in rows, as an AprilGrid's are."
            )
        if (numbers < self.columns * self.rows).sum() < LEAST_TAGS:
            raise TargetNotFound(
                f"The tags in view are numbered from {numbers.min()} to {numbers.max()}, but a "
                f"board of {self.columns} x {self.rows} ends at {self.columns * self.rows - 1}."
            )
        return turn, np.array(shift)

    def _detection(self, pieces: list[Piece]) -> Detection:
        """Pieces that lie on one grid make a board. Others are another board, or its picture."""
        boards: list[list[Piece]] = []
        for piece in pieces:
            own = next((each for each in boards if self._joins(piece, each[0])), None)
            if own:
                own.append(piece)
            else:
                boards.append([piece])
        board = nearest_board([(each, each[0].side_px) for each in boards], "AprilGrids")
        nodes, pixels = np.vstack([p.nodes for p in board]), np.vstack([p.pixels for p in board])
        ids, once = np.unique(nodes @ (1, 2 * self.columns), return_index=True)
        points = np.column_stack([self._places(nodes[once]) * self.cell, np.zeros(len(ids))])
        faces = np.zeros(len(ids), int)
        return Detection(tuple(map(str, ids)), points, pixels[once], faces, board[0].blur)

    def _joins(self, piece: Piece, other: Piece) -> bool:
        places = self._places(np.vstack([piece.nodes, other.nodes]))
        both = Patch(places, np.vstack([piece.pixels, other.pixels]))
        errors = np.hypot(*(both.map.to_grid(both.pixels) - places).T)
        return bool(np.median(errors[: len(piece.nodes)]) < SAME_BOARD)


def _too_few() -> TargetNotFound:
    return TargetNotFound(
        f"Too few AprilTags can be read and measured: it takes {LEAST_TAGS} neighbours. Check "
        "the focus and the spacing, and hold the target still."
    )


def _pitches(cells: Array, corners: Array, widths: Array, spacing: float) -> tuple[float, float]:
    """The pitch of the tags over their side; and by how many pixels their edges must have spread
    outwards, if `spacing` is true.

    Two neighbours have corners A, B, C and D on a line. The pitch is sqrt(AC BD / (AB CD)), a
    cross-ratio, which perspective does not change.
    """
    pitches, spreads = [], []
    for axis, step in enumerate(np.eye(2, dtype=int)):
        first, second = np.nonzero((cells[:, None] + step == cells).all(axis=2))
        for near, far in ((0, 1), (3, 2)) if axis == 0 else ((0, 3), (1, 2)):
            a, b, c, d = (corners[tag, k, axis] for tag in (first, second) for k in (near, far))
            pitches.append(np.sqrt(np.abs((c - a) * (d - b) / ((b - a) * (d - c)))))
            spreads.append(((1 + spacing) / pitches[-1] - 1) / 2 * widths[first, far, axis])
    pitch, spread = (float(np.nanmedian(np.concatenate(each))) for each in (pitches, spreads))
    return pitch, spread
