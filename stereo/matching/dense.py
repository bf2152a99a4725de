"""The dense matcher: pyramid, search from coarse to fine, checks, refinement and gaps."""

import math

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.options import Span
from relief_core.raster.sources import Source, from_array
from relief_core.raster.windows import Window
from stereo.matching.cells import whole_cells
from stereo.matching.disparity import Disparity, MatchError
from stereo.matching.finish import finished
from stereo.matching.levels import Searched, descend, level_count, search_everything
from stereo.matching.pyramid import pyramid, without_shading
from stereo.matching.quality import QUALITIES, Quality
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
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise each of a
    # tile's arrays is fresh memory, and touching that takes a quarter of the time.
    np.empty(31_000_000, np.uint8)
    with progress.step("Matching"):
        searched = searched_pair(left, right, limits, settings, memory)
        return finished(searched, limits, ties, settings, fill, memory)


def searched_pair(
    left: Source, right: Source, limits: Span, quality: Quality, memory: int
) -> Searched:
    lefts, rights = (pyramid(e, level_count(left.size, right.size), memory) for e in (left, right))
    return descend(lefts, rights, limits, quality, memory)


def preview_disparity(left: Array, right: Array) -> Array:
    """A quick, strictly checked disparity of two small grey images, with no limits."""
    if min(*left.shape[:2], *right.shape[:2]) < LEAST_SIDE:
        return np.full(left.shape[:2], np.nan, np.float32)
    (reference,), (target,) = (
        pyramid(from_array(each), 1, PREVIEW_MEMORY) for each in (left, right)
    )
    searcher = Searcher(PREVIEW_MEMORY)
    whole, found = Window.whole(reference.size), []
    shaded = reference.with_periods(EVERYTHING), target
    for first, second in (shaded, [without_shading(each, PREVIEW_MEMORY) for each in shaded]):
        side = search_everything(first, second, EVERYTHING, searcher)[0]
        found.append(side.checked(whole_cells(whole)).disparities[whole.slices])
    return max(found, key=lambda each: np.count_nonzero(np.isfinite(each)))
