"""Triangulates every matched pixel, in tiles, with its colour and the error of its height."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from calib.cameras.pair import CameraPair
from calib.cameras.pose import Pose
from calib.control.geoid import Geoid
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.options import Span
from relief_core.raster.sources import Source, Store
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel, threads_within
from stereo.inputs.datum import dem_frame
from stereo.matching.disparity import Disparity
from stereo.rectification.pair import RectifiedPair
from stereo.rectification.view import RectifiedView
from stereo.surface.point_kernels import INTERPOLATED, REACH, join_and_propagate, triangulate_tile
from stereo.surface.sample_grid import SampleGrid, sample_grid

TILE = 512
TILE_BYTES = 40_000_000
BLOCK = 64
"""Bounds are kept for blocks of this side, so that a DEM's tile can find its points."""


@dataclass(frozen=True, eq=False)
class PointGrid:
    """Points on a grid, of pixels or of a DEM's cells, in the DEM's frame about `origin`."""

    points: Source
    """x, y, z and, if matched, the height's shared and local sigma; NaN where there is no point."""
    colours: Store
    """Red, green, blue, and the flags of `point_kernels`."""
    bounds: Array
    """Block rows x block columns x (least, greatest) x 3, each with its neighbours' rims."""
    count: int
    interpolated: int
    """How many of that count were not measured."""
    origin: Array
    dem_from_world: Pose
    gsd: float
    """The median ground sample distance."""
    geoid: Geoid | None

    @property
    def size(self) -> Size:
        return self.points.size

    def in_world(self, points: Array) -> Array:
        world_from_dem = self.dem_from_world.inverse()
        shifted = points + self.origin
        level = np.array_equal(world_from_dem.rotation, np.eye(3))
        return shifted if level else world_from_dem.apply(shifted)

    def tiles(self) -> Iterator[tuple[Array, Array]]:
        """The points, in the world, and their `colours`, a tile at a time."""
        for tile in tile_windows(self.size, TILE):
            points = self.points.read(tile).reshape(-1, self.points.bands)
            known = np.flatnonzero(np.isfinite(points[:, 0]))
            if known.size:
                colours = self.colours.read_raw(tile).reshape(-1, 4).take(known, axis=0)
                yield self.in_world(points.take(known, axis=0)[:, :3]), colours


@dataclass(frozen=True, eq=False)
class MatchedPoints(PointGrid):
    """A point for each matched pixel of the left view."""

    samples: SampleGrid


def triangulate_points(
    cameras: CameraPair,
    pair: RectifiedPair,
    disparity: Disparity,
    geoid: Geoid | None,
    heights: Span | None,
    memory: int,
) -> MatchedPoints:
    with progress.step("Triangulating"):
        samples = sample_grid(cameras, pair.views, disparity, dem_frame(cameras), geoid, heights)
        return points_from(cameras, pair, disparity, samples, geoid, memory)


