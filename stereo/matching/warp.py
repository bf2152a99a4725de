"""The other image as the current surface says that it looks from this one."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.tiles import Window
from stereo.matching.pyramid import View

# Six-lobed Lanczos weights for this many fractions of a pixel. Cubic convolution would shift fine
# texture by a few hundredths of a pixel, towards whole disparities.
PHASES = 512
_OFFSETS = np.arange(-2, 4) - np.arange(PHASES)[:, None] / PHASES
_LOBES = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / 3)
WEIGHTS = (_LOBES / _LOBES.sum(axis=1, keepdims=True)).astype(np.float32)
# Room for the weights, and for the refinement to move.
ROOM = 8


def reached(window: Window, shifts: Array) -> Window:
    """The part of the other image that the shifts of a window lead to."""
    low = int(np.nan_to_num(np.fmin.reduce(shifts, axis=None))) - ROOM
    high = int(np.nan_to_num(np.fmax.reduce(shifts, axis=None))) + ROOM
    return window._replace(x=window.x + low, width=window.width + high - low)


@dataclass(frozen=True)
class Patch:
    """A window of one image, and the rows of the other, which start `offset` columns on."""

    own: Array
    other: Array
    offset: int

    @staticmethod
    def read(own: View, other: View, window: Window, shifts: Array) -> "Patch":
        there = reached(window, shifts)
        return Patch(own.grey(window), other.grey(there), there.x - window.x)

    def warped(self, shifts: Array) -> Array:
        """The other image at x + shift; NaN where the shift is unknown or leads to nodata."""
        result = np.empty_like(self.own)
        _sample(self.other, shifts, self.offset, WEIGHTS, result)
        return result


@kernel
def _sample(image: Array, shifts: Array, offset: int, weights: Array, result: Array) -> None:
    for y in range(shifts.shape[0]):
        for x in range(shifts.shape[1]):
            position = x - offset + np.float64(shifts[y, x])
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
