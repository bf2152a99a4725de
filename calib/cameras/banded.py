"""The Cholesky factor of a sparse matrix of 6 x 6 blocks, one row of blocks for each camera.

Cameras are linked only to their neighbours, so in reverse Cuthill-McKee order the matrix is a
band, which LAPACK factors in time linear in its length.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_triangular
from scipy.sparse import bsr_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from relief_core.arrays import Array

SIDE = 6
# Scaled to a unit diagonal, a squared pivot under this is rounding: that direction is open.
OPEN = 1e-11


@dataclass(frozen=True, eq=False)
class BandedCholesky:
    """L of L L' = S M S, in LAPACK's lower band storage, where S scales M to a unit diagonal.

    `order` lists M's rows as L has them, and `scale` is S in that order.
    """

    band: Array
    order: Array
    scale: Array

    @staticmethod
    def of(matrix: bsr_array) -> "BandedCholesky":
        """A direction that the matrix leaves open gets an enormous variance, not an error."""
        count = matrix.shape[0] // SIDE
        links = csr_array(
            (np.ones(len(matrix.indices)), matrix.indices, matrix.indptr), (count,) * 2
        )
        cameras = reverse_cuthill_mckee(links, symmetric_mode=True)
        place = np.argsort(cameras)
        rows, columns = np.repeat(place, np.diff(matrix.indptr)), place[matrix.indices]
        order = (SIDE * cameras[:, None] + np.arange(SIDE)).ravel()
        diagonal = matrix.diagonal()[order]
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        lower = rows >= columns
        down, across = np.indices((SIDE, SIDE))
        i, j = SIDE * rows[lower, None, None] + down, SIDE * columns[lower, None, None] + across
        values, kept = matrix.data[lower] * scale[i] * scale[j], i >= j
        for ridge in (OPEN / 100, OPEN, 1e-8, 1e-4):
            band = np.zeros((int((i - j).max(initial=0)) + 1, len(order)), order="F")
            band[(i - j)[kept], j[kept]] = values[kept]
            band[0] += ridge
            try:
                factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
                return BandedCholesky(factor, order, scale)
            except np.linalg.LinAlgError:
                continue
        raise np.linalg.LinAlgError("the matrix is not positive definite")

    @property
    def determined(self) -> bool:
        return bool((self.band[0] ** 2 > 10 * OPEN).all())

    def solve(self, right: Array) -> Array:
        """M^-1 `right`, for a matrix of columns."""
        scale, solution = self.scale[:, None], np.empty(right.shape)
        scaled = cho_solve_banded((self.band, True), scale * right[self.order], check_finite=False)
        solution[self.order] = scale * scaled
        return solution

    def inverse_blocks(self) -> Array:
        """The diagonal blocks of Z = M^-1, by Takahashi's recursion over squares of the band:

        Z[k] = L[k]^-T L[k]^-1 + G' Z[k + 1] G,  where G = L[k + 1, k] L[k]^-1.
        """
        width, size = self.band.shape
        step = SIDE * -(-width // SIDE)
        blocks, below = np.empty((size // SIDE, SIDE, SIDE)), np.zeros((0, 0))
        for start in reversed(range(0, size, step)):
            count = min(step, size - start)
            panel = np.zeros((count + len(below), count))
            for column in range(count):
                reach = min(width, len(panel) - column)
                panel[column : column + reach, column] = self.band[:reach, start + column]
            inverse = solve_triangular(panel[:count], np.eye(count), lower=True)
            carried = panel[count:] @ inverse
            below = inverse.T @ inverse + carried.T @ below @ carried
            scale, own = self.scale[start : start + count], np.arange(count // SIDE)
            whole = (below * np.outer(scale, scale)).reshape(len(own), SIDE, len(own), SIDE)
            blocks[self.order[start : start + count : SIDE] // SIDE] = whole[own, :, own]
        return blocks
