"""Finds the labellings of a checkered corner on which two views agree.

The evidence is the colours of the squares, which a camera may see in negative, and the ends of
the pattern, any of which may be the outline of something in the way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from calib.targets.corner_view import CornerDetection, SeenFace
from calib.targets.ends import FIRM, End
from calib.targets.polarity import OTHER_TONE, SAME_TONE, mismatch, outmatches, polarities
from calib.targets.target import Detection
from relief_core.arrays import Array

# Two views show one end of the pattern if they place it this near, in squares.
SAME_END = 0.18
# An end is false if the other view has the pattern go on this far past it, in squares. A
# corner is not measured without the second number's worth of pattern beyond it.
OVERRUN, PAST_A_CORNER = 0.7, 0.3
# An end counts for this much more if both views see the same tone beyond it, or less if not.
TONE_WEIGHT = 0.5
# A slide along the fold must outweigh every other, and its own conflicts, by this much.
LEAST_LEAD = 2.0
# So many more ends of three faces must agree under one turn, to rule out another.
DECIDING_ENDS = 2

_SIGNED = [
    np.eye(3, dtype=int)[list(order)] * signs
    for signs in product((1, -1), repeat=3)
    for order in permutations(range(3))
]
ROTATIONS = [each for each in _SIGNED if np.linalg.det(each) > 0]
"""The 24 that map axes to axes, the identity first."""


@dataclass(frozen=True, eq=False)
class _Option:
    """The faces as one turn and slide place them, and what their ends say of that."""

    turn: int
    seen: list[SeenFace]
    negative: bool
    support: float
    """The weight of the ends that the views share."""
    conflict: float
    """The weight of the ends past which the other view sees squares."""
    shared: list[tuple[int, ...]]
    """The way out at each shared end of a face."""


def labellings(
    detection: CornerDetection, reference: CornerDetection | None, square: float
) -> list[Detection]:
    """See `Target.relabellings`."""
    if reference is not None and reference.convex != detection.convex:
        return []
    other = reference or detection
    lone_fold = min(len(detection.seen), len(other.seen)) == 2
    possible, options = polarities(detection.outer_tone, other.outer_tone), []
    for turn, seen in _placements(detection, other):
        negative: bool | None = False
        if reference is not None:
            seen = _reconciled(seen, other)
            negative = _is_negative(seen, other)
        if negative in possible:
            options.append(_weighed(turn, seen, other, bool(negative), lone_fold))
    if lone_fold and (reference is not None or any(map(_holds_both_ends, options))):
        options = _of_fitting_polarity(_anchored(options), other)
    elif not lone_fold and reference is not None:
        options = _of_fitting_size(options)
    return [
        replace(
            CornerDetection.of(each.seen, detection.pixels, square, detection.blur),
            turn=each.turn,
            convex=detection.convex,
            outer_tone=detection.outer_tone,
            negative=each.negative != other.negative,
        )
        for each in options
    ]


def _placements(
    detection: CornerDetection, other: CornerDetection
) -> Iterator[tuple[int, list[SeenFace]]]:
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


def _is_negative(seen: list[SeenFace], other: CornerDetection) -> bool | None:
    """Whether dark squares fall on the other view's light ones; None if the faces disagree."""
    swapped = {round((a.dark - b.dark).sum()) % 2 == 1 for a, b in _pairs(seen, other)}
    return swapped.pop() if len(swapped) == 1 else None


def _weighed(
    turn: int, seen: list[SeenFace], other: CornerDetection, negative: bool, lone_fold: bool
) -> _Option:
    """Along a lone fold, only the ends of that fold count."""
    support, conflict, shared = 0.0, 0.0, []
    ways = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    if lone_fold:
        ways = ways[[all(way[face.normal] == 0 for face, _ in _pairs(seen, other)) for way in ways]]
    for pair, way in product(_pairs(seen, other), ways):
        ends = [[end for end in face.ends if end.way @ way == 1] for face in pair]
        if weight := max((_agreement(a, b, negative) for a, b in product(*ends)), default=0):
            support += weight
            shared.append(tuple(way))
            continue
        for own, theirs, face in zip(ends, ends[::-1], pair[::-1], strict=True):
            reach = max([(face.nodes @ way).max() + PAST_A_CORNER, *(end.at for end in theirs)])
            if own and reach > max(end.at for end in own) + OVERRUN:
                conflict += max(end.weight for end in own)
    return _Option(turn, seen, negative, support, conflict, shared)


def _agreement(one: End, other: End, negative: bool) -> float:
    """An end that two views share is as sure as the less sure of them has it."""
    if abs(one.at - other.at) > SAME_END:
        return 0
    apart = abs((1 - one.tone if negative else one.tone) - other.tone)
    likeness = int(apart < SAME_TONE) - int(apart > OTHER_TONE)
    return max(min(one.weight, other.weight) + TONE_WEIGHT * likeness, TONE_WEIGHT)


def _holds_both_ends(option: _Option) -> bool:
    return len(set(option.shared)) == 2 and option.support >= LEAST_LEAD and not option.conflict


def _anchored(options: list[_Option]) -> list[_Option]:
    """Of each turn, the slide that its ends settle, or all its slides if they settle none.

    One end may be false, so it takes both to rule a turn out.
    """
    whole, kept = any(map(_holds_both_ends, options)), []
    for turn in sorted({each.turn for each in options}):
        slides = [each for each in options if each.turn == turn]
        best, second = sorted(slides, key=lambda each: each.conflict - each.support)[:2]
        if whole and (best.conflict or not best.shared):
            continue
        lead = best.support - best.conflict - max(second.support - second.conflict, 0)
        firm = best.support >= FIRM or _holds_both_ends(best)
        kept += [best] if firm and lead >= LEAST_LEAD else slides
    return kept


def _of_fitting_polarity(options: list[_Option], other: CornerDetection) -> list[_Option]:
    """Where a turn and a negative explain the squares alike, the surroundings may decide."""
    turns = [each.turn for each in options]
    settled = [each for each in options if turns.count(each.turn) == 1]
    theirs = _surroundings(other.seen, negative=False)
    off = {each: mismatch(*_surroundings(each.seen, each.negative), *theirs) for each in settled}
    beaten = [
        loser
        for winner, loser in permutations(settled, 2)
        if winner.negative != loser.negative and outmatches(off[winner], off[loser])
    ]
    return [each for each in options if each not in beaten]


def _surroundings(seen: Sequence[SeenFace], negative: bool) -> tuple[Array, Array]:
    tones = np.concatenate([face.tones for face in seen])
    return np.vstack([face.around for face in seen]), 1 - tones if negative else tones


def _of_fitting_size(options: list[_Option]) -> list[_Option]:
    """Three faces of unlike sizes tell the turns apart, given far ends that both views confirm."""
    most = max((len(each.shared) for each in options if not each.conflict), default=0)
    return [
        each for each in options if not each.conflict or len(each.shared) > most - DECIDING_ENDS
    ]
