"""From a block's pixels to its parts: free networks of cameras and refined tie points."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from calib.orientation.block.bundle import cleaned
from calib.orientation.block.features import ImageFeatures, features_of
from calib.orientation.block.first_pair import ranked_pairs, with_focals_found
from calib.orientation.block.growth import agreeing, grown_parts
from calib.orientation.block.lenses import BlockLenses
from calib.orientation.block.model import Model, seen_twice
from calib.orientation.block.pairs import LEAST_MATCHES, Link, Pair, linked
from calib.orientation.block.photos import Pixels
from calib.orientation.block.refinement import refined_tracks
from calib.orientation.block.tracks import tracks_of
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError

# Two images alone fit almost any matches, so a further part needs this many.
LEAST_PART = 3
# Two images are of one part if they share this many tie points.
LEAST_SHARED = 6
UNMATCHED = "It matches no other image: it does not overlap them, or shows only water or sky."


def tied_parts(
    pixels: Pixels, lenses: BlockLenses, places: Array
) -> tuple[list[Model], dict[int, str]]:
    """The parts, largest first; and for each image that is in none, why. `places` may be NaN."""
    count, (features, reasons) = len(pixels.photos), found_features(pixels)
    links = linked(features, places) if len(features) > 1 else {}
    factors = [max(int(each.pixel), 1) for each in features.values()]
    grown = _grown(features, links, lenses, places) if links else []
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
                parts += _firm_parts(cleaned(part, seen))
    parts.sort(key=lambda part: -len(part.poses))
    parts = parts[:1] + [part for part in parts[1:] if len(part.poses) >= LEAST_PART]
    for image in set(range(count)) - set(reasons) - {n for part in parts for n in part.poses}:
        reasons[image] = (
            "Too few of its tie points fit the rest of the block."
            if image in joined
            else "Its matches with other images are too few, or too near together, to give a pose."
            if image in matched
            else UNMATCHED
        )
    return parts, reasons


def found_features(pixels: Pixels) -> tuple[dict[int, ImageFeatures], dict[int, str]]:
    """Those of each image that has any; and why the others have none."""
    images, features, reasons = range(len(pixels.photos)), {}, {}
    found = pixels.each(lambda _, grey: features_of(grey), images, "Finding features")
    for image, each in enumerate(found):
        if isinstance(each, ReliefError):
            reasons[image] = str(each)
        elif len(each.points) < LEAST_MATCHES:
            reasons[image] = "It has next to no features: it is blank, blurred or masked."
        else:
            features[image] = each
    return features, reasons


def _firm_parts(model: Model) -> list[Model]:
    """Split where so few ties hold it together that they may be false, or act as a hinge."""
    seen, found = model.tracks, []
    shown = csr_array(
        (np.ones(len(seen)), (seen.image, seen.point)), (len(model.lens_of), seen.points)
    )
    groups = connected_components(shown @ shown.T >= LEAST_SHARED)[1]
    for group in np.unique(groups[model.posed]):
        if len(own := seen[seen_twice(seen, groups[seen.image] == group)]):
            points = np.full_like(model.points, np.nan)
            points[own.point] = model.points[own.point]
            poses = {image: model.poses[image] for image in np.unique(own.image).tolist()}
            found.append(replace(model, poses=poses, tracks=own, points=points))
    return found


def _grown(
    features: Mapping[int, ImageFeatures],
    links: Mapping[Pair, Link],
    lenses: BlockLenses,
    places: Array,
) -> list[Model]:
    tracks = tracks_of(features, links)
    sigma = tracks.sigma * lenses.scales[tracks.image].mean(axis=1)
    tracks = replace(tracks, pixels=lenses.to_lens(tracks.image, tracks.pixels), sigma=sigma)
    model = Model(
        lenses.unknowns,
        lenses.of,
        {},
        tracks,
        np.full((tracks.points, 3), np.nan),
        places if np.isfinite(places).any() else None,
    )
    unknown = [index for index, source in enumerate(lenses.sources) if source == "none"]
    model = with_focals_found(model, links, unknown)
    return grown_parts(model, ranked_pairs(model, links))
