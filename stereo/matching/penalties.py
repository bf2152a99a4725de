"""SGM's penalties for each pixel and path, which follow the image's edges and the ground's slant.

    P1 = max(P1_level - (P1_level - LEAST_P1) s / SLANT, LEAST_P1)
    P2 = P2_edge + (MOST_P2 - P2_edge) / (1 + (e / EDGE)²)

where s is the coarser level's slope along the path if the step goes its way, and otherwise 0, and
e is the change of brightness along the path.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.simd import LANES, converted, greater, lesser, load, store
from stereo.matching.volume import BLOCK, RIM
from stereo.matching.windows import mean_slope

# In the units of the cost. On level ground a step of one pixel costs most along the rows, since
# floors and roads slope across them.
P1_ALONG, P1_ACROSS, LEAST_P1 = 32, 20, 4
MOST_P2, EDGE_P2 = 180, 28
# The slope at which P1 is least, and the edge, in mean steps, that halves the rest of P2.
SLANT, EDGE = 0.15, 0.7
# A level that guides another has this share of those P1 and of EDGE_P2, to find slants unaided.
SUPPLE = 0.5
# Slopes are taken at every so many pixels, and averaged over so many of those.
SLOPE_STRIDE, SLOPE_SIDE = 4, 15
# Steeper than this along y and along x is a depth edge.
STEEPEST = (1.5, 0.75)

# The planes of a row of blocks: the kind of penalty, and then the path. The first three paths come
# from the row before, from its left, middle and right; the last comes along the row.
FALL, RISE, JUMP = range(3)
PATHS = 4
PLANES = 3 * PATHS


@dataclass(frozen=True)
class Penalties:
    image: Array
    """A tile and its RIM."""
    slopes: Array
    """[along y or x, y, x], of the tile."""
    terms: Array

    @staticmethod
    def of(image: Array, guide: Array | None, last: bool) -> "Penalties":
        """`guide` has the coarser level's disparities; `last` says that no finer one follows."""
        slopes = np.zeros((2, *(n - 2 * RIM for n in image.shape)), np.float32)
        if guide is not None:
            sparse = guide[::SLOPE_STRIDE, ::SLOPE_STRIDE] / np.float32(SLOPE_STRIDE)
            for axis, plane in enumerate(slopes):
                slope = mean_slope(sparse, axis, STEEPEST[axis], SLOPE_SIDE)
                cv2.resize(slope, plane.shape[::-1], plane, interpolation=cv2.INTER_NEAREST)
        terms = np.array([P1_ACROSS, P1_ALONG, EDGE_P2], np.float32) * (1 if last else SUPPLE)
        return Penalties(image, slopes, terms)

    def write(self, row: int, direction: int, planes: Array) -> None:
        """Those of a row of blocks, as PLANES x BLOCK x pitch, for paths that go down or up."""
        _write(self.image, self.slopes, row * BLOCK, direction, self.terms, planes)


@kernel
def _write(
    image: Array, slopes: Array, top: int, direction: int, terms: Array, planes: Array
) -> None:
    width, pitch = image.shape[1], planes.shape[2]
    kind, edge_p2 = PATHS * BLOCK * pitch, terms[2]
    for path in range(PATHS):
        right, down = (direction, 0) if path == 3 else (1 - path, direction)
        p1 = terms[path // 3]
        ease = (p1 - LEAST_P1) / SLANT
        for y in range(BLOCK):
            for x in range(0, width - 2 * RIM, LANES):
                at, to = (top + y + RIM) * width + RIM + x, (path * BLOCK + y) * pitch + x
                pixel = (top + y) * slopes.shape[2] + x
                slope = load(slopes, pixel) * down + load(slopes, pixel + slopes.size // 2) * right
                fall = greater(p1 + lesser(slope * ease, 0), LEAST_P1)
                rise = greater(p1 - greater(slope * ease, 0), LEAST_P1)
                edge = (load(image, at) - load(image, at - right - down * width)) * (1 / EDGE)
                jump = edge_p2 + (MOST_P2 - edge_p2) / (lesser(edge * edge, 1e4) + 1)
                store(planes, to + FALL * kind, converted(fall, np.uint8))
                store(planes, to + RISE * kind, converted(rise, np.uint8))
                store(planes, to + JUMP * kind, converted(jump, np.uint8))
