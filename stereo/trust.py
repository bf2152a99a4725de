"""Matches a rectified pair, and refuses or warns when the matches cannot be trusted."""

import numpy as np

from calib.orientation.verdict import WIDEST_MATCH
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.options import memory_bytes
from relief_core.sources import Source
from relief_core.tiles import Window
from stereo.geometry import Geometry
from stereo.matching.dense import match_rectified
from stereo.matching.disparity import Disparity
from stereo.matching.failures import MatchError
from stereo.options import ReconstructOptions
from stereo.rectification.pair import RectifiedPair

# Shares of the rectified left view. Under the first, a result is thin; under the second, and
# with good reason to expect a failure, it is no more than chance gives.
LOW_SHARE, CHANCE_SHARE = 0.25, 0.15
# Sound pairs have a median sigma under 0.3 px. Above this one, a tenth of the matches can be
# false; and a third and more are, if under this share is matched and one image is the sharper
# by this factor. Two images that are equally soft still agree.
VAGUE_SIGMA, VAGUE_SHARE, UNEQUAL = 0.5, 0.45, 1.3


def trusted_match(
    pair: RectifiedPair, geometry: Geometry, names: str, options: ReconstructOptions
) -> Disparity:
    try:
        disparity = match_rectified(
            pair.left,
            pair.right,
            quality=options.quality,
            search=pair.search,
            fill=options.fill,
            memory=memory_bytes(options.memory),
        )
    except MatchError as error:
        raise ReliefError(f"Cannot match {names}. {_known_cause(geometry) or error}") from error
    share = disparity.matched_share
    if share < CHANCE_SHARE and (cause := _known_cause(geometry)):
        raise ReliefError(f"Cannot match {names}. {cause}")
    if disparity.median_sigma > VAGUE_SIGMA:
        vague = f"the matches are uncertain by {disparity.median_sigma:.1f} pixels"
        remedy = "An image may be blurred, noisy or doubled: try --pre auto."
        if share < CHANCE_SHARE or (share < VAGUE_SHARE and _unequally_sharp(pair)):
            raise ReliefError(
                f"Cannot match {names}: only {share:.0%} agrees, and {vague}. {remedy}"
            )
        progress.warn(f"The surface is rough and may be partly wrong, since {vague}.", remedy)
    if share < LOW_SHARE:
        progress.warn(
            f"Only {share:.0%} of the overlap was matched.",
            "If the rest is not sky, water or shadow, try --pre auto or --quality best.",
        )
    return disparity


def _known_cause(geometry: Geometry) -> str | None:
    """Why matching would fail, if the ties tell."""
    cameras, ties = geometry.cameras, geometry.ties
    if not len(ties):
        return "They show different places, or are too noisy or too unlike to share any detail."
    left, right = cameras.left.rays(ties.left), cameras.right.rays(ties.right)
    angle = np.degrees(np.arccos(np.nanmedian(np.sum(left.directions * right.directions, axis=1))))
    if angle > WIDEST_MATCH:
        return (
            f"The base is too wide: they see the scene from directions {angle:.0f} degrees apart, "
            "so too little of it looks alike. Use views 10 to 30 degrees apart."
        )
    return None


def _unequally_sharp(pair: RectifiedPair) -> bool:
    left, right = _sharpness(pair.left), _sharpness(pair.right)
    return max(left, right) > UNEQUAL * min(left, right)


def _sharpness(source: Source) -> float:
    """How much the rows change over one pixel, against over eight."""
    width, height = source.size
    rows = np.concatenate(
        [source.read(Window(0, height * n // 17, width, 2)) for n in range(1, 17)]
    )
    near, far = (np.nanmean(np.abs(rows[:, step:] - rows[:, :-step])) for step in (1, 8))
    return float(near / far)
