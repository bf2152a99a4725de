"""Which files of several cameras were exposed together: by time, by name, or in order."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath

import numpy as np

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.frames.files import Tokens, tokens
from relief_core.frames.times import TIGHT, Times, clock_offset, nearest_pairs, times_in
from relief_core.progress import Notice
from relief_core.raster.video import frame_of, frame_times

SIDES = ("left", "right", "l", "r")
# Exposures further apart than this many seconds are in doubt, however slow the sequence.
SIMULTANEOUS = 0.005
MOST_LISTED = 12
IF_MOVING = "Whatever moved in that time, the rig included, comes out at a wrong depth."


@dataclass(frozen=True, eq=False)
class Pairing:
    """For each camera's files, the number of each one's synchronised frame."""

    numbers: list[list[int]]
    by: str
    """One of time, name and order."""
    doubts: dict[int, Notice] = field(default_factory=dict)
    """By frame."""
    times: list[float] = field(default_factory=list)
    """Of each frame, if it was paired by that."""

    @property
    def paired(self) -> int:
        return sum(count - 1 for count in self.counts.values())

    @property
    def counts(self) -> Counter[int]:
        """How many cameras have each frame."""
        return Counter(number for each in self.numbers for number in each)

    def warn_of_doubts(self) -> None:
        """One warning for all frames."""
        if self.doubts:
            first, count = next(iter(self.doubts.values())), len(self.doubts)
            more = f" {count} frames are in such doubt." * (len(set(self.doubts.values())) > 1)
            progress.warn(first.message + more, first.remedy)


def warn_of_unpaired(files: Sequence[object]) -> None:
    if files:
        names = ", ".join(map(str, files[:MOST_LISTED]))
        more = f", and {len(files) - MOST_LISTED} more" * (len(files) > MOST_LISTED)
        lead = (
            "1 frame has no partner, and is"
            if len(files) == 1
            else f"{len(files)} frames have no partner, and are"
        )
        progress.warn(f"{lead} left out: {names}{more}.")


def paired(files: Sequence[Sequence[str | Path]]) -> Pairing:
    """`files` are each camera's paths, or the names of its views."""
    in_order = [list(range(len(each))) for each in files]
    if len(files) == 1 or all(len(each) == 1 for each in files):
        return Pairing(in_order, "name")
    if times := _video_times(files):
        return _by_time(files, times, may_shift=False)
    paths = [[re.sub(r"\.[^\W\d]\w{0,3}$", "", str(name)) for name in each] for each in files]
    best = _by_name(paths)
    if times := times_in([[PurePath(path).name for path in each] for each in paths]):
        timed = _by_time(files, times, may_shift=times.certain)
        sure = timed.paired - len(timed.doubts)
        believable = sure > 0 or 2 * timed.paired > min(map(len, files))
        if believable if times.certain else sure - len(timed.doubts) > best.paired:
            return timed
    if best.paired:
        return best
    if len({len(each) for each in files}) > 1:
        raise ReliefError(
            f"The frames do not pair up by name or by time ({files[0][0]}, {files[1][0]}). Give "
            "those of one synchronised frame the same number, such as left03 and right03."
        )
    firsts = " with ".join(PurePath(each[0]).name for each in files)
    doubt = Notice(
        f"The names share no numbers, so the frames are paired in order: {firsts}, and so on.",
        "If a camera dropped a frame, the pairs after it are wrong.",
    )
    return Pairing(in_order, "order", dict.fromkeys(in_order[0], doubt))


def _video_times(files: Sequence[Sequence[str | Path]]) -> Times | None:
    """If each camera has one video; they are taken to have started together."""
    values = []
    for own in files:
        first, last = (frame_of(each) for each in (own[0], own[-1]))
        if not first or not last or first[0] != last[0]:
            return None
        numbers = [int(str(each).rpartition("#")[2]) for each in own]
        values.append(frame_times(first[0]).take(numbers, mode="clip"))
    return Times(values, 1e-3, in_seconds=True)


