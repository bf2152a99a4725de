"""The matching cost: zero-mean normalised cross-correlation (ZNCC) and gradient difference.

    C(p, d) = sum over q of w(p, q) [0.6 min(1 - ZNCC(q, d), 1) + 0.4 min(|dI/dx - dJ/dx| / t, 1)]

Disparity is x_reference - x_target, whichever image is the reference. A tile is cut into blocks,
and each has its own search range, in whole SIMD vectors of 16.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.jit import kernel
from stereo.matching.simd import (
    LANES,
    converted,
    greater,
    item,
    lesser,
    load,
    magnitude,
    repeated,
    root,
    store,
    where,
)

BLOCK = 32
RIM = 16
"""The pixels that `cost_volume` needs on every side of what it compares."""

# Images arrive in units of their mean step between neighbours, and so do these three.
# A window's spread counts as this much more than it is, so that faint noise correlates weakly.
FAINT = 0.04
# A gradient difference counts up to this size.
GRADIENT_LIMIT = 0.6
# A neighbour this different in brightness has a quarter of the weight.
LIKENESS = 3.0
GRADIENT_SHARE = 0.4
# The cost, out of 1, of a disparity that leaves the target: dearer than a true match and cheaper
# than a false one, so that the surface runs on out of the overlap and is dropped there.
OUTSIDE = 0.6
FULL_COST = 250
# On a repeating pattern, a disparity costs more if it is over LEEWAY pixels from the guide: by
# UNGUIDED, which outweighs chance, and by OFF_GRID over the period, which outweighs what a false
# match gains by lying nearer to a whole pixel.
LEEWAY, UNGUIDED, OFF_GRID = 1.5, 30, 700


@dataclass(frozen=True)
class SearchRanges:
    """For each block of a tile, the first disparity that it searches and how many vectors of them.

    Disparities fall from `first`, because the target's pixels are loaded from left to right.
    """

    first: Array
    vectors: Array

    @cached_property
    def starts(self) -> Array:
        """Where each block lies in a volume, which holds block after block as [y, x, disparity]."""
        sizes = self.vectors.astype(np.int64) * (LANES * BLOCK * BLOCK)
        return (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)

    @property
    def size(self) -> Size:
        """In blocks."""
        return self.first.shape[1], self.first.shape[0]

    @property
    def cells(self) -> int:
        return int(self.vectors.sum()) * LANES * BLOCK * BLOCK

    @cached_property
    def highest(self) -> int:
        return int(self.first[self.vectors > 0].max())

    @cached_property
    def count(self) -> int:
        """How many disparities lie from the highest that is searched to the lowest."""
        return self.highest - int((self.first - LANES * self.vectors)[self.vectors > 0].min())


def cost_volume(
    reference: Array, target: Array, ranges: SearchRanges, radius: int, volume: Array
) -> None:
    """Write the cost, from 0 to FULL_COST, of each pixel and disparity, as `ranges` lays them out.

    `reference` covers the tile and its RIM.
    `target` covers the same rows, and the columns that the ranges move those to.
    Costs are averaged over `radius` pixels each way, among neighbours of like brightness.
    """
    height, width = (BLOCK * n + 2 * RIM for n in ranges.first.shape)
    assert reference.shape == (height, width) and radius < RIM - 2
    assert target.shape == (height, width + ranges.count)
    assert volume.size >= ranges.cells
    side = BLOCK + 2 * radius
    across, down = np.empty((2, side, 2 * radius + 1, BLOCK), np.float32)
    raw = np.empty((side, LANES), np.float32)
    rows = np.empty((side, BLOCK, LANES), np.float32)
    terms = np.array([GRADIENT_LIMIT, GRADIENT_SHARE, OUTSIDE, LIKENESS], np.float32)
    _costs(
        *(reference, _features(reference), target, _features(target)),
        *(ranges.highest - ranges.first, ranges.vectors, ranges.starts),
        *(terms, across, down, raw, rows, volume),
    )


def favour(guide: Array, periods: Array, shun: bool, ranges: SearchRanges, volume: Array) -> None:
    """Where there is a period, make disparities dearer that are far from `guide`, or else near."""
    _favour(guide, periods, shun, ranges.first, ranges.vectors, ranges.starts, volume)


@kernel
def _favour(
    guide: Array,
    periods: Array,
    shun: bool,
    first: Array,
    vectors: Array,
    starts: Array,
    volume: Array,
) -> None:
    leeway, none, whole = np.float32(LEEWAY), np.float32(0), np.float32(1)
    for y in range(guide.shape[0]):
        for x in range(guide.shape[1]):
            if np.isnan(guide[y, x]) or not periods[y, x]:
                continue
            block = y // BLOCK, x // BLOCK
            count, at = vectors[block] * LANES, np.float32(first[block] - guide[y, x])
            costs = volume[starts[block] + (y % BLOCK * BLOCK + x % BLOCK) * count :]
            penalty = np.float32(UNGUIDED + OFF_GRID / periods[y, x])
            for k in range(count):
                away: Any = min(max(abs(np.float32(k) - at) - leeway, none), whole)
                extra = (whole - away) * FULL_COST if shun else away * penalty
                costs[k] = min(np.int32(costs[k]) + np.int32(extra), 255)


def _features(image: Array) -> Array:
    features = np.empty((3, *image.shape), np.float32)
    _describe(image, FAINT, features)
    return features


@kernel
def _describe(image: Array, faint: float, features: Array) -> None:
    """Each 3 x 3 window's mean, the inverse of its spread, and its x gradient."""
    height, width = image.shape
    plane = height * width
    for y in range(1, height - 1):
        for start in range(1, width - 1, LANES):
            at = y * width + min(start, width - 1 - LANES)
            total = squares = repeated(0, np.float32)
            centre = load(image, at)
            for row in range(at - width, at + width + 1, width):
                for tap in range(row - 1, row + 2):
                    value = load(image, tap) - centre
                    total += value
                    squares += value * value
            spread = root(squares - total * total * (1 / 9) + 9 * faint * faint)
            store(features, at, centre + total * (1 / 9))
            store(features, plane + at, 1 / spread)
            store(features, 2 * plane + at, (load(image, at + 1) - load(image, at - 1)) * 0.5)


