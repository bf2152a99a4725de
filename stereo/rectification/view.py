"""One image's rectified grid, as the two mappings that the rest of the pipeline needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from calib.cameras.frame import Rays, pixel_grid, triangulate
from calib.cameras.pose import Pose
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.options import Span
from relief_core.raster.windows import Window
from restore.correspondence.least_squares import inverse


@dataclass(frozen=True)
class RectifiedView:
    """`window` of an endless rectified plane. Two views of a pair share their rows.

    `to_rays` gives directions of any length; like the origins, they are near enough linear
    over `smooth` pixels to be interpolated.
    """

    window: Window
    to_image: Callable[[Array], Array]
    to_rays: Callable[[Array], Rays]
    smooth: int

    @property
    def size(self) -> Size:
        return self.window.size

    def pixels(self, points: Array) -> Array:
        """The image's pixels at N x 2 points of this view; NaN where it has none."""
        return self.to_image(points + self.window[:2])

    def points(self, pixels: Array) -> Array:
        """The inverse of `pixels`, by Newton's method from the nearest node; NaN if that fails."""
        nodes = pixel_grid(self.size, 17)
        seen = np.nan_to_num(self.pixels(nodes), nan=1e12)
        points = nodes[KDTree(seen).query(pixels)[1]]
        for _ in range(4):
            here = self.pixels(points)
            slopes = np.stack([self.pixels(points + step) - here for step in np.eye(2)], axis=2)
            points = points + np.nan_to_num(inverse(slopes) @ (pixels - here)[..., None])[..., 0]
        points[~(np.hypot(*(self.pixels(points) - pixels).T) < 0.1)] = np.nan
        return points

    def rays(self, points: Array) -> Rays:
        return self.to_rays(points + self.window[:2])

    def cropped(self, part: Window) -> "RectifiedView":
        return replace(
            self, window=part._replace(x=self.window.x + part.x, y=self.window.y + part.y)
        )


def disparities_between(
    views: tuple[RectifiedView, RectifiedView], dem_from_world: Pose, heights: Span
) -> Span:
    """The least and the greatest disparity that a point between these heights can have."""
    left, right = views
    columns = np.arange(-left.size[0], right.size[0] + left.size[0], dtype=np.float64)
    found: list[Array] = []
    for x, y in pixel_grid(left.size, 7):
        rays = left.rays(np.full((len(columns), 2), (x, y)))
        points = triangulate(rays, right.rays(np.column_stack([columns, 0 * columns + y]))).points
        z = dem_from_world.apply(points)[:, 2]
        between = (np.maximum(z[1:], z[:-1]) >= heights[0]) & (
            np.minimum(z[1:], z[:-1]) <= heights[1]
        )
        found.append(x - columns[:-1][between])
    disparities = np.concatenate(found)
    if not disparities.size:
        raise ReliefError("The cameras see nothing between those --heights. Check their datum.")
    return float(disparities.min() - 2), float(disparities.max() + 1)
