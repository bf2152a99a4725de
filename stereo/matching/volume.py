"""How a tile's costs are laid out: in blocks, each with a search range of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.raster.windows import Window
from stereo.matching.simd import BYTES

BLOCK = BYTES
"""The side of a block. One of its rows, at one disparity, is a SIMD vector."""
RIM = 8
"""The pixels that a search needs on every side of what it compares."""


@dataclass(frozen=True)
class SearchRanges:
    """For each block of a tile, the first disparity that it searches and how many.

    Disparity is x_reference - x_target, whichever image is the reference. It falls from `first`,
    so that the target's pixels are met from left to right.
    """

    first: Array
    counts: Array

    @cached_property
    def table(self) -> Array:
        """[row, column]: `highest - first`, the count, and where the block starts in a volume.

        A volume holds block after block, each as [y, disparity, x].
        """
        sizes = self.counts.astype(np.int64) * BLOCK**2
        starts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        return np.dstack([(self.highest - self.first) * (sizes > 0), self.counts, starts])

    @property
    def size(self) -> Size:
        """In blocks."""
        return self.first.shape[1], self.first.shape[0]

    @property
    def cells(self) -> int:
        return int(self.counts.sum()) * BLOCK**2

    @cached_property
    def highest(self) -> int:
        return int(self.first[self.counts > 0].max())

    @cached_property
    def count(self) -> int:
        """How many disparities lie from the highest that is searched to the lowest."""
        return self.highest - int((self.first - self.counts)[self.counts > 0].min())

    @property
    def pitch(self) -> int:
        """For rows as wide as the tile and a block each side: an odd number of cache lines."""
        return ((self.size[0] + 3) // 2 | 1) * 2 * BLOCK

    def part(self, blocks: Window) -> "SearchRanges":
        return SearchRanges(self.first[blocks.slices].copy(), self.counts[blocks.slices].copy())
