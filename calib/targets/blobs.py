"""Finds elliptical blobs, and joins them into lattices."""

from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from scipy.spatial import KDTree

from calib.targets.completion import predicted
from calib.targets.grid import Patch
from calib.targets.outlines import LEAST_RANGE, Outlines
from relief_core.arrays import Array

# A shape's area over that of the ellipse with its moments. A square has 0.955, a triangle 0.83.
LEAST_FULLNESS = 0.93
# A blob's contrast is read at these multiples of its radius.
INSIDE, OUTSIDE = 0.5, 1.3
RING = np.column_stack([turn(np.arange(8) * np.pi / 4) for turn in (np.cos, np.sin)])
# Enough to reach across a lattice that is foreshortened to a fifth.
NEIGHBOURS = 16
# A blob further than this from its predicted place, in cells, is something else.
REACH = 0.3
# Neighbouring circles differ in area by less than this factor.
ALIKE = 2.5
MOST_SEEDS = 30
LEAST_BLOBS = 8
AROUND = np.array([step for step in product((-1, 0, 1), repeat=2) if any(step)])
SEED_NODES = np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)])


@dataclass(frozen=True, eq=False)
class Lattice:
    """Blobs at whole multiples of two steps, which need not run along the rows and the columns.

    `ellipses` are N x 2 x 2: a blob's outline is where d @ inverse(ellipse) @ d = 1.
    """

    patch: Patch
    ellipses: Array


def lattices(traced: Outlines) -> list[Lattice]:
    """Largest first. No blob is in two of them."""
    centres, ellipses = _blobs(traced)
    if len(centres) < LEAST_BLOBS:
        return []
    tree, areas = KDTree(centres), np.sqrt(np.linalg.det(ellipses))
    covered, grown = np.zeros(len(centres), bool), list[tuple[Array, Array]]()
    for seed in _seeds(tree, ellipses, areas):
        if len(grown) < MOST_SEEDS and not covered[seed].all():
            grown.append(_grow(tree, areas, seed))
            covered[grown[-1][1]] = True
    found, taken = [], np.zeros(len(centres), bool)
    for nodes, members in sorted(grown, key=lambda each: -len(each[1])):
        if len(members) >= LEAST_BLOBS and not taken[members].any():
            taken[members] = True
            found.append(Lattice(Patch(nodes, centres[members]), ellipses[members]))
    return found


def _blobs(traced: Outlines) -> tuple[Array, Array]:
    """The centres and ellipses of the shapes that are elliptical, and darker than their ground."""
    keys = "m00", "m10", "m01", "mu20", "mu11", "mu11", "mu02"
    moments = np.reshape(
        [[m[key] for key in keys] for m in map(cv2.moments, traced.shapes)], (-1, 7)
    )
    area = moments[:, :1]
    centres, ellipses = moments[:, 1:3] / area, (4 * moments[:, 3:] / area).reshape(-1, 2, 2)
    full = area[:, 0] > LEAST_FULLNESS * np.pi * np.sqrt(np.abs(np.linalg.det(ellipses)))
    centres, (squares, axes) = centres[full], np.linalg.eigh(ellipses[full])
    # An outline runs through the centres of a shape's last pixels, half a pixel inside its edge.
    radii = (axes * (np.sqrt(np.abs(squares)) + traced.scale / 2)[:, None]).swapaxes(1, 2)
    inside, outside = (
        np.median(np.nan_to_num(traced.photo.at(centres[:, None] + k * RING @ radii)), axis=1)
        for k in (INSIDE, OUTSIDE)
    )
    dark = outside - inside > LEAST_RANGE
    return centres[dark], (radii.swapaxes(1, 2) @ radii)[dark]


def _seeds(tree: KDTree, ellipses: Array, areas: Array) -> Array:
    """M x 5: the blobs at `SEED_NODES` about each blob that has them, the most regular first.

    The steps are the two shortest, measured in the blob's own radii, which undoes foreshortening.
    """
    centres, rows = tree.data, np.arange(tree.n)
    near = tree.query(centres, range(2, min(NEIGHBOURS, tree.n) + 1))[1]
    steps = centres[near] - centres[:, None]
    upright = steps @ np.linalg.cholesky(np.linalg.inv(ellipses))
    lengths = np.linalg.norm(upright, axis=2)
    lengths[np.abs(np.log(areas[near] / areas[:, None])) > np.log(ALIKE)] = np.inf
    first = lengths.argmin(axis=1)
    along = upright[rows, first][:, None]
    turning = along[..., 0] * upright[..., 1] - along[..., 1] * upright[..., 0]
    lengths[turning <= 0.5 * np.linalg.norm(along, axis=2) * lengths] = np.inf
    usable = np.isfinite(lengths.min(axis=1))
    bases = np.stack([steps[rows, first], steps[rows, lengths.argmin(axis=1)]], axis=1)[usable]
    seeds = tree.query(centres[usable, None] + SEED_NODES @ bases)[1]
    places = (centres[seeds] - centres[usable, None]) @ np.linalg.inv(bases)
    errors = np.abs(places - SEED_NODES).max(axis=(1, 2), initial=0)
    good = (errors < REACH) & (np.ptp(np.log(areas[seeds]), axis=1) < 2 * np.log(ALIKE))
    return seeds[good][np.argsort(errors[good], kind="stable")]


def _grow(tree: KDTree, areas: Array, seed: Array) -> tuple[Array, Array]:
    """Add the blobs that lie where their neighbours put them. Gives the nodes and their blobs."""
    nodes, members = SEED_NODES, seed
    while True:
        patch, known = Patch(nodes, tree.data[members]), KDTree(nodes)
        around = (nodes[:, None] + AROUND).reshape(-1, 2)
        border, support = np.unique(around, axis=0, return_counts=True)
        gaps, nearest = known.query(border)
        expected = predicted(patch, border)
        chosen = (gaps > 0) & (support >= 2) & np.isfinite(expected).all(axis=1)
        border, expected, beside = border[chosen], expected[chosen], members[nearest[chosen]]
        found = tree.query(expected)[1]
        errors = np.hypot(*(patch.map.to_grid(tree.data[found]) - patch.map.to_grid(expected)).T)
        good = (errors < REACH) & ~np.isin(found, members)
        good &= np.abs(np.log(areas[found] / areas[beside])) < np.log(ALIKE)
        if not good.any():
            return nodes, members
        fresh, once = np.unique(found[good], return_index=True)
        nodes, members = np.vstack([nodes, border[good][once]]), np.append(members, fresh)
