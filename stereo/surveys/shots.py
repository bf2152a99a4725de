"""An image as the workers are told of it, and the small copy that its colours are judged on."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calib.orientation.block.photos import masked
from relief_core.arrays import Array
from relief_core.frames.files import FrameReader
from relief_core.raster.images import Image, display_range, with_pixels
from relief_core.raster.sources import Computed, Source, cropped, read_all, reduced
from relief_core.raster.video import frame_of
from relief_core.raster.windows import Window

THUMBNAIL_SIDE = 192


@dataclass(frozen=True, eq=False)
class Shot:
    """Only `area` of it is worked on. `given` and `mask` are arrays, or absolute paths."""

    name: str
    given: Any
    mask: Any
    area: Window

    @property
    def reads(self) -> list[Path]:
        paths = [each for each in (self.given, self.mask) if isinstance(each, Path)]
        return [(frame_of(path) or (path,))[0] for path in paths]

    @property
    def factor(self) -> int:
        """By which its thumbnail is reduced."""
        return math.ceil(max(self.area.size) / THUMBNAIL_SIDE)

    def opened(self, memory: int) -> tuple[Image, Image]:
        """The whole image, as it is and masked."""
        image = FrameReader(memory).open(self.given, self.name)
        return image, masked(image, self.mask, memory)

    def colours(self, memory: int) -> Source:
        """Of its area, in the image's own units."""
        image = self.opened(memory)[1]
        return _rgb(with_pixels(image, cropped(image, self.area)))


@dataclass(frozen=True, eq=False)
class Thumbnail:
    pixels: Array
    """Red, green and blue in the image's units; NaN where any of it is left out."""
    darkest: float
    brightest: float
    """What `colour` takes for black and for white."""

    @staticmethod
    def of(area: Image, factor: int) -> "Thumbnail":
        return Thumbnail(read_all(reduced(_rgb(area), factor)), *display_range(area))

    def save(self, path: Path) -> None:
        np.savez(path, pixels=self.pixels, ends=[self.darkest, self.brightest])

    @staticmethod
    def load(path: Path) -> "Thumbnail":
        with np.load(path) as file:
            return Thumbnail(file["pixels"], *file["ends"].tolist())


def _rgb(image: Image) -> Source:
    if image.rgb_bands == list(range(image.bands)):
        return image
    return Computed(image.size, 3, lambda window: image.read(window)[..., image.rgb_bands])
