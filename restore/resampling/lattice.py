"""A costly, smooth mapping of pixels, worked out on a lattice and interpolated in between.

The lattice is anchored to pixel (0, 0), so a pixel's position does not depend on the window
that it was asked for in.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.jit import kernel
from relief_core.raster.windows import Window

Mapping = Callable[[Array], Array]
"""N x 2 pixels to N x 2 pixels; NaN where a pixel has no image."""

CELL = 16
# A cell whose centre is interpolated worse than this, in pixels, is mapped pixel by pixel.
TOLERANCE = 0.003


def _lagrange(t: Array) -> Array:
    """Weights of the nodes at -1, 0, 1 and 2 in the cubic through them."""
    a, b, c, d = t + 1, t, t - 1, t - 2
    return np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=-1)


_WEIGHTS = _lagrange(np.arange(CELL) / CELL)


@dataclass(frozen=True)
class Positions:
    """Where each pixel of a window falls, as two arrays of height x width."""

    x: Array
    y: Array
    steps: Array
    """For each cell, how far x and y move between neighbouring pixels: rows x columns x 2."""
    lead: tuple[int, int]
    """The window's first pixel, counted from the corner of the first cell."""


def positions(mapping: Mapping, window: Window, bounds: Size) -> Positions:
    """Map a window. What falls well outside an image of size `bounds` may be NaN instead."""
    left, top = window.x // CELL, window.y // CELL
    columns = (window.x + window.width - 1) // CELL - left + 1
    rows = (window.y + window.height - 1) // CELL - top + 1
    corners = CELL * _grid(np.arange(-1, columns + 2) + left, np.arange(-1, rows + 2) + top)
    middles = corners[1:-2, 1:-2] + CELL // 2
    mapped = _apply(mapping, np.concatenate([corners.reshape(-1, 2), middles.reshape(-1, 2)]))
    nodes = mapped[: corners.size // 2].reshape(corners.shape)
    centres = mapped[corners.size // 2 :].reshape(middles.shape)

    field = np.empty((2, rows * CELL, columns * CELL))
    for axis in (0, 1):
        _spread(np.ascontiguousarray(nodes[..., axis]), _WEIGHTS, field[axis])
    cells = field.reshape(2, rows, CELL, columns, CELL).transpose(1, 3, 2, 4, 0)
    rough = ~(np.abs(cells[:, :, CELL // 2, CELL // 2] - centres).max(axis=-1) <= TOLERANCE)
    if rough.any():
        unseen = _unseen(nodes, centres, bounds)
        cells[rough & unseen] = np.nan
        if (exact := rough & ~unseen).any():
            offsets = _grid(np.arange(CELL), np.arange(CELL))
            pixels = corners[1:-2, 1:-2][exact][:, None, None] + offsets
            cells[exact] = _apply(mapping, pixels.reshape(-1, 2)).reshape(pixels.shape)

    inside = window.within(Window(left * CELL, top * CELL, 0, 0))
    lead = (inside[1].start, inside[0].start)
    return Positions(field[0][inside], field[1][inside], _steps(field), lead)


def _grid(x: Array, y: Array) -> Array:
    return np.stack(np.meshgrid(x, y), axis=-1).astype(np.float64)


def _apply(mapping: Mapping, pixels: Array) -> Array:
    mapped = np.asarray(mapping(pixels), np.float64)
    return np.where(np.isfinite(mapped), mapped, np.nan)


def _unseen(nodes: Array, centres: Array, bounds: Size) -> Array:
    """Cells that have no image at all, or that lie beyond one edge by more than their own size."""
    inner = nodes[1:-1, 1:-1]
    probes = np.stack([inner[:-1, :-1], inner[1:, :-1], inner[:-1, 1:], inner[1:, 1:], centres])
    low, high = probes.min(axis=0), probes.max(axis=0)
    beyond = (2 * high - low < -1) | (2 * low - high > bounds)
    return np.isnan(probes).all(axis=(0, 3)) | beyond.any(axis=-1)


@kernel
def _spread(nodes: Array, weights: Array, field: Array) -> None:
    line = np.empty(nodes.shape[1])
    across = weights.T.copy()
    for y in range(field.shape[0]):
        row, w = y // CELL, weights[y % CELL]
        for i in range(len(line)):
            line[i] = (
                w[0] * nodes[row, i]
                + w[1] * nodes[row + 1, i]
                + w[2] * nodes[row + 2, i]
                + w[3] * nodes[row + 3, i]
            )
        for i in range(len(line) - 3):
            a, b, c, d = line[i], line[i + 1], line[i + 2], line[i + 3]
            out = field[y, i * CELL : (i + 1) * CELL]
            for k in range(CELL):
                out[k] = a * across[0, k] + b * across[1, k] + c * across[2, k] + d * across[3, k]


@kernel
def _steps(field: Array) -> Array:
    """Each cell's gradient, at its centre or else at the next pixel that has one."""
    steps = np.ones((field.shape[1] // CELL, field.shape[2] // CELL, 2))
    side = CELL - 1
    for row, column, axis in np.ndindex(steps.shape):
        for probe in range(side * side):
            at = (probe + side * side // 2) % (side * side)
            y, x = row * CELL + at // side, column * CELL + at % side
            here = field[axis, y, x]
            step = np.sqrt(
                (field[axis, y, x + 1] - here) ** 2 + (field[axis, y + 1, x] - here) ** 2
            )
            if not np.isnan(step):
                steps[row, column, axis] = step
                break
    return steps
