"""Which pairs of a block to match, and the features that each has in common."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from calib.orientation.block.features import ImageFeatures, signatures
from relief_core.arrays import Array
from relief_core.threads import in_parallel
from restore.correspondence.features import consistent, estimated, match

# An image is matched with so many of its neighbours by position, in order, and by likeness. With
# no position, it takes the second counts.
BY_POSITION, IN_ORDER, BY_LIKENESS = 10, (1, 3), (2, 7)
# One with fewer links than this is tried with so many more of each kind.
ENOUGH_LINKS, FURTHER = 3, 8
LEAST_MATCHES = 12
# The lens is not known yet, so this many pixels of the features' copy are allowed off a line.
EPIPOLAR_PX = 3.0

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Link:
    """Two images' features that are the same, and that fit one epipolar geometry."""

    indexes: Array
    """N x 2."""
    planar: float
    """The share of them that one homography explains."""


def linked(features: Mapping[int, ImageFeatures], positions: Array) -> dict[Pair, Link]:
    """`positions` are K x 3, or NaN. The work grows with the images, and not with their square."""
    images = np.array(sorted(features))
    looks, places = signatures([features[image] for image in images]), positions[images, :2]
    placed = np.flatnonzero(np.isfinite(places[:, 0]))
    tree = KDTree(places[placed]) if len(placed) > 1 else None

    def candidates(own: int, more: int, among: Array | None = None) -> Iterable[Pair]:
        located = tree is not None and np.isfinite(places[own, 0])
        likeness = looks @ looks[own]
        likeness[own] = -np.inf
        if among is not None:
            likeness[~among] = -np.inf
        near = [*np.argsort(-likeness, kind="stable")[: BY_LIKENESS[not located] + more]]
        near += range(own + 1, min(own + IN_ORDER[not located] + 1 + more // 4, len(images)))
        if tree and located:
            near += placed[tree.query(places[own], min(BY_POSITION + 1 + more, tree.n))[1]].tolist()
        ends = (sorted((int(images[own]), int(images[other]))) for other in near if other != own)
        return ((first, second) for first, second in ends)

    tried = {pair for own in range(len(images)) for pair in candidates(own, 0)}
    links = _matched(features, sorted(tried), "Matching features")
    # Images that hang by a thread, and parts that hang by none, get a wider search.
    counts = np.bincount(np.ravel(list(links)).astype(int), minlength=len(positions))[images]
    parts = parts_of(links, len(positions))[images]
    apart = parts != np.bincount(parts).argmax()
    wider = {
        pair
        for own in np.flatnonzero(apart | (counts < ENOUGH_LINKS)).tolist()
        for pair in candidates(own, FURTHER, parts != parts[own] if apart[own] else None)
    }
    return links | _matched(features, sorted(wider - tried), "Matching further")


def parts_of(pairs: Iterable[Pair], count: int) -> Array:
    """For each image, the number of its connected part."""
    first, second = np.reshape(list(pairs), (-1, 2)).astype(int).T
    return connected_components(coo_array((first + 1, (first, second)), (count, count)))[1]


def _matched(
    features: Mapping[int, ImageFeatures], pairs: Sequence[Pair], name: str
) -> dict[Pair, Link]:
    if not pairs:
        return {}
    links = in_parallel(lambda pair: _link(features[pair[0]], features[pair[1]]), pairs, name)
    return {pair: link for link, pair in zip(links, pairs, strict=True) if link}


def _link(first: ImageFeatures, second: ImageFeatures) -> Link | None:
    a, b = first.reduced, second.reduced
    pairs = consistent(match(a, b))
    if len(pairs) < LEAST_MATCHES:
        return None
    ends = pairs.reference, pairs.moving
    on_plane = estimated(cv2.findHomography, *ends, cv2.USAC_DEFAULT, EPIPOLAR_PX, None, 300)[1]
    on_lines = estimated(cv2.findFundamentalMat, *ends, cv2.USAC_DEFAULT, EPIPOLAR_PX, 0.999, 1000)[
        1
    ]
    plane, lines = (
        np.zeros(len(pairs), bool) if m is None else m.ravel() > 0 for m in (on_plane, on_lines)
    )
    if (kept := plane | lines).sum() < LEAST_MATCHES:
        return None
    # A place with two orientations is two features; the nearest index is the same for both.
    indexes = [
        KDTree(own.points).query(end[kept])[1] for own, end in zip((a, b), ends, strict=True)
    ]
    return Link(np.column_stack(indexes).astype(np.int32), float(plane.sum() / kept.sum()))