def _by_time(files: Sequence[Sequence[str | Path]], times: Times, may_shift: bool) -> Pairing:
    known, period = times.values[0], times.period
    names = [PurePath(name).name for name in files[0]]
    numbers, doubts = [list(range(len(known)))], {}
    limit = max(min(TIGHT * period, SIMULTANEOUS if times.in_seconds else np.inf), times.resolution)

    def spoken(gap: float) -> str:
        if not times.in_seconds:
            return f"{gap / period:.2g} frame periods"
        return f"{1000 * gap:.0f} ms" if gap < 2 else f"{gap:.0f} s"

    for own, stated in zip(files[1:], times.values[1:], strict=True):
        offset = clock_offset(known, stated, times) if may_shift else 0.0
        frames, indexes = nearest_pairs(known, stated - offset, period)
        for frame, index in zip(frames.tolist(), indexes.tolist(), strict=True):
            if offset:
                doubts[frame] = Notice(
                    f"The cameras' clocks seem to differ by {spoken(abs(offset))}, and the frames "
                    "are paired by time with that taken off.",
                    "Check the pairs.",
                )
            elif (gap := abs(stated[index] - known[frame])) > 1.001 * limit:
                pair = f"{names[frame]} and {PurePath(own[index]).name}"
                doubts[frame] = Notice(
                    f"{pair} are paired by time, {spoken(gap)} apart.", IF_MOVING
                )
        alone = np.setdiff1d(np.arange(len(own)), indexes)
        found = np.empty(len(own), int)
        found[indexes], found[alone] = frames, len(known) + np.arange(len(alone))
        numbers.append(found.tolist())
        known = np.append(known, stated[alone] - offset)
        names += [PurePath(own[index]).name for index in alone]
    return Pairing(numbers, "time", doubts, known.tolist())


def _by_name(paths: Sequence[Sequence[str]]) -> Pairing:
    """Names are read in several ways, and the way that pairs the most is taken."""
    whole = [[tokens(PurePath(path).name) for path in each] for each in paths]
    numbers = [[tuple(t for t in name if isinstance(t, int)) for name in each] for each in whole]
    readings: list[Sequence[Sequence[Tokens]]] = [
        [changing(each) for each in paths],
        whole,
        [_varying(each) for each in whole],
        numbers,
        [[name[-1:] for name in each] for each in numbers],
        [[name[:1] for name in each] for each in numbers],
    ]

    def numbered(keys: Sequence[Sequence[Tokens]]) -> Pairing:
        frames: dict[Hashable, int] = {}
        return Pairing([[frames.setdefault(k, len(frames)) for k in each] for each in keys], "name")

    usable = (keys for keys in readings if all(len(set(each)) == len(each) for each in keys))
    return max(map(numbered, usable), key=lambda each: each.paired, default=Pairing([], "name"))


def changing(paths: Sequence[str]) -> list[Tokens]:
    """The words and numbers that tell one camera's paths apart."""
    parts = [tokens(path) for path in paths]
    if len({len(each) for each in parts}) > 1:
        return [tuple(t for t in tokens(PurePath(path).name) if t not in SIDES) for path in paths]
    columns = [n for n, column in enumerate(zip(*parts, strict=True)) if len(set(column)) > 1]
    return [tuple(each[n] for n in columns) for each in parts]


def _varying(names: Sequence[Tokens]) -> list[Tokens]:
    """The names without the start and the end that they all share."""
    start, end = shared_start(names), shared_start([name[::-1] for name in names])
    return [name[start : len(name) - end] for name in names]


def shared_start(names: Sequence[Sequence[Hashable]]) -> int:
    """How many first items all have in common."""
    columns = list(zip(*names, strict=False))
    return next((n for n, column in enumerate(columns) if len(set(column)) > 1), len(columns))
