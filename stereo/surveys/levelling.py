"""Takes from each pair the smooth error that it does not share with its neighbours.

What the cameras leave wrong lifts, tilts and bends each pair's surface by more than its noise. Left
in, that would show as a step wherever a pair ends, and pairs would seem to contradict each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.windows import Window
from restore.filters.overlaps import agreeing_terms, blocks
from stereo.surveys.fusion_kernel import CORRELATION

TERMS = 6
# Each term is expected to be worth about this many pixels of disparity at the pair's edge.
USUAL_TERM = 0.5
# Neighbouring samples err together, so each counts as this much less sure than it says.
DEPENDENCE = 3.0
# It takes so many places that two pairs share to judge their sigmas. What all pairs get wrong alike
# does not show there, and gross errors are dropped by the vote, so the factor has bounds.
LEAST_DIFFERENCES, FACTORS = 200, (0.6, 3.0)


@dataclass(frozen=True, eq=False)
class Bend:
    """A quadratic surface over `window` of the survey's grid."""

    window: Window
    terms: Array

    def over(self, window: Window) -> Array:
        columns, rows = (np.arange(part.start, part.stop) for part in window.slices[::-1])
        return self.at(columns, rows[:, None])

    def at(self, columns: Array, rows: Array) -> Array:
        u, v = _relative(self.window, columns, rows)
        a, b, c, d, e, f = self.terms
        return a + u * (b + d * u) + v * (c + f * v) + e * u * v


def bends(
    windows: Sequence[Window], samples: Sequence[Array], heights_per_pixel: Sequence[float]
) -> list[Bend]:
    """What to subtract from each pair. `samples` are its rows of column, row, height and sigma.

    The pairs' mean stays as it is: what they share, only control can remove.
    """
    rows, design = np.vstack(samples), []
    for window, own in zip(windows, samples, strict=True):
        u, v = _relative(window, own[:, 0], own[:, 1])
        design.append(np.column_stack([np.ones(len(own)), u, v, u * u, u * v, v * v]))
    owner = np.repeat(np.arange(len(samples)), list(map(len, samples)))
    terms = agreeing_terms(
        rows[:, 0].astype(np.int64) * 2**32 + rows[:, 1].astype(np.int64),
        rows[:, 2:3],
        DEPENDENCE * rows[:, 3].clip(0.02 * np.array(heights_per_pixel)[owner]),
        blocks(owner, np.vstack(design), len(samples)),
        USUAL_TERM * np.repeat(heights_per_pixel, TERMS),
    )
    return list(map(Bend, windows, terms.reshape(-1, TERMS)))


def sigma_factor(found: Sequence[Bend], samples: Sequence[Array]) -> float:
    """By how much the pairs' local sigmas are out, as their differences show once they are level:
    the root of the a posteriori variance factor. It is read off the tail, which the sigma is for.
    """
    rows = np.vstack(samples)
    rows[:, 2] -= np.concatenate(
        [b.at(s[:, 0], s[:, 1]) for b, s in zip(found, samples, strict=True)]
    )
    rows = rows[np.lexsort(rows.T[:2])]
    twice = (rows[1:, :2] == rows[:-1, :2]).all(axis=1)
    if twice.sum() < LEAST_DIFFERENCES:
        return 1.0
    first, second = rows[1:][twice], rows[:-1][twice]
    stated = np.hypot(first[:, 3], second[:, 3]) * np.sqrt(1 - CORRELATION)
    ratios = np.abs(first[:, 2] - second[:, 2]) / stated.clip(1e-12)
    return float(np.clip(np.percentile(ratios, 90) / 1.645, *FACTORS))


def _relative(window: Window, columns: Array, rows: Array) -> tuple[Array, Array]:
    """From -1 to 1 across the window."""
    return 2 * (columns - window.x) / window.width - 1, 2 * (rows - window.y) / window.height - 1
