"""Finds a step of whole periods within one pattern, where part of it has taken a false period.

A chessboard or a grille that stands one period's disparity before its background matches just as
well at the background's, and joins it. No window can tell; the step inside the pattern does.
"""

import numpy as np

from relief_core.arrays import Array
from stereo.matching.speckles import surfaces
from stereo.matching.uniqueness import WHOLE

# Beside a shorter period, in pixels, a true step is too often whole periods by chance.
SHORTEST = 16.0
# A surface counts if it covers this share of a square of one period's side.
LEAST_SQUARES = 0.1
# Two surfaces are neighbours across a gap of up to this many periods, which a false one leaves.
WIDEST_GAP = 1.6
# They are at odds if this share of their border, which is a period long at least, steps so.
MOSTLY = 0.7
# The larger one stands if it is the nearer, since a false period mostly comes from the background,
# or else if it is this many times the other. Otherwise neither does.
OUTWEIGHS = 2.0


def on_false_periods(values: Array, periods: Array, stride: int, step: float) -> Array:
    """Which of a sample of disparities to drop. `periods` are in pixels, and 0 off a pattern.

    The sample has every `stride`-th pixel, and neighbours on one surface differ by under `step`.
    """
    on_pattern = (periods >= SHORTEST) & np.isfinite(values)
    if np.count_nonzero(on_pattern) < (2 * SHORTEST / stride) ** 2:
        return np.zeros(values.shape, bool)
    labels = surfaces(np.where(on_pattern, values, np.float32(np.nan)), step)
    weights = (stride / periods[on_pattern]) ** 2
    squares = np.bincount(labels[on_pattern], weights, labels.size)
    counted = on_pattern & (squares[labels] >= LEAST_SQUARES)
    borders = np.hstack(
        [
            _borders(
                *(
                    each.T if turned else each
                    for each in (counted, labels, values, periods / stride)
                )
            )
            for turned in (False, True)
        ]
    )
    pairs, which = np.unique(np.sort(borders[:2], axis=0).astype(int), axis=1, return_inverse=True)
    steps, period = borders[2] / stride, borders[3]
    whole = (steps > 0.5) & (np.abs(steps - steps.round()) < WHOLE)
    stepping, length = (np.bincount(which.ravel(), each / period) for each in (whole, 1))
    false = np.zeros(labels.size, bool)
    for pair in pairs.T[(stepping >= 1) & (stepping > MOSTLY * length)]:
        smaller, larger = sorted(pair, key=squares.__getitem__)
        nearer = values[labels == larger].mean() > values[labels == smaller].mean()
        false[smaller] = True
        false[larger] |= not nearer and squares[larger] < OUTWEIGHS * squares[smaller]
    return counted & false[labels]


def _borders(counted: Array, labels: Array, values: Array, periods: Array) -> Array:
    """4 x N, for neighbours along the rows: both labels, their step in periods, the period."""
    y, x = np.nonzero(counted)
    own, period = labels[y, x], periods[y, x]
    near = (np.diff(y) == 0) & (np.diff(x) < WIDEST_GAP * period[1:]) & (np.diff(own) != 0)
    at = np.flatnonzero(near)
    mean = (period[at] + period[at + 1]) / 2
    rise = np.abs(values[y[at], x[at]] - values[y[at + 1], x[at + 1]])
    return np.array([own[at], own[at + 1], rise / mean, mean])
