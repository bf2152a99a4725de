"""The tests that a match must pass: the left-right check, correlation, and the speckle filter."""

from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window
from stereo.matching.cells import Moments, per_pixel
from stereo.matching.guesses import add_guesses
from stereo.matching.pyramid import ScaledImage
from stereo.matching.search import Found
from stereo.matching.simd import LANES, greater, load, magnitude, store, where
from stereo.matching.speckles import drop_islands, drop_speckles, surfaces
from stereo.matching.uniqueness import drop_false_periods
from stereo.matching.warp import ImageWindows, reached
from stereo.matching.windows import mean

# The tolerance of the left-right check, in pixels.
AGREEMENT = 1.0
# The side, in cells, of the window in which the warped images are correlated.
WINDOW = 3.5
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
# Unconfirmed pixels are dropped where the mean correlation over so many cells is under this.
BLANK, WIDE_WINDOW = 0.25, 11


@dataclass(frozen=True)
class Checked:
    """The disparities of a window that passed, and the images that they refer to."""

    disparities: Array
    images: ImageWindows
    margins: Array
    """By how much the search's best rival cost more."""
    discord: Array
    """The search's left-right difference, in pixels, up to GUESS_AGREEMENT."""


@dataclass(frozen=True)
class Direction:
    """What a search of one image in the other gave, and what to check that against."""

    reference: ScaledImage
    target: ScaledImage
    found: Found
    back: Source
    """The disparities of the target image."""
    coarse: Source | None = None
    """The checked disparities of the coarser level."""
    runner_up: Source | None = None
    """On a repeating pattern, what a search gives that is kept away from what it found."""

    def checked(self, window: Window) -> Checked:
        """Surfaces that cross the window's border are judged by the part inside."""
        searched = self.found.disparities.read(window)[..., 0]
        coarse = self.coarse.read(window)[..., 0] if self.coarse else np.full_like(searched, np.nan)
        there = reached(window, searched, coarse)
        back, offset = self.back.read(there)[..., 0], there.x - window.x
        images = ImageWindows(self.reference.grey(window), self.target.grey(there), offset)
        discord = np.full_like(searched, GUESS_AGREEMENT)
        _left_right_check(searched, back, offset, AGREEMENT, discord)
        disparities = add_guesses(searched, coarse)
        _left_right_check(disparities, back, offset, GUESS_AGREEMENT, np.empty_like(discord))
        support = _support(images, disparities, searched, coarse, self.coarse is None)
        if (periods := self.reference.period(window)) is not None:
            rivals = [self.runner_up.read(window)[..., 0]] if self.runner_up else []
            ends = [disparities + periods, disparities - periods, *rivals]
            wide = ImageWindows.read(self.reference, self.target, window, *ends)
            drop_false_periods(wide, disparities, ends, periods, coarse, support)
        roots = surfaces(disparities)
        drop_speckles(disparities, support, EVIDENCE, roots)
        drop_islands(disparities, images.reference, roots)
        return Checked(disparities, images, self.found.margins.read(window)[..., 0], discord)


def _support(
    images: ImageWindows, disparities: Array, searched: Array, coarse: Array, coarsest: bool
) -> Array:
    """What each pixel adds to its surface's evidence. Those that fail outright become NaN."""
    warped = images.warped(disparities)
    moments = Moments.of(images.reference, warped)
    correlation = moments.correlation(WINDOW)
    excess = cv2.patchNaNs((correlation - np.float32(BLANK)) * moments.share, 0)
    support = correlation - np.float32(CHANCE)
    if coarsest:
        # Vignetting, and stripes along the rows, correlate at any disparity. Their slopes do not.
        a, b = (np.diff(each, append=np.float32(np.nan)) for each in (images.reference, warped))
        slopes = cv2.patchNaNs(Moments.of(a, b).correlation(WINDOW), 0)
        support = np.minimum(support, slopes - np.float32(CHANCE)) / np.float32(COARSEST_CAUTION)
    support = per_pixel(support)
    around = per_pixel(correlation), per_pixel(mean(excess, WIDE_WINDOW))
    _judge(searched, coarse, warped, *around, disparities, support)
    return support


@kernel
def _judge(
    searched: Array,
    coarse: Array,
    warped: Array,
    correlations: Array,
    excess: Array,
    disparities: Array,
    support: Array,
) -> None:
    for at in range(0, searched.size, LANES):
        own, correlation = load(searched, at), load(correlations, at)
        confirmed = magnitude(load(coarse, at) - own) < CONFIRMING
        seen = load(warped, at) + correlation
        kept = (seen == seen) & ((own == own) | (correlation > GUESS_CORRELATION))
        kept = kept & (confirmed | (load(excess, at) > 0))
        store(disparities, at, where(kept, load(disparities, at), np.nan))
        worth = where(confirmed, greater(load(support, at), CONFIRMED), load(support, at))
        store(support, at, where(kept, worth, 0))


@kernel
def _left_right_check(
    disparities: Array, back: Array, offset: int, tolerance: float, discord: Array
) -> None:
    for y in range(disparities.shape[0]):
        for x in range(disparities.shape[1]):
            disparity = disparities[y, x]
            if disparity == disparity:
                apart = abs(disparity + back[y, np.uint64(np.int64(x - offset - disparity + 0.5))])
                if apart <= tolerance:
                    discord[y, x] = apart
                else:
                    disparities[y, x] = np.nan
