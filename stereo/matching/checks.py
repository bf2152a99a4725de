"""The tests that a match must pass: both images agree on it, and it belongs to a real surface."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.sources import Source
from relief_core.tiles import Window
from stereo.matching.guesses import add_guesses
from stereo.matching.pyramid import View
from stereo.matching.speckles import drop_islands, drop_speckles
from stereo.matching.warp import Patch, reached
from stereo.matching.windows import centred, mean

# Pixels by which the two directions may differ.
AGREEMENT = 1.0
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
# A guess must correlate this well, and agree with the other direction within so many pixels.
GUESS_CORRELATION, GUESS_AGREEMENT = 0.6, 3.0
# Unconfirmed pixels are dropped where the mean correlation in a wide window is under this.
BLANK, WIDE_WINDOW = 0.25, 21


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
        _check_back(shifts, self.back, window, self.agreement)
        coarse = None if self.coarse is None else self.coarse.read(window)[..., 0]
        confirmed = None if coarse is None else np.abs(coarse - shifts) < CONFIRMING
        guessed = add_guesses(shifts, coarse)
        _check_back(shifts, self.back, window, GUESS_AGREEMENT)
        patch = Patch.read(self.own, self.other, window, shifts)
        drop_speckles(shifts, _support(patch, shifts, guessed, confirmed), EVIDENCE)
        drop_islands(shifts, patch.own)
        return Checked(shifts, patch)


def _check_back(shifts: Array, back: Source, window: Window, tolerance: float) -> None:
    there = reached(window, shifts)
    _keep_mutual(shifts, back.read(there)[..., 0], there.x - window.x, tolerance)


def _support(patch: Patch, shifts: Array, guessed: Array, confirmed: Array | None) -> Array:
    """What each pixel adds to its surface's evidence. Those that fail outright become NaN."""
    support, both, flat = _correlation(patch.own, patch.warped(shifts))
    refuted = guessed & (support < GUESS_CORRELATION)
    blank = mean(support - np.float32(BLANK) * both, WIDE_WINDOW) < 0
    support -= np.float32(CHANCE)
    if confirmed is None:
        support *= np.float32(1 / COARSEST_CAUTION)
    else:
        np.maximum(support, np.float32(CONFIRMED), out=support, where=confirmed)
        blank &= ~confirmed
    shifts[blank | flat | refuted | (both == 0)] = np.nan
    return support


def _correlation(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The local correlation (0 where unknown), 1 where it is known, and where all is flat."""
    a, b, both = centred(a, b, WINDOW)
    power = np.abs(mean(a * a, WINDOW) * mean(b * b, WINDOW))
    return both * mean(a * b, WINDOW) / np.sqrt(power + np.float32(FLAT)), both, power < FLAT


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
