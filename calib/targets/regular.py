"""What chessboards and circle grids share: points in rows and columns, with no code on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.targets.grid import QUARTER_TURN
from calib.targets.oblong import log_aspects
from calib.targets.target import Detection
from relief_core.arrays import Array, Size

# Glare or a finger may hide a few points of a board whose outline is known.
LEAST_SHARE = 0.8
# Where a cell's sides differ by less than this share, two cameras may not agree which is which.
PLAINLY_OBLONG = 0.03


@dataclass(frozen=True)
class RegularGrid:
    """Points at whole numbers of cells, the *nodes*. A cell is `square` wide along a row, and
    `aspect` times that high. Seen from the front x runs right, y down and z away.
    """

    columns: int
    rows: int
    square: float
    units: str
    aspect: float = 1.0

    @property
    def cell(self) -> Array:
        return self.square * np.array([1.0, self.aspect])

    @property
    def stride(self) -> int:
        """The cells from one point of a row to the next. At 2, odd rows begin one cell in."""
        return 1

    @property
    def extent(self) -> tuple[int, int]:
        """How many lines of nodes it spans, along x and along y."""
        return self.stride * self.columns, self.rows

    @property
    def hides_its_sides(self) -> bool:
        """Whether its cells are oblong, and its counts do not tell which side is which."""
        return self.aspect != 1 and self.columns == self.rows and self.stride == 1

    @property
    def nodes(self) -> Array:
        """N x 2, in the order of their ids."""
        row, column = np.divmod(np.arange(self.columns * self.rows), self.columns)
        return np.column_stack([self.stride * column + row % self.stride, row])

    def relabellings(
        self, detection: Detection, reference: Detection | None = None
    ) -> list[Detection]:
        """The turns that lay the grid on itself."""
        nearly_square = reference is not None and abs(np.log(self.aspect)) < PLAINLY_OBLONG
        turns = (1, 2, 3) if self.aspect == 1 or nearly_square else (2,)
        return [detection, *filter(None, (self.turned(detection, each) for each in turns))]

    def with_sides_told(self, detections: Sequence[Detection], size: Size) -> list[Detection]:
        """One camera's views, each labelled so that the cells' longer side is the one stated.

        Where the counts do not tell that, it takes the perspective.
        """
        if not self.hides_its_sides:
            return list(detections)
        across = [self.turned(each, 1) for each in detections]
        stated = float(np.log(self.aspect))
        views = [(self._nodes_of(each), each.pixels) for each in detections]
        wrong = log_aspects(views, size, abs(stated)) * stated < 0
        return [
            replace(other, turn=0) if other and swap else own
            for own, other, swap in zip(detections, across, wrong, strict=True)
        ]

    def turned(self, detection: Detection, quarters: int) -> Detection | None:
        """The labelling after so many quarter turns, if the nodes then fall on the grid's own."""
        turn = np.linalg.matrix_power(QUARTER_TURN, quarters).T
        nodes = self._nodes_of(detection) @ turn - (self.nodes @ turn).min(axis=0)
        if tuple(np.abs(self.extent @ turn)) != self.extent or not self._holds(nodes):
            return None
        ids, points = self._labels(nodes)
        return replace(detection, ids=ids, points=points, turn=quarters)

    def _holds(self, nodes: Array) -> bool:
        return not (nodes.sum(axis=1) % self.stride).any()

    def _nodes_of(self, detection: Detection) -> Array:
        return np.rint(detection.points[:, :2] / self.cell).astype(int)

    def _labels(self, nodes: Array) -> tuple[tuple[str, ...], Array]:
        ids = tuple(str(v * self.columns + u // self.stride) for u, v in nodes.tolist())
        return ids, np.column_stack([nodes * self.cell, np.zeros(len(nodes))])
