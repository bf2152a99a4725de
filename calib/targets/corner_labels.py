"""Names the corners of a checkered corner, and finds the namings on which two views agree.

Coordinates count squares from the folds. Face k is the plane on which coordinate k is constant;
two faces are numbers 0 and 1, and meet along z.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import permutations, product

import numpy as np

from calib.targets.target import Detection
from relief_core.arrays import Array

# Tape or a trimmed edge may hide the last line of corners from one camera and not from another.
END_TOLERANCE = 1
# A face nearer than this to its nominal place, in squares, is taken to be there.
FLUSH = 0.12

_SIGNED = [
    np.eye(3, dtype=int)[list(order)] * signs
    for signs in product((1, -1), repeat=3)
    for order in permutations(range(3))
]
ROTATIONS = [each for each in _SIGNED if np.linalg.det(each) > 0]
"""The 24 that map axes to axes, the identity first."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """What is seen of one face, in squares."""

    normal: int
    nodes: Array
    """N x 3 integers."""
    dark: Array
    """The centre of one of its dark squares."""
    ends: tuple[tuple[Array, Array], ...]
    """For each end of the pattern that is in view: the way out, and a point of its last line."""
    offset: Array
    """How far it was measured to lie from `nodes`."""

    def moved(self, rotation: Array, shift: Array) -> "Sheet":
        return Sheet(
            int(np.abs(rotation[:, self.normal]).argmax()),
            self.nodes @ rotation.T + shift,
            rotation @ self.dark + shift,
            tuple((rotation @ way, rotation @ point + shift) for way, point in self.ends),
            rotation @ self.offset,
        )

    def renumbered(self, by: Array) -> "Sheet":
        """The face in the same place, with its corners counted from another line."""
        return replace(self.moved(np.eye(3, dtype=int), by), offset=self.offset - by)


@dataclass(frozen=True, eq=False)
class CornerDetection(Detection):
    """A detection with the evidence by which two of them are matched."""

    sheets: tuple[Sheet, ...] = field(default=(), repr=False)
    convex: bool = False

    @staticmethod
    def of(
        sheets: list[Sheet], pixels: Array, square: float, blur: float, convex: bool, turn: int = 0
    ) -> "CornerDetection":
        nodes = np.vstack([sheet.nodes for sheet in sheets])
        faces = np.repeat([sheet.normal for sheet in sheets], [len(s.nodes) for s in sheets])
        ids = tuple(
            f"{face}:{x},{y},{z}" for face, (x, y, z) in zip(faces, nodes.tolist(), strict=True)
        )
        offsets = {s.normal: s.offset * square for s in sheets if np.abs(s.offset).max() > FLUSH}
        return CornerDetection(
            ids, nodes * float(square), pixels, faces, blur, turn, offsets, tuple(sheets), convex
        )

    @property
    def frame(self) -> tuple[Array, Array]:
        """The apex, and which way the faces run from it on each axis; 0 along a lone fold."""
        apex, sides = np.zeros(3, int), np.zeros(3, int)
        nodes = np.vstack([sheet.nodes for sheet in self.sheets])
        for sheet in self.sheets:
            k = sheet.normal
            apex[k] = sheet.nodes[0, k]
            sides[k] = np.sign((nodes[:, k] - apex[k]).sum())
        return apex, sides


def labellings(
    detection: CornerDetection, reference: CornerDetection | None, square: float
) -> list[Detection]:
    """See `Target.relabellings`."""
    if reference is not None and reference.convex != detection.convex:
        return []
    other = reference or detection
    sliding = min(len(detection.sheets), len(other.sheets)) == 2
    options = list(_placements(detection, other))
    if reference is not None:
        options = [(turn, _reconciled(sheets, other)) for turn, sheets in options]
        options = [(turn, sheets) for turn, sheets in options if _same_colours(sheets, other)]
    if reference is not None or (sliding and _both_ends_seen(detection)):
        scored = [(_end_mismatch(sheets, other), turn, sheets) for turn, sheets in options]
        least = min((score for score, _, _ in scored), default=0)
        allowed = least + (END_TOLERANCE if reference else 0) if sliding else 2 * 3
        matching = [(turn, sheets) for score, turn, sheets in scored if score <= allowed < np.inf]
        # Three faces are numbered from their apex, so they can do without their far ends.
        options = matching if matching or sliding else options
    pixels, blur, convex = detection.pixels, detection.blur, detection.convex
    return [CornerDetection.of(s, pixels, square, blur, convex, turn) for turn, s in options]


def _placements(
    detection: CornerDetection, other: CornerDetection
) -> Iterator[tuple[int, list[Sheet]]]:
    """Each turn and slide that lays the faces on the other's; small slides first."""
    (apex, sides), (other_apex, other_sides) = detection.frame, other.frame
    shared = min(len(detection.sheets), len(other.sheets))
    turns = [each for each in ROTATIONS if (each @ sides) @ other_sides == shared]
    spans = [np.vstack([sheet.nodes for sheet in each.sheets]) for each in (detection, other)]
    for turn, rotation in enumerate(turns):
        free = ((rotation @ sides) * other_sides == 0).astype(int)
        shift = (other_apex - rotation @ apex) * (1 - free)
        own, theirs = spans[0] @ rotation.T @ free, spans[1] @ free
        # Far enough that views which share no end always leave more than one slide.
        beyond = 4 * free.max()
        slides = range(theirs.min() - own.max() - beyond, theirs.max() - own.min() + beyond + 1)
        for slide in sorted(slides, key=abs):
            yield turn, [sheet.moved(rotation, shift + slide * free) for sheet in detection.sheets]


def _pairs(sheets: list[Sheet], other: CornerDetection) -> list[tuple[Sheet, Sheet]]:
    return [(a, b) for a in sheets for b in other.sheets if a.normal == b.normal]


def _reconciled(sheets: list[Sheet], other: CornerDetection) -> list[Sheet]:
    """Where a margin is such that two views rounded it differently, follow the other view."""
    steps = {}
    for own, theirs in _pairs(sheets, other):
        apart = own.offset - theirs.offset
        steps[own.normal] = np.where(np.abs(apart) > 0.75, np.round(apart), 0).astype(int)
    return [sheet.renumbered(steps.get(sheet.normal, np.zeros(3, int))) for sheet in sheets]


def _same_colours(sheets: list[Sheet], other: CornerDetection) -> bool:
    return all(round((a.dark - b.dark).sum()) % 2 == 0 for a, b in _pairs(sheets, other))


def _end_mismatch(sheets: list[Sheet], other: CornerDetection) -> float:
    """By how many lines the ends that both see differ; infinite if one sees past the other's."""
    apart: dict[tuple[int, ...], int] = {}
    for own, theirs in _pairs(sheets, other):
        for one, two in ((own, theirs), (theirs, own)):
            if any(((two.nodes - at) @ way).max() > END_TOLERANCE for way, at in one.ends):
                return np.inf
        for (way, at), (other_way, other_at) in product(own.ends, theirs.ends):
            if way @ other_way == 1:
                lines = abs(int((at - other_at) @ way))
                apart[tuple(way)] = min(apart.get(tuple(way), lines), lines)
    return sum(apart.values())


def _both_ends_seen(detection: CornerDetection) -> bool:
    return len({tuple(way) for sheet in detection.sheets for way, _ in sheet.ends}) == 2
