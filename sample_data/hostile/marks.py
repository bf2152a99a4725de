"""What is fixed to a photograph and not to the ground. Each kind paints one image of a pair.

A painter gets the same random numbers for both sides, and gives the paint and its opacity.
"""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator

from relief_core.arrays import Array, Size

Painter = Callable[[Size, int, Generator], tuple[Array, Array]]


def film_border(size: Size, side: int, random: Generator) -> tuple[Array, Array]:
    """A grainy margin with fiducials and a caption. Two scans seldom lie alike on the scanner."""
    (width, height), margin = size, int(random.uniform(0.04, 0.09) * size[1])
    level, ink = (240, 20) if random.random() < 0.25 else (random.uniform(5, 30), 235)
    paint, cover = np.full((height, width), level, np.float32), _blank(size) + 255
    cover[margin:-margin, margin:-margin] = 0
    strokes = _blank(size)
    for x in (margin // 2, width // 2, width - margin // 2):
        for y in (margin // 2, height // 2, height - margin // 2):
            cv2.drawMarker(strokes, (x, y), 255, cv2.MARKER_CROSS, margin * 2 // 3, 2)
    _write(strokes, f"RC10 152.4 No {311 + side}", (margin * 2, margin * 3 // 4), margin / 60)
    paint += strokes / 255 * (ink - level)
    askew = side * random.integers(2) * random.uniform(-1, 1, 3) * (0.6, margin / 4, margin / 4)
    move = cv2.getRotationMatrix2D((width / 2, height / 2), askew[0], 1)
    move[:, 2] += askew[1:]
    paint, opacity = (
        cv2.warpAffine(each, move, size, borderMode=cv2.BORDER_REPLICATE)
        for each in (paint, _soft(cover, random.uniform(0.5, 1.2)))
    )
    return paint + _grain(size, side, random.uniform(0.5, 3)), opacity


def image_circle(size: Size, side: int, random: Generator) -> tuple[Array, Array]:
    """The dark corners of a lens hood or a port."""
    cover, centre = _blank(size) + 255, (size[0] // 2, size[1] // 2)
    cv2.circle(cover, centre, int(random.uniform(0.42, 0.52) * size[0]), 0, -1)
    return 10 + _grain(size, side, 1.5), _soft(cover, random.uniform(0.7, 3))


def stamp(size: Size, side: int, random: Generator) -> tuple[Array, Array]:
    """A date and a read-out over the picture, solid or as a watermark."""
    strokes, scale = _blank(size), random.uniform(0.6, 1.3) * size[0] / 640
    for text in (f"2019-07-14 10:32:{17 + 4 * side}", f"ALT 50{side}.2 m  ISO 100"):
        x, y = random.uniform((0.05, 0.1), (0.45, 0.95)) * size
        _write(strokes, text, (int(x), int(y)), scale)
    opacity = random.choice([1.0, 1.0, 0.5])
    return np.full(strokes.shape, random.choice([0.0, 255.0])), opacity * _soft(strokes, 0.5)


def airframe(size: Size, side: int, random: Generator) -> tuple[Array, Array]:
    """A textured strut that the camera carries with it."""
    cover = _blank(size)
    ends = random.uniform([(0.2, 1), (0.2, 0.5)], [(0.8, 1), (0.8, 0.7)]) * size
    cv2.line(cover, *ends.astype(int).tolist(), 255, int(random.uniform(0.05, 0.12) * size[0]))
    texture = cv2.GaussianBlur(random.normal(size=cover.shape), (0, 0), 1.5)
    return 70 + 20 * texture / texture.std() + _grain(size, side, 1), _soft(cover, 1)


def fill(size: Size, side: int, random: Generator) -> tuple[Array, Array]:
    """One value, in a wedge or round a turned picture, and perhaps in a box within it."""
    cover, value = _blank(size), random.choice([0, 0, 255, 128, -9999])
    moved = side * random.integers(2) * random.uniform(-0.08, 0.08, 2)
    if random.random() < 0.5:
        x, y = random.uniform(0.4, 0.9), random.uniform(0.3, 0.6)
        corners = np.array([(0, 0), (x + moved[0], 0), (0, y + moved[1])]) * size
        cv2.fillPoly(cover, [corners.astype(np.int32)], 255)
    else:
        box = np.divide(size, 2), np.multiply(size, 0.9), random.uniform(5, 15) + 50 * moved[0]
        cv2.fillPoly(cover, [cv2.boxPoints(box).astype(np.int32)], 255)
        cover = 255 - cover
    if random.random() < 0.4:
        x, y = (random.uniform(0.4, 0.6, 2) * size).astype(int)
        cover[y : y + size[1] // 8, x : x + size[0] // 6] = 255
    return np.full(cover.shape, float(value)), cover / 255


def _blank(size: Size) -> Array:
    return np.zeros(size[::-1], np.uint8)


def _soft(cover: Array, blur: float) -> Array:
    return cv2.GaussianBlur(cover.astype(np.float32) / 255, (0, 0), blur)


def _grain(size: Size, side: int, sigma: float) -> Array:
    return np.random.default_rng(side).normal(0, sigma, size[::-1])


def _write(strokes: Array, text: str, at: tuple[int, int], scale: float) -> None:
    cv2.putText(strokes, text, at, cv2.FONT_HERSHEY_SIMPLEX, scale, 255, 2, cv2.LINE_AA)