@kernel
def _weigh(image: Array, corner: int, rows: int, stride: int, step: float, weights: Array) -> None:
    """Weights [y, tap, x], summing to 1, of the neighbours that lie `stride` items apart."""
    width = image.shape[1]
    taps = weights.shape[1]
    scale = 1 / (step * step)
    for y in range(rows):
        for x in range(0, BLOCK, LANES):
            at = corner + y * width + x
            total = repeated(0, np.float32)
            for tap in range(taps):
                change = load(image, at + (tap - taps // 2) * stride) - load(image, at)
                near = change * change * scale + 1
                weight = greater((1 - abs(tap - taps // 2) / (taps // 2 + 1)) / (near * near), 1e-9)
                total += weight
                store(weights, (y * taps + tap) * BLOCK + x, weight)
            share = 1 / total
            for tap in range(taps):
                index = (y * taps + tap) * BLOCK + x
                store(weights, index, load(weights, index) * share)


@kernel
def _costs(
    reference: Array,
    reference_features: Array,
    target: Array,
    target_features: Array,
    offsets: Array,
    vectors: Array,
    starts: Array,
    terms: Array,
    across: Array,
    down: Array,
    raw: Array,
    rows: Array,
    volume: Array,
) -> None:
    limit, share, outside, step = terms[0], terms[1], terms[2], terms[3]
    side, taps, _ = across.shape
    radius = taps // 2
    width, target_width = reference.shape[1], target.shape[1]
    for block_y in range(offsets.shape[0]):
        for block_x in range(offsets.shape[1]):
            count = vectors[block_y, block_x]
            if count == 0:
                continue
            top, left = RIM + block_y * BLOCK - radius, RIM + block_x * BLOCK - radius
            _weigh(reference, top * width + left + radius, side, 1, step, across)
            _weigh(reference, (top + radius) * width + left + radius, BLOCK, width, step, down)
            for vector in range(count):
                offset = offsets[block_y, block_x] + vector * LANES
                for y in range(side):
                    for x in range(side):
                        a = (top + y) * width + left + x
                        b = (top + y) * target_width + left + x + offset
                        mean = item(reference_features, a)
                        product = repeated(0, np.float32)
                        for i in range(-1, 2):
                            for j in range(-1, 2):
                                centred = item(reference, a + i * width + j) - mean
                                product += centred * load(target, b + i * target_width + j)
                        scale = item(reference_features, reference.size + a)
                        correlation = product * scale * load(target_features, target.size + b)
                        slope = item(reference_features, 2 * reference.size + a)
                        change = magnitude(load(target_features, 2 * target.size + b) - slope)
                        cost = lesser(1, 1 - correlation) * (1 - share)
                        cost += lesser(limit, change) * (share / limit)
                        store(raw, x * LANES, where(cost == cost, greater(cost, 0), outside))
                    for x in range(BLOCK):
                        total = repeated(0, np.float32)
                        for tap in range(taps):
                            weight = item(across, (y * taps + tap) * BLOCK + x)
                            total += weight * load(raw, (x + tap) * LANES)
                        store(rows, (y * BLOCK + x) * LANES, total)
                start = starts[block_y, block_x] + vector * LANES
                for y in range(BLOCK):
                    for x in range(BLOCK):
                        total = repeated(0, np.float32)
                        for tap in range(taps):
                            weight = item(down, (y * taps + tap) * BLOCK + x)
                            total += weight * load(rows, ((y + tap) * BLOCK + x) * LANES)
                        rounded = converted(total * FULL_COST + 0.5, np.uint8)
                        store(volume, start + (y * BLOCK + x) * count * LANES, rounded)
