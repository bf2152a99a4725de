"""What the search compares of each pixel, as planes of bytes.

The first planes are a soft census transform: differences between neighbours over the local
contrast s, which is the spread of the 3 x 3 window. So they ignore gain and offset, as ZNCC does.
"""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.simd import (
    LANES,
    converted,
    greater,
    lesser,
    load,
    magnitude,
    repeated,
    root,
    store,
    where,
)

# Images arrive in units of their mean step between neighbours.
# A window's spread counts as this much more than it is, so that faint noise matches weakly.
FAINT = 0.04
# Each difference: from (dy, dx), to (dy, dx), its gain over s, its plain gain, its largest cost.
DIFFERENCES = np.array(
    [
        (0, -1, 0, 0, 28, 0, 40),
        (-1, 0, 0, 0, 28, 0, 36),
        (-1, -1, 1, 1, 20, 0, 30),
        (-1, 1, 1, -1, 20, 0, 30),
        (0, -1, 0, 1, 20, 0, 40),
        (0, -1, 0, 1, 0, 40, 64),
    ],
    np.float32,
)
# The neighbours (dy, dx) that share their costs, in turn, and the difference in brightness below
# which they do.
SUPPORT = np.array([(0, 1, 3.0), (0, 2, 3.0), (1, 0, 3.0), (2, 0, 3.0)], np.float32)
PRESENT = len(DIFFERENCES)
"""The plane that is 255 where the differences are known."""
ALIKE = PRESENT + 1
"""The first plane that is 255 where the pixel and a neighbour of SUPPORT are alike."""
REACH = 2


def features(image: Array) -> Array:
    """[plane, y, x]. Nothing is known within REACH of the border."""
    planes = np.zeros((ALIKE + len(SUPPORT), *image.shape), np.uint8)
    _describe(image, DIFFERENCES, SUPPORT, np.empty_like(image[0]), planes)
    return planes


@kernel
def _describe(
    image: Array, differences: Array, support: Array, scales: Array, planes: Array
) -> None:
    height, width = image.shape
    zero = repeated(0, np.float32)
    for y in range(REACH, height - REACH):
        first, last = y * width + REACH, (y + 1) * width - REACH - LANES
        for start in range(first, last + LANES, LANES):
            at = min(start, last)
            total = squares = zero
            centre = load(image, at)
            for i in range(-1, 2):
                for j in range(-1, 2):
                    value = load(image, at + i * width + j) - centre
                    total += value
                    squares += value * value
            scale = 1 / root(squares * (1 / 9) - total * total * (1 / 81) + FAINT * FAINT)
            store(scales, at - first, scale)
            present = where(scale == scale, zero + 255, 0)
            store(planes, PRESENT * image.size + at, converted(present, np.uint8))
        for n in range(PRESENT):
            a = np.int64(differences[n, 0]) * width + np.int64(differences[n, 1])
            b = np.int64(differences[n, 2]) * width + np.int64(differences[n, 3])
            relative, plain = differences[n, 4], differences[n, 5]
            for start in range(first, last + LANES, LANES):
                at = min(start, last)
                gain = load(scales, at - first) * relative + plain
                value = (load(image, at + b) - load(image, at + a)) * gain + 128.5
                store(
                    planes, n * image.size + at, converted(lesser(greater(value, 0), 255), np.uint8)
                )
        for n in range(len(support)):
            a, limit = np.int64(support[n, 0]) * width + np.int64(support[n, 1]), support[n, 2]
            for start in range(first, last + LANES, LANES):
                at = min(start, last)
                alike = magnitude(load(image, at + a) - load(image, at)) < limit
                value = where(alike, zero + 255, 0)
                store(planes, (ALIKE + n) * image.size + at, converted(value, np.uint8))
