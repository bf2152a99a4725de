"""The normal equations, solved by eliminating the blocks (the Schur complement)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calib.adjustment.linearize import Layout, Linearized, point_whitening
from relief_core.arrays import Array

# Keeps a block solvable that the data leaves open, such as the depth of a point at infinity.
RIDGE = 1e-13
# Scaled to a unit diagonal, an eigenvalue under this is rounding: that direction is open.
OPEN = 1e-13
# With this many observations to a block, one product for each block beats one for each pixel.
LONG_RUN = 12


@dataclass(frozen=True, eq=False)
class Weights:
    """`pixels` multiplies the N squared residuals, and `points` the M points' priors."""

    pixels: Array
    points: Array

    def cost(self, state: Linearized) -> float:
        cost = self.pixels @ np.einsum("ij,ij->i", state.residuals, state.residuals)
        if len(state.departures):
            cost += self.points @ (state.departures**2).sum(axis=1)
        return float(cost + sum(residual @ residual for _, residual, _ in state.priors))


class NormalEquations:
    """[[blocks, links], [links', shared]] @ step = -gradient.

    The gradient rides along as the last column of `links` and of `shared`.
    """

    def __init__(self, state: Linearized, layout: Layout, weights: Weights) -> None:
        count, width = layout.block_free.shape
        shared = np.zeros((layout.size + 1, layout.size + 1))
        blocks, links = np.zeros((count, width, width)), np.zeros((count, width, layout.size + 1))
        for rows, runs, jacobian in zip(layout.rows, layout.runs, state.jacobians, strict=True):
            whole = np.concatenate([jacobian, state.residuals[rows, :, None]], axis=2)
            whole *= np.sqrt(weights.pixels[rows])[:, None, None]
            for run, own in runs:
                columns, flat = np.append(own, layout.size), whole[run].reshape(-1, whole.shape[2])
                shared[columns[:, None], columns] += (flat.T @ flat)[width:, width:]
                if width:
                    which, sums = _block_sums(whole[run], width, layout.block_of[rows[run]])
                    blocks[which] += sums[:, :, :width]
                    links[which[:, None], :, columns] += sums[:, :, width:].transpose(0, 2, 1)
        for place, residual, slope in state.priors:
            if place < len(layout.spans):
                span = layout.spans[place]
                shared[np.ix_(span, span)] += slope.T @ slope
                shared[span, -1] += slope.T @ residual
            else:
                blocks[place - len(layout.spans)] += slope.T @ slope
                links[place - len(layout.spans), :, -1] += slope.T @ residual
        surveyed = np.zeros((count, width))
        if layout.by_points:
            whitening = point_whitening(state.problem)
            surveyed = weights.points[:, None] * whitening**2
            np.einsum("nii->ni", blocks)[:] += surveyed
            links[:, :, -1] += weights.points[:, None] * whitening * state.departures

        self.basis = layout.basis(state.problem)
        kept = np.pad(self.basis, (0, 1))
        kept[-1, -1] = 1
        free = layout.block_free & (np.einsum("nii->ni", blocks) > 0)
        self.shared = (kept.T @ shared @ kept)[:-1]
        links = (links.reshape(-1, len(kept)) @ kept).reshape(count, width, kept.shape[1])
        self.links = links * free[:, :, None]
        self.blocks = blocks * (free[:, :, None] & free[:, None, :])
        np.einsum("nii->ni", self.blocks)[~free] = 1
        self._surveyed = surveyed * free

    def absorbed(self) -> float:
        """How many of the surveyed coordinates are in effect set by the pixels, not the survey."""
        own = self._surveyed.any(axis=1)
        priors, blocks = self._surveyed[own], self.blocks[own]
        variances = np.einsum(
            "nii->ni", np.linalg.inv(blocks * (1 + RIDGE * np.eye(blocks.shape[1])))
        )
        return float(np.sum((priors > 0) - priors * variances))

    def step(self, damping: float) -> tuple[Array, Array, float]:
        """The damped step of the shared parameters and the blocks, and its predicted gain."""
        reduced, eliminated = self._reduced(damping)
        scale = self._scale()
        matrix = reduced[:, :-1] * np.outer(scale, scale) + (damping + OPEN) * np.eye(len(scale))
        shared = -scale * np.linalg.solve(matrix, scale * reduced[:, -1])
        blocks = -eliminated @ np.append(shared, 1)
        gain = -shared @ self.shared[:, -1] - np.vdot(blocks, self.links[:, :, -1])
        return self.basis @ shared, blocks, float(gain)

    def covariance(self) -> tuple[Array, bool]:
        """Over the shared parameters, and whether the data determines them all.

        A direction that is left open gets an enormous variance, never a small one.
        """
        scale = self._scale()
        values, vectors = np.linalg.eigh(self._reduced(0)[0][:, :-1] * np.outer(scale, scale))
        root = self.basis @ (scale[:, None] * vectors / np.sqrt(np.maximum(values, OPEN)))
        return root @ root.T, bool((values > 100 * OPEN).all())

    def _scale(self) -> Array:
        diagonal = np.diag(self.shared)
        return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))

    def _reduced(self, damping: float) -> tuple[Array, Array]:
        blocks = self.blocks.copy()
        np.einsum("nii->ni", blocks)[:] *= 1 + damping + RIDGE
        eliminated = np.linalg.inv(blocks) @ self.links
        width = self.links.shape[2]
        taken = self.links.reshape(-1, width).T @ eliminated.reshape(-1, width)
        return self.shared - taken[:-1], eliminated


def _block_sums(whole: Array, width: int, block_of: Array) -> tuple[Array, Array]:
    """For each run of one block: its first `width` columns, transposed, times all columns."""
    starts = np.flatnonzero(np.diff(block_of, prepend=-1))
    if len(block_of) > LONG_RUN * len(starts):
        flat = whole.reshape(2 * len(whole), -1)
        runs = (flat[2 * a : 2 * b] for a, b in pairwise([*starts, len(whole)]))
        return block_of[starts], np.array([run[:, :width].T @ run for run in runs])
    sums = whole[:, :, :width].transpose(0, 2, 1) @ whole
    return block_of[starts], sums if len(starts) == len(sums) else np.add.reduceat(sums, starts)
