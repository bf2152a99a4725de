"""The one resampler: an image's values between its pixels, and whole images warped.

An image reaches half a pixel beyond the centres of its outer pixels, which stand in for the
taps that fall outside. Further out, and wherever nodata has any weight, the value is NaN.
The kernels' names are in `restore.resampling.kernels`.
"""

from collections.abc import Callable
from functools import cache
from typing import Literal

import numpy as np

from relief_core.arrays import Array, Size
from relief_core.errors import UsageError
from relief_core.jit import inlined
from relief_core.jit import kernel as compiled
from relief_core.raster.sources import Computed, Source, from_array, read_all
from relief_core.raster.windows import Window
from restore.resampling.kernels import Kernel, kernel_named
from restore.resampling.lattice import CELL, Mapping, Positions, positions

# Weights are tabled for this many fractions of a pixel, so a position is rounded by 0.0005 px.
PHASES = 1024
# A lens leaves little detail so fine that a reduction by 1.25 aliases it. From there the kernel
# widens, and from 1.5 on it is as wide as the reduction.
LOW_PASS_FROM, LOW_PASS_FULL = 1.25, 1.5
# Only the pixels next to a horizon are reduced by more than this.
WIDEST = 128.0
# The positions of a tile this size stay in the processor's cache.
TILE = 384
# A tile that needs more source pixels than this is split.
BLOCK_PIXELS = 2_000_000


def sample(pixels: Array, x: Array, y: Array, kernel: str = "cubic") -> Array:
    """The values of `pixels` (height x width x bands) at positions of any shape.

    The result is float32 and has that shape, then the bands, unless `pixels` has no such axis.
    Nothing is low-passed: to reduce an image, use `warped`.
    """
    image = np.ascontiguousarray(np.atleast_3d(pixels), np.float32)
    x, y = np.broadcast_arrays(np.asarray(x, np.float64), np.asarray(y, np.float64))
    values = np.empty((x.size, image.shape[2]), np.float32)
    _gather(image, x.flatten(), y.flatten(), 0, 0, _table(_kernel(kernel)), values)
    return values.reshape(x.shape + pixels.shape[2:])


def values_at(source: Source, pixels: Array, kernel: Literal["nearest", "bilinear"]) -> Array:
    """A source at N x 2 positions, however far apart, read in windows of a bounded size."""
    values = np.full((len(pixels), source.bands), np.nan, np.float32)
    x, y = pixels.T
    inside = (x >= -0.5) & (x < source.size[0] - 0.5) & (y >= -0.5) & (y < source.size[1] - 0.5)
    groups = [np.flatnonzero(inside)] if inside.any() else []
    while groups:
        group = groups.pop()
        xs, ys = x[group], y[group]
        left, top = int(xs.min()), int(ys.min())
        window = Window(left, top, int(xs.max()) - left + 2, int(ys.max()) - top + 2)
        if window.width * window.height > BLOCK_PIXELS:
            along = xs if window.width > window.height else ys
            near = along < (along.min() + along.max()) / 2
            groups += [group[near], group[~near]]
        else:
            part = source.read(window.clipped(source.size))
            values[group] = sample(part, xs - left, ys - top, kernel)
    return values


def warped(
    source: Source, size: Size, source_from_output: Mapping, kernel: str = "cubic"
) -> Source:
    """`source` on a new grid of `size`, worked out a window at a time as it is read.

    The mapping is called from any thread, for about one pixel in a hundred and a little beyond
    the grid. Where it reduces the image the kernel widens to match, except for `nearest`.
    """
    chosen = _kernel(kernel)

    def compute(window: Window) -> Array:
        values = np.empty((window.height, window.width, source.bands), np.float32)
        for tile in window.tiles(TILE):
            _warp_tile(source, source_from_output, chosen, tile, values[tile.within(window)])
        return values

    return Computed(size, source.bands, compute)


def planned_warp(at: Positions) -> Callable[[Array], Array]:
    """The cubic warp to these positions, for many images (height x width x bands) of one size."""
    x, y, chosen, widths = at.x.ravel(), at.y.ravel(), _kernel("cubic"), _widths(at.steps)
    wide, shape = _by_pixel(widths, at) if widths.max() > 1 else None, at.x.shape

    def warp(pixels: Array) -> Array:
        image = np.ascontiguousarray(pixels, np.float32)
        values = np.empty((x.size, image.shape[2]), np.float32)
        _gather(image, x, y, 0, 0, _table(chosen), values)
        if wide is not None:
            _gather_wide(image, x, y, wide, _profile(chosen), values)
        return values.reshape(*shape, -1)

    return warp


