"""Measures a corner, or a circle, as the centre about which the pattern is symmetric.

A half turn about it leaves the pattern as it was, whatever the blur, the gamma or the
spread of the ink, so none of them biases the answer. The turn is made on the target's plane, not
in the image, which takes out perspective and the lens as well.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from calib.targets.grid import GridMap, Patch
from calib.targets.photo import Photo
from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

# A window is sampled at most this many times from its centre outwards.
MOST_STEPS = 28
ITERATIONS = 25
CONVERGED_PX = 0.002
# A difference of this many standard deviations of the window is dirt or glare, not misplacement.
OUTLIER = 0.5
# Below the first a window is clean; above the second it shows no symmetric pattern.
CLEAN_ASYMMETRY, MOST_ASYMMETRY = 0.05, 0.25
# Noise makes neighbours alike in asymmetry; this many times theirs is something in the way.
LOPSIDED = 2.5
# About five lines each way: enough to give a grid's curvature far more finely than it is needed.
LOCAL_POINTS = 24


@dataclass(frozen=True, eq=False)
class RefinedCorners:
    pixels: Array
    asymmetry: Array
    """What the half turn leaves unexplained, over the window's standard deviation."""
    likeness: Array
    """The correlation with a corner whose first square is dark: -1 to 1."""
    contrast: Array


def measure(
    photo: Photo, starts: Array, shape: Array, radius: float, clear: float
) -> RefinedCorners:
    """Refine N corners, given their `GridMap.local_shape`, within `radius` squares of each.

    Only what lies within `clear` squares of a grid line is read, which keeps markers out.
    """
    results = np.full((len(starts), 5), np.nan)
    starts, shape = np.ascontiguousarray(starts), np.ascontiguousarray(shape)
    _measure_all(photo.values, starts, shape, radius, clear, results)
    return RefinedCorners(results[:, :2], results[:, 2], results[:, 3], results[:, 4])


def unspoilt(places: Array, asymmetry: Array) -> Array:
    """Which points are about as symmetric as their neighbours: free of dirt, glare and fingers."""
    good = asymmetry < MOST_ASYMMETRY
    if good.sum() < 2:
        return good
    near = KDTree(places[good]).query(places, min(9, good.sum()))[1]
    usual = np.median(asymmetry[good][near], axis=1)
    return good & (asymmetry < np.maximum(LOPSIDED * usual, CLEAN_ASYMMETRY))


def local_map(patch: Patch, place: Array) -> GridMap:
    """Fitted to the points near one place, where it follows any lens and a bent board."""
    nearest = np.argsort(np.hypot(*(patch.nodes - place).T), kind="stable")[:LOCAL_POINTS]
    return GridMap.fit(patch.nodes[nearest], patch.pixels[nearest])


