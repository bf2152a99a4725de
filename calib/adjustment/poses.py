"""The cameras' part of a block's normal equations, which is sparse."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import bsr_array

from calib.adjustment.linearize import Layout
from calib.cameras.banded import BandedCholesky
from relief_core.arrays import Array


@dataclass(frozen=True, eq=False)
class ReducedPoses:
    """With the points eliminated: `matrix` @ poses + `border` @ (shared, 1) = 0."""

    matrix: bsr_array
    factor: BandedCholesky
    border: Array
    follows: Array
    """matrix^-1 border."""


class PoseEquations:
    """`own` holds each camera's 6 x 6 block, and `border` its block with the shared parameters and
    the gradient. `links` has a 3 x 6 block for each observation, in the order of the points."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.own = np.zeros((len(layout.rows), 6, 6))
        self.border = np.zeros((len(layout.rows), 6, layout.width + 1))
        self.links = np.zeros((len(layout.block_of), 3, 6))

    def restrict(self, free: Array, free_points: Array, kept: Array) -> None:
        """To the free pose parameters and coordinates, and the shared freedoms that are kept."""
        point, camera = self._layout.by_point
        self.free = free & (np.einsum("nii->ni", self.own) > 0)
        self.own *= self.free[:, :, None] & self.free[:, None]
        np.einsum("nii->ni", self.own)[~self.free] = 1
        self.border = ((self.border @ kept) * self.free[:, :, None]).reshape(-1, kept.shape[1])
        self.links *= free_points[point][:, :, None] & self.free[camera][:, None]
        self._starts = np.searchsorted(point, np.arange(len(free_points) + 1))
        self._linked = self._sparse(self.links)
        self._transposed = self._linked.T

    def reduced(self, inverses: Array, eliminated: Array, damping: float) -> ReducedPoses:
        """`inverses` are those of the points' blocks, and `eliminated` those times their links to
        the shared parameters. The Schur complement is U - W' V^-1 W."""
        count, point = len(self.own), self._layout.by_point[0]
        own = self.own * (1 + damping * np.eye(6))
        matrix = bsr_array((own, np.arange(count), np.arange(count + 1)), (6 * count,) * 2)
        matrix = matrix - self._transposed @ self._sparse(inverses[point] @ self.links)
        border = self.border - self._transposed @ eliminated.reshape(-1, eliminated.shape[2])
        factor = BandedCholesky.of(matrix)
        return ReducedPoses(matrix, factor, border, factor.solve(border))

    def on_points(self, step: Array) -> Array:
        """W times a step of the poses, as M x 3."""
        return (self._linked @ step).reshape(-1, 3)

    def _sparse(self, links: Array) -> bsr_array:
        shape = 3 * (len(self._starts) - 1), 6 * len(self.own)
        return bsr_array((links, self._layout.by_point[1], self._starts), shape)
