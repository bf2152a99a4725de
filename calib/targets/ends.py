"""Finds where the squares of a corner's faces end, and weighs how surely that is the print's end.

Each grid line is followed outwards for as long as it parts a dark square from a light one. A hand,
glare or a border can only cut a line short, so the end is where the longest lines stop together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from calib.targets.completion import predicted
from calib.targets.grid import Patch, square_widths
from calib.targets.photo import Photo
from relief_core.arrays import Array

# Lines are read so many times a square, and this many squares past the last corners.
SAMPLES, BEYOND = 20, 4
# Clutter seldom has the line's contrast both close beside it and in the middle of the squares.
BESIDE = np.array([0.2, 0.42])
# A line stops where it falls below these shares of its contrast. The first finds the edge of
# tape, and the second the end of the print beneath it, or in a shadow.
LEVELS = (0.6, 0.22)
# Narrower squares, in pixels, may merely have faded into blur.
NARROWEST_PX = 5.0
# The least that must be seen beyond a stop, in squares.
BLANK = 0.3
# In squares: lines stop together within the first. Those that miss by more, up to the second,
# speak of a slanting or curved outline, and so does this slope.
TOGETHER, NEAR_MISS, MOST_SLOPE = 0.11, 0.6, 0.035
# The pattern goes on behind something if this share of the lines show it again.
RESUMING = 0.6

# The weight of evidence that it takes to count squares from an end.
FIRM = 3.0
# That of an end on one face, by the number of lines that stop there.
LINE_WEIGHTS = (0.0, 0.0, 1.0, 2.0, 2.5, 3.0)
# Its most, if it slants, or may run straight on over the next face as an edge in front does.
DOUBTFUL_WEIGHT = 0.5
# The print's own end bends at the fold by this slope or more, unless the camera is level with it.
LEAST_BEND = 0.1
# It is seen to, if two lines of the next face stop with it this many squares off the straight.
PLAIN_BEND = 0.45
# What is added if the last squares are whole, to within so much.
WHOLE_WEIGHT, WHOLE = 0.5, 0.08
# The least weight of whole squares before a margin, which is this near their paper's tone and at
# most so many squares wide.
MARGIN_WEIGHT, PAPER, WIDEST_MARGIN = 2.0, 0.12, 1.2

# Tones are read this many squares beyond an end.
TONES_AT = 0.25
# They have one value if this share of them are this near it.
EVEN_SHARE, EVEN = 0.7, 0.17


@dataclass(frozen=True, eq=False)
class End:
    """The squares stop where their grid coordinates @ `way` come to `at`."""

    way: Array
    at: float
    weight: float
    tone: float = np.nan
    """Of what lies just beyond: 0 like the dark squares, 1 like the light, NaN if uneven."""

    def moved(self, rotation: Array, shift: Array) -> "End":
        way = rotation @ self.way
        return replace(self, way=way, at=self.at + float(shift @ way))


def outlines(photo: Photo, faces: Sequence[Patch]) -> tuple[list[list[End]], float]:
    """The ends of each face, and the tone just outside the whole pattern, or NaN if it is uneven.

    The faces are in their cycle and counted from the folds; see `calib.targets.folds`.
    """
    u, v = np.eye(2, dtype=int)
    ends: list[list[End]] = [[] for _ in faces]
    tones = [np.empty(0)]
    # The sides of the pattern as (face, way out), in pairs where they go on over a fold.
    if len(faces) == 3:
        sides = [[(n, v), ((n + 1) % 3, u)] for n in range(3)]
        # At the apex the fold itself is the end, and squares of another face lie beyond.
        ends = [[End(-u, 0.0, FIRM), End(-v, 0.0, FIRM)] for _ in faces]
    else:
        sides = [[(0, v), (1, u)], [(0, -v), (1, -u)], [(0, u)], [(1, v)]]
    for side in sides:
        parts = {n: _Lines(photo, faces[n], way) for n, way in side}
        for n, lines in parts.items():
            neighbour = next((each for each in parts.values() if each is not lines), None)
            found = [end for level in LEVELS if (end := _end(lines, neighbour, level))]
            ends[n] += found
            if found:
                tones.append(lines.tones(found[-1].at, LEVELS[-1]))
    return ends, _even_tone(np.concatenate(tones))


class _Lines:
    """The grid lines that run out of a face one way, those nearest the fold first.

    `contrast` is lines x `places`: 1 where the squares go on as before, 0 where it is blank,
    and NaN where it is not seen. `wave` is its usual value, which blur lowers at every corner.
    """

    def __init__(self, photo: Photo, face: Patch, way: Array) -> None:
        self.photo, self.face, self.way, self.sideways = photo, face, way, 1 - np.abs(way)
        along, across = face.nodes @ way, face.nodes @ self.sideways
        numbers = np.unique(across)
        last = np.array([along[across == number].max() for number in numbers])
        wide = square_widths(face.map.local_shape(self._grid(numbers, last))) > NARROWEST_PX
        self.numbers, self.last = numbers[wide], last[wide]
        steps = np.arange((last.min() - 2) * SAMPLES, (last.max() + BEYOND) * SAMPLES)
        self.places = (steps + 0.5) / SAMPLES

        offsets = np.multiply.outer((1, -1), BESIDE)[..., None, None]
        one, other = self._read(self.numbers[:, None] + offsets, self.places)
        squares = np.floor(self._grid(self.numbers[:, None], self.places)).astype(int)
        contrast = (other - one) * face.darkness(squares)
        # Each line is measured by its own last two squares, in whatever light they lie.
        starts = (self.last - last.min()) * SAMPLES
        rows, columns = np.arange(len(starts))[:, None], starts[:, None] + np.arange(2 * SAMPLES)
        known = np.nan_to_num(contrast[:, rows, columns]).reshape(2, len(starts), 2, SAMPLES)
        usual = known[..., SAMPLES // 3 : -SAMPLES // 3].mean(axis=3).max(axis=2)
        usual[usual <= 0] = np.nan
        self.contrast = (contrast / usual[..., None]).min(axis=0)
        shapes = np.nan_to_num(self.contrast[rows, columns[:, SAMPLES:]])
        wave = np.median(shapes, axis=0) if len(shapes) else np.ones(SAMPLES)
        self.wave = np.resize(np.clip((wave + wave[::-1]) / 2, 0.05, 1), len(steps))

    def stops(self, level: float) -> tuple[Array, Array]:
        """How far each line is seen to go, and whether it is seen to stop there.

        That is the change point of its contrast, at the peak of a cumulative sum (CUSUM).
        """
        gain = self.wave * (np.clip(self.contrast, -self.wave / 2, self.wave) - level * self.wave)
        gain[self.places < self.last[:, None] - 1] = 0
        peaks = np.nancumsum(gain, axis=1).argmax(axis=1)
        stops = self.places[peaks] + 0.5 / SAMPLES
        after = (self.places > stops[:, None]) & (self.places < stops[:, None] + BLANK)
        seen = (after & np.isfinite(gain)).sum(axis=1) >= round(BLANK * SAMPLES)
        return stops, seen & (stops > self.last - 1)

    def resume(self, at: float, level: float) -> bool:
        """Whether the squares come again further on."""
        shown = uniform_filter1d(np.nan_to_num(self.contrast), SAMPLES // 2, axis=1) > level
        enough = np.maximum(2, RESUMING * np.isfinite(self.contrast).sum(axis=0))
        return bool(((shown.sum(axis=0) >= enough) & (self.places > at + NEAR_MISS)).any())

    def tones(self, at: float, level: float, beyond: float = TONES_AT) -> Array:
        """Beyond the squares on both sides of each line that stops at `at`."""
        own = np.abs(self.stops(level)[0] - at) <= TOGETHER
        across = self.numbers[own, None] + np.array([0.4, -0.4])[:, None, None]
        squares = self._read(across, np.minimum(self.last[own, None], round(at)) - 0.5)
        dark, light = squares.min(axis=0), squares.max(axis=0)
        tones = (self._read(across, np.array(at + beyond)) - dark) / np.maximum(light - dark, 1e-6)
        return tones.ravel()

    def pixels(self, across: Array, along: Array) -> Array:
        return predicted(self.face, self._grid(across, along))

    def _read(self, across: Array, along: Array) -> Array:
        return self.photo.at(self.pixels(across, along))

    def _grid(self, across: Array, along: Array) -> Array:
        return across[..., None] * self.sideways + along[..., None] * self.way


def _end(lines: _Lines, neighbour: _Lines | None, level: float) -> End | None:
    """`neighbour` has the lines that run the same way on the other side of a fold."""
    stops, stopped = lines.stops(level)
    best, most = 0.0, 0
    for stop in stops[stopped]:
        at = float(np.median(stops[stopped & (np.abs(stops - stop) <= TOGETHER)]))
        together = (stopped & (np.abs(stops - at) <= TOGETHER)).sum()
        longer = (stops > at + NEAR_MISS / 2).sum()
        # Clutter beyond the end may lengthen a line or two.
        count = together - longer - (_near(stops - at, stopped).sum() - together) // 2
        if count > most and together > 2 * longer:
            best, most = at, count
    weight = LINE_WEIGHTS[min(most, len(LINE_WEIGHTS) - 1)]
    if not weight or lines.resume(best, level):
        return None
    if neighbour and _is_straight(lines, best, neighbour, level):
        return None
    if _slants(lines.numbers, stops, _near(stops - best, stopped)):
        weight = DOUBTFUL_WEIGHT
    if neighbour and _may_be_straight(lines, best, neighbour, level):
        weight = DOUBTFUL_WEIGHT
    if abs(best - round(best)) < WHOLE:
        if most > 2 and _has_margin(lines, best, level):
            weight = max(weight, MARGIN_WEIGHT)
        weight += WHOLE_WEIGHT
    # Glare lifts a margin above the light squares.
    return End(lines.way, best, weight, _even_tone(lines.tones(best, level).clip(0, 1)))


def _has_margin(lines: _Lines, at: float, level: float) -> bool:
    """Whether a narrow strip of the squares' own paper follows, as no table's edge has."""
    tone = _even_tone(lines.tones(at, level))
    past = np.abs(lines.tones(at, level, WIDEST_MARGIN) - tone) > EVEN
    return min(abs(tone), abs(tone - 1)) < PAPER and bool(past.mean() > 0.5)


def _slants(numbers: Array, stops: Array, near: Array) -> bool:
    """By the median slope (Theil-Sen), since glare may shorten a few lines a little."""
    one, other = np.flatnonzero(near)[np.array(np.triu_indices(near.sum(), 1))]
    slopes = (stops[one] - stops[other]) / (numbers[one] - numbers[other])
    return len(slopes) > 1 and bool(abs(np.median(slopes)) > MOST_SLOPE)


def _near(past: Array, stopped: Array) -> Array:
    return stopped & (past > -NEAR_MISS) & (past <= NEAR_MISS / 2)


def _is_straight(lines: _Lines, at: float, neighbour: _Lines, level: float) -> bool:
    """Whether the stops on both faces lie nearer to one straight edge than to their grids."""
    pixels, off_grid = [], []
    for each in (lines, neighbour):
        stops, stopped = each.stops(level)
        near = stopped & (np.abs(stops - at) < NEAR_MISS)
        if near.sum() < 2:
            return False
        pixels.append(each.pixels(each.numbers[near], stops[near]))
        off_grid.append(stops[near] - stops[near].mean())
    # On this face's plane the lens no longer bends the edge.
    grid = lines.face.map.to_grid(np.vstack(pixels))
    terms = np.column_stack([grid @ lines.sideways, np.ones(len(grid))])
    off_straight = grid @ lines.way - terms @ np.linalg.lstsq(terms, grid @ lines.way)[0]
    return bool(np.concatenate(off_grid).std() > max(off_straight.std(), 1 / SAMPLES / 2))


def _may_be_straight(lines: _Lines, at: float, neighbour: _Lines, level: float) -> bool:
    """Whether one straight edge in front of both faces would look the same."""
    (stops, stopped), numbers = neighbour.stops(level), neighbour.numbers
    # How far from this end's straight continuation the next face's lines stop, and how far the
    # print's own end would lie.
    pixels = neighbour.pixels(numbers, np.array([stops, np.full_like(stops, at)]))
    apart, bend = lines.face.map.to_grid(pixels) @ lines.way - at
    slopes = np.abs(bend) / numbers
    together = stopped & (np.abs(stops - at) <= TOGETHER)
    if (together & (np.abs(bend) > PLAIN_BEND)).sum() >= 2:
        return False
    # An edge crosses those lines at a slant, which blurs their stops by half its slope.
    on_it = np.abs(apart) < np.minimum(TOGETHER + slopes / 2, np.abs(apart - bend))
    on_it &= stopped & ~together
    level_with_it = len(slopes) > 0 and np.median(slopes) < LEAST_BEND
    # It may reach only a square past the fold, so the first line that can tell suffices.
    first = on_it[np.abs(bend) > 2 * TOGETHER][:1]
    return bool(level_with_it or first.any() or on_it.sum() > 2)


def _even_tone(tones: Array) -> float:
    tones = tones[np.isfinite(tones)]
    if not len(tones):
        return np.nan
    middle = float(np.median(tones))
    return middle if np.mean(np.abs(tones - middle) < EVEN) >= EVEN_SHARE else np.nan
