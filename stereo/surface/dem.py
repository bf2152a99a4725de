"""The DEM, its sigma and the orthophoto: the highest surface over each cell of one grid.

All come from the same triangles, so ground that the cameras could not see has no colour
in the orthophoto, rather than the colour of what hid it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from affine import Affine

from relief_core import limits
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.raster.sources import Computed, Source, Store, read_all
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel, threads_within
from stereo.surface.dem_kernel import draw
from stereo.surface.point_kernels import JOINED
from stereo.surface.points import BLOCK, MatchedPoints, PointGrid

ROUND_CELLS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
TILE = 512
TILE_BYTES = 35_000_000
# A cell is the mean of at most this many nodes a side, and is known if half of them are.
MOST_NODES = 256
# A near object before a far background would make a vast, empty grid at the object's own detail.
CELLS_PER_PIXEL = 4
LAYERS = ("heights", "sigma", "local_sigma", "ortho")


@dataclass(frozen=True, eq=False)
class Dem:
    """Rasters on one north-up grid, with NaN where unknown. Each is read when first used."""

    size: Size
    cell_size: float
    transform: Affine
    """From (column, row) to (x, y), with (0, 0) the outer corner of the first cell, as in GDAL."""
    crs: str | None
    cells: int
    """How many have a height."""
    height_range: tuple[float, float]
    median_sigma: float
    sources: dict[str, Source] = field(repr=False)
    """The LAYERS and any "filled", for reading a window at a time."""
    median_local_sigma: float = math.nan
    filled_cells: int = 0
    """How many of `cells` were not measured, but filled."""

    @cached_property
    def heights(self) -> Array:
        return read_all(self.sources["heights"])[..., 0]

    @cached_property
    def sigma(self) -> Array:
        """The standard deviation of each height."""
        return read_all(self.sources["sigma"])[..., 0]

    @cached_property
    def local_sigma(self) -> Array:
        """The part of `sigma` that slopes and volumes depend on: all but the cameras' error.

        Of a DEM that was made without that source, it is the whole `sigma`.
        """
        return read_all(self.sources.get("local_sigma", self.sources["sigma"]))[..., 0]

    @cached_property
    def shared_sigma(self) -> Array:
        """The cameras' part, which moves cells together: sigma² = local² + shared²."""
        whole, local = self.sigma, self.local_sigma
        return np.sqrt(np.maximum((whole - local) * (whole + local), 0))

    @cached_property
    def ortho(self) -> Array:
        """Rows x columns x 3, from 0 to 255."""
        return read_all(self.sources["ortho"])

    @cached_property
    def filled(self) -> Array:
        """True at each cell whose height `fill` gave."""
        if "filled" not in self.sources:
            return np.zeros(self.size[::-1], bool)
        return read_all(self.sources["filled"])[..., 0] > 0

    def centres(self) -> tuple[Array, Array]:
        """x and y of every cell's centre."""
        return cell_centres(self, *np.meshgrid(*map(np.arange, self.size)))


class Grid(Protocol):
    """Where a DEM lies, without its rasters."""

    @property
    def transform(self) -> Affine: ...

    @property
    def cell_size(self) -> float: ...

    @property
    def height_range(self) -> tuple[float, float]: ...


def cell_centres(dem: Grid, columns: Array, rows: Array) -> tuple[Array, Array]:
    west, north, cell = dem.transform.c, dem.transform.f, dem.cell_size
    return west + cell * (columns + 0.5), north - cell * (rows + 0.5)


def cells_under(dem: Grid, points: Array) -> Array:
    """The column and row of N points of the DEM's frame; a cell's centre has whole numbers."""
    return (points[:, :2] - (dem.transform.c, dem.transform.f)) * (1, -1) / dem.cell_size - 0.5


class Figures(NamedTuple):
    """Of one tile: its cells with a height, their range, and a sample of (sigma, local sigma)."""

    cells: int
    low: float
    high: float
    sigmas: Array


@dataclass(frozen=True, eq=False)
class Layers:
    """The stores behind a DEM."""

    heights: Store
    sigma: Store
    local_sigma: Store
    colours: Store

    @staticmethod
    def empty(size: Size, memory: int) -> "Layers":
        heights, sigma, local_sigma = (Store(size, 1, memory) for _ in range(3))
        return Layers(heights, sigma, local_sigma, Store(size, 3, memory, np.uint8))

    def write(self, tile: Window, values: Array) -> Figures:
        """`values` are the six bands of the LAYERS."""
        height = values[..., 0].astype(np.float32)
        self.heights.write(tile, height)
        self.sigma.write(tile, values[..., 1])
        self.local_sigma.write(tile, values[..., 2])
        self.colours.write(tile, np.fmax(values[..., 3:] + 0.5, 0))
        known = np.flatnonzero(np.isfinite(height))
        low, high = (float(most.reduce(height, axis=None)) for most in (np.fmin, np.fmax))
        return Figures(len(known), low, high, values.reshape(-1, 6)[known[::101], 1:3])

    def dem(self, transform: Affine, crs: str | None, tiles: Sequence[Figures]) -> Dem:
        def ortho(window: Window) -> Array:
            return self.colours.read(window) + 0 * self.heights.read(window)  # NaN with no height

        size, (counts, lows, highs, sigmas) = self.heights.size, zip(*tiles, strict=True)
        sigma, local_sigma = np.median(np.concatenate(sigmas), axis=0).tolist()
        sources: dict[str, Source] = {
            "heights": self.heights,
            "sigma": self.sigma,
            "local_sigma": self.local_sigma,
            "ortho": Computed(size, 3, ortho),
        }
        span = float(np.nanmin(lows)), float(np.nanmax(highs))
        return Dem(
            size, transform.a, transform, crs, sum(counts), span, sigma, sources, local_sigma
        )


