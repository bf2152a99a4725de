"""The tests that a match must pass: both images agree on it, and it belongs to a real surface."""

from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.sources import Source
from relief_core.tiles import Window
from stereo.matching.pyramid import View
from stereo.matching.warp import Patch, reached

# Pixels by which the two directions may differ.
AGREEMENT = 1.0
# Neighbours belong to one surface if their shifts differ by no more than this.
CONTINUITY = 1.0
# The side of the window in which the warped images are correlated.
WINDOW = 7
# The search makes even unrelated images correlate about this well, by choosing among shifts.
CHANCE = 0.45
# A surface is kept if its pixels' correlations exceed chance by this much in all.
EVIDENCE = 20.0
# And by so many times more at the coarsest level, where a false surface would widen the range.
COARSEST_CAUTION = 2.0


BONUS = 0.15
HINT = 1.5
BLANK = 0.25
BLANK_WINDOW = 21


@dataclass(frozen=True)
class Checked:
    """The shifts of a window that passed, and the images that they refer to."""

    shifts: Array
    patch: Patch


@dataclass(frozen=True)
class Side:
    """The shifts x_other - x_own that a search gave, and what to check them against."""

    own: View
    other: View
    shifts: Source
    back: Source | None
    """The shifts of the other image; None if `shifts` have been checked already."""
    coarse: Source | None = None
    """The checked shifts of the coarser level."""
    agreement: float = AGREEMENT

    def checked(self, window: Window) -> Checked:
        """Surfaces that cross the window's border are judged by the part inside."""
        shifts = self.shifts.read(window)[..., 0]
        if self.back is None:
            return Checked(shifts, Patch.read(self.own, self.other, window, shifts))
        there = reached(window, shifts)
        _keep_mutual(shifts, self.back.read(there)[..., 0], there.x - window.x, self.agreement)
        patch = Patch.read(self.own, self.other, window, shifts)
        warped = patch.warped(shifts)
        shifts += warped * np.float32(0)
        support = correlation(patch.own, warped, WINDOW)
        wide = cv2.blur(support, (BLANK_WINDOW,) * 2)
        wide -= BLANK * cv2.blur(np.isfinite(shifts).astype(np.float32), (BLANK_WINDOW,) * 2)
        blank = wide < 0
        support -= np.float32(CHANCE)
        if self.coarse is None:
            support *= np.float32(1 / COARSEST_CAUTION)
        else:
            confirmed = np.abs(self.coarse.read(window)[..., 0] - shifts) < HINT
            np.maximum(support, np.float32(BONUS), out=support, where=confirmed)
            blank &= ~confirmed
        shifts[blank] = np.nan
        drop_speckles(shifts, support, EVIDENCE)
        return Checked(shifts, patch)


def correlation(a: Array, b: Array, side: int) -> Array:
    """Zero-mean normalised correlation in square windows, over the pixels that both have."""
    a, b, known = centred(a, b, side)

    def mean(values: Array) -> Array:
        return cv2.blur(values, (side, side))

    return known * mean(a * b) / np.sqrt(np.abs(mean(a * a) * mean(b * b)) + np.float32(1e-8))


def centred(a: Array, b: Array, side: int) -> tuple[Array, Array, Array]:
    """Both images less their local means, 0 where either is NaN; and 1 where neither is."""
    nothing = a * b * np.float32(0)
    known = cv2.patchNaNs(nothing + np.float32(1), 0)
    scale = 1 / np.maximum(cv2.blur(known, (side, side)), np.float32(1e-3))
    a, b = (cv2.patchNaNs(each + nothing, 0) for each in (a, b))
    for each in (a, b):
        each -= cv2.blur(each, (side, side)) * scale
        each *= known
    return a, b, known


def drop_speckles(shifts: Array, support: Array, least: float) -> None:
    """Set to NaN each connected surface whose `support` sums to less than `least`."""
    roots = np.empty(shifts.size, np.uint32)
    totals = np.zeros(shifts.size, np.float32)
    _drop(shifts.ravel(), shifts.shape[1], support.ravel(), CONTINUITY, least, roots, totals)


@kernel
def _keep_mutual(shifts: Array, back: Array, offset: int, tolerance: float) -> None:
    for y in range(shifts.shape[0]):
        for x in range(shifts.shape[1]):
            shift = shifts[y, x]
            if (
                shift == shift
                and not abs(shift + back[y, int(x - offset + shift + 0.5)]) <= tolerance
            ):
                shifts[y, x] = np.nan


@kernel
def _drop(
    shifts: Array,
    width: int,
    support: Array,
    step: float,
    least: float,
    roots: Array,
    totals: Array,
) -> None:
    """Union-find, in which a pixel always points to an earlier one."""
    for row in range(0, shifts.size, width):
        for at in range(row, row + width):
            joined = at > row and abs(shifts[at] - shifts[at - 1]) <= step
            roots[at] = roots[at - 1] if joined else at
            if row and abs(shifts[at] - shifts[at - width]) <= step:
                a, b = roots[at], roots[at - width]
                if a == b:
                    continue
                while roots[a] != a:
                    roots[a] = roots[roots[a]]
                    a = roots[a]
                while roots[b] != b:
                    roots[b] = roots[roots[b]]
                    b = roots[b]
                roots[at] = roots[at - width] = roots[a] = roots[b] = min(a, b)
    for at in range(shifts.size):
        roots[at] = roots[roots[at]]
        totals[roots[at]] += support[at]
    for at in range(shifts.size):
        if totals[roots[at]] < least:
            shifts[at] = np.nan