def linearly_warped(pixels: Array, linear: Array) -> tuple[Array, Array]:
    """All of a grey image, such that pixel q shows `linear @ (q + origin)`; and that origin."""
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * pixels.shape[1::-1]
    corners = corners @ np.linalg.inv(linear).T
    origin, (width, height) = corners.min(axis=0), np.ptp(corners, axis=0).astype(int) + 1
    view = warped(from_array(pixels), (width, height), lambda q: (q + origin) @ linear.T)
    return read_all(view)[..., 0], origin


def _kernel(name: str) -> Kernel:
    try:
        return kernel_named(name)
    except ValueError as error:
        raise UsageError(f"The resampling kernel cannot be {name!r}: {error}") from error


def _warp_tile(source: Source, mapping: Mapping, kernel: Kernel, tile: Window, out: Array) -> None:
    at = positions(mapping, tile, source.size)
    x, y = at.x.ravel(), at.y.ravel()
    left, top, right, bottom = _extent(x, y, *source.size)
    if right < left:
        out[...] = np.nan
        return
    widths = _widths(at.steps)
    widest = 1 if kernel.name == "nearest" else widths.max()
    reach = int(kernel.radius * widest) + 2
    area = Window(left, top, right - left + 1, bottom - top + 1).grown(reach).clipped(source.size)
    if area.width * area.height > BLOCK_PIXELS and x.size > 1:
        for half in tile.tiles((max(tile.size) + 1) // 2):
            _warp_tile(source, mapping, kernel, half, out[half.within(tile)])
        return
    block = np.ascontiguousarray(source.read(area))
    values = np.empty((x.size, source.bands), np.float32)
    _gather(block, x, y, area.x, area.y, _table(kernel), values)
    if widest > 1:
        each = _by_pixel(widths, at)
        _gather_wide(block, x - area.x, y - area.y, each, _profile(kernel), values)
    out[...] = values.reshape(out.shape)


def _widths(steps: Array) -> Array:
    return np.interp(steps, [LOW_PASS_FROM, LOW_PASS_FULL, WIDEST], [1, LOW_PASS_FULL, WIDEST])


def _by_pixel(widths: Array, at: Positions) -> Array:
    rows, columns = (np.arange(at.x.shape[axis]) + at.lead[1 - axis] for axis in (0, 1))
    return np.ascontiguousarray(widths[rows // CELL][:, columns // CELL].reshape(-1, 2))


@cache
def _profile(kernel: Kernel) -> Array:
    """The weight at every 1 / PHASES of a pixel from the centre to the radius."""
    weights = np.array([kernel.weight(n / PHASES) for n in range(kernel.radius * PHASES + 1)])
    weights[np.abs(weights) < 1e-12] = 0
    return weights


@cache
def _table(kernel: Kernel) -> Array:
    """The weights of the taps from 1 - radius to radius, for each fraction from 0 to 1."""
    if kernel.name == "nearest":
        return np.ones((PHASES + 1, 1), np.float32)
    taps = np.arange(1 - kernel.radius, kernel.radius + 1)
    offsets = taps * PHASES - np.arange(PHASES + 1)[:, None]
    weights = _profile(kernel)[np.abs(offsets)]
    if kernel.radius > 2:  # cut off, so it does not quite keep a level or a slope
        for row, offset in zip(weights, offsets / PHASES, strict=True):
            _balance(row, offset[0])
    return weights.astype(np.float32)


@compiled
def _balance(weights: Array, first: float) -> None:
    """Nudge the taps at `first`, `first` + 1, ... until they sum to 1 and centre on 0."""
    total = moment = s0 = s1 = s2 = 0.0
    for i, weight in enumerate(weights):
        t, size = first + i, abs(weight)
        total, moment = total + weight, moment + weight * t
        s0, s1, s2 = s0 + size, s1 + size * t, s2 + size * t * t
    determinant = s0 * s2 - s1 * s1
    tilt = moment / determinant if determinant > 1e-12 else 0.0
    for i, weight in enumerate(weights):
        weights[i] = (weight + abs(weight) * tilt * (s1 - s0 * (first + i))) / total


@compiled
def _extent(x: Array, y: Array, width: int, height: int) -> tuple[int, int, int, int]:
    """The bounds (left, top, right, bottom) of the positions that are inside an image."""
    left, top, right, bottom = width, height, -1, -1
    for n in range(len(x)):
        if _inside(x[n], y[n], width, height):
            column, row = int(x[n]), int(y[n])
            left, right = min(left, column), max(right, column)
            top, bottom = min(top, row), max(bottom, row)
    return left, top, right, bottom


@inlined
def _inside(x: float, y: float, width: int, height: int) -> bool:
    return (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)


@compiled
def _weigh(pixels: Array, left: int, top: int, across: Array, down: Array, band: int) -> float:
    """The careful sum: taps may lie outside, and nodata counts only where it has weight."""
    height, width, _ = pixels.shape
    total = 0.0
    for j in range(len(down)):
        if down[j] != 0:
            row, line = min(max(top + j, 0), height - 1), 0.0
            for i in range(len(across)):
                if across[i] != 0:
                    line += across[i] * pixels[row, min(max(left + i, 0), width - 1), band]
            total += down[j] * line
    return total


@inlined
def _quick(
    flat: Array, start: int, step: int, stride: int, table: Array, u: int, v: int, taps: int
) -> float:
    """The sum well inside the image. Unsigned indices spare the checks for negative ones."""
    total = np.float32(0)
    for j in range(taps):
        line = np.float32(0)
        for i in range(taps):
            line += table[np.uint64(u), i] * flat[np.uint64(start + j * stride + i * step)]
        total += table[np.uint64(v), j] * line
    return total  # type: ignore[return-value]


@compiled
def _gather(pixels: Array, x: Array, y: Array, x0: int, y0: int, table: Array, out: Array) -> None:
    """Sample `pixels`, whose first is at (x0, y0)."""
    height, width, bands = pixels.shape
    flat, taps, stride = pixels.ravel(), table.shape[1], width * bands
    for n in range(len(x)):
        px, py = x[n] - x0, y[n] - y0
        if not _inside(px, py, width, height):
            for band in range(bands):
                out[n, band] = np.nan
            continue
        fine_x, fine_y = int((px + 1) * PHASES + 0.5), int((py + 1) * PHASES + 0.5)
        u, v = fine_x % PHASES, fine_y % PHASES
        left, top = fine_x // PHASES - taps // 2, fine_y // PHASES - taps // 2
        if taps == 1:
            left, top = min(int(px + 0.5), width - 1), min(int(py + 0.5), height - 1)
        clear = 0 <= left <= width - taps and 0 <= top <= height - taps
        for band in range(bands):
            start, value = top * stride + left * bands + band, np.nan
            if clear and taps == 4 and bands == 1:  # constants, for the compiler to unroll
                value = _quick(flat, start, 1, stride, table, u, v, 4)
            elif clear and taps == 4:
                value = _quick(flat, start, bands, stride, table, u, v, 4)
            elif clear:
                value = _quick(flat, start, bands, stride, table, u, v, taps)
            if np.isnan(value) and (not clear or u == 0 or v == 0):
                value = _weigh(pixels, left, top, table[u], table[v], band)
            out[n, band] = value


@inlined
def _widened(profile: Array, centre: float, width: float, weights: Array) -> tuple[int, int]:
    """Fill `weights` with the kernel, `width` times as wide; give the first tap and the count."""
    reach = (len(profile) - 1) / PHASES * width
    first = int(np.floor(centre - reach)) + 1
    count = int(np.ceil(centre + reach)) - first
    for i in range(count):
        weights[i] = profile[int(abs(first + i - centre) * PHASES / width + 0.5)]
    _balance(weights[:count], first - centre)
    return first, count


@compiled
def _gather_wide(
    pixels: Array, x: Array, y: Array, widths: Array, profile: Array, out: Array
) -> None:
    """Sample again where `widths` (N x 2, along x and y) asks for a wider kernel."""
    height, width, bands = pixels.shape
    most = int(2 * WIDEST * len(profile) / PHASES) + 2
    across, down = np.empty(most), np.empty(most)
    for n in range(len(x)):
        if max(widths[n, 0], widths[n, 1]) > 1 and _inside(x[n], y[n], width, height):
            left, columns = _widened(profile, x[n], widths[n, 0], across)
            top, rows = _widened(profile, y[n], widths[n, 1], down)
            for band in range(bands):
                out[n, band] = _weigh(pixels, left, top, across[:columns], down[:rows], band)
