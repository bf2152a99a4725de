"""The dense matcher: pyramid, search from coarse to fine, checks, refinement and gaps."""

import math

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.raster.sources import Source, from_array
from relief_core.raster.windows import Window
from stereo.matching.disparity import Disparity, MatchError
from stereo.matching.finish import finished
from stereo.matching.levels import descend, level_count, search_everything
from stereo.matching.pyramid import pyramid
from stereo.matching.quality import QUALITIES
from stereo.matching.search import Searcher

EVERYTHING = (-math.inf, math.inf)
# The least image in which a window of the correlation, and a surface, can be told from chance.
LEAST_SIDE = 16
PREVIEW_MEMORY = 2**30
NO_TIES = np.empty((0, 3))


def match_rectified(
    left: Source,
    right: Source,
    *,
    quality: str = "balanced",
    search: tuple[float, float] | None = None,
    ties: Array = NO_TIES,
    fill: bool = False,
    memory: int,
) -> Disparity:
    """Match two images, of one or three bands, whose rows correspond. NaN is never matched.

    `search` limits the disparities, and `ties` are N x (x, y, disparity) to check them by.
    The result depends neither on `memory` nor on the cores. Raises MatchError if the pair gives
    no surface.
    """
    settings = QUALITIES[quality]
    limits = search or EVERYTHING
    if min(*left.size, *right.size) < LEAST_SIDE:
        raise MatchError(f"The images are too small: a side needs {LEAST_SIDE} pixels at least.")
    with progress.step("Matching"):
        levels = level_count(left.size, right.size)
        lefts, rights = (pyramid(each, levels, memory) for each in (left, right))
        side, parallax = descend(lefts, rights, limits, settings, memory)
        del lefts, rights
        return finished(side, parallax, limits, ties, settings.rounds, fill, memory)


def preview_disparity(left: Array, right: Array) -> Array:
    """A quick, strictly checked disparity of two small grey images, with no limits."""
    if min(*left.shape[:2], *right.shape[:2]) < LEAST_SIDE:
        return np.full(left.shape[:2], np.nan, np.float32)
    (reference,), (target,) = (
        pyramid(from_array(each), 1, PREVIEW_MEMORY) for each in (left, right)
    )
    searcher = Searcher(QUALITIES["balanced"].radius, PREVIEW_MEMORY)
    side, _ = search_everything(reference.with_periods(EVERYTHING), target, EVERYTHING, searcher)
    return side.checked(Window.whole(reference.size)).disparities
