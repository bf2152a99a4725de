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

# Two views show one end of the pattern if they place it this near, in squares.
SAME_END = 0.15
# Two faces have four ends along their fold. Three always share the six ends at their apex.
FOLD_ENDS, APEX_ENDS = 4, 6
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
class SeenFace:
    """What is seen of one face, in squares."""

    normal: int
    nodes: Array
    """N x 3 integers."""
    dark: Array
    """The centre of one of its dark squares."""
    ends: tuple[tuple[Array, Array], ...]
    """For each end of the pattern that is in view: the way out, and a point on it."""
    offset: Array
    """How far it was measured to lie from `nodes`."""

    def moved(self, rotation: Array, shift: Array) -> "SeenFace":
        return SeenFace(
            int(np.abs(rotation[:, self.normal]).argmax()),
            self.nodes @ rotation.T + shift,
            rotation @ self.dark + shift,
            tuple((rotation @ way, rotation @ point + shift) for way, point in self.ends),
            rotation @ self.offset,
        )

    def renumbered(self, by: Array) -> "SeenFace":
        """The face in the same place, with its corners counted from another line."""
        return replace(self.moved(np.eye(3, dtype=int), by), offset=self.offset - by)


@dataclass(frozen=True, eq=False)
class CornerDetection(Detection):
    """A detection with the evidence by which two of them are matched."""

    seen: tuple[SeenFace, ...] = field(default=(), repr=False)
    convex: bool = False

    @staticmethod
    def of(
        seen: list[SeenFace], pixels: Array, square: float, blur: float, convex: bool, turn: int = 0
    ) -> "CornerDetection":
        nodes = np.vstack([face.nodes for face in seen])
        faces = np.repeat([face.normal for face in seen], [len(s.nodes) for s in seen])
        ids = tuple(
            f"{face}:{x},{y},{z}" for face, (x, y, z) in zip(faces, nodes.tolist(), strict=True)
        )
        offsets = {s.normal: s.offset * square for s in seen if np.abs(s.offset).max() > FLUSH}
        return CornerDetection(
            ids, nodes * float(square), pixels, faces, blur, turn, offsets, tuple(seen), convex
        )

    @property
    def frame(self) -> tuple[Array, Array]:
        """The apex, and which way the faces run from it on each axis; 0 along a lone fold."""
        apex, sides = np.zeros(3, int), np.zeros(3, int)
        nodes = np.vstack([face.nodes for face in self.seen])
        for face in self.seen:
            k = face.normal
            apex[k] = face.nodes[0, k]
            sides[k] = np.sign((nodes[:, k] - apex[k]).sum())
        return apex, sides


Option = tuple[int, list[SeenFace]]
"""A turn, and the faces as one of its slides places them."""


def labellings(
    detection: CornerDetection, reference: CornerDetection | None, square: float
) -> list[Detection]:
    """See `Target.relabellings`."""
    if reference is not None and reference.convex != detection.convex:
        return []
    other = reference or detection
    options = list(_placements(detection, other))
    if reference is not None:
        options = [(turn, _reconciled(seen, other)) for turn, seen in options]
        options = [(turn, seen) for turn, seen in options if _same_colours(seen, other)]
    if min(len(detection.seen), len(other.seen)) == 2:
        if reference is not None or _shared_ends(list(detection.seen), other) == FOLD_ENDS:
            options = _anchored(options, other)
    elif reference is not None:
        # Faces of unlike sizes tell the turns apart, given far ends that both views confirm.
        fitting = [option for option in options if not _overruns(option[1], other)]
        if any(_shared_ends(seen, other) >= APEX_ENDS + 2 for _, seen in fitting):
            options = fitting
    pixels, blur, convex = detection.pixels, detection.blur, detection.convex
    return [CornerDetection.of(s, pixels, square, blur, convex, turn) for turn, s in options]


def _placements(detection: CornerDetection, other: CornerDetection) -> Iterator[Option]:
    """Each turn and slide that lays the faces on the other's; small slides first."""
    (apex, sides), (other_apex, other_sides) = detection.frame, other.frame
    shared = min(len(detection.seen), len(other.seen))
    turns = [each for each in ROTATIONS if (each @ sides) @ other_sides == shared]
    spans = [np.vstack([face.nodes for face in each.seen]) for each in (detection, other)]
    for turn, rotation in enumerate(turns):
        free = ((rotation @ sides) * other_sides == 0).astype(int)
        shift = (other_apex - rotation @ apex) * (1 - free)
        own, theirs = spans[0] @ rotation.T @ free, spans[1] @ free
        # Far enough that views which share no end always leave more than one slide.
        beyond = 4 * free.max()
        slides = range(theirs.min() - own.max() - beyond, theirs.max() - own.min() + beyond + 1)
        for slide in sorted(slides, key=abs):
            yield turn, [face.moved(rotation, shift + slide * free) for face in detection.seen]


def _pairs(seen: list[SeenFace], other: CornerDetection) -> list[tuple[SeenFace, SeenFace]]:
    return [(a, b) for a in seen for b in other.seen if a.normal == b.normal]


def _reconciled(seen: list[SeenFace], other: CornerDetection) -> list[SeenFace]:
    """Where a margin is such that two views rounded it differently, follow the other view."""
    steps = {}
    for own, theirs in _pairs(seen, other):
        apart = own.offset - theirs.offset
        steps[own.normal] = np.where(np.abs(apart) > 0.75, np.round(apart), 0).astype(int)
    return [face.renumbered(steps.get(face.normal, np.zeros(3, int))) for face in seen]


def _same_colours(seen: list[SeenFace], other: CornerDetection) -> bool:
    return all(round((a.dark - b.dark).sum()) % 2 == 0 for a, b in _pairs(seen, other))


def _anchored(options: list[Option], other: CornerDetection) -> list[Option]:
    """Of each turn, the slides that lay an end on the other's, or all slides if none does.

    One end may be the outline of something in the way, so it takes all to rule a turn out.
    """
    shared = [_shared_ends(seen, other) for _, seen in options]
    if FOLD_ENDS in shared:
        return [option for option, count in zip(options, shared, strict=True) if count == FOLD_ENDS]
    held = {turn for (turn, _), count in zip(options, shared, strict=True) if count}
    return [
        each for each, count in zip(options, shared, strict=True) if count or each[0] not in held
    ]


def _shared_ends(seen: list[SeenFace], other: CornerDetection) -> int:
    """How many ends of faces both views see at one place, uncontradicted by the next face."""
    agree: dict[tuple[int, ...], list[bool]] = {}
    for own, theirs in _pairs(seen, other):
        for (way, at), (other_way, other_at) in product(own.ends, theirs.ends):
            if way @ other_way == 1:
                agree.setdefault(tuple(way), []).append(abs((at - other_at) @ way) < SAME_END)
    return sum(len(faces) for faces in agree.values() if all(faces))


def _overruns(seen: list[SeenFace], other: CornerDetection) -> bool:
    """Whether either view has corners beyond where the other sees the pattern end."""
    return any(
        ((two.nodes - at) @ way).max() > 0.5
        for pair in _pairs(seen, other)
        for one, two in (pair, pair[::-1])
        for way, at in one.ends
    )