def points_from(
    cameras: CameraPair,
    pair: RectifiedPair,
    disparity: Disparity,
    samples: SampleGrid,
    geoid: Geoid | None,
    memory: int,
    plausible: Callable[[Array], Array] | None = None,
) -> MatchedPoints:
    """`plausible` tells which of N interpolated points, in the DEM's frame, to keep."""
    left, right = pair.views
    points, colours = Store(left.size, 5, memory), Store(left.size, 4, memory, np.uint8)
    columns, rows = (math.ceil(side / BLOCK) for side in left.size)
    bounds = np.full((rows, columns, 2, 3), np.nan)
    dem_from_world, step = dem_frame(cameras), left.smooth

    def ray_lattice(view: RectifiedView, nodes: Array) -> Array:
        origins, directions = view.rays(nodes.reshape(-1, 2))
        local = dem_from_world.apply(origins) - origin, directions @ dem_from_world.rotation.T
        return np.hstack(local).reshape(*nodes.shape[:2], 6)

    def work(tile: Window) -> tuple[int, int]:
        # One more row and column, which are not stored, complete the bounds of the last squares.
        kept = tile._replace(width=tile.width + 1, height=tile.height + 1)
        window = kept.grown(REACH)
        values = disparity.values.read(window)[..., 0]
        found = np.full((kept.height, kept.width, 5), np.nan, np.float32)
        guessed = disparity.interpolated.read(window)[..., 0] > 0
        if np.isfinite(values).any():
            nodes = _nodes(window, step)
            flat = nodes.reshape(-1, 2)
            fields = samples.fields_at(flat).astype(np.float64).reshape(*nodes.shape[:2], -1)
            parallax = disparity.y_parallax(flat).reshape(nodes.shape[:2])
            shift, lift = math.ceil(np.nanmax(values)) + 1, math.ceil(np.abs(parallax).max())
            wider = window.width + shift - math.floor(np.nanmin(values))
            there = Window(window.x - shift, window.y - lift, wider, window.height + 2 * lift)
            here = np.dstack([ray_lattice(left, nodes), parallax, fields[..., 6]])
            raw = np.empty((*values.shape, 7))
            opposite = ray_lattice(right, _nodes(there, step))
            triangulate_tile(values, here, opposite, step, shift, lift, farthest, box, series, raw)
            if plausible:
                doubted = guessed & np.isfinite(raw[..., 0])
                doubted[doubted] = ~plausible(raw[doubted, :3] + origin)
                raw[doubted, 0] = np.nan
            flags = guessed[kept.within(window)] * np.uint8(INTERPOLATED)
            sigma = disparity.sigma.read(window)[..., 0]
            join_and_propagate(
                raw, values, sigma, fields, step, samples.unexplained_px**2, found, flags
            )
            colours.write(tile, with_flags(pair.colour.read(tile), flags[:-1, :-1]))
            note_bounds(bounds, tile, found)
        points.write(tile, found[:-1, :-1])
        known = np.isfinite(found[:-1, :-1, 0])
        return int(known.sum()), int((known & guessed[tile.within(window)]).sum())

    gsd = float(np.median(samples.gsd))
    origin = round_origin(np.median(samples.points, axis=0), gsd)
    farthest, box = samples.extent.distance, samples.extent.box - origin
    reach = max(np.abs(box[:, :2]).max(), np.abs(samples.points - origin).max())
    series = cameras.frame.series(origin, reach) if cameras.frame else np.zeros((0, 3))
    tiles, threads = tile_windows(left.size, TILE), threads_within(memory // 2, TILE_BYTES)
    count, interpolated = map(sum, zip(*in_parallel(work, tiles, "Points", threads), strict=True))
    if not count:
        raise ReliefError("No match gives a point. Check --heights, and the cameras' poses.")
    return MatchedPoints(
        points, colours, bounds, count, interpolated, origin, dem_from_world, gsd, geoid, samples
    )


def _nodes(window: Window, step: int) -> Array:
    axes = (
        start + step * np.arange(side // step + 2.0)
        for start, side in zip(window[:2], window.size, strict=True)
    )
    return np.stack(np.meshgrid(*axes), axis=2)


def with_flags(colours: Array, flags: Array) -> Array:
    packed = np.empty((*flags.shape, 4), np.uint8)
    colours += 0.5
    packed[..., :3] = np.fmin(np.fmax(colours, 0, out=colours), 255, out=colours)
    packed[..., 3] = flags
    return packed


def note_bounds(bounds: Array, tile: Window, found: Array) -> None:
    for block in tile_windows(tile.size, BLOCK):
        rows = found[block.y : block.y + BLOCK + 1, block.x : block.x + BLOCK + 1]
        at = (tile.y + block.y) // BLOCK, (tile.x + block.x) // BLOCK
        bounds[at] = [most.reduce(most.reduce(rows))[:3] for most in (np.fmin, np.fmax)]


def round_origin(middle: Array, gsd: float) -> Array:
    """A round position amid the points, about which float32 holds them to far under a pixel."""
    grain = 10.0 ** math.floor(math.log10(100 * gsd))
    return np.round(middle / grain) * grain