def check_cell_size(cell_size: float | None, gsd: float) -> None:
    if cell_size is not None and cell_size * limits.DEM_OVERSAMPLING < gsd:
        raise ReliefError(
            f"--cell-size {cell_size:g} is {gsd / cell_size:.0f} times finer than the "
            f"GSD, which is {gsd:.3g}; the limit is "
            f"{limits.DEM_OVERSAMPLING} times. Check its unit, or leave it out."
        )


def grid_dem(
    grid: MatchedPoints,
    crs: str | None,
    cell_size: float | None,
    memory: int,
    within: Array | None = None,
) -> Dem:
    """The grid goes no further than it must to cover `within`: the least and greatest (x, y)."""
    check_cell_size(cell_size, grid.gsd)
    bounds = grid.bounds.reshape(-1, 3)[:, :2] + grid.origin[:2]
    bounds = bounds if within is None else bounds.clip(*within)
    middle = np.ptp(np.percentile(grid.samples.points[:, :2], [1, 99], axis=0), axis=0)
    affordable = math.sqrt(middle.prod() / (CELLS_PER_PIXEL * math.prod(grid.size)))
    cell = cell_size or round_up(max(grid.gsd, affordable))
    west, north, size = grid_over(np.array([np.nanmin(bounds, 0), np.nanmax(bounds, 0)]), cell)
    nodes = min(max(round(cell / max(grid.gsd, affordable)), 1), MOST_NODES)
    layers = Layers.empty(size, memory)
    corner = west - grid.origin[0], north - grid.origin[1]

    def work(tile: Window) -> Figures:
        x, y = corner[0] + tile.x * cell, corner[1] - tile.y * cell
        drawn = _drawn(grid, x, y, cell / nodes, (tile.width * nodes, tile.height * nodes))
        values = _means(drawn, nodes)
        values[..., 0] = values[..., 0] + grid.origin[2]
        values[..., 1] = np.hypot(values[..., 1], values[..., 2])
        return layers.write(tile, values)

    tiles, threads = tile_windows(size, TILE // nodes), threads_within(memory // 2, TILE_BYTES)
    figures = list(in_parallel(work, tiles, "Gridding", threads))
    if not any(each.cells for each in figures):
        remedy = "Give a smaller --cell-size." if cell_size else "Check that the images overlap."
        raise ReliefError(f"The surface does not cover half of any cell of {cell:g}. {remedy}")
    return layers.dem(Affine(cell, 0, west, 0, -cell, north), crs, figures)


def round_up(length: float) -> float:
    power = math.floor(math.log10(length))
    return float(f"{next(c for c in ROUND_CELLS if c * 10.0**power > 0.97 * length)}e{power}")


def grid_over(box: Array, cell: float) -> tuple[float, float, Size]:
    """The grid's west and north edges, which are whole cells from zero, and its size."""
    first, last = np.floor(box / cell)
    width, height = last - first + 1
    if width * height > limits.DEM_CELLS or max(width, height) > limits.IMAGE_SIDE:
        raise ReliefError(
            f"A DEM of {width:,.0f} x {height:,.0f} cells is over the limit of "
            f"{limits.DEM_CELLS:,} cells and {limits.IMAGE_SIDE:,} a side. Raise --cell-size."
        )
    return float(first[0] * cell), float((last[1] + 1) * cell), (int(width), int(height))


def _drawn(grid: PointGrid, west: float, north: float, spacing: float, size: Size) -> Array:
    """Height, shared sigma, local sigma and colour at the centres of a grid with this corner."""
    drawn = np.full((size[1], size[0], 6), np.nan, np.float32)
    low, high = grid.bounds[:, :, 0], grid.bounds[:, :, 1]
    near = (high[..., 0] >= west) & (low[..., 0] <= west + size[0] * spacing)
    near &= (low[..., 1] <= north) & (high[..., 1] >= north - size[1] * spacing)
    for row in np.flatnonzero(near.any(axis=1)):
        edges = np.flatnonzero(np.diff(near[row], prepend=False, append=False))
        for start, end in edges.reshape(-1, 2).tolist():
            run = Window(start * BLOCK, int(row) * BLOCK, (end - start) * BLOCK + 1, BLOCK + 1)
            run = run.clipped(grid.size)
            points, colours = grid.points.read(run), grid.colours.read_raw(run)
            draw(points, colours, JOINED, west + spacing / 2, north - spacing / 2, spacing, drawn)
    return drawn


def _means(drawn: Array, nodes: int) -> Array:
    """Errors of neighbouring points go together, so a cell's sigma is their mean, not less."""
    if nodes == 1:
        return drawn
    rows, columns = drawn.shape[0] // nodes, drawn.shape[1] // nodes
    counts = np.isfinite(drawn[..., 0]).reshape(rows, nodes, columns, nodes).sum(axis=(1, 3))
    strips = np.nan_to_num(drawn, copy=False).reshape(rows, nodes, -1).sum(axis=1, dtype=np.float64)
    sums = strips.reshape(rows, columns, nodes, -1).sum(axis=2)
    return sums / np.where(2 * counts >= nodes**2, counts, np.nan)[..., None]


def shading(heights: Array, cell_size: float) -> Array:
    """From 0 to 1, lit from the north-west; level ground, and the rim of a hole, get 0.71."""
    if min(heights.shape) < 2:
        return np.full(heights.shape, 0.5**0.5)
    south, east = (np.nan_to_num(each) for each in np.gradient(heights, cell_size))
    return np.clip((0.5 * (east + south) + 0.5**0.5) / np.sqrt(1 + east**2 + south**2), 0, 1)
