"""Judges whole surfaces of the dense result: by the tie points on them, and by their surroundings.

A surface is a connected part of the disparity map. The work is done on a sample of its pixels.
"""

import math

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import Source, sampled
from relief_core.raster.windows import Window
from stereo.matching.period_steps import on_false_periods
from stereo.matching.pyramid import ScaledImage
from stereo.matching.repeats import CELL
from stereo.matching.speckles import CONTINUITY, surfaces

SAMPLES = 250_000
# Between two samples, a surface may slope by this much disparity for each pixel.
SLOPE = 0.3
# A tie contradicts a surface that is this many pixels off. It takes so many, and this share of
# those on it, since a tie near an edge may belong to the other side.
CONTRADICTS, LEAST_TIES, MOST_TIES = 4.0, 3, 0.75
# A surface with less than this share of all the matches, and no tie to bear it out, is an island.
ISLAND = 0.01
# Its surroundings are the other surfaces in its own and the next of so many blocks a side.
BLOCKS = 6
# It is a stray if it lies beyond them by this many pixels and this many times their range. Masts
# and wires are real, so it may stand further before them than behind.
BEHIND, BEFORE = (8.0, 0.5), (64.0, 3.0)


class Strays:
    """The surfaces to drop. `ties` are N x (x, y, disparity), in the left view.

    In a scene that is `repeating` for the most part, every lesser surface counts as an island.
    `searched` is the left image at the size of the last search, with its periods.
    """

    def __init__(
        self, disparities: Source, ties: Array, repeating: bool, searched: ScaledImage | None = None
    ) -> None:
        self._stride = math.ceil(math.sqrt(math.prod(disparities.size) / SAMPLES))
        self._step = CONTINUITY + SLOPE * (self._stride - 1)
        values = sampled(disparities, self._stride)[..., 0]
        labels = surfaces(values, self._step)
        x, y = np.rint(ties[:, :2] / self._stride).astype(int).T
        inside = (x >= 0) & (x < values.shape[1]) & (y >= 0) & (y < values.shape[0])
        at = y[inside], x[inside]
        errors = np.abs(values[at] - ties[inside, 2]) - (self._step - CONTINUITY)
        against, behind, sizes = (
            np.bincount(each, minlength=labels.size)
            for each in (
                labels[at][errors > CONTRADICTS],
                labels[at][errors <= CONTRADICTS],
                labels[np.isfinite(values)],
            )
        )
        refuted = (against >= LEAST_TIES) & (against > MOST_TIES * (against + behind))
        islands = (sizes < (sizes.max() if repeating else ISLAND * sizes.sum())) & (behind == 0)
        trusted = np.where((refuted | islands)[labels], np.nan, values)
        beyond = _beyond(values, trusted, BEHIND if repeating else BEFORE)
        islands &= 2 * np.bincount(labels[beyond], minlength=labels.size) > sizes
        dropped = (refuted | islands)[labels] & np.isfinite(values)
        self.share = np.count_nonzero(dropped) / max(sizes.sum(), 1)
        """Of all the matches."""
        if searched and searched.periods is not None and searched.periods.any():
            scale = round(disparities.size[0] / searched.size[0])
            rows, columns = (np.arange(n) * self._stride // (scale * CELL) for n in values.shape)
            # Here and there a fine level takes half of a long period for the whole.
            longest = cv2.dilate(searched.periods, np.ones((7, 7), np.uint8)) * (
                searched.periods > 0
            )
            periods = longest.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
            dropped |= on_false_periods(values, scale * periods, self._stride, self._step)
        self._dropped = np.where(dropped, values, np.nan) if dropped.any() else None

    def within(self, window: Window, disparities: Array) -> Array:
        """Which of a window's disparities are on a surface to drop."""
        found = np.zeros(disparities.shape, bool)
        if self._dropped is None:
            return found
        rows, columns = (np.arange(part.start, part.stop) // self._stride for part in window.slices)
        for down, right in ((0, 0), (0, 1), (1, 0), (1, 1))[: 4 if self._stride > 1 else 1]:
            corner = self._dropped.take(rows + down, 0, mode="clip")
            found |= np.abs(corner.take(columns + right, 1, mode="clip") - disparities) < self._step
        return found


def _beyond(values: Array, trusted: Array, in_front: tuple[float, float]) -> Array:
    """Where values lie far outside the range of the trusted ones around, or else of them all."""
    if np.isnan(trusted).all():
        return np.zeros(values.shape, bool)
    rows, columns = (np.arange(count) * BLOCKS // count for count in values.shape)
    starts = [np.unique(each, return_index=True)[1] for each in (rows, columns)]
    ends = []
    for sign in (-1, 1):
        most = np.fmax.reduceat(np.fmax.reduceat(sign * trusted, starts[0]), starts[1], axis=1)
        around = cv2.dilate(np.nan_to_num(most, nan=-1e9), np.ones((3, 3), np.uint8))
        around[around == -1e9] = np.nanmax(most)
        ends.append(sign * around.take(rows, 0, mode="clip").take(columns, 1, mode="clip"))
    low, high = ends
    behind, before = (
        np.maximum(least, times * (high - low)) for least, times in (BEHIND, in_front)
    )
    return (values < low - behind) | (values > high + before)
