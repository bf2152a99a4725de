"""AprilTags of the family tag36h11: their codes, and finding and reading them one by one."""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from calib.targets.outlines import Outlines
from calib.targets.photo import Photo
from relief_core.arrays import Array, unit

TAG_COUNT, BITS = 587, 6
BORDERS = (2, 1)
"""The width of a tag's black border, in bits: Kalibr's, and the AprilTag library's."""
CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
"""Of an upright tag, with u to the right and v down, in sides."""
# Codes differ in 11 bits or more. One random pattern in 4,000 is within this many of a code.
MOST_WRONG_BITS = 3
# Takes back some of what blur mixes into a bit from its four neighbours.
SHARPENING = 0.15
SMALLEST_SIDE_PX = 8
# How far an outline may lie from a quadrilateral, over its length. A fisheye bends the sides.
STRAIGHTNESS = 0.035
# Blur rounds a tag's corners off, so they lie about this many pixels outside its outline.
ROUNDING_PX = 1.5


@dataclass(frozen=True, eq=False)
class Tags:
    """`quads` are N x 4 x 2: each tag's `CORNERS`, to a pixel or two."""

    quads: Array
    border: int


@cache
def codes() -> Array:
    """By id, the 6 x 6 bits of the upright tag; True is white. OpenCV keeps them upside down."""
    family = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    drawn = [cv2.aruco.generateImageMarker(family, id, BITS + 2) for id in range(TAG_COUNT)]
    return np.array(drawn)[:, -2:0:-1, -2:0:-1] > 0


def find_tags(traced: Outlines) -> Tags:
    """The outlines that can be read as tags, with the border that most of them have."""
    polygons = []
    for shape in traced.shapes:
        if len(shape) >= 3 * SMALLEST_SIDE_PX:
            hull = cv2.convexHull(shape)
            polygon = cv2.approxPolyDP(hull, STRAIGHTNESS * cv2.arcLength(hull, True), True)
            if len(polygon) == 4 and cv2.contourArea(shape) > cv2.contourArea(hull) / 4:
                polygons.append(polygon[:, 0])
    quads = np.reshape(polygons, (-1, 4, 2)).astype(float)
    quads += ROUNDING_PX * traced.scale * unit(quads - quads.mean(axis=1, keepdims=True))
    found = []
    for border in BORDERS:
        ids, quarters = read_tags(traced.photo, quads, border)
        order = (np.arange(4) - quarters[:, None]) % 4
        upright = np.take_along_axis(quads, order[..., None], axis=1)
        found.append(Tags(upright[ids >= 0], border))
    return max(found, key=lambda tags: len(tags.quads))


def read_tags(photo: Photo, quads: Array, border: int) -> tuple[Array, Array]:
    """The id within each clockwise quad or -1, and the tag's anticlockwise quarter turns in it."""
    steps = (np.arange(-1, BITS + 1) + border + 0.5) / (BITS + 2 * border)
    cells, square = np.dstack(np.meshgrid(steps, steps)), CORNERS.astype(np.float32)
    pixels = [
        cv2.perspectiveTransform(cells, cv2.getPerspectiveTransform(square, quad))
        for quad in quads.astype(np.float32)
    ]
    seen = photo.at(np.reshape(pixels, (-1, *cells.shape)))
    beside = seen[:, :-2, 1:-1] + seen[:, 2:, 1:-1] + seen[:, 1:-1, :-2] + seen[:, 1:-1, 2:]
    values = (seen[:, 1:-1, 1:-1] - SHARPENING * beside).reshape(-1, BITS**2)
    ranked = np.sort(values, axis=1)
    middle = ranked[:, [BITS, -BITS]].mean(axis=1, keepdims=True)
    turned = np.stack([np.rot90(codes(), quarters, axes=(1, 2)) for quarters in range(4)])
    signs = np.where(turned.reshape(-1, BITS**2), 1.0, -1.0)
    agreement = np.where(values > middle, 1.0, -1.0) @ signs.T
    quarters, ids = np.divmod(agreement.argmax(axis=1), TAG_COUNT)
    return np.where(agreement.max(axis=1) >= BITS**2 - 2 * MOST_WRONG_BITS, ids, -1), quarters
