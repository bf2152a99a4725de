"""The part of each image that is worked on, before and after its stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.pair import CameraPair
from calib.control.ties import Ties, find_ties, read_ties
from relief_core import progress
from relief_core.arrays import Array
from relief_core.output import PathLike
from relief_core.raster.images import Image
from relief_core.raster.sources import Source, cropped, grey
from relief_core.raster.windows import Window
from restore.framework.chain import AppliedStage, prepare_pair
from stereo.inputs.areas import common_part, roi_area


@dataclass(frozen=True, eq=False)
class Picture:
    """`prepared` covers only `area` of `image`. OrientedPair stays in the whole image's pixels."""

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


def prepared_pictures(
    images: tuple[Image, Image],
    areas: tuple[Window, Window],
    stages: tuple[Sequence[str], Sequence[str], Sequence[str]],
    memory: int,
) -> tuple[Picture, Picture, dict[str, tuple[AppliedStage, ...]]]:
    """`stages` are those for both images, for the left and for the right."""
    left, right = images
    with progress.step("Restoring"):
        pair = prepare_pair(part_of(left, areas[0]), part_of(right, areas[1]), *stages, memory)
    return Picture(left, areas[0], pair.left), Picture(right, areas[1], pair.right), pair.applied


def tie_points(left: Picture, right: Picture, given: PathLike | Ties | None) -> Ties:
    if given is not None:
        return read_ties(given)
    found = find_ties(grey(left.prepared), grey(right.prepared))
    return Ties(found.left + left.corner, found.right + right.corner, found.sigma)


def within_roi(left: Picture, cameras: CameraPair, roi: str | None) -> Picture:
    """The left picture, cut to `--roi` now that the cameras and the ground's height are known."""
    return left if roi is None else left.narrowed(roi_area(roi, left.image, cameras))
