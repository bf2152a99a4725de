"""The tests that a match must pass: both images agree on it, and it belongs to a real surface."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.sources import Source
from relief_core.tiles import Window
from stereo.matching.pyramid import View
from stereo.matching.warp import Patch, reached
from stereo.matching.windows import centred, known, mean

# Pixels by which the two directions may differ.
AGREEMENT = 1.0
# Neighbours belong to one surface if their shifts differ by no more than this.
CONTINUITY = 1.0
# The side of the window in which the warped images are correlated.
WINDOW = 7
# A window whose two variances multiply to less than this is saturated or filled.
FLAT = 1e-10
# The search makes even unrelated images correlate about this well, by choosing among shifts.
CHANCE = 0.45
# A surface is kept if its pixels' correlations exceed chance by this much in all.
EVIDENCE = 20.0
# And by so many times more at the coarsest level, where a false surface would widen the range.
COARSEST_CAUTION = 2.0
# Noise can hide at one level what the coarser shows. A pixel within CONFIRMING pixels of the
# coarser level's answer counts as exceeding chance by CONFIRMED at least.
CONFIRMING, CONFIRMED = 1.5, 0.15
# Unconfirmed pixels are dropped where the mean correlation in a wide window is under this.
BLANK, WIDE_WINDOW = 0.25, 21
# Water and cloud leave small false islands. A surface needs ISLAND pixels if less than
# SETTLED_SHARE of its surroundings is matched.
ISLAND, SETTLED_SHARE, SURROUNDINGS = 300, 0.45, 41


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
        drop_speckles(shifts, self._support(patch, shifts, window), EVIDENCE)
        _drop_islands(shifts, patch.own)
        return Checked(shifts, patch)

    def _support(self, patch: Patch, shifts: Array, window: Window) -> Array:
        """What each pixel adds to its surface's evidence. Those with no texture become NaN."""
        support, both, flat = _correlation(patch.own, patch.warped(shifts))
        blank = mean(support - np.float32(BLANK) * both, WIDE_WINDOW) < 0
        support -= np.float32(CHANCE)
        if self.coarse is None:
            support *= np.float32(1 / COARSEST_CAUTION)
        else:
            confirmed = np.abs(self.coarse.read(window)[..., 0] - shifts) < CONFIRMING
            np.maximum(support, np.float32(CONFIRMED), out=support, where=confirmed)
            blank &= ~confirmed
        shifts[blank | flat | (both == 0)] = np.nan
        return support


def _drop_islands(shifts: Array, image: Array) -> None:
    matched = known(shifts)
    lonely = mean(matched - np.float32(SETTLED_SHARE) * known(image), SURROUNDINGS) < 0
    if matched.any(where=lonely):
        drop_speckles(shifts, np.where(lonely, np.float32(1), np.float32(ISLAND / 10)), ISLAND)


def _correlation(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The local correlation (0 where unknown), 1 where it is known, and where all is flat."""
    a, b, both = centred(a, b, WINDOW)
    power = np.abs(mean(a * a, WINDOW) * mean(b * b, WINDOW))
    return both * mean(a * b, WINDOW) / np.sqrt(power + np.float32(FLAT)), both, power < FLAT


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
