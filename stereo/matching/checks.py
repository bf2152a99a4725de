"""The tests that a match must pass: the left-right check, correlation, and the speckle filter."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window
from stereo.matching.guesses import add_guesses
from stereo.matching.pyramid import ScaledImage
from stereo.matching.speckles import drop_islands, drop_speckles
from stereo.matching.uniqueness import drop_false_periods, uniqueness
from stereo.matching.warp import ImageWindows, reached
from stereo.matching.windows import correlation, mean

# The tolerance of the left-right check, in pixels.
AGREEMENT = 1.0
# The side of the window in which the warped images are correlated.
WINDOW = 7
# The search makes even unrelated images correlate about this well, by choosing among disparities.
CHANCE = 0.45
# A surface is kept if its pixels' correlations exceed chance by this much in all.
EVIDENCE = 20.0
# And by so many times more at the coarsest level, where a false surface would widen the range.
COARSEST_CAUTION = 2.0
# Noise can hide at one level what the coarser shows. A pixel within CONFIRMING pixels of the
# coarser level's answer counts as exceeding chance by CONFIRMED at least.
CONFIRMING, CONFIRMED = 1.5, 0.15
# A guess must correlate this well, and pass the left-right check within so many pixels.
GUESS_CORRELATION, GUESS_AGREEMENT = 0.6, 3.0
# Unconfirmed pixels are dropped where the mean correlation in a wide window is under this.
BLANK, WIDE_WINDOW = 0.25, 21


@dataclass(frozen=True)
class Checked:
    """The disparities of a window that passed, and the images that they refer to."""

    disparities: Array
    images: ImageWindows


@dataclass(frozen=True)
class Direction:
    """The disparities x_reference - x_target that a search gave, and what to check them against."""

    reference: ScaledImage
    target: ScaledImage
    disparities: Source
    back: Source | None
    """The disparities of the target image; None if `disparities` have been checked already."""
    coarse: Source | None = None
    """The checked disparities of the coarser level."""
    agreement: float = AGREEMENT
    runner_up: Source | None = None
    """On a repeating pattern, what a search gives that is kept away from `disparities`."""

    def checked(self, window: Window) -> Checked:
        """Surfaces that cross the window's border are judged by the part inside."""
        disparities = self.disparities.read(window)[..., 0]
        if self.back is None:
            return Checked(
                disparities, ImageWindows.read(self.reference, self.target, window, disparities)
            )
        _left_right_check(disparities, self.back, window, self.agreement)
        coarse = None if self.coarse is None else self.coarse.read(window)[..., 0]
        confirmed = None if coarse is None else np.abs(coarse - disparities) < CONFIRMING
        guessed = add_guesses(disparities, coarse)
        _left_right_check(disparities, self.back, window, GUESS_AGREEMENT)
        images = ImageWindows.read(self.reference, self.target, window, disparities)
        support = _support(images, disparities, guessed, confirmed)
        if (periods := self.reference.period(window)) is not None:
            rivals = [disparities + periods, disparities - periods]
            rivals += [self.runner_up.read(window)[..., 0]] if self.runner_up else []
            wide = ImageWindows.read(self.reference, self.target, window, np.stack(rivals))
            verdict = uniqueness(wide, disparities, rivals, periods)
            drop_false_periods(disparities, verdict, periods, coarse, support)
        drop_speckles(disparities, support, EVIDENCE)
        drop_islands(disparities, images.reference)
        return Checked(disparities, images)


def _left_right_check(disparities: Array, back: Source, window: Window, tolerance: float) -> None:
    there = reached(window, disparities)
    _keep_consistent(disparities, back.read(there)[..., 0], there.x - window.x, tolerance)


def _support(
    images: ImageWindows, disparities: Array, guessed: Array, confirmed: Array | None
) -> Array:
    """What each pixel adds to its surface's evidence. Those that fail outright become NaN."""
    warped = images.warped(disparities)
    support, both, flat = correlation(images.reference, warped, WINDOW)
    refuted = guessed & (support < GUESS_CORRELATION)
    blank = mean(support - np.float32(BLANK) * both, WIDE_WINDOW) < 0
    support -= np.float32(CHANCE)
    if confirmed is None:
        # Vignetting, and stripes along the rows, correlate at any disparity. Their slopes do not.
        a, b = (np.diff(each, append=np.float32(np.nan)) for each in (images.reference, warped))
        np.minimum(support, correlation(a, b, WINDOW)[0] - np.float32(CHANCE), out=support)
        support *= np.float32(1 / COARSEST_CAUTION)
    else:
        np.maximum(support, np.float32(CONFIRMED), out=support, where=confirmed)
        blank &= ~confirmed
    disparities[blank | flat | refuted | (both == 0)] = np.nan
    return support


@kernel
def _keep_consistent(disparities: Array, back: Array, offset: int, tolerance: float) -> None:
    for y in range(disparities.shape[0]):
        for x in range(disparities.shape[1]):
            disparity = disparities[y, x]
            if (
                disparity == disparity
                and not abs(disparity + back[y, int(x - offset - disparity + 0.5)]) <= tolerance
            ):
                disparities[y, x] = np.nan
