"""The dense matcher: pyramid, search from coarse to fine, checks, refinement and gaps."""

import math

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.sources import Source, from_array, read_all
from relief_core.tiles import Window
from stereo.matching.disparity import Disparity
from stereo.matching.failures import MatchError, same_view
from stereo.matching.finish import finished
from stereo.matching.levels import descend, level_count, search_everything
from stereo.matching.pyramid import View, pyramid
from stereo.matching.quality import QUALITIES
from stereo.matching.search import Searcher

EVERYTHING = (-math.inf, math.inf)
# The least image in which a window of the correlation, and a surface, can be told from chance.
LEAST_SIDE = 16
SURVEY_MEMORY = 2**30


def match_rectified(
    left: Source,
    right: Source,
    *,
    quality: str = "balanced",
    search: tuple[float, float] | None = None,
    fill: bool = False,
    memory: int,
) -> Disparity:
    """Match two images, of one or three bands, whose rows correspond. NaN is never matched.

    `search` limits the disparities. The result depends neither on `memory` nor on the cores.
    Raises MatchError if the pair gives no surface.
    """
    settings = QUALITIES[quality]
    limits = EVERYTHING if search is None else (-search[1], -search[0])
    if min(*left.size, *right.size) < LEAST_SIDE:
        raise MatchError(f"The images are too small: a side needs {LEAST_SIDE} pixels at least.")
    with progress.step("Matching"):
        levels = level_count(left.size, right.size)
        lefts, rights = (pyramid(each, levels, memory) for each in (left, right))
        _require_two_views(lefts[-1], rights[-1])
        side, parallax = descend(lefts, rights, limits, settings, memory)
        del lefts, rights
        return finished(side, parallax, limits, settings.rounds, fill, memory)


def survey(left: Array, right: Array) -> Array:
    """A quick, strictly checked disparity of two small grey images, over every possible shift."""
    if min(*left.shape[:2], *right.shape[:2]) < LEAST_SIDE:
        return np.full(left.shape[:2], np.nan, np.float32)
    (own,), (other,) = (pyramid(from_array(each), 1, SURVEY_MEMORY) for each in (left, right))
    searcher = Searcher(QUALITIES["balanced"].radius, SURVEY_MEMORY)
    side, _ = search_everything(own, other, EVERYTHING, searcher)
    return -side.checked(Window.whole(own.size)).shifts


def _require_two_views(left: View, right: View) -> None:
    for name, view in (("left", left), ("right", right)):
        if not view.step:
            raise MatchError(f"The {name} image is blank, so there is nothing to match.")
    if np.array_equal(read_all(left.brightness), read_all(right.brightness), equal_nan=True):
        raise same_view()
