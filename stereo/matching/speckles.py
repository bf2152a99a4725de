"""Removing connected surfaces that have too little in their favour."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.cells import per_pixel
from stereo.matching.windows import known, mean

# Neighbours belong to one surface if their disparities differ by no more than this.
CONTINUITY = 1.5
# Water and cloud leave small false islands. A surface needs ISLAND pixels if less than
# SETTLED_SHARE of a square of SURROUNDINGS cells is matched.
ISLAND, SETTLED_SHARE, SURROUNDINGS = 300, 0.45, 21


def surfaces(disparities: Array, step: float = CONTINUITY) -> Array:
    """For each pixel, the flat index of the first pixel of its connected surface."""
    roots = np.empty(disparities.size, np.uint32)
    _join(np.ascontiguousarray(disparities), float(step), roots)
    return roots.reshape(disparities.shape)


def drop_speckles(
    disparities: Array, support: Array, least: float, roots: Array | None = None
) -> None:
    """Set to NaN each connected surface whose `support` sums to less than `least`.

    `roots` are its `surfaces`, if those are at hand.
    """
    roots = surfaces(disparities) if roots is None else roots
    _drop(disparities, roots, support, float(least), np.zeros(disparities.size, np.float32))


def drop_islands(disparities: Array, image: Array, roots: Array) -> None:
    """Set to NaN small surfaces that lie alone in unmatched parts of the image."""
    matched = known(disparities[::2, ::2])
    lonely = mean(matched - np.float32(SETTLED_SHARE) * known(image[::2, ::2]), SURROUNDINGS) < 0
    if (lonely & (matched > 0)).any():
        worth = np.where(lonely, np.float32(1), np.float32(ISLAND / 10))
        drop_speckles(disparities, per_pixel(worth), ISLAND, roots)


@kernel
def _join(disparities: Array, step: float, roots: Array) -> None:
    """Union-find, in which a pixel always points to an earlier one. `roots` is flat."""
    height, width = disparities.shape
    for y in range(height):
        row, above, first = disparities[y], disparities[max(y - 1, 0)], np.uint64(y * width)
        previous, own, met = np.float32(np.nan), first, first
        for x in range(np.uint64(width)):
            if not abs(row[x] - previous) <= step:
                own = met = first + x
            roots[first + x], previous = own, row[x]
            if (
                y
                and abs(previous - above[x]) <= step
                and roots[first + x - np.uint64(width)] != met
            ):
                met = other = np.uint64(roots[first + x - np.uint64(width)])
                while roots[own] != own:
                    roots[own] = roots[roots[own]]
                    own = np.uint64(roots[own])
                while roots[other] != other:
                    roots[other] = roots[roots[other]]
                    other = np.uint64(roots[other])
                roots[own] = roots[other] = min(own, other)
                own = min(own, other)
    for at in range(roots.size):
        roots[at] = roots[roots[at]]


@kernel
def _drop(disparities: Array, roots: Array, support: Array, least: float, totals: Array) -> None:
    height, width = disparities.shape
    for y in range(height):
        root, run = roots[y, 0], np.float32(0)
        for x in range(width):
            if roots[y, x] != root:
                totals[root] += run
                root, run = roots[y, x], np.float32(0)
            run += support[y, x]
        totals[root] += run
    for y in range(height):
        for x in range(width):
            if totals[roots[y, x]] < least:
                disparities[y, x] = np.nan
