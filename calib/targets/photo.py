"""A photograph as the detectors read it: one band, from 0 to 1, with no holes."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from calib.targets.target import TargetNotFound
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.raster.sources import Source, grey
from relief_core.raster.windows import Window, tile_windows

# Two float copies of this many pixels take 2 GB.
MOST_PIXELS = 250_000_000
SMALLEST_SIDE = 32
# Smoothing grows with the squares, which are softer in pixels the larger they are.
SMOOTHING_PER_SQUARE = 1 / 50
SMOOTHING_PX = (0.7, 3.0)


def check_size(width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise ReliefError(
            f"A photograph of {width} x {height} is too large to search for a target; "
            f"the limit is {MOST_PIXELS // 10**6} megapixels."
        )


@dataclass(frozen=True, eq=False)
class Photo:
    """`smoothing` is the sigma in pixels of the blur that has been added to it."""

    values: Array
    smoothing: float = 0.0

    @staticmethod
    def read(image: Source) -> "Photo":
        width, height = image.size
        check_size(width, height)
        if min(width, height) < SMALLEST_SIDE:
            raise TargetNotFound(f"An image of {width} x {height} is too small to show a target.")
        values, band = np.empty((height, width), np.float32), grey(image)
        for window in tile_windows(image.size, width, 512):
            values[window.slices] = band.read(window)[..., 0]
        return Photo._stretched(values)

    def cropped(self, window: Window) -> "Photo":
        """A part of it, again from 0 to 1."""
        return Photo._stretched(self.values[window.slices].copy())

    @staticmethod
    def _stretched(values: Array) -> "Photo":
        height, width = values.shape
        sample = values[:: max(1, height // 500), :: max(1, width // 500)]
        sample = sample[np.isfinite(sample)]
        low, high = np.percentile(sample, (0.1, 99.9)) if sample.size else (0, 0)
        if high <= low:
            raise TargetNotFound("The image is blank.")
        values -= low
        values /= high - low
        np.nan_to_num(values, copy=False)
        return Photo(np.clip(values, -0.5, 4, out=values))

    @property
    def size(self) -> Size:
        return self.values.shape[1], self.values.shape[0]

    def smoothed_for(self, square_px: float) -> "Photo":
        """Ready for measuring the corners of squares of this width."""
        sigma = float(np.clip(square_px * SMOOTHING_PER_SQUARE, *SMOOTHING_PX))
        return Photo(cv2.GaussianBlur(self.values, (0, 0), sigma), sigma)

    def holds(self, pixels: Array, margin: float | Array = 0.0) -> Array:
        """Which pixels lie at least `margin` inside the frame."""
        room = np.minimum(pixels, np.array(self.size) - 1 - pixels)
        return room.min(axis=-1) >= margin

    def at(self, pixels: Array) -> Array:
        """Bilinear samples; NaN outside."""
        where = np.moveaxis(np.nan_to_num(pixels[..., ::-1], nan=-9.0), -1, 0)
        return map_coordinates(self.values, where, order=1, cval=np.nan)
