"""The normal equations, solved by eliminating the blocks (the Schur complement).

In a sparse problem the cameras are eliminated next, which leaves a small dense system as well.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from calib.adjustment.linearize import Layout, Linearized, point_whitening
from calib.cameras.block_covariance import BlockCovariance
from relief_core.arrays import Array

if TYPE_CHECKING:
    from calib.adjustment.poses import PoseEquations, ReducedPoses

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
        size, self._layout = layout.width, layout
        shared = np.zeros((size + 1, size + 1))
        blocks, links = np.zeros((count, width, width)), np.zeros((count, width, size + 1))
        self.poses = poses = _pose_equations(layout)
        for camera, (rows, jacobian) in enumerate(zip(layout.rows, state.jacobians, strict=True)):
            whole = np.concatenate([jacobian, state.residuals[rows, :, None]], axis=2)
            whole *= np.sqrt(weights.pixels[rows])[:, None, None]
            for run, own in layout.runs[camera]:
                is_dense = np.append(layout.dense[own], True)
                dense = width + np.flatnonzero(is_dense) if poses else slice(width, None)
                columns = np.append(layout.dense_place[own], size)[is_dense]
                flat = whole[run].reshape(-1, whole.shape[2])
                products = flat.T @ flat
                shared[columns[:, None], columns] += products[dense][:, dense]
                if width:
                    which, sums = _block_sums(whole[run], width, layout.block_of[rows[run]])
                    blocks[which] += sums[:, :, :width]
                    links[which[:, None], :, columns] += sums[:, :, dense].transpose(0, 2, 1)
                if poses:
                    pose = width + np.flatnonzero(~is_dense)
                    poses.own[camera] += products[pose][:, pose]
                    poses.border[camera][:, columns] += products[pose][:, dense]
                    poses.links[layout.place_by_point[rows[run]]] = sums[:, :, pose]
        for place, residual, slope in state.priors:
            if place >= len(layout.spans):
                blocks[place - len(layout.spans)] += slope.T @ slope
                links[place - len(layout.spans), :, -1] += slope.T @ residual
            elif poses and not layout.dense[layout.spans[place][0]]:
                poses.own[place - layout.first_camera] += slope.T @ slope
                poses.border[place - layout.first_camera, :, -1] += slope.T @ residual
            else:
                span = layout.dense_place[layout.spans[place]]
                shared[np.ix_(span, span)] += slope.T @ slope
                shared[span, -1] += slope.T @ residual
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
        if poses:
            poses.restrict(np.array([each.mask for each in state.problem.cameras]), free, kept)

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
        reduced, eliminated, inverses, of_poses = self._reduced(damping)
        scale = self._scale()
        matrix = reduced[:, :-1] * np.outer(scale, scale) + (damping + OPEN) * np.eye(len(scale))
        shared = -scale * np.linalg.solve(matrix, scale * reduced[:, -1])
        blocks = -eliminated @ np.append(shared, 1)
        gain, step = -shared @ self.shared[:, -1], np.zeros(self._layout.size)
        step[self._layout.dense] = self.basis @ shared
        if self.poses and of_poses:
            step[~self._layout.dense] = poses = -of_poses.follows @ np.append(shared, 1)
            blocks -= (inverses @ self.poses.on_points(poses)[..., None])[..., 0]
            gain -= poses @ self.poses.border[:, -1]
        return step, blocks, float(gain - np.vdot(blocks, self.links[:, :, -1]))

    def covariance(self) -> tuple[Array, BlockCovariance | None, bool]:
        """A root R of the dense parameters' covariance R R', with rows for all shared parameters;
        the cameras' covariance, if they are sparse; and whether the data determines everything.

        A direction that is left open gets an enormous variance, never a small one.
        """
        layout, scale, (reduced, _, _, of_poses) = self._layout, self._scale(), self._reduced(0)
        values, vectors = np.linalg.eigh(reduced[:, :-1] * np.outer(scale, scale))
        of_freedoms = scale[:, None] * vectors / np.sqrt(np.maximum(values, OPEN))
        root = np.zeros((layout.size, len(scale)))
        root[layout.dense], determined = self.basis @ of_freedoms, bool((values > 100 * OPEN).all())
        if not (self.poses and of_poses):
            return root, None, determined
        root[~layout.dense] = -of_poses.follows[:, :-1] @ of_freedoms
        matrix, free = of_poses.matrix, self.poses.free
        rows, columns = np.repeat(np.arange(len(free)), np.diff(matrix.indptr)), matrix.indices
        blocks = matrix.data * (free[rows][:, :, None] & free[columns][:, None])
        responses, lower = tuple(root[own] for own in layout.camera_columns), rows >= columns
        links = np.column_stack([rows, columns])[lower]
        block = BlockCovariance(responses, links, blocks[lower], np.arange(len(responses)))
        return root, block, determined and of_poses.factor.determined

    def _scale(self) -> Array:
        diagonal = np.diag(self.shared)
        return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))

    def _reduced(self, damping: float) -> tuple[Array, Array, Array, "ReducedPoses | None"]:
        blocks = self.blocks.copy()
        np.einsum("nii->ni", blocks)[:] *= 1 + damping + RIDGE
        inverses = np.linalg.inv(blocks)
        eliminated = inverses @ self.links
        width = self.links.shape[2]
        taken = self.links.reshape(-1, width).T @ eliminated.reshape(-1, width)
        of_poses = self.poses.reduced(inverses, eliminated, damping) if self.poses else None
        if of_poses:
            taken += of_poses.border.T @ of_poses.follows
        return self.shared - taken[:-1], eliminated, inverses, of_poses


def _pose_equations(layout: Layout) -> "PoseEquations | None":
    if not layout.sparse:
        return None
    from calib.adjustment.poses import PoseEquations  # SciPy's sparse matrices are slow to import

    return PoseEquations(layout)


def _block_sums(whole: Array, width: int, block_of: Array) -> tuple[Array, Array]:
    """For each run of one block: its first `width` columns, transposed, times all columns."""
    starts = np.flatnonzero(np.diff(block_of, prepend=-1))
    if len(block_of) > LONG_RUN * len(starts):
        flat = whole.reshape(2 * len(whole), -1)
        runs = (flat[2 * a : 2 * b] for a, b in pairwise([*starts, len(whole)]))
        return block_of[starts], np.array([run[:, :width].T @ run for run in runs])
    sums = whole[:, :, :width].transpose(0, 2, 1) @ whole
    return block_of[starts], sums if len(starts) == len(sums) else np.add.reduceat(sums, starts)
