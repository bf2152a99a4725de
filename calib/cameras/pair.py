"""The two cameras of a stereo pair, and how their error reaches the points that they fix."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from calib.cameras.earth import cartesian, height_datum_of
from calib.cameras.frame import Camera, FrameCamera, ground_sample, triangulate
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.cameras.rpc import RpcCamera
from relief_core.arrays import Array
from relief_core.geodesy.topocentric import TopocentricFrame

# Differences are taken over this share of a sigma: linear, yet far above rounding on a map.
STEP = 0.01
# Y-parallax up to this many times the cameras' stated error is explained by it.
MOST_EXPLAINED = 2.0
# Rays that meet at more than this, in degrees, show the same surface too differently to correlate.
WIDEST_MATCH = 45.0


@dataclass(frozen=True, eq=False)
class CameraPair:
    """Two cameras in one world. `covariance` is over the parameters of left, then of right.

    The world is the map of `crs` itself, unless it is a `frame` on the curved Earth. `to_map`
    serves in both cases. The other methods take N x 2 pixels of each image.
    """

    left: Camera
    right: Camera
    units: str | None
    crs: str | None
    covariance: Array | None
    _: KW_ONLY
    frame: TopocentricFrame | None = None
    height_datum: str | None = None
    """As `relief_core.geodesy.vertical` has them."""
    dem_from_world: Pose | None = None
    """The frame of the DEM, if the pair must share it with others."""

    def to_map(self, points: Array) -> Array:
        return self.frame.to_map(points) if self.frame else points

    def from_map(self, points: Array) -> Array:
        return self.frame.from_map(points) if self.frame else points

    def map_by_world(self, points: Array) -> Array:
        """N x 3 x 3: the derivative of `to_map` at N points of the world."""
        slopes = np.tile(np.eye(3), (len(points), 1, 1))
        if self.frame:
            places = self.frame.to_map(points)
            known = np.isfinite(places[:, 0])
            slopes[known] = np.linalg.inv(self.frame.world_by_map(places[known]))
        return slopes

    def points(self, left: Array, right: Array) -> Array:
        """The triangulated points; NaN if behind a camera."""
        return triangulate(self.left.rays(left), self.right.rays(right)).points

    def reprojection_errors(self, left: Array, right: Array) -> Array:
        """Summed over both images, which comes to about the epipolar error; NaN with no point."""
        points = self.points(left, right)
        sides = ((self.left, left), (self.right, right))
        return np.sum([np.hypot(*(camera.project(points) - at).T) for camera, at in sides], axis=0)

    def convergence(self, left: Array, right: Array) -> float:
        """The median angle at which the rays intersect, in degrees."""
        cosines = np.sum(self.left.rays(left).directions * self.right.rays(right).directions, 1)
        return float(np.degrees(np.arccos(np.nanmedian(cosines).clip(-1, 1))))

    def gsd(self, left: Array, points: Array) -> Array:
        """The left image's ground sample distance at the points that these pixels show."""
        return ground_sample(self.left, left, points)

    def point_covariance(self, left: Array, right: Array) -> Array:
        """N x 3 x 3: J C J', with C the cameras' covariance and J the points' derivative by them.

        It is zero if the cameras state no error, and NaN where the rays do not meet.
        """
        rays = self.left.rays(left), self.right.rays(right)
        points = triangulate(*rays).points
        covariance = np.zeros((len(points), 3, 3)) * points[:, :1, None]
        if self.covariance is None:
            return covariance
        count = len(self.left.parameter_names)
        for error in STEP * root(self.covariance):
            first, second = error[:count], error[count:]
            moved = triangulate(
                self.left.perturbed(first).rays(left) if first.any() else rays[0],
                self.right.perturbed(second).rays(right) if second.any() else rays[1],
            )
            change = (moved.points - points) / STEP
            covariance += change[:, :, None] * change[:, None, :]
        return covariance


@dataclass(frozen=True, eq=False)
class FramePair(CameraPair):
    left: FrameCamera
    right: FrameCamera
    rig: Rig
    """As it was given: on the map, where `left` and `right` are in the world."""

    @staticmethod
    def of(rig: Rig) -> "FramePair":
        world, frame = cartesian(rig)
        (left, right), datum = world.cameras, height_datum_of(rig)
        return FramePair(
            left, right, rig.units, rig.crs, world.covariance, rig, frame=frame, height_datum=datum
        )


@dataclass(frozen=True, eq=False)
class SatellitePair(CameraPair):
    left: RpcCamera
    right: RpcCamera

    def between(self, low: float, high: float) -> "SatellitePair":
        """For ground between these heights, in metres above the ellipsoid."""
        left, right = (replace(each, heights=(low, high)) for each in (self.left, self.right))
        return replace(self, left=left, right=right)


def unexplained_parallax(y_parallax: float, covariance: Array, per_pixel: Array) -> float:
    """The sigma, in pixels of disparity, of an error that the cameras show but do not state.

    Cameras that are wrong across the epipolar lines are likely as wrong along them. `y_parallax`
    is the RMS of its systematic part. `covariance` is the cameras' at N points, each of which
    moves by `per_pixel` (N x 3) for a pixel of disparity.
    """
    stated = np.sqrt(np.median(np.einsum("nii->n", covariance) / np.sum(per_pixel**2, axis=1)))
    return y_parallax if y_parallax > MOST_EXPLAINED * stated else 0.0


def root(covariance: Array) -> Array:
    """Rows that are independent errors of one sigma: `root.T @ root` is the covariance."""
    sigmas = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sigmas > 0, sigmas, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-14] * sigmas
