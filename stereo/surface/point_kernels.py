"""The inner loops of `points.py`. Rays come as lattices, which are interpolated."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

# The bits of a pixel's flags: the square to its right and below is whole; it fills a gap.
JOINED, INTERPOLATED = 1, 2
# Neighbours are one surface if it rises by no more than this many times their spacing...
STEEPEST = 8.0
# ...but noise alone makes the smaller of these steps in disparity, and no slope the larger.
LEAST_JUMP, MOST_JUMP = 0.75, 2.5
# A point is as good as at infinity if one pixel of disparity moves it by this share of its range.
FARTHEST = 0.34
# The slope is measured over this many pixels either way, and counts up to a gradient of MOST_SLOPE.
REACH, MOST_SLOPE = 3, 4.0


@inlined
def _between(lattice: Array, x: float, y: float, out: Array) -> None:
    column = min(max(int(x), 0), lattice.shape[1] - 2)
    row = min(max(int(y), 0), lattice.shape[0] - 2)
    u, v = x - column, y - row
    a, b, c, d = (1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v
    for n in range(len(out)):
        upper = a * lattice[row, column, n] + b * lattice[row, column + 1, n]
        out[n] = upper + c * lattice[row + 1, column, n] + d * lattice[row + 1, column + 1, n]


@inlined
def _nearest(left: Array, right: Array) -> tuple[float, float]:
    """How many of its own lengths along each ray (origin, direction) they are nearest."""
    ll = lr = rr = bl = br = 0.0
    for axis in range(3):
        base, first, second = right[axis] - left[axis], left[axis + 3], right[axis + 3]
        ll, lr, rr = ll + first * first, lr + first * second, rr + second * second
        bl, br = bl + base * first, br + base * second
    inverse = 1 / (ll * rr - lr * lr)
    return (bl * rr - br * lr) * inverse, (bl * lr - br * ll) * inverse


@inlined
def _displacement(series: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The sum of `TopocentricFrame.series` at a point."""
    east = north = up = 0.0
    n, in_x = 0, 1.0
    for i in range(4):
        in_xy = in_x
        for j in range(4 - i):
            term = in_xy
            for _ in range(4 - i - j):
                east, north = east + series[n, 0] * term, north + series[n, 1] * term
                up, term, n = up + series[n, 2] * term, term * z, n + 1
            in_xy *= y
        in_x *= x
    return east, north, up


@kernel
def triangulate_tile(
    disparity: Array,
    left: Array,
    right: Array,
    step: int,
    shift: float,
    lift: float,
    farthest: float,
    box: Array,
    series: Array,
    out: Array,
) -> None:
    """Triangulate a tile into `out`: the point, its move per pixel of disparity, its largest
    step in disparity to a neighbour on the same surface.

    The lattices hold origin and direction, and the left one then the vertical parallax and the
    geoid. The left starts at the tile's corner, the right `shift` to its left and `lift` above.
    No point is given beyond `farthest` from the left ray's origin, or outside `box`.
    `series` takes points from the rays' world to the map, and is empty if the two are one.
    """
    first, second, nudged = np.empty(8), np.empty(6), np.empty(6)
    per_step = 1 / step
    for y in range(disparity.shape[0]):
        for x in range(disparity.shape[1]):
            out[y, x, 0] = np.nan
            if np.isnan(disparity[y, x]):
                continue
            _between(left, x * per_step, y * per_step, first)
            u, v = (x - disparity[y, x] + shift) * per_step, (y + first[6] + lift) * per_step
            _between(right, u, v, second)
            _between(right, u - 0.125 * per_step, v, nudged)
            along, other = _nearest(first, second)
            move = 8 * (_nearest(first, nudged)[0] - along)
            if not (along > 0 and other > 0 and abs(move) < FARTHEST * along):
                continue
            length = spacing = squares = 0.0
            for axis in range(3):
                on_left = first[axis] + along * first[axis + 3]
                on_right = second[axis] + other * second[axis + 3]
                beside = nudged[axis] + other * nudged[axis + 3] - on_right
                out[y, x, axis] = (on_left + on_right) / 2
                out[y, x, axis + 3] = move * first[axis + 3]
                length, spacing = length + out[y, x, axis + 3] ** 2, spacing + 64 * beside**2
                squares += (along * first[axis + 3]) ** 2
            if len(series):
                px, py, pz = out[y, x, 0], out[y, x, 1], out[y, x, 2]
                here = _displacement(series, px, py, pz)
                px, py, pz = px + out[y, x, 3], py + out[y, x, 4], pz + out[y, x, 5]
                there = _displacement(series, px, py, pz)
                for axis in range(3):
                    out[y, x, axis] += here[axis]
                    out[y, x, axis + 3] += there[axis] - here[axis]
            out[y, x, 2] -= first[7]
            for axis in range(3):
                if squares > farthest**2 or not box[0, axis] <= out[y, x, axis] <= box[1, axis]:
                    out[y, x, 0] = np.nan
            out[y, x, 6] = min(max(STEEPEST * np.sqrt(spacing / length), LEAST_JUMP), MOST_JUMP)