def edge_blur(photo: Photo, patch: Patch, reach: float = 0.4) -> float:
    """The Gaussian sigma in pixels of the edges, the softer of the two directions.

    Edges are crossed half way between corners, to `reach` squares on either side.
    """
    chosen = patch.only(np.arange(0, len(patch), max(1, len(patch) // 100)))
    sides = patch.map.local_shape(chosen.nodes)[:, :2]
    return blur_across(photo, chosen.pixels[:, None] + 0.4 * sides, sides, reach)


def blur_across(photo: Photo, middles: Array, sides: Array, reach: float) -> float:
    """As `edge_blur`, for N x 2 edges. Edge k passes through `middles[:, k]` along `sides[:, k]`,
    and is crossed along the other side, to `reach` times its length.
    """
    steps = np.linspace(-reach, reach, 81)
    widths = []
    for k in (0, 1):
        middle, along, across = middles[:, k], sides[:, k], sides[:, 1 - k]
        profiles = photo.at(middle[:, None] + steps[:, None] * across[:, None])
        area = np.abs(along[:, 0] * across[:, 1] - along[:, 1] * across[:, 0])
        spacing = (steps[1] - steps[0]) * area / np.hypot(*along.T)
        slope = np.abs(np.diff(profiles, axis=1)).max(axis=1) / spacing
        width = np.ptp(profiles, axis=1) / (np.sqrt(2 * np.pi) * slope + 1e-9)
        widths.append(np.median(width[np.isfinite(width)]) if np.isfinite(width).any() else 0)
    return float(np.sqrt(max(max(widths) ** 2 - photo.smoothing**2, 0.1)))


@kernel
def _measure_all(
    values: Array, starts: Array, shapes: Array, radius: float, clear: float, results: Array
) -> None:
    pairs = np.empty(((2 * MOST_STEPS + 1) * (MOST_STEPS + 1), 6))
    for index in range(len(starts)):
        count = _lay_out(shapes[index], radius, clear, pairs)
        _centre(values, starts[index, 0], starts[index, 1], pairs[:count], results[index])


@kernel
def _lay_out(shape: Array, radius: float, clear: float, pairs: Array) -> int:
    """Fill rows of (x, y, bend x, bend y, weight, colour): samples lie at bend + and - (x, y)."""
    ux, uy, vx, vy = shape[0, 0], shape[0, 1], shape[1, 0], shape[1, 1]
    area = ux * vy - uy * vx
    reach = radius * max(np.hypot(ux, vx), np.hypot(uy, vy))
    if not (area > 0 and reach < 1e5):
        return 0
    stride = max(1, int(np.ceil(reach / MOST_STEPS)))
    steps, count = int(reach / stride), 0
    for row in range(steps + 1):
        for column in range(-steps if row else 1, steps + 1):
            x, y = column * stride, row * stride
            u, v = (vy * x - vx * y) / area, (ux * y - uy * x) / area
            weight = 1 - (u * u + v * v) / radius**2
            if weight > 0 and min(abs(u), abs(v)) < clear:
                pairs[count, 0], pairs[count, 1] = x, y
                for k in range(2):
                    bend = shape[2, k] * u * u + 2 * shape[3, k] * u * v + shape[4, k] * v * v
                    pairs[count, 2 + k] = bend / 2
                pairs[count, 4], pairs[count, 5] = weight, -np.sign(u * v)
                count += 1
    return count


@kernel
def _centre(values: Array, x: float, y: float, pairs: Array, result: Array) -> None:
    """Gauss-Newton on the centre and on a slope of the light across the window."""
    height, width = values.shape
    light_x = light_y = 0.0
    tolerance = np.inf
    normal, row = np.empty((4, 5)), np.empty(5)
    for _ in range(ITERATIONS):
        normal[:] = 0
        total = mean = square = misfit = colour = agreement = 0.0
        for k in range(len(pairs)):
            dx, dy, weight = pairs[k, 0], pairs[k, 1], pairs[k, 4]
            cx, cy = x + pairs[k, 2], y + pairs[k, 3]
            if not (abs(dx) + 1 <= cx < width - 2 - abs(dx) and dy + 1 <= cy < height - 2 - dy):
                continue
            one, one_x, one_y = _sample(values, cx + dx, cy + dy)
            two, two_x, two_y = _sample(values, cx - dx, cy - dy)
            level = (one + two) / 2
            row[0], row[1], row[2], row[3] = one_x - two_x, one_y - two_y, -dx * level, -dy * level
            row[4] = one - two + light_x * row[2] + light_y * row[3]
            total += weight
            mean += weight * level
            square += weight * level * level
            misfit += weight * row[4] ** 2
            colour += weight * pairs[k, 5]
            agreement += weight * pairs[k, 5] * level
            weight /= 1 + (row[4] / tolerance) ** 2
            for i in range(4):
                for j in range(i, 5):
                    normal[i, j] += weight * row[i] * row[j]
        if total < 2:
            return
        mean /= total
        deviation = np.sqrt(max(square / total - mean * mean, 1e-12))
        tolerance = OUTLIER * deviation
        _solve(normal, row)
        x, y, light_x, light_y = x - row[0], y - row[1], light_x - row[2], light_y - row[3]
        if not np.hypot(row[0], row[1]) > CONVERGED_PX:
            break
    result[0], result[1] = x, y
    result[2] = np.sqrt(misfit / total) / 2 / deviation
    result[3] = (agreement - colour * mean) / total / deviation
    result[4] = deviation


@inlined
def _sample(values: Array, x: float, y: float) -> tuple[float, float, float]:
    """The bilinear value, and the bilinear central differences along x and y."""
    column, row = int(x), int(y)
    value = by_x = by_y = 0.0
    for i in range(row, row + 2):
        for j in range(column, column + 2):
            weight = (1 - abs(y - i)) * (1 - abs(x - j))
            value += weight * values[i, j]
            by_x += weight * (values[i, j + 1] - values[i, j - 1])
            by_y += weight * (values[i + 1, j] - values[i - 1, j])
    return value, by_x / 2, by_y / 2


@inlined
def _solve(system: Array, answer: Array) -> None:
    """Solve 4 symmetric equations, of which the upper triangle and the right side are given."""
    for i in range(4):
        for k in range(i + 1, 4):
            factor = system[i, k] / system[i, i]
            for j in range(k, 5):
                system[k, j] -= factor * system[i, j]
    for i in range(3, -1, -1):
        answer[i] = system[i, 4]
        for j in range(i + 1, 4):
            answer[i] -= system[i, j] * answer[j]
        answer[i] /= system[i, i]
