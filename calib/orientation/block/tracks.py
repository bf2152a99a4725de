"""Tie points that run across images."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from calib.orientation.block.features import ImageFeatures
from calib.orientation.block.pairs import Link, Pair
from relief_core.arrays import Array

# A feature's place is good to about this many pixels of the copy that it was found in.
FEATURE_SIGMA = 0.5


@dataclass(frozen=True, eq=False)
class Tracks:
    """N observations, each of a point in an image. No point is twice in one image."""

    image: Array
    point: Array
    pixels: Array
    sigma: Array
    """Of each coordinate, in pixels."""

    def __len__(self) -> int:
        return len(self.image)

    def __getitem__(self, chosen: Any) -> "Tracks":
        return Tracks(
            self.image[chosen], self.point[chosen], self.pixels[chosen], self.sigma[chosen]
        )

    @staticmethod
    def joined(*parts: "Tracks") -> "Tracks":
        fields = ("image", "point", "pixels", "sigma")
        return Tracks(*(np.concatenate([getattr(part, name) for part in parts]) for name in fields))

    @property
    def points(self) -> int:
        return int(self.point.max(initial=-1)) + 1


def tracks_of(features: Mapping[int, ImageFeatures], links: Mapping[Pair, Link]) -> Tracks:
    """The connected sets of matched features. Where a false match has joined two places of one
    image, both are dropped, and the robust triangulation sorts out the rest."""
    images, counts = sorted(features), [len(features[n].points) for n in sorted(features)]
    first = dict(zip(images, np.cumsum([0, *counts]).tolist(), strict=False))
    edges = np.vstack(
        [
            np.empty((0, 2), int),
            *(link.indexes + np.array([first[a], first[b]]) for (a, b), link in links.items()),
        ]
    )
    graph = coo_array((np.ones(len(edges), np.int8), edges.T), (sum(counts),) * 2)
    used = np.unique(edges)
    point, image = (
        connected_components(graph, directed=False)[1][used],
        np.repeat(images, counts)[used],
    )
    _, own, repeats = np.unique(
        point.astype(np.int64) * (images[-1] + 1) + image, return_inverse=True, return_counts=True
    )
    kept = repeats[own] == 1
    kept &= np.bincount(point[kept], minlength=sum(counts))[point] > 1
    pixels = np.vstack([features[n].points for n in images])[used]
    sigma = np.repeat([FEATURE_SIGMA * features[n].pixel for n in images], counts)[used]
    return Tracks(
        image[kept], np.unique(point[kept], return_inverse=True)[1], pixels[kept], sigma[kept]
    )


def rows_by(groups: Array, count: int) -> list[Array]:
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.cumsum(np.bincount(groups, minlength=count))[:-1])


def best_of_each(groups: Array, ranks: Array, count: int) -> Array:
    """Which items are among the `count` of least rank in their group."""
    order = np.lexsort([ranks, groups])
    place = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    best = np.zeros(len(order), bool)
    best[order[place < count]] = True
    return best


def cells_of(tracks: Tracks, sizes: Array, side: int) -> Array:
    """The number of each observation's cell, where every image is cut into `side` x `side`."""
    across, down = (tracks.pixels / sizes[tracks.image] * side).clip(0, side - 1).astype(int).T
    return (tracks.image * side + down) * side + across


def well_spread(tracks: Tracks, sizes: Array, side: int, count: int) -> Array:
    """Which observations are of the `count` longest tracks in some cell of some image."""
    lengths = np.bincount(tracks.point)
    ranks = (-lengths * len(lengths) + np.arange(len(lengths)) * 7919 % len(lengths))[tracks.point]
    chosen = np.zeros(len(lengths), bool)
    chosen[tracks.point[best_of_each(cells_of(tracks, sizes, side), ranks, count)]] = True
    return chosen[tracks.point]
