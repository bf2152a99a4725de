"""One image's rectified grid, as the two mappings that the rest of the pipeline needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from calib.cameras.frame import Rays
from relief_core.arrays import Array, Size
from relief_core.raster.windows import Window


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

    def rays(self, points: Array) -> Rays:
        return self.to_rays(points + self.window[:2])

    def cropped(self, part: Window) -> "RectifiedView":
        return replace(
            self, window=part._replace(x=self.window.x + part.x, y=self.window.y + part.y)
        )
