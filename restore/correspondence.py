"""Precise pairs of points, spread over all that two images share. No camera or model is assumed.

Features give a few seeds. From them, matches spread to the most detailed point in each square of
the overview, each guessed from its neighbours. All are then refined at full size.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from relief_core.arrays import Array
from relief_core.sources import Source, reduced
from restore.correlation import correlate
from restore.detail import detailed_points
from restore.features import Pairs, consistent
from restore.pairing import Overview, attempts, overviews
from restore.patch_fit import inverse

# About this many squares cover the reference, but none is so small that patches mostly overlap.
SQUARES, LEAST_SPACING = 2500, 10
# Patch radii. The overview's is small so as to follow the relief.
OVERVIEW_RADIUS, FULL_RADIUS = 6, 10
# Relief moves a point this far from its neighbours' guess, in the overview's pixels.
SEARCH = 5
# Matches spread by at most this many squares in a round.
STRIDE, MOST_ROUNDS, MOST_TRIES = 3.0, 24, 3
# With this many confirmed seeds and matches, a costlier search for features adds nothing.
ENOUGH_SEEDS, ENOUGH_MATCHES = 40, 200
# The score that is asked at full size. The overview has settled which point it is, and noise
# weighs more here.
FULL_THRESHOLD = 0.5
# Each level of refinement is at most this many times finer than the last.
LEVEL_STEP = 4
# The error of interpolation, which no residual shows, in pixels.
LEAST_SIGMA = 0.03


@dataclass(frozen=True)
class Correspondences:
    reference: Array
    moving: Array
    sigma: Array
    """Of each coordinate in the moving image, in its pixels."""


def find_correspondences(reference: Source, moving: Source) -> Correspondences:
    """Up to a few thousand pairs. A few may be wrong; unrelated images give few or none."""
    own, other = overviews(reference, moving)
    spacing = max(LEAST_SPACING, round(math.sqrt(own.pixels.size / SQUARES)))
    candidates = detailed_points(own.pixels, spacing, OVERVIEW_RADIUS)
    pairs = Pairs.joined()
    for rough in attempts(own, other) if len(candidates) else ():
        seeds = _confirmed(own, other, rough, SEARCH)
        pairs = _spread(own, other, seeds, candidates, spacing)
        if len(seeds) >= ENOUGH_SEEDS and len(pairs) >= min(ENOUGH_MATCHES, len(candidates) / 4):
            break
    return _refined((reference, moving), (own, other), pairs, spacing)


def _confirmed(own: Overview, other: Overview, pairs: Pairs, search: int) -> Pairs:
    found = correlate(
        own.source,
        other.source,
        pairs.reference,
        pairs.moving,
        pairs.shapes,
        radius=OVERVIEW_RADIUS,
        search=search,
        precision=0.05,
    )
    return Pairs(pairs.reference, found.positions, found.shapes)[found.found]


def _spread(own: Overview, other: Overview, seeds: Pairs, points: Array, spacing: int) -> Pairs:
    """Match `points` outwards from the seeds. One that fails waits for a nearer neighbour."""
    if not len(seeds):
        return seeds
    matched = Pairs.joined()
    tried_from = np.full(len(points), STRIDE * spacing / 0.8)
    tries = np.zeros(len(points), int)
    for _ in range(MOST_ROUNDS):
        known = Pairs.joined(seeds, matched)
        distances, near = KDTree(known.reference).query(points, np.arange(min(8, len(known))) + 1)
        due = (distances[:, 0] < 0.8 * tried_from) & (tries < MOST_TRIES)
        if not due.any():
            break
        tried_from[due], tries[due] = distances[due, 0], tries[due] + 1
        found = _confirmed(own, other, _guessed(known, points[due], near[due]), SEARCH)
        tries[np.isin(points @ [1, 1j], found.reference @ [1, 1j])] = MOST_TRIES
        matched = Pairs.joined(matched, found)
    return consistent(matched)


def _guessed(known: Pairs, points: Array, near: Array) -> Pairs:
    """Carry each point along with its nearest pair, by a shape that the others nearby agree on."""
    nearest = known[near[:, 0]]
    shapes = np.median(known.shapes[near], axis=1)
    steps = known.reference[near] - nearest.reference[:, None]
    moves = known.moving[near] - nearest.moving[:, None]
    lengths = np.linalg.norm(steps, axis=2)
    same_surface = np.linalg.norm(moves - steps @ shapes.mT, axis=2) < 0.3 * lengths
    weighted = steps * (same_surface / (lengths**2 + 25))[..., None]
    shapes = (moves.mT @ weighted + shapes) @ inverse(weighted.mT @ steps + np.eye(2))
    guesses = nearest.moving + (shapes @ (points - nearest.reference)[..., None])[..., 0]
    return Pairs(points, guesses, shapes)


def _refined(
    images: tuple[Source, Source], views: tuple[Overview, Overview], pairs: Pairs, spacing: int
) -> Correspondences:
    """Follow the pairs down to full size. Where that is too noisy, a coarser answer stands."""
    own, other = views
    points, positions = own.full(pairs.reference), other.full(pairs.moving)
    shapes = pairs.shapes * other.factor / own.factor
    sigma, level = np.full(len(pairs), np.nan), np.zeros(len(pairs), int)
    last = own.factor
    for factor in _factors(own.factor):
        scale = max(1, round(factor * other.factor / own.factor))
        found = correlate(
            reduced(images[0], factor),
            reduced(images[1], scale),
            (points + 0.5) / factor - 0.5,
            (positions + 0.5) / scale - 0.5,
            shapes * factor / scale,
            radius=FULL_RADIUS,
            threshold=FULL_THRESHOLD,
        )
        good = found.found
        positions[good] = (found.positions[good] + 0.5) * scale - 0.5
        sigma[good] = np.hypot(found.sigma[good], LEAST_SIGMA) * scale
    kept = np.isfinite(sigma)
    return Correspondences(points[kept], positions[kept], sigma[kept])


def _factors(coarsest: int) -> list[int]:
    finer = math.ceil(coarsest / LEVEL_STEP)
    return [finer, *(_factors(finer) if finer > 1 else [])]
