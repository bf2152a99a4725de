"""The part of each image that is worked on, before and after its stages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.cameras.pair import CameraPair
from calib.control.ties import Ties, find_ties
from relief_core import progress
from relief_core.arrays import Array
from relief_core.raster.images import Image, with_pixels
from relief_core.raster.sources import Source, cropped, grey
from relief_core.raster.windows import Window
from restore.framework.chain import AppliedStage, prepare_pair
from restore.masking.masks import ImagePair, without_fixed_content
from stereo.inputs.areas import common_part, roi_area


@dataclass(frozen=True, eq=False)
class Picture:
    """`area` of `image`, as photographed but masked, and after its stages.

    The cameras and the ties stay in the whole image's pixels.
    """

    image: Image
    area: Window
    original: Image
    prepared: Source

    @property
    def corner(self) -> Array:
        return np.array([self.area.x, self.area.y], np.float64)

    def narrowed(self, area: Window) -> "Picture":
        area = common_part(area, self.area)
        inside = area.moved(-self.area.x, -self.area.y)
        return Picture(
            self.image, area, _part(self.original, inside), cropped(self.prepared, inside)
        )


def _part(image: Image, area: Window) -> Image:
    return image if area == Window.whole(image.size) else with_pixels(image, cropped(image, area))


def prepared_pictures(
    images: ImagePair,
    masked: ImagePair,
    areas: tuple[Window, Window],
    stages: tuple[Sequence[str], Sequence[str], Sequence[str]],
    memory: int,
) -> tuple[Picture, Picture, dict[str, tuple[AppliedStage, ...]]]:
    """`stages` are those for both images, for the left and for the right."""
    left, right = without_fixed_content((_part(masked[0], areas[0]), _part(masked[1], areas[1])))
    with progress.step("Restoring"):
        pair = prepare_pair(left, right, *stages, memory)
    first = Picture(images[0], areas[0], left, pair.left)
    return first, Picture(images[1], areas[1], right, pair.right), pair.applied


def tie_points(left: Picture, right: Picture) -> Ties:
    found = find_ties(grey(left.prepared), grey(right.prepared))
    return Ties(found.left + left.corner, found.right + right.corner, found.sigma)


def within_roi(left: Picture, cameras: CameraPair, roi: str | None) -> Picture:
    """The left picture, cut to `--roi` now that the cameras and the ground's height are known."""
    return left if roi is None else left.narrowed(roi_area(roi, left.image, cameras))
