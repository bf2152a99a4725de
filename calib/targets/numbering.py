"""Decides how many squares lie between each face's first line of corners and its fold.

One photograph measures the sum of the two distances at a fold well and their difference poorly,
because moving a face along the line of sight changes only its scale. So the ways in which
targets are really made are weighed against the measurement, and a close call is no answer.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from calib.targets.corner_fit import CornerFit
from calib.targets.folds import Assembly
from relief_core.arrays import Array

# How well squares are laid against a fold by hand, in squares.
LAYING_SIGMA = 0.07
# Costs, on the scale of chi-square: for a margin of one width at every fold, for faces placed
# anyhow, and for each fold whose nearest line of corners went unseen.
MARGIN_COST, ANYHOW_COST, UNSEEN_COST = 4.0, 14.0, 5.0
# The winner must cost this much less than any that numbers the corners otherwise.
LEAST_LEAD = 4.0
# A margin runs from the first to the second, in squares. Less is a trimmed square.
MARGINS = (-0.3, 0.7)


@dataclass(frozen=True, eq=False)
class Numbering:
    steps: Array
    """Faces x 2: what to add to each face's nodes to count them from the folds."""
    offsets: Array
    """Faces x 2: how far each face lies from those whole numbers."""
    certain: bool


def numbering(assembly: Assembly, fit: CornerFit) -> Numbering:
    count, across = len(assembly.faces), assembly.across.ravel()
    first_lines = np.ravel([face.nodes.min(axis=0) for face in assembly.faces])
    # The measured values: the distances from folds, and for two faces their slide along the fold.
    picks = -np.eye(2 * count)[across]
    if count == 2:
        picks = np.vstack([picks, [0, 1, -1, 0]])
    is_distance = np.arange(len(picks)) < across.sum()
    measured = picks @ fit.origins.ravel()
    measured[is_distance] += first_lines[across]
    weights = np.linalg.inv(picks @ fit.covariance @ picks.T + LAYING_SIGMA**2 * np.eye(len(picks)))

    wholes = np.round(measured) + np.array(list(product((0, -1, 1), repeat=len(picks))))
    rests, nearest = measured - wholes, wholes[:, is_distance].min(axis=1)
    pull = weights @ is_distance
    margins = np.clip(rests @ pull / (is_distance @ pull), *MARGINS)[:, None] * is_distance
    anyhow = np.where(is_distance, np.clip(rests, *MARGINS), np.clip(rests, -0.5, 0.5))
    offsets = np.stack([np.zeros_like(rests), margins, anyhow])
    costs = np.einsum("kni,ij,knj->kn", rests - offsets, weights, rests - offsets)
    costs += np.array([[0], [MARGIN_COST], [ANYHOW_COST]])
    costs += UNSEEN_COST * (wholes[:, is_distance] > 1).sum(axis=1)
    # Only squares that run up to a fold can show corners on it.
    costs[1:, nearest < 1] = costs[0, nearest < 0] = np.inf
    kind, best = np.unravel_index(costs.argmin(), costs.shape)
    lead = np.delete(costs, best, axis=1).min() - min(costs[kind, best], 1e9)

    steps, offset = np.zeros(2 * count, int), np.zeros(2 * count)
    steps[across] = wholes[best, is_distance] - first_lines[across]
    offset[across] = offsets[kind, best, is_distance]
    if count == 2:
        steps[2], offset[1:3] = wholes[best, -1], offsets[kind, best, -1] * np.array([-0.5, 0.5])
    certain = bool(np.isfinite(costs[kind, best]) and lead >= LEAST_LEAD)
    return Numbering(steps.reshape(-1, 2), offset.reshape(-1, 2), certain)
