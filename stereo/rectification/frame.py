"""Rectifies frame cameras: both are turned to one attitude, with x along the base."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.cameras.frame import FrameCamera, Rays, pixel_grid
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError
from relief_core.raster.windows import Window
from stereo.rectification.view import RectifiedView

# A plane stretches without end towards 90 degrees. Past this angle, angles are the coordinates.
WIDEST_PLANAR = np.radians(62)
# Rays this near the base meet at so flat an angle that they tell no depth.
NEAREST_TO_BASE = np.radians(15)
# The grid follows the coarser camera, but keeps this much more of a finer one's detail.
MOST_UPSAMPLING = 1.25
SAMPLES = 65


@dataclass(frozen=True)
class Projection:
    """Between directions in the rectified frame and its coordinates, in focal lengths.

    In each, y depends only on the plane through the base that a direction lies in.
    """

    flatten: Callable[[Array], Array]
    lift: Callable[[Array], Array]
    smooth: int


def _angles(directions: Array) -> Array:
    x, y, z = directions.T
    return np.column_stack([np.arctan2(x, np.hypot(y, z)), np.arctan2(y, z)])


def _from_angles(angles: Array) -> Array:
    along, about = angles.T
    off_base = np.cos(along)
    return np.column_stack([np.sin(along), off_base * np.sin(about), off_base * np.cos(about)])


PLANAR = Projection(
    lambda directions: directions[:, :2] / directions[:, 2:],
    lambda points: np.column_stack([points, np.ones(len(points))]),
    smooth=16,
)
ANGULAR = Projection(_angles, _from_angles, smooth=4)


@dataclass(frozen=True, eq=False)
class Rectification:
    """The attitude, the projection and the scale that two rectified views share."""

    rectified_from_world: Array
    projection: Projection
    focal: float
    """Pixels for each unit of the projection's coordinates."""
    views: tuple[RectifiedView, RectifiedView]

    def on_plane(self, camera: FrameCamera, pixels: Array) -> Array:
        """Where a camera's pixels lie, before a view's window is cut out; NaN if nowhere."""
        directions = camera.rays(pixels).directions @ self.rectified_from_world.T
        if self.projection is PLANAR:
            directions[directions[:, 2] <= 0] = np.nan
        return self.focal * self.projection.flatten(directions)

    def covered(self, cameras: tuple[FrameCamera, FrameCamera]) -> tuple[Window, Window]:
        """The part of each view's window that its whole image covers, over the rows both have."""
        boxes = []
        for camera, view in zip(cameras, self.views, strict=True):
            box = bounding_window(self.on_plane(camera, pixel_grid(camera.size, SAMPLES)))
            boxes.append(box.moved(-view.window.x, -view.window.y).clipped(view.size))
        top, bottom = max(box.y for box in boxes), min(box.y + box.height for box in boxes)
        left, right = (box._replace(y=top, height=bottom - top) for box in boxes)
        return left, right


def bounding_window(points: Array) -> Window:
    low, high = np.floor(np.nanmin(points, axis=0)), np.ceil(np.nanmax(points, axis=0))
    return Window(*map(int, low), *map(int, high - low + 1))


def rectify_frames(
    cameras: tuple[FrameCamera, FrameCamera], areas: tuple[Window, Window]
) -> Rectification:
    """Views of these areas of two images, over the rows that both have."""
    pixels = [pixel_grid(area.size, SAMPLES) + area[:2] for area in areas]
    seen = [camera.rays(at).directions for camera, at in zip(cameras, pixels, strict=True)]
    rectified_from_world = _attitude(cameras, seen)
    shared = _in_shared_rows([_angles(each @ rectified_from_world.T) for each in seen])
    directions = [
        each[kept] @ rectified_from_world.T for each, kept in zip(seen, shared, strict=True)
    ]
    off_axis = np.abs(np.concatenate([_angles(each) for each in directions])).max()
    projection = PLANAR if off_axis < WIDEST_PLANAR else ANGULAR

    def flat(camera: FrameCamera, at: Array) -> Array:
        return projection.flatten(camera.rays(at).directions @ rectified_from_world.T)

    places, focals = [], []
    for camera, at, kept in zip(cameras, pixels, shared, strict=True):
        here, right, below = (flat(camera, at[kept] + step) for step in np.eye(3, 2, k=-1))
        pixel_areas = np.abs(
            np.linalg.det(np.nan_to_num(np.stack([right - here, below - here], 1)))
        )
        places.append(here)
        focals.append(np.median(pixel_areas) ** -0.5)
    focal = min(np.sqrt(np.prod(focals)), MOST_UPSAMPLING * min(focals))
    # The samples lie a step apart, so the overlap may reach that much further than they do.
    margin = 1.5 * max(*areas[0].size, *areas[1].size) / (SAMPLES - 1)
    top = int(focal * min(each[:, 1].min() for each in places) - margin)
    height = int(focal * max(each[:, 1].max() for each in places) + margin) - top

    def view(camera: FrameCamera, columns: Array) -> RectifiedView:
        pose = camera.camera_from_world
        camera_from_rectified = pose.rotation @ rectified_from_world.T

        def to_image(points: Array) -> Array:
            return camera.lens.project(projection.lift(points / focal) @ camera_from_rectified.T)

        def to_rays(points: Array) -> Rays:
            lifted = projection.lift(points / focal) @ rectified_from_world
            return Rays(np.broadcast_to(pose.position, lifted.shape), lifted)

        start, end = int(focal * columns.min() - margin), int(focal * columns.max() + margin)
        return RectifiedView(
            Window(start, top, end - start, height), to_image, to_rays, projection.smooth
        )

    views = view(cameras[0], places[0][:, 0]), view(cameras[1], places[1][:, 0])
    return Rectification(rectified_from_world, projection, float(focal), views)


def _attitude(cameras: tuple[FrameCamera, FrameCamera], seen: list[Array]) -> Array:
    """rectified_from_world: x runs from left to right, and z midway between the two views."""
    left, right = (camera.camera_from_world for camera in cameras)
    base = unit(right.position - left.position)
    if abs(unit(left.rotation[2] + right.rotation[2]) @ base) > np.cos(NEAREST_TO_BASE):
        raise ReliefError(
            "The camera moved along its own line of sight, which shows no depth in the middle of "
            "the picture. Take the second photograph from beside the first."
        )
    down = unit(np.cross(sum(unit(np.nanmean(each, axis=0)) for each in seen), base))
    return np.array([base, down, np.cross(base, down)])


def _in_shared_rows(angles: list[Array]) -> list[Array]:
    """Which samples of each image lie in planes through the base that the other sees too."""
    usable = [np.abs(each[:, 0]) < np.pi / 2 - NEAREST_TO_BASE for each in angles]
    abouts = [each[kept, 1] for each, kept in zip(angles, usable, strict=True)]
    first = max(each.min(initial=np.inf) for each in abouts)
    last = min(each.max(initial=-np.inf) for each in abouts)
    shared = [
        k & (a[:, 1] >= first) & (a[:, 1] <= last) for a, k in zip(angles, usable, strict=True)
    ]
    if min(each.sum() for each in shared) < SAMPLES:
        raise ReliefError(
            "By their poses, the two cameras look at different places. Check the poses, and "
            "that they belong to these images."
        )
    return shared
