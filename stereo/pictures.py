"""The part of each image that is worked on, before and after its stages."""

from dataclasses import dataclass, replace

import numpy as np

from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from relief_core.images import Image
from relief_core.sources import Source, cropped
from relief_core.tiles import Window
from stereo.options import LONLAT

# No surface can be matched in an area with a shorter side than this.
LEAST_SIDE = 32


@dataclass(frozen=True, eq=False)
class Picture:
    """`prepared` covers only `area` of `image`. Geometry stays in the whole image's pixels."""

    image: Image
    area: Window
    prepared: Source

    @property
    def corner(self) -> Array:
        return np.array([self.area.x, self.area.y], np.float64)

    @property
    def original(self) -> Image:
        """`area` as it was photographed."""
        return part_of(self.image, self.area)

    def narrowed(self, area: Window) -> "Picture":
        area = common_part(area, self.area)
        inside = area._replace(x=area.x - self.area.x, y=area.y - self.area.y)
        return replace(self, area=area, prepared=cropped(self.prepared, inside))


class _Part(Image):
    def __init__(self, whole: Image, area: Window) -> None:
        self._pixels = cropped(whole, area)
        self.name, self.size, self.bands = whole.name, area.size, whole.bands
        self.dtype, self.rgb_bands = whole.dtype, whole.rgb_bands

    def _read_inside(self, window: Window) -> Array:
        return self._pixels.read(window)


def part_of(image: Image, area: Window) -> Image:
    return image if area == Window.whole(image.size) else _Part(image, area)


def area_in_pixels(roi: str | None, image: Image) -> Window:
    """The part of the left image that `--roi` names."""
    if roi is None:
        return Window.whole(image.size)
    if roi.startswith(LONLAT):
        raise UsageError(f"--roi {LONLAT} is for satellite pairs. Give X,Y,WIDTH,HEIGHT in pixels.")
    area = Window(*(round(float(each)) for each in roi.split(","))).clipped(image.size)
    if min(area.size) < LEAST_SIDE:
        raise ReliefError(
            f"--roi {roi} has under {LEAST_SIDE} pixels a side within {image.name}, which is "
            f"{image.size[0]} x {image.size[1]}. Give X,Y,WIDTH,HEIGHT in its pixels."
        )
    return area


def common_part(first: Window, second: Window) -> Window:
    part = first._replace(x=first.x - second.x, y=first.y - second.y).clipped(second.size)
    return part._replace(x=part.x + second.x, y=part.y + second.y)
