"""Matches a rectified pair, and refuses or warns when the matches cannot be trusted."""

from typing import Protocol

import numpy as np

from calib.cameras.pair import WIDEST_MATCH
from calib.control.ties import Ties
from calib.orientation.pair import OrientedPair
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import Span
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window
from stereo.matching.dense import match_rectified
from stereo.matching.disparity import AmbiguousError, Disparity, MatchError

# Shares of the rectified left view. Under the first, a result is thin; under the second, and
# with good reason to expect a failure, it is no more than chance gives.
LOW_SHARE, CHANCE_SHARE = 0.25, 0.15
# The lower quartile of a sound pair's sigma is under 0.3 px. Above this, a tenth of the matches can
# be false; and a third and more are, if under this share is matched and one image is the sharper
# by this factor. Two images that are equally soft still agree.
VAGUE_SIGMA, VAGUE_SHARE, UNEQUAL = 0.5, 0.45, 1.3
UNSHARP = "An image may be blurred, noisy or doubled: try --pre auto."


class Rectified(Protocol):
    """As `stereo.rectification.pair` makes it."""

    @property
    def left(self) -> Source: ...

    @property
    def right(self) -> Source: ...

    @property
    def search(self) -> Span | None: ...

    def disparities(self, ties: Ties) -> Array: ...


def trusted_match(
    pair: Rectified, orientation: OrientedPair, names: str, quality: str, memory: int
) -> Disparity:
    left, right, ties = pair.left, pair.right, pair.disparities(orientation.ties)
    try:
        disparity = match_rectified(
            left, right, quality=quality, search=pair.search, ties=ties, memory=memory
        )
    except MatchError as error:
        cause = None if isinstance(error, AmbiguousError) else _known_cause(orientation)
        remedy = f" {UNSHARP}" * _unequally_sharp(left, right)
        raise ReliefError(f"Cannot match {names}. {cause or error}{remedy}") from error
    share = disparity.matched_share
    if share < CHANCE_SHARE and (cause := _known_cause(orientation)):
        raise ReliefError(f"Cannot match {names}. {cause}")
    if disparity.quartile_sigma > VAGUE_SIGMA:
        vague = f"most matches are uncertain by over {disparity.quartile_sigma:.1f} pixels"
        if share < CHANCE_SHARE or (share < VAGUE_SHARE and _unequally_sharp(left, right)):
            raise ReliefError(
                f"Cannot match {names}: only {share:.0%} agrees, and {vague}. {UNSHARP}"
            )
        progress.warn(f"The surface is rough and may be partly wrong, since {vague}.", UNSHARP)
    if share < LOW_SHARE:
        progress.warn(
            f"Only {share:.0%} of the overlap was matched.",
            "If the rest is not sky, water or shadow, try --pre auto or --quality best.",
        )
    return disparity


def _known_cause(orientation: OrientedPair) -> str | None:
    """Why matching would fail, if the ties tell."""
    cameras, ties = orientation.cameras, orientation.ties
    if not len(ties):
        return "They show different places, or are too noisy or too unlike to share any detail."
    angle = cameras.convergence(ties.left, ties.right)
    if angle > WIDEST_MATCH:
        return (
            f"The base is too wide: they see the scene from directions {angle:.0f} degrees apart, "
            "so too little of it looks alike. Use views 10 to 30 degrees apart."
        )
    return None


def _unequally_sharp(left: Source, right: Source) -> bool:
    softer, sharper = sorted(map(_sharpness, (left, right)))
    return sharper > UNEQUAL * softer


def _sharpness(source: Source) -> float:
    """How much the rows change over one pixel, against over eight."""
    width, height = source.size
    rows = np.concatenate(
        [source.read(Window(0, height * n // 17, width, 2)) for n in range(1, 17)]
    )
    near, far = (np.nanmean(np.abs(rows[:, step:] - rows[:, :-step])) for step in (1, 8))
    return float(near / far)
