"""The inner loop of `dem.py`: the surface seen from straight above."""

import math

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

# A node this little outside a triangle still counts, so that none falls between two.
SLACK = 1e-6


@kernel
def draw(
    points: Array, colours: Array, joined: int, west: float, north: float, cell: float, out: Array
) -> None:
    """Draw each whole square of pixels, as two triangles, where it is the highest thing so far.

    `out` holds height, both sigmas, red, green and blue at nodes `cell` apart; the first is
    at (`west`, `north`), and a height of NaN is nothing yet. `joined` flags a whole square.
    """
    scale = 1 / cell
    for y in range(points.shape[0] - 1):
        for x in range(points.shape[1] - 1):
            if not colours[y, x, 3] & joined:
                continue
            a, b, c, d = points[y, x], points[y, x + 1], points[y + 1, x], points[y + 1, x + 1]
            left = max(math.ceil((min(a[0], b[0], c[0], d[0]) - west) * scale), 0)
            right = min(math.floor((max(a[0], b[0], c[0], d[0]) - west) * scale), out.shape[1] - 1)
            top = max(math.ceil((north - max(a[1], b[1], c[1], d[1])) * scale), 0)
            end = min(math.floor((north - min(a[1], b[1], c[1], d[1])) * scale), out.shape[0] - 1)
            for row in range(top, end + 1):
                for column in range(left, right + 1):
                    east, up = west + column * cell, north - row * cell
                    for far in range(2):
                        _draw_node(points, colours, y, x, far, east, up, out, row, column)


@inlined
def _draw_node(
    points: Array,
    colours: Array,
    y: int,
    x: int,
    far: int,
    east: float,
    up: float,
    out: Array,
    row: int,
    column: int,
) -> None:
    """The triangle of the square's two side corners and its near or `far` corner."""
    x0, y0 = float(points[y + far, x + far, 0]), float(points[y + far, x + far, 1])
    x1, y1 = points[y, x + 1, 0] - x0, points[y, x + 1, 1] - y0
    x2, y2 = points[y + 1, x, 0] - x0, points[y + 1, x, 1] - y0
    inverse = 1 / (x1 * y2 - x2 * y1)
    u = ((east - x0) * y2 - (up - y0) * x2) * inverse
    v = ((up - y0) * x1 - (east - x0) * y1) * inverse
    if u >= -SLACK and v >= -SLACK and u + v <= 1 + SLACK:
        w = 1 - u - v
        height = w * points[y + far, x + far, 2] + u * points[y, x + 1, 2] + v * points[y + 1, x, 2]
        if not height <= out[row, column, 0]:
            out[row, column, 0] = height
            for band in range(3, 5):
                sides = u * points[y, x + 1, band] + v * points[y + 1, x, band]
                out[row, column, band - 2] = w * points[y + far, x + far, band] + sides
            for band in range(3):
                sides = u * colours[y, x + 1, band] + v * colours[y + 1, x, band]
                out[row, column, 3 + band] = w * colours[y + far, x + far, band] + sides
