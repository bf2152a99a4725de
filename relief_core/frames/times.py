"""Reads the time of each frame from its name, and matches two cameras' frames by it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from itertools import pairwise

import numpy as np

from relief_core.arrays import Array

_DATE = (
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_.T ]{0,3}"
    r"(\d\d)[-_.:h]?(\d\d)[-_.:m]?(\d\d)(?:[-_.,s]?(\d{1,9}))?(?!\d)"
)
# Seconds with decimals; the Unix time's may follow an underscore.
_DECIMAL = r"(?<!\d)(?:(\d{10})[-_]|(\d{1,12})\.)(\d{1,9})(?!\d)"
_WHOLE = r"(?<!\d)(\d{1,20})(?!\d)"
# Unix times from 1985 to 2128, in seconds; names also count them in ms, us and ns.
EPOCH = (5e8, 5e9)
# A smaller number is as likely to count frames, unless it takes steps as long as this.
LEAST_CLOCK, LEAST_STEP = 10**8, 8
# Exposures are simultaneous within this share of the time between frames.
TIGHT = 0.1
# Two clocks are taken to differ only if this share of the frames then agree.
CLOCK_AGREEMENT = 0.8
FIRST_FRAMES = 4


@dataclass(frozen=True, eq=False)
class Times:
    """Each camera's times, from a common origin."""

    values: list[Array]
    resolution: float
    in_seconds: bool
    certain: bool = True
    """If not, the numbers may only be counting frames."""

    @property
    def period(self) -> float:
        """The usual time between frames, where none was dropped."""
        steps = [np.diff(np.sort(each)) for each in self.values if len(each) > 1]
        return min((float(np.quantile(s, 0.25, method="lower")) for s in steps), default=np.inf)


Stamp = tuple[Fraction, int]
"""A time, and how many decimals it was written with."""


def times_in(names: Sequence[Sequence[str]]) -> Times | None:
    """The times in each camera's names, which have no suffix; None if they hold none."""
    readers: list[tuple[Callable[[Sequence[str]], Iterator[list[Stamp]]], bool]]
    readers = [(_dates, True), (_decimals, True), (_ticks, False)]
    for read, in_seconds in readers:
        found = [next(filter(_distinct, read(each)), None) for each in names]
        stamps = [each for each in found if each]
        if len(stamps) == len(names):
            return _times(stamps, in_seconds)
    return None


def _distinct(stamps: list[Stamp]) -> bool:
    return len({time for time, _ in stamps}) == len(stamps)


def _times(stamps: list[list[Stamp]], in_seconds: bool) -> Times | None:
    origin, unit = min(time for each in stamps for time, _ in each), 1
    if not in_seconds:
        units = [10**n for n in (0, 3, 6, 9) if EPOCH[0] < origin / 10**n < EPOCH[1]]
        unit, in_seconds = (units[0], True) if units else (1, False)
    values = [np.array([float((time - origin) / unit) for time, _ in each]) for each in stamps]
    resolution = 10.0 ** -max(digits for each in stamps for _, digits in each) / unit
    # A point in a name may also part two counts, as in take 3.12.
    certain = origin >= LEAST_CLOCK or (in_seconds and resolution <= 1e-3)
    times = Times(values, resolution, in_seconds, certain)
    return times if certain or times.period >= LEAST_STEP * resolution else None


def _columns(pattern: str, names: Sequence[str]) -> Iterator[tuple[re.Match[str], ...]]:
    """Every name's last match, then the one before it, and so on."""
    return zip(*(list(re.finditer(pattern, name))[::-1] for name in names), strict=False)


def _decimal(whole: int, decimals: str) -> Stamp:
    return whole + Fraction(int(decimals or 0), 10 ** len(decimals)), len(decimals)


def _counts_frames(seconds: Sequence[int], tails: Sequence[str]) -> bool:
    """Whether what follows the seconds goes on rising as they pass, as no fraction does."""
    rows = sorted(zip(seconds, (int(tail or 0) for tail in tails), strict=True))
    rises = [b[1] - a[1] for a, b in pairwise(rows)]
    return rows[0][0] < rows[-1][0] and min(rises) > 0 and np.median(rises) < LEAST_STEP


def _with_fractions(seconds: Sequence[int], tails: Sequence[str]) -> list[Stamp]:
    tails = [""] * len(tails) if _counts_frames(seconds, tails) else tails
    return list(map(_decimal, seconds, tails))


def _dates(names: Sequence[str]) -> Iterator[list[Stamp]]:
    for column in _columns(_DATE, names):
        try:
            moments = [datetime(*map(int, found.groups()[:6])) for found in column]  # type: ignore[arg-type]
        except ValueError:
            continue
        seconds = [int((moment - datetime(1970, 1, 1)).total_seconds()) for moment in moments]
        yield _with_fractions(seconds, [found[7] or "" for found in column])


def _decimals(names: Sequence[str]) -> Iterator[list[Stamp]]:
    for column in _columns(_DECIMAL, names):
        seconds, tails = [int(f[1] or f[2]) for f in column], [found[3] for found in column]
        if any(found[1] for found in column) and len(set(map(len, tails))) > 1:
            tails = [tail.zfill(9) for tail in tails]  # ROS's seconds and nanoseconds
        yield _with_fractions(seconds, tails)


def _ticks(names: Sequence[str]) -> Iterator[list[Stamp]]:
    columns = [[(Fraction(found[1]), 0) for found in each] for each in _columns(_WHOLE, names)]
    yield from sorted(columns, key=lambda column: -column[0][0])


def nearest_pairs(first: Array, second: Array, period: float) -> tuple[Array, Array]:
    """The indexes of times that are each other's nearest, and under half a period apart."""

    def nearest(times: Array, among: Array) -> Array:
        order = np.argsort(among)
        return order[np.searchsorted((among[order][1:] + among[order][:-1]) / 2, times)]

    forth, own = nearest(first, second), np.arange(len(first))
    kept = (nearest(second, first)[forth] == own) & (np.abs(second[forth] - first) < period / 2)
    return own[kept], forth[kept]


def clock_offset(first: Array, second: Array, times: Times) -> float:
    """By how much the second camera's clock is ahead: 0, unless the frames plainly say otherwise.

    At a steady rate any whole number of periods would fit, so times that agree as they stand
    are believed.
    """
    tight = max(TIGHT * times.period, times.resolution)

    def agreement(offset: float) -> tuple[int, int, float]:
        a, b = nearest_pairs(first, second - offset, times.period)
        lags = second[b] - first[a]
        lag = float(np.median(lags)) if len(a) else offset
        return int(np.sum(np.abs(lags - lag) <= tight)), len(a), lag

    agreeing, paired, _ = agreement(0.0)
    overlap = min(first.max(), second.max()) - max(first.min(), second.min())
    within = min(
        np.sum((a >= b.min()) & (a <= b.max())) for a, b in ((first, second), (second, first))
    )
    if agreeing and agreeing >= 0.6 * max(paired, within):
        return 0.0
    if overlap < 0 and len(first) != len(second):
        return 0.0  # two recordings
    trials = np.subtract.outer(np.sort(second)[:FIRST_FRAMES], np.sort(first)[:FIRST_FRAMES])
    best, _, offset = max(map(agreement, trials.ravel()), key=lambda each: each[0])
    enough = best >= max(CLOCK_AGREEMENT * min(len(first), len(second)), 2)
    return offset if enough and best > agreeing else 0.0
