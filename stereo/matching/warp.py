"""The target image as the current surface says that it looks from the reference."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.raster.windows import Window
from stereo.matching.pyramid import ScaledImage

# Six-lobed Lanczos weights for this many fractions of a pixel. Cubic convolution would shift fine
# texture by a few hundredths of a pixel, towards whole disparities.
PHASES = 512
_OFFSETS = np.arange(-2, 4) - np.arange(PHASES)[:, None] / PHASES
_LOBES = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / 3)
WEIGHTS = (_LOBES / _LOBES.sum(axis=1, keepdims=True)).astype(np.float32)
# Room for the weights, and for the refinement to move.
ROOM = 8


def reached(window: Window, disparities: Array) -> Window:
    """The part of the target image that the disparities of a window lead to."""
    low = int(np.nan_to_num(np.fmin.reduce(disparities, axis=None))) - ROOM
    high = int(np.nan_to_num(np.fmax.reduce(disparities, axis=None))) + ROOM
    return window._replace(x=window.x - high, width=window.width + high - low)


@dataclass(frozen=True)
class ImageWindows:
    """A window of the reference, and the rows of the target, which start `offset` columns on."""

    reference: Array
    target: Array
    offset: int

    @staticmethod
    def read(
        reference: ScaledImage, target: ScaledImage, window: Window, disparities: Array
    ) -> "ImageWindows":
        there = reached(window, disparities)
        return ImageWindows(reference.grey(window), target.grey(there), there.x - window.x)

    def warped(self, disparities: Array) -> Array:
        """The target at x - disparity; NaN where that is unknown or nodata."""
        result = np.empty_like(self.reference)
        _sample(self.target, disparities, self.offset, WEIGHTS, result)
        return result


@kernel
def _sample(image: Array, disparities: Array, offset: int, weights: Array, result: Array) -> None:
    for y in range(disparities.shape[0]):
        for x in range(disparities.shape[1]):
            position = x - offset - np.float64(disparities[y, x])
            value = np.float32(np.nan)
            if 2 <= position < image.shape[1] - 4:
                fine = np.uint64(position * PHASES + 0.5)
                column, phase = fine // np.uint64(PHASES), fine % np.uint64(PHASES)
                value = np.float32(0)
                for tap in range(6):
                    value += weights[phase, tap] * image[y, column + np.uint64(tap) - np.uint64(2)]
                if value != value:  # beside nodata, make do with the two nearest
                    share = np.float32(phase) / np.float32(PHASES)
                    before, after = image[y, column], image[y, column + np.uint64(1)]
                    value = before + share * (after - before)
            result[y, x] = value
