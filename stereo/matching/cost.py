"""The matching cost: zero-mean normalised correlation and gradient difference, over a band.

A shift is x_other - x_own, so the same code matches either image against the other. A tile is
cut into blocks, and each block searches its own band of shifts, in whole vectors of 16.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.jit import kernel
from stereo.matching.lanes import (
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
# The cost, out of 1, of a shift that leaves the other image: dearer than a true match and cheaper
# than a false one, so that the surface runs on out of the overlap and is dropped there.
OUTSIDE = 0.6
FULL_COST = 250


@dataclass(frozen=True)
class Bands:
    """For each block of a tile, the first shift that it searches and how many vectors of them."""

    first: Array
    vectors: Array

    @cached_property
    def starts(self) -> Array:
        """Where each block lies in a volume, which holds block after block as [y, x, shift]."""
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
    def span(self) -> tuple[int, int]:
        """The lowest shift searched, and one past the highest."""
        used = self.vectors > 0
        return int(self.first[used].min()), int((self.first + LANES * self.vectors)[used].max())


def cost_volume(own: Array, other: Array, bands: Bands, radius: int, volume: Array) -> None:
    """Write the cost, from 0 to FULL_COST, of each pixel and shift, as `Bands` lays them out.

    `own` covers the tile and its RIM.
    `other` covers the same rows, and the columns that the span of the bands moves those to.
    Costs are averaged over `radius` pixels each way, among neighbours of like brightness.
    """
    low, high = bands.span
    height, width = (BLOCK * n + 2 * RIM for n in bands.first.shape)
    assert own.shape == (height, width) and radius < RIM - 2
    assert other.shape == (height, width + high - low)
    assert volume.size >= bands.cells
    side = BLOCK + 2 * radius
    across, down = np.empty((2, side, 2 * radius + 1, BLOCK), np.float32)
    raw = np.empty((side, LANES), np.float32)
    rows = np.empty((side, BLOCK, LANES), np.float32)
    terms = np.array([GRADIENT_LIMIT, GRADIENT_SHARE, OUTSIDE, LIKENESS], np.float32)
    _costs(
        *(own, _features(own), other, _features(other)),
        *(bands.first - low, bands.vectors, bands.starts),
        *(terms, across, down, raw, rows, volume),
    )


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
    own: Array,
    own_features: Array,
    other: Array,
    other_features: Array,
    first: Array,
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
    width, other_width = own.shape[1], other.shape[1]
    for block_y in range(first.shape[0]):
        for block_x in range(first.shape[1]):
            count = vectors[block_y, block_x]
            if count == 0:
                continue
            top, left = RIM + block_y * BLOCK - radius, RIM + block_x * BLOCK - radius
            _weigh(own, top * width + left + radius, side, 1, step, across)
            _weigh(own, (top + radius) * width + left + radius, BLOCK, width, step, down)
            for vector in range(count):
                shift = first[block_y, block_x] + vector * LANES
                for y in range(side):
                    for x in range(side):
                        a = (top + y) * width + left + x
                        b = (top + y) * other_width + left + x + shift
                        mean = item(own_features, a)
                        product = repeated(0, np.float32)
                        for i in range(-1, 2):
                            for j in range(-1, 2):
                                centred = item(own, a + i * width + j) - mean
                                product += centred * load(other, b + i * other_width + j)
                        scale = item(own_features, own.size + a)
                        correlation = product * scale * load(other_features, other.size + b)
                        slope = item(own_features, 2 * own.size + a)
                        change = magnitude(load(other_features, 2 * other.size + b) - slope)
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
