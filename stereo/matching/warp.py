"""The target image as the current surface says that it looks from the reference."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.raster.windows import Window
from stereo.matching.pyramid import ScaledImage
from stereo.matching.simd import LANES, floor, item, load, repeated, smallest, store, where

# The weights of six-lobed Lanczos, as polynomials in the fraction of a pixel: [power, tap], from
# the highest. Cubic convolution would shift fine texture by hundredths, towards whole disparities.
TAPS = POWERS = 6
_FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, POWERS))) / 2
_OFFSETS = np.arange(-2, 4) - _FRACTIONS[:, None]
_LOBES = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / 3)
WEIGHTS = np.polyfit(_FRACTIONS, _LOBES / _LOBES.sum(axis=1, keepdims=True), POWERS - 1)
WEIGHTS = np.ascontiguousarray(WEIGHTS, np.float32)
# Room for the weights, and for the refinement to move.
ROOM = 8


def reached(window: Window, *disparities: Array) -> Window:
    """The part of the target image that the disparities of a window lead to."""
    low, high = (
        int(np.nan_to_num(end.reduce([end.reduce(each, axis=None) for each in disparities]))) + room
        for end, room in ((np.fmin, -ROOM), (np.fmax, ROOM))
    )
    return window._replace(x=window.x - high, width=window.width + high - low)


@dataclass(frozen=True)
class ImageWindows:
    """A window of the reference, and the rows of the target, which start `offset` columns on."""

    reference: Array
    target: Array
    offset: int

    @staticmethod
    def read(
        reference: ScaledImage, target: ScaledImage, window: Window, *disparities: Array
    ) -> "ImageWindows":
        there = reached(window, *disparities)
        return ImageWindows(reference.grey(window), target.grey(there), there.x - window.x)

    def warped(self, disparities: Array) -> Array:
        """The target at x - disparity; NaN where that is unknown or nodata."""
        return resampled(self.target, np.float32(-self.offset) - disparities, axis=1)

    def part(self, window: Window) -> "ImageWindows":
        """`window` counts from this one's corner."""
        more = self.target.shape[1] - self.reference.shape[1]
        there = window._replace(width=window.width + more)
        return ImageWindows(
            self.reference[window.slices].copy(), self.target[there.slices].copy(), self.offset
        )


def resampled(image: Array, moves: Array, axis: int) -> Array:
    """`image` at each pixel of `moves`, moved on by that much along an axis.

    NaN where the move is not from 2 to 3 less than the room that `image` has along that axis.
    """
    assert moves.shape[1] >= LANES and image.shape[1 - axis] == moves.shape[1 - axis]
    result, room = np.empty_like(moves), image.shape[axis] - moves.shape[axis]
    _resample(image, moves, 1 if axis else image.shape[1], room, WEIGHTS, result)
    return result


@kernel
def _resample(
    image: Array, moves: Array, step: int, room: int, weights: Array, result: Array
) -> None:
    """The lanes of a vector share few whole moves, so each is loaded in turn and none gathered."""
    height, width = moves.shape
    for y in range(height):
        for start in range(0, width, LANES):
            x = min(start, width - LANES)
            move = load(moves, y * width + x)
            whole = floor(move)
            fraction, value = move - whole, repeated(np.nan, np.float32)
            waiting = where((whole > 1) & (whole < room - 2), whole, room)
            least = smallest(waiting)
            while least < room:
                at = y * image.shape[1] + x + np.int64(least) * step
                total = repeated(0, np.float32)
                for tap in range(TAPS):
                    weight = item(weights, tap)
                    for power in range(1, POWERS):
                        weight = weight * fraction + item(weights, power * TAPS + tap)
                    total += weight * load(image, at + (tap - 2) * step)
                # Beside nodata, make do with the two nearest.
                linear = load(image, at) + fraction * (load(image, at + step) - load(image, at))
                value = where(waiting == least, where(total == total, total, linear), value)
                waiting = where(waiting == least, room, waiting)
                least = smallest(waiting)
            store(result, y * width + x, value)
