"""Where, and in what shape, a patch of one image can show in the other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from calib.cameras.frame import Camera, Rays, triangulate
from calib.cameras.rpc import RpcCamera
from calib.control.ties import Ties
from relief_core.arrays import Array, unit
from relief_core.raster.sources import Source
from restore.correspondence.least_squares import inverse

# Distances along a ray, in bases, at even steps of the angle from the other camera. They are
# close enough for the chords between them to follow a distorted line.
DISTANCES = 1 / np.tan(np.linspace(1e-5, 1.55, 1500))
NEIGHBOURS = 8
# A shape that stretches or squeezes by more than this cannot be correlated.
MOST_STRETCH = 5.0


@dataclass(frozen=True, eq=False)
class EpipolarSearch:
    """A search from one image into another. The ties' `left` is in the first."""

    images: tuple[Source, Source]
    cameras: tuple[Camera, Camera]
    ties: Ties

    def reversed(self) -> "EpipolarSearch":
        ties = Ties(self.ties.right, self.ties.left, self.ties.sigma)
        return EpipolarSearch(self.images[::-1], self.cameras[::-1], ties)

    @cached_property
    def epipolar_errors(self) -> Array:
        """N x 2: from each tie's epipolar line to the tie, in the other image."""
        rays = self.cameras[0].rays(self.ties.left)
        ranges = self._ranges[:, None]
        here, further = (
            self.cameras[1].project(rays.origins + (ranges + step) * rays.directions)
            for step in (0, 1e-5 * ranges)
        )
        across = unit(further - here)[:, ::-1] * [-1, 1]
        return across * np.sum((self.ties.right - here) * across, axis=1, keepdims=True)

    def path(self, pixel: Array) -> Array:
        """The epipolar line within the other image, a pixel apart; empty if there is none.

        It is moved by the epipolar error of the ties nearby.
        """
        own, other = self.cameras
        rays = own.rays(pixel[None])
        if isinstance(own, RpcCamera):
            low, high = (own.locate(pixel[None], height) for height in own.heights)
            points = low + np.linspace(0, 1, 32)[:, None] * (high - low)
        else:
            points = rays.origins + self._base * DISTANCES[:, None] * rays.directions
        line = other.project(points) + np.median(self.epipolar_errors[self._near(pixel)], axis=0)
        limits = np.array(other.size)
        line = line[_longest_run((np.abs(line / limits - 0.5) < 1.5).all(axis=1))]
        if len(line) < 2:
            return np.empty((0, 2))
        travelled = np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T)))
        steps = np.arange(travelled[-1])
        path = np.column_stack([np.interp(steps, travelled, axis) for axis in line.T])
        return path[_longest_run(((path >= 0) & (path <= limits - 1)).all(axis=1))]

    def shapes(self, pixel: Array) -> Array:
        """K x 2 x 2, for a surface that faces both cameras and for that of the ties nearby."""
        own, other = self.cameras
        near = self._near(pixel)
        rays = own.rays(pixel + np.array([[0, 0], [1, 0], [0, 1]]))
        point = rays.origins[0] + self._ranges[near[0]] * rays.directions[0]
        normal = rays.directions[0] + other.rays(self.ties.right[near[:1]]).directions[0]
        seen = other.project(_on_plane(rays, point, normal))
        steps, moves = (
            each[near] - each[near].mean(axis=0) for each in (self.ties.left, self.ties.right)
        )
        shapes = np.array([(seen[1:] - seen[0]).T, np.linalg.lstsq(steps, moves)[0].T])
        stretch = np.linalg.norm([shapes, inverse(shapes)], axis=(2, 3)).max(axis=0)
        return shapes[stretch < MOST_STRETCH]

    def _near(self, pixel: Array) -> Array:
        return self._tree.query(pixel, min(NEIGHBOURS, len(self.ties)))[1]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.ties.left)

    @cached_property
    def _ranges(self) -> Array:
        rays = self.cameras[0].rays(self.ties.left)
        points = triangulate(rays, self.cameras[1].rays(self.ties.right)).points
        return np.sum((points - rays.origins) * rays.directions, axis=1)

    @cached_property
    def _base(self) -> float:
        own, other = self.cameras[0].rays(self.ties.left), self.cameras[1].rays(self.ties.right)
        return float(np.linalg.norm(own.origins[0] - other.origins[0]))


def _on_plane(rays: Rays, point: Array, normal: Array) -> Array:
    lengths = (point - rays.origins) @ normal / (rays.directions @ normal)
    return rays.origins + lengths[:, None] * rays.directions


def _longest_run(wanted: Array) -> slice:
    edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.diff(edges).argmax()]) if len(edges) else slice(0, 0)
