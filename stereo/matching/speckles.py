"""Removing connected surfaces that have too little in their favour."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.windows import known, mean

# Neighbours belong to one surface if their disparities differ by no more than this.
CONTINUITY = 1.5
# Water and cloud leave small false islands. A surface needs ISLAND pixels if less than
# SETTLED_SHARE of its surroundings is matched.
ISLAND, SETTLED_SHARE, SURROUNDINGS = 300, 0.45, 41


def surfaces(disparities: Array, step: float = CONTINUITY) -> Array:
    """For each pixel, the flat index of the first pixel of its connected surface."""
    roots = np.empty(disparities.size, np.uint32)
    _join(disparities.ravel(), disparities.shape[1], step, roots)
    return roots.reshape(disparities.shape)


def drop_speckles(disparities: Array, support: Array, least: float) -> None:
    """Set to NaN each connected surface whose `support` sums to less than `least`."""
    totals = np.zeros(disparities.size, np.float32)
    _drop(disparities.ravel(), surfaces(disparities).ravel(), support.ravel(), float(least), totals)


def drop_islands(disparities: Array, image: Array) -> None:
    """Set to NaN small surfaces that lie alone in unmatched parts of the image."""
    matched = known(disparities)
    lonely = mean(matched - np.float32(SETTLED_SHARE) * known(image), SURROUNDINGS) < 0
    if matched.any(where=lonely):
        drop_speckles(disparities, np.where(lonely, np.float32(1), np.float32(ISLAND / 10)), ISLAND)


@kernel
def _join(disparities: Array, width: int, step: float, roots: Array) -> None:
    """Union-find, in which a pixel always points to an earlier one."""
    for row in range(0, disparities.size, width):
        for at in range(row, row + width):
            joined = at > row and abs(disparities[at] - disparities[at - 1]) <= step
            roots[at] = roots[at - 1] if joined else at
            if row and abs(disparities[at] - disparities[at - width]) <= step:
                a, b = roots[at], roots[at - width]
                if a == b:
                    continue
                while roots[a] != a:
                    roots[a] = roots[roots[a]]
                    a = roots[a]
                while roots[b] != b:
                    roots[b] = roots[roots[b]]
                    b = roots[b]
                roots[at] = roots[at - width] = roots[a] = roots[b] = min(a, b)
    for at in range(disparities.size):
        roots[at] = roots[roots[at]]


@kernel
def _drop(disparities: Array, roots: Array, support: Array, least: float, totals: Array) -> None:
    for at in range(disparities.size):
        totals[roots[at]] += support[at]
    for at in range(disparities.size):
        if totals[roots[at]] < least:
            disparities[at] = np.nan
