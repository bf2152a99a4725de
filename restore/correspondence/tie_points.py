"""Tie points, spread over the whole overlap of two images. No camera or model is assumed.

Feature matches are the seeds. From them, matches propagate by ZNCC to the best interest point in
each square of the overview, each predicted from its neighbours. Least-squares matching then
refines all at full size.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from relief_core.arrays import Array
from relief_core.raster.sources import Source
from restore.correspondence.correlation import THRESHOLD, correlate
from restore.correspondence.features import Pairs, consistent
from restore.correspondence.interest_points import detailed_points
from restore.correspondence.least_squares import inverse
from restore.correspondence.rivals import unique
from restore.correspondence.seeds import Overview, attempts, overviews, rescaled, scaled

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
# A fit that is less sure than this, in its level's pixels, is better made at a coarser level.
WORST_SIGMA = 0.5
# Coarser fits are kept only this many squares or more from a finer one.
GAP = 1.5
# Neighbours in the moving image are not this many squares apart in the reference.
ELSEWHERE = 6


@dataclass(frozen=True)
class Correspondences:
    reference: Array
    moving: Array
    sigma: Array
    """Of each coordinate in the moving image, in its pixels."""


def find_correspondences(reference: Source, moving: Source) -> Correspondences:
    """Up to a few thousand pairs. A few may be wrong; unrelated images give few or none."""
    first, second = overviews(reference, moving)
    spacing = max(LEAST_SPACING, round(math.sqrt(first.pixels.size / SQUARES)))
    # Half the size sees through noise and foliage, and bridges wider gaps.
    levels = [
        _OverviewPair(first.halved(), second.halved(), max(LEAST_SPACING, round(0.75 * spacing))),
        _OverviewPair(first, second, spacing),
    ]
    pairs = Pairs.joined()
    for features in attempts(first, second) if len(levels[-1].points) else ():
        pairs, seeds = Pairs.joined(), 0
        for level in levels:
            confirmed = level.confirmed(features)
            seeds = max(seeds, len(confirmed))
            pairs = level.propagated(Pairs.joined(confirmed, pairs))
        enough = min(ENOUGH_MATCHES, len(levels[-1].points) / 4)
        if seeds >= ENOUGH_SEEDS and len(pairs) >= enough:
            break
    return _refined(levels[-1].unique(pairs), levels[-1])


@dataclass(frozen=True)
class _OverviewPair:
    """Two overviews to match. Pairs come and go in the full images' pixels."""

    reference: Overview
    moving: Overview
    spacing: int

    @cached_property
    def points(self) -> Array:
        return detailed_points(self.reference.pixels, self.spacing, OVERVIEW_RADIUS)

    def confirmed(self, pairs: Pairs) -> Pairs:
        return self._outwards(self._searched(self._inwards(pairs)))

    def unique(self, pairs: Pairs) -> Pairs:
        images = self.reference.pixels[..., 0], self.moving.pixels[..., 0]
        return pairs[unique(self._inwards(pairs), *images)]

    def propagated(self, seeds: Pairs) -> Pairs:
        """Match the points outwards from the seeds; seeds that are left isolated stay.

        A point that fails waits for a nearer neighbour.
        """
        if not len(seeds) or not len(self.points):
            return seeds
        seeds, matched, points = self._inwards(seeds), Pairs.joined(), self.points
        within = np.full(len(points), STRIDE * self.spacing)
        tries = np.zeros(len(points), int)
        for _ in range(MOST_ROUNDS):
            known = Pairs.joined(seeds, matched)
            ranks = np.arange(min(8, len(known))) + 1
            distances, near = KDTree(known.reference).query(points, ranks)
            due = (distances[:, 0] < within) & (tries < MOST_TRIES)
            if not due.any():
                break
            within[due], tries[due] = 0.8 * distances[due, 0], tries[due] + 1
            found = self._searched(_predicted(known, points[due], near[due]))
            tries[np.isin(points @ [1, 1j], found.reference @ [1, 1j])] = MOST_TRIES
            matched = Pairs.joined(matched, found)
        alone = seeds[_distances(seeds.reference, matched.reference) > self.spacing]
        _, once = np.unique(alone.reference // self.spacing, axis=0, return_index=True)
        return self._outwards(consistent(Pairs.joined(matched, alone[once])))

    def _searched(self, pairs: Pairs) -> Pairs:
        found = correlate(
            self.reference.source,
            self.moving.source,
            pairs.reference,
            pairs.moving,
            pairs.shapes,
            radius=OVERVIEW_RADIUS,
            search=SEARCH,
            precision=0.05,
        )
        return Pairs(pairs.reference, found.positions, found.shapes)[found.found]

    def _inwards(self, pairs: Pairs) -> Pairs:
        return rescaled(pairs, 1 / self.reference.factor, 1 / self.moving.factor)

    def _outwards(self, pairs: Pairs) -> Pairs:
        return rescaled(pairs, self.reference.factor, self.moving.factor)


def _distances(points: Array, others: Array) -> Array:
    """From each point to the nearest of the others; infinite if there are none."""
    return KDTree(others).query(points)[0]


def _predicted(known: Pairs, points: Array, near: Array) -> Pairs:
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


def _refined(pairs: Pairs, level: _OverviewPair) -> Correspondences:
    """Follow the pairs down to full size. Where that finds nothing, try coarser levels."""
    coarsest = level.reference.factor
    positions = pairs.moving.copy()
    zoom = np.sqrt(np.median(np.abs(np.linalg.det(pairs.shapes)))) if len(pairs) else 1

    def refine(chosen: Array, factor: int, threshold: float) -> Array:
        """Move the chosen positions, and give their sigmas: NaN where the fit failed."""
        reduction = max(1, int(factor * zoom + 0.25))
        start = Pairs(pairs.reference, positions, pairs.shapes)[chosen]
        start = rescaled(start, 1 / factor, 1 / reduction)
        found = correlate(
            level.reference.reduced(factor),
            level.moving.reduced(reduction),
            start.reference,
            start.moving,
            start.shapes,
            radius=FULL_RADIUS,
            threshold=threshold,
            precision=0.01,
        )
        good = found.found & (found.sigma < WORST_SIGMA * factor * zoom / reduction)
        positions[chosen[good]] = scaled(found.positions[good], reduction)
        return np.where(good, np.hypot(found.sigma, LEAST_SIGMA) * reduction, np.nan)

    factor = coarsest
    while True:
        factor = math.ceil(factor / LEVEL_STEP)
        sigma = refine(np.arange(len(pairs)), factor, FULL_THRESHOLD)
        if factor == 1:
            break
    for factor in sorted({max(coarsest, 2), 2 * coarsest}):
        gaps = _distances(pairs.reference, pairs.reference[np.isfinite(sigma)])
        chosen = np.flatnonzero(gaps > GAP * level.spacing * coarsest)
        sigma[chosen] = refine(chosen, factor, THRESHOLD)
    kept = np.flatnonzero(np.isfinite(sigma))
    points = pairs.reference[kept]
    kept = kept[~_outbid(points, positions[kept], sigma[kept], level.spacing * coarsest)]
    return Correspondences(pairs.reference[kept], positions[kept], sigma[kept])


def _outbid(points: Array, positions: Array, sigma: Array, spacing: float) -> Array:
    """Pairs whose part of the moving image is claimed by surer pairs from far away.

    A false seed on a look-alike spreads like a true one, and only this shows it up.
    """
    if len(points) < 9:
        return np.zeros(len(points), bool)
    _, near = KDTree(positions).query(positions, 9)
    far = np.linalg.norm(points[near] - points[:, None], axis=2) > ELSEWHERE * spacing
    return (far & (sigma[near] < sigma[:, None])).sum(axis=1) >= 3
