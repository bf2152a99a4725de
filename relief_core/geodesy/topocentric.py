"""A Cartesian frame on the curved Earth, and its exact relation to a map projection."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from pyproj import CRS, Transformer

from relief_core.arrays import Array

# Derivatives are central differences over this many of the map's units.
STEP = 10.0
# The powers of x, y and z in the terms of `series`, in their order.
CUBIC = np.array([powers for powers in product(range(4), repeat=3) if sum(powers) <= 3])


@dataclass(frozen=True, eq=False)
class TopocentricFrame:
    """A Cartesian world that touches the projected `crs` at `origin`, its east and north.

    There its axes are grid east, grid north and the ellipsoid's normal, and its coordinates are
    the map's. Elsewhere the two part, by the Earth's curvature, the grid scale and the convergence
    of the meridians. Points are N x 3, all in the map's unit.

    Heights above a geoid may stand in for ellipsoidal ones: that is under 17 ppm of scale.
    """

    crs: str
    origin: Array

    @staticmethod
    def amid(points: Array, crs: str) -> "TopocentricFrame":
        return TopocentricFrame(crs, np.nanmedian(points[:, :2], axis=0))

    def from_map(self, points: Array) -> Array:
        centre, axes = self._geocentric
        return (_projection(self.crs).geocentric(points) - centre) @ axes + self._foot

    def to_map(self, points: Array) -> Array:
        centre, axes = self._geocentric
        return _projection(self.crs).on_map((points - self._foot) @ axes.T + centre)

    def world_by_map(self, points: Array) -> Array:
        """N x 3 x 3: the derivative of `from_map` at points of the map."""
        return self._geocentric[1].T @ _projection(self.crs).derivatives(points)

    def world_from_level(self, points: Array) -> Array:
        """N rotations, whose columns are grid east, grid north and up at points of the map."""
        return _rotations(self.world_by_map(points))

    def series(self, centre: Array, reach: float) -> Array:
        """20 x 3 coefficients c of to_map(centre + p) = centre + p + sum of c p^CUBIC.

        It is fitted within `reach` of `centre` along each axis, and holds to about reach^4 / R^3
        on an Earth of radius R: 0.04 mm at 10 km.
        """
        nodes = np.array(list(product(np.cos(np.pi * (np.arange(5) + 0.5) / 5), repeat=3)))
        points = centre + reach * nodes
        terms = np.prod(nodes[:, None] ** CUBIC, axis=2)
        fitted = np.linalg.lstsq(terms, self.to_map(points) - points)[0]
        return np.ascontiguousarray(fitted / float(reach) ** CUBIC.sum(axis=1, keepdims=True))

    @property
    def _foot(self) -> Array:
        return np.append(self.origin, 0.0)

    @cached_property
    def _geocentric(self) -> tuple[Array, Array]:
        """The origin, and the axes as columns."""
        projection, foot = _projection(self.crs), self._foot[None]
        return projection.geocentric(foot)[0], _rotations(projection.derivatives(foot))[0]


def _rotations(derivatives: Array) -> Array:
    u, _, vt = np.linalg.svd(derivatives)
    return np.asarray(u @ vt)


class _Projection:
    """Between a map and geocentric coordinates on its own ellipsoid, so with no change of datum."""

    def __init__(self, crs: str) -> None:
        plane = CRS(crs).to_2d()
        plane = plane.source_crs if plane.is_bound and plane.source_crs else plane
        assert plane.geodetic_crs and plane.ellipsoid
        self._metres = plane.axis_info[0].unit_conversion_factor
        self._degrees = np.degrees(plane.geodetic_crs.axis_info[0].unit_conversion_factor)
        self._to_angles = Transformer.from_crs(plane, plane.geodetic_crs, always_xy=True)
        a, b = plane.ellipsoid.semi_major_metre, plane.ellipsoid.semi_minor_metre
        self._to_centre = Transformer.from_pipeline(f"+proj=cart +a={a!r} +b={b!r}")

    def geocentric(self, points: Array) -> Array:
        angles = np.multiply(self._to_angles.transform(points[:, 0], points[:, 1]), self._degrees)
        found = self._to_centre.transform(angles[0], angles[1], points[:, 2] * self._metres)
        return _finite(np.column_stack(found) / self._metres)

    def on_map(self, points: Array) -> Array:
        x, y, z = points.T * self._metres
        longitude, latitude, height = self._to_centre.transform(x, y, z, direction="INVERSE")
        angles = longitude / self._degrees, latitude / self._degrees
        east, north = self._to_angles.transform(*angles, direction="INVERSE")
        return _finite(np.column_stack([east, north, height / self._metres]))

    def derivatives(self, points: Array) -> Array:
        steps = STEP * np.eye(3)
        changes = [self.geocentric(points + s) - self.geocentric(points - s) for s in steps]
        return np.stack(changes, axis=2) / (2 * STEP)


def _finite(points: Array) -> Array:
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)


_projection = lru_cache(maxsize=32)(_Projection)
