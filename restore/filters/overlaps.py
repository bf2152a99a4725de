"""Brings overlapping images, or surfaces, into agreement: a linear block adjustment."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from relief_core.arrays import SIGMA_PER_MAD, Array

ROUNDS = 8
# Cauchy's weight halves at this many robust sigmas.
HALVED = 2.0


def agreeing_terms(
    places: Array, values: Array, sigmas: Array, design: csr_array, priors: Array
) -> Array:
    """The x for which N `values`, less `design @ x`, agree best wherever they are of one place:

        min Σ loss((value - design x - true(place)) / sigma) + Σ (x / prior)²

    with Cauchy's loss, by reweighted least squares. The true values are eliminated (the Schur
    complement). `values` may have several columns, which share their weights, and x has as many.
    """
    _, place, counts = np.unique(places, return_inverse=True, return_counts=True)
    terms, shared = np.zeros((len(priors), values.shape[1])), counts[place] > 1
    if not shared.any():
        return terms
    place = np.unique(place[shared], return_inverse=True)[1]
    values, sigmas, design = values[shared], sigmas[shared], design[np.flatnonzero(shared)]
    of_place = csr_array((np.ones(len(place)), (place, np.arange(len(place)))))
    weights = sigmas**-2.0
    for _ in range(ROUNDS):
        totals = of_place @ weights

        def centred(each: Array, weights: Array = weights, totals: Array = totals) -> Array:
            return each - ((of_place @ (weights[:, None] * each)) / totals[:, None])[place]

        weighted = diags_array(weights) @ design
        sums = of_place @ weighted
        normal = design.T @ weighted - sums.T @ diags_array(1 / totals) @ sums
        solver = splu((normal + diags_array(priors**-2.0)).tocsc(), "MMD_AT_PLUS_A")
        terms = solver.solve(weighted.T @ centred(values))
        errors = np.sqrt(np.mean(centred(values - design @ terms) ** 2, axis=1)) / sigmas
        scale = max(HALVED * SIGMA_PER_MAD * float(np.median(errors)), 1e-6)
        weights = sigmas**-2.0 / (1 + (errors / scale) ** 2)
    return np.asarray(terms)


def blocks(owner: Array, terms: Array, count: int) -> csr_array:
    """The design in which each of N rows has `terms` in the columns of one of `count` owners."""
    width = terms.shape[1]
    columns = (width * owner[:, None] + np.arange(width)).ravel()
    starts = width * np.arange(len(owner) + 1)
    return csr_array((terms.ravel(), columns, starts), shape=(len(owner), width * count))
