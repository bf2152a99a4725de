"""The covariance of a block's cameras, in a size that grows with their number and not its square.

The covariance of the poses is dense, since every camera errs with every other. Its inverse is
sparse, once the few unknowns that all share (the lenses, a GPS offset) are given:

    parameters = response @ shared + own,   shared ~ N(0, I),   own poses ~ N(0, precision^-1)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from relief_core.arrays import Array

if TYPE_CHECKING:  # SciPy is slow to import, and most rigs have no use for it
    from calib.cameras.banded import BandedCholesky


@dataclass(frozen=True, eq=False)
class BlockCovariance:
    """`responses` has, for each camera, a row for each of its parameters, of which the last six
    are its pose's. `links` are M x 2 cameras, the first not before the second, and `blocks` their
    M x 6 x 6 blocks of the precision. A pose parameter that is held has a row of zeros there.
    `members` are the cameras that a rig has, in its order; the methods count in those.
    """

    responses: tuple[Array, ...]
    links: Array
    blocks: Array
    members: Array

    def joint(self, cameras: Sequence[int]) -> Array:
        """The dense covariance of these cameras' parameters, camera after camera."""
        ends = np.cumsum([len(self.responses[member]) for member in self.members[list(cameras)]])
        return self.propagated(cameras, np.split(np.eye(ends[-1]), ends[:-1], axis=1))

    def propagated(self, cameras: Sequence[int], slopes: Sequence[Array]) -> Array:
        """The covariance of the sum of each matrix times the parameters of its camera."""
        picks, response = np.zeros((len(self.responses), 6, len(slopes[0]))), np.zeros(())
        for member, slope in zip(self.members[list(cameras)], slopes, strict=True):
            response = response + slope @ self.responses[member]
            picks[member] += (slope[:, -6:] * self._free[member]).T
        columns = picks.reshape(-1, len(response))
        covariance = response @ response.T + columns.T @ self._factor.solve(columns)
        return np.asarray(covariance + covariance.T) / 2

    def own(self, camera: int) -> Array:
        """The same for one camera. The first call does the work for all."""
        camera = self.members[camera]
        covariance = self.responses[camera] @ self.responses[camera].T
        covariance[-6:, -6:] += self._own_poses[camera]
        return covariance

    def transformed(self, slopes: Sequence[Array]) -> "BlockCovariance":
        """For parameters that are these square matrices times each camera's; none of them mixes
        a lens with a pose, or a held parameter with a free one."""
        given = dict(zip(self.members.tolist(), slopes, strict=True))
        slopes = [given.get(n, np.eye(len(each))) for n, each in enumerate(self.responses)]
        back = np.linalg.inv([slope[-6:, -6:] for slope in slopes])
        blocks = back[self.links[:, 0]].mT @ self.blocks @ back[self.links[:, 1]]
        responses = tuple(slope @ each for slope, each in zip(slopes, self.responses, strict=True))
        return replace(self, responses=responses, blocks=blocks)

    @cached_property
    def _free(self) -> Array:
        free, own = np.zeros((len(self.responses), 6), bool), np.equal(*self.links.T)
        free[self.links[own, 0]] = np.einsum("nii->ni", self.blocks[own]) > 0
        return free

    @cached_property
    def _factor(self) -> "BandedCholesky":
        from scipy.sparse import bsr_array

        from calib.cameras.banded import BandedCholesky

        count, mirrored = len(self.responses), np.not_equal(*self.links.T)
        cameras = np.arange(count)
        links = np.vstack([self.links, self.links[mirrored, ::-1], np.column_stack([cameras] * 2)])
        held = ~self._free[:, None] * np.eye(6)
        blocks = np.concatenate([self.blocks, self.blocks[mirrored].mT, held])
        order = np.lexsort(links.T[::-1])
        starts = np.searchsorted(links[order, 0], np.arange(count + 1))
        matrix = bsr_array((blocks[order], links[order, 1], starts), (6 * count,) * 2)
        matrix.sum_duplicates()
        return BandedCholesky.of(matrix)

    @cached_property
    def _own_poses(self) -> Array:
        return self._factor.inverse_blocks() * (self._free[:, None] & self._free[:, :, None])
