"""A flat checkered grid as a photograph shows it, through a lens that is not yet known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relief_core.arrays import Array

# Pulls the lens terms towards zero where a few points cannot tell them; negligible with many.
LENS_RIDGE = 0.01
QUARTER_TURN = np.array([[0, -1], [1, 0]])


@dataclass(frozen=True, eq=False)
class GridMap:
    """Between pixels and grid coordinates: (u, v, 1) ~ matrix @ (x, y, 1, x^2 + y^2).

    The last column bends straight lines into circles. That is a homography behind a division
    lens with any centre, and close to every real lens up to a fisheye, yet linear to fit.
    """

    matrix: Array
    centre: Array
    scale: float

    @staticmethod
    def fit(nodes: Array, pixels: Array) -> "GridMap":
        """By the DLT, from four or more grid coordinates and their pixels."""
        centre, middle = pixels.mean(axis=0), nodes.mean(axis=0)
        scale = float(np.sqrt(((pixels - centre) ** 2).sum(axis=1).mean()))
        spread = float(np.sqrt(((nodes - middle) ** 2).sum(axis=1).mean()))
        lifted, grid = _lifted((pixels - centre) / scale), (nodes - middle) / spread
        rows = np.zeros((2, len(nodes), 12))
        rows[0, :, 0:4] = rows[1, :, 4:8] = lifted
        rows[:, :, 8:] = -grid.T[:, :, None] * lifted
        normal = rows.reshape(-1, 12).T @ rows.reshape(-1, 12)
        normal[[3, 7, 11], [3, 7, 11]] += LENS_RIDGE
        matrix = np.linalg.eigh(normal)[1][:, 0].reshape(3, 4)
        restore = np.array([[spread, 0, middle[0]], [0, spread, middle[1]], [0, 0, 1]])
        return GridMap(restore @ matrix, centre, scale)

    def to_grid(self, pixels: Array) -> Array:
        mapped = _lifted((pixels - self.centre) / self.scale) @ self.matrix.T
        with np.errstate(all="ignore"):
            return mapped[..., :2] / mapped[..., 2:]

    def to_pixels(self, nodes: Array) -> Array:
        """NaN for grid coordinates that the lens cannot see."""
        circles = self.matrix[:2] - nodes[..., None] * self.matrix[2]
        (a, b, c, d), (e, f, g, h) = np.moveaxis(circles, (-2, -1), (0, 1))
        with np.errstate(all="ignore"):
            # Two circles meet at base + slope * r^2, which is a quadratic in r^2.
            determinant = (a * f - b * e)[..., None]
            base = np.stack([b * g - c * f, c * e - a * g], axis=-1) / determinant
            slope = np.stack([b * h - d * f, d * e - a * h], axis=-1) / determinant
            linear, constant = 1 - 2 * (base * slope).sum(-1), (base**2).sum(-1)
            root = np.sqrt(linear**2 - 4 * (slope**2).sum(-1) * constant)
            squared = 2 * constant / (linear + root)
            return (base + slope * squared[..., None]) * self.scale + self.centre

    def local_shape(self, nodes: Array) -> Array:
        """N x 5 x 2: the pixel's derivatives by u, v, uu, uv and vv."""
        step = 0.25
        stencil = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]) * step
        at, right, left, down, up, ahead, back = self.to_pixels(nodes + stencil[:, None])
        uu, vv = (right + left - 2 * at) / step**2, (down + up - 2 * at) / step**2
        uv = ((ahead + back - 2 * at) / step**2 - uu - vv) / 2
        return np.stack([(right - left) / (2 * step), (down - up) / (2 * step), uu, uv, vv], 1)


def _lifted(points: Array) -> Array:
    lifted = np.ones((*points.shape[:-1], 4))
    lifted[..., :2] = points
    lifted[..., 3] = (points**2).sum(axis=-1)
    return lifted


def square_widths(shape: Array) -> Array:
    """The narrower width in pixels of the squares with this `local_shape`; negative if mirrored."""
    along_u, along_v = shape[:, 0], shape[:, 1]
    area = along_u[:, 0] * along_v[:, 1] - along_u[:, 1] * along_v[:, 0]
    return area / np.maximum(np.hypot(*along_u.T), np.hypot(*along_v.T))


@dataclass(frozen=True, eq=False)
class Patch:
    """Corners of one flat grid. `nodes` are N x 2 integers (u, v) that turn as (x, y) do.

    The square from (u, v) to (u + 1, v + 1) is dark where u + v + parity is even.
    """

    nodes: Array
    pixels: Array
    parity: int = 0

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def map(self) -> GridMap:
        return GridMap.fit(self.nodes, self.pixels)

    @property
    def extent(self) -> Array:
        """How many lines of corners it spans, along u and along v."""
        return np.ptp(self.nodes, axis=0) + 1

    @property
    def square_px(self) -> float:
        return float(np.nanmedian(square_widths(self.map.local_shape(self.nodes))))

    def darkness(self, nodes: Array) -> Array:
        """+1 where the square that starts at a node is dark, -1 where it is light."""
        return 1 - 2 * ((nodes.sum(axis=-1) + self.parity) % 2)

    def only(self, kept: Array) -> "Patch":
        return Patch(self.nodes[kept], self.pixels[kept], self.parity)

    def shifted(self, by: Array) -> "Patch":
        return Patch(self.nodes + by, self.pixels, int(self.parity + by.sum()) % 2)

    def turned(self, quarters: int) -> "Patch":
        """The same corners, numbered after so many quarter turns and from (0, 0)."""
        nodes = self.nodes @ np.linalg.matrix_power(QUARTER_TURN, quarters).T
        return Patch(nodes, self.pixels, (self.parity + quarters) % 2).shifted(-nodes.min(axis=0))
