"""From a block's pixels to its parts: free networks of cameras and refined tie points."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calib.orientation.block.bundle import cleaned
from calib.orientation.block.features import ImageFeatures, features_of
from calib.orientation.block.first_pair import ranked_pairs, with_focals_found
from calib.orientation.block.growth import agreeing, grown_parts
from calib.orientation.block.lenses import BlockLenses
from calib.orientation.block.model import Model
from calib.orientation.block.pairs import LEAST_MATCHES, Link, Pair, linked
from calib.orientation.block.photos import Pixels
from calib.orientation.block.refinement import refined_tracks
from calib.orientation.block.tracks import tracks_of
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError

# Two images alone fit almost any matches, so a further part needs this many.
LEAST_PART = 3


def tied_parts(
    pixels: Pixels, lenses: BlockLenses, places: Array
) -> tuple[list[Model], dict[int, str]]:
    """The parts, largest first; and for each image that is in none, why. `places` may be NaN."""
    count, features, reasons = len(pixels.photos), {}, {}
    found = pixels.each(lambda _, grey: features_of(grey), range(count), "Finding features")
    for image, each in enumerate(found):
        if isinstance(each, ReliefError):
            reasons[image] = str(each)
        elif len(each.points) < LEAST_MATCHES:
            reasons[image] = "It has next to no features: it is blank, blurred or masked."
        else:
            features[image] = each
    links = linked(features, places) if len(features) > 1 else {}
    factors = [max(int(each.pixel), 1) for each in features.values()]
    grown = _grown(features, links, lenses) if links else []
    matched, joined = (
        {image for pair in links for image in pair},
        {n for p in grown for n in p.poses},
    )
    del features, links
    parts = []
    for part in grown[:1] + [each for each in grown[1:] if len(each.poses) >= LEAST_PART]:
        if len(seen := agreeing(part)):
            seen = refined_tracks(part, seen, lenses, pixels, factors)
            with progress.step("Rejecting outliers"):
                parts.append(cleaned(part, seen))
    parts = sorted((part for part in parts if part.poses), key=lambda part: -len(part.poses))
    for image in set(range(count)) - set(reasons) - {n for part in parts for n in part.poses}:
        reasons[image] = (
            "Too few of its tie points fit the rest of the block."
            if image in joined
            else "Its matches with other images are too few, or too near together, to give a pose."
            if image in matched
            else "It matches no other image: it does not overlap them, or shows only water or sky."
        )
    return parts, reasons


def _grown(
    features: Mapping[int, ImageFeatures], links: Mapping[Pair, Link], lenses: BlockLenses
) -> list[Model]:
    tracks = tracks_of(features, links)
    sigma = tracks.sigma * lenses.scales[tracks.image].mean(axis=1)
    tracks = replace(tracks, pixels=lenses.to_lens(tracks.image, tracks.pixels), sigma=sigma)
    model = Model(lenses.unknowns, lenses.of, {}, tracks, np.full((tracks.points, 3), np.nan))
    unknown = [index for index, source in enumerate(lenses.sources) if source == "none"]
    model = with_focals_found(model, links, unknown)
    return grown_parts(model, ranked_pairs(model, links))
