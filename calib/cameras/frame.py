"""What the pipeline asks of any camera, the frame camera, and triangulation."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from calib.cameras.lens import Lens
from calib.cameras.pose import Pose
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError

POSE_PARAMETERS = ("rx", "ry", "rz", "x", "y", "z")
"""The six numbers of `Pose.perturbed`."""


class Rays(NamedTuple):
    """N x 3 origins and unit directions, in the world."""

    origins: Array
    directions: Array


class Camera(Protocol):
    """A frame camera or a satellite's. Both methods give NaN where they have no answer."""

    @property
    def size(self) -> Size: ...

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """What a covariance of this camera is over."""
        ...

    def project(self, points: Array) -> Array: ...

    def rays(self, pixels: Array) -> Rays: ...

    def perturbed(self, change: Array) -> "Camera":
        """The camera with a small change to each of its parameters."""
        ...


@dataclass(frozen=True, eq=False)
class FrameCamera:
    """A lens at a pose, which is camera_from_world, or None if it is not known."""

    name: str
    lens: Lens
    pose: Pose | None = None

    @property
    def size(self) -> Size:
        return self.lens.size

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.lens.parameter_names + (POSE_PARAMETERS if self.pose else ())

    @property
    def camera_from_world(self) -> Pose:
        if self.pose is None:
            raise ReliefError(f'Camera "{self.name}" has no pose. Run `relief orient` first.')
        return self.pose

    def project(self, points: Array) -> Array:
        return self.lens.project(self.camera_from_world.apply(points))

    def rays(self, pixels: Array) -> Rays:
        pose = self.camera_from_world
        directions = self.lens.directions(pixels) @ pose.rotation
        return Rays(np.broadcast_to(pose.position, directions.shape), directions)

    def perturbed(self, change: Array) -> "FrameCamera":
        count = len(self.lens.parameter_names)
        lens = self.lens.with_parameters(self.lens.parameters + change[:count])
        return replace(self, lens=lens, pose=self.pose and self.pose.perturbed(change[count:]))


class Intersection(NamedTuple):
    """N x 3 points, and the gap between each pair of rays."""

    points: Array
    gaps: Array


def triangulate(left: Rays, right: Rays) -> Intersection:
    """The points nearest, by least squares, to N pairs of rays.

    Rays that are parallel, or meet behind either camera, give NaN.
    """
    base = right.origins - left.origins
    cosine = np.einsum("ij,ij->i", left.directions, right.directions)
    on_left, on_right = (np.einsum("ij,ij->i", base, rays.directions) for rays in (left, right))
    with np.errstate(all="ignore"):
        along_left = (on_left - cosine * on_right) / (1 - cosine**2)
    along_right = cosine * along_left - on_right
    along_left[~((along_left > 0) & (along_right > 0) & np.isfinite(along_left))] = np.nan
    near = along_left[:, None] * left.directions
    across = base + along_right[:, None] * right.directions - near
    return Intersection(left.origins + near + across / 2, np.linalg.norm(across, axis=1))


def ground_sample(camera: Camera, pixels: Array, points: Array) -> Array:
    """The ground sample distance (GSD) at the points that these pixels show, across the ray."""
    sides = []
    for step in np.eye(2):
        rays = camera.rays(pixels + step)
        sides.append(np.linalg.norm(np.cross(points - rays.origins, rays.directions), axis=1))
    return np.sqrt(sides[0] * sides[1])


def pixel_grid(size: Size, count: int) -> Array:
    """`count` x `count` pixels spread evenly over an image, to its edges, row by row."""
    axes = (np.linspace(0, side - 1, count) for side in size)
    return np.stack(np.meshgrid(*axes), axis=2).reshape(-1, 2)