@inlined
def _same_surface(raw: Array, disparity: Array, y: int, x: int, dy: int, dx: int) -> bool:
    apart = abs(disparity[y + dy, x + dx] - disparity[y, x])
    return not np.isnan(raw[y + dy, x + dx, 0]) and apart <= raw[y, x, 6] * (abs(dx) + abs(dy))


@inlined
def _tangent(raw: Array, disparity: Array, y: int, x: int, dy: int, dx: int, out: Array) -> None:
    ahead = 1 if _same_surface(raw, disparity, y, x, dy, dx) else 0
    behind = 1 if _same_surface(raw, disparity, y, x, -dy, -dx) else 0
    for axis in range(3):
        far = raw[y + ahead * dy, x + ahead * dx, axis]
        out[axis] = far - raw[y - behind * dy, x - behind * dx, axis]


@kernel
def join_and_propagate(
    raw: Array,
    disparity: Array,
    sigma: Array,
    cameras: Array,
    step: int,
    floor: float,
    points: Array,
    flags: Array,
) -> None:
    """Fill `points` (x, y, z, shared and local sigma) and `flags`, which lack the rim of REACH.

    The height's variance is local² + shared², with local = |n · dX/dd| sigma_d from matching and
    shared² = n' C n from the cameras.

    A point that errs sideways on a slope gives its cell a wrong height too, so errors are taken
    along the surface's normal. `cameras` is the lattice of their covariance, and `floor` the
    least variance, in disparity, that they are credited with.
    """
    across, down, c = np.empty(3), np.empty(3), np.empty(6)
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            y, x = row + REACH, column + REACH
            if np.isnan(raw[y, x, 0]):
                for n in range(5):
                    points[row, column, n] = np.nan
                continue
            if (
                _same_surface(raw, disparity, y, x, 0, 1)
                and _same_surface(raw, disparity, y, x, 1, 0)
                and _same_surface(raw, disparity, y, x + 1, 1, 0)
                and _same_surface(raw, disparity, y + 1, x, 0, 1)
            ):
                flags[row, column] |= JOINED
            _tangent(raw, disparity, y, x, 0, REACH, across)
            _tangent(raw, disparity, y, x, REACH, 0, down)
            nx = across[1] * down[2] - across[2] * down[1]
            ny = across[2] * down[0] - across[0] * down[2]
            nz = across[0] * down[1] - across[1] * down[0]
            scale = np.copysign(
                1 / max(abs(nz), np.sqrt(nx * nx + ny * ny) / MOST_SLOPE, 1e-200), nz
            )
            nx, ny = nx * scale, ny * scale
            mx, my, mz = raw[y, x, 3], raw[y, x, 4], raw[y, x, 5]
            rise = (nx * mx + ny * my + mz) ** 2
            _between(cameras, x / step, y / step, c)
            spread = nx * (nx * c[0] + 2 * (ny * c[1] + c[2])) + ny * (ny * c[3] + 2 * c[4]) + c[5]
            variance = max(spread * (mx * mx + my * my + mz * mz), floor * rise)
            for axis in range(3):
                points[row, column, axis] = raw[y, x, axis]
            points[row, column, 3] = np.sqrt(variance)
            points[row, column, 4] = np.sqrt(rise * sigma[y, x] ** 2)
