"""Triangulates every matched pixel, in tiles, with its colour and the error of its height."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calib.pose import Pose
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.sources import Store
from relief_core.tiles import Window, in_parallel, threads_within, tile_windows
from stereo.cameras import CameraPair
from stereo.matching.disparity import Disparity
from stereo.rectification.pair import RectifiedPair
from stereo.rectification.view import View
from stereo.surface.datum import Geoid, dem_frame
from stereo.surface.point_kernels import INTERPOLATED, REACH, finish, meet
from stereo.surface.sketch import Sketch, sketch_surface

TILE = 512
TILE_BYTES = 40_000_000
BLOCK = 64
"""Bounds are kept for blocks of this side, so that a DEM's tile can find its points."""


@dataclass(frozen=True, eq=False)
class Surface:
    """A point for each matched pixel of the left view, in the DEM's frame about `origin`."""

    points: Store
    """x, y, z and the standard deviation of the height; NaN where there is no point."""
    looks: Store
    """Red, green, blue, and the flags of `point_kernels`."""
    bounds: Array
    """Block rows x block columns x (least, greatest) x 3, each with its neighbours' rims."""
    count: int
    origin: Array
    dem_from_world: Pose
    sketch: Sketch
    geoid: Geoid | None

    @property
    def size(self) -> Size:
        return self.points.size

    @property
    def ground_sample(self) -> float:
        """The usual size of a pixel on the surface."""
        return float(np.median(self.sketch.footprints))

    def in_world(self, points: Array) -> Array:
        world_from_dem = self.dem_from_world.inverse()
        placed = points + self.origin
        level = np.array_equal(world_from_dem.rotation, np.eye(3))
        return placed if level else world_from_dem.apply(placed)

    def tiles(self) -> Iterator[tuple[Array, Array]]:
        """The points, in the world, and their `looks`, a tile at a time."""
        for tile in tile_windows(self.size, TILE):
            points = self.points.read_raw(tile).reshape(-1, 4)
            known = np.flatnonzero(np.isfinite(points[:, 0]))
            if known.size:
                looks = self.looks.read_raw(tile).reshape(-1, 4).take(known, axis=0)
                yield self.in_world(points.take(known, axis=0)[:, :3]), looks


def triangulate_surface(
    cameras: CameraPair, pair: RectifiedPair, disparity: Disparity, geoid: Geoid | None, memory: int
) -> Surface:
    left, right = pair.views
    points, looks = Store(left.size, 4, memory), Store(left.size, 4, memory, np.uint8)
    columns, rows = (math.ceil(side / BLOCK) for side in left.size)
    bounds = np.full((rows, columns, 2, 3), np.nan)
    dem_from_world, step = dem_frame(cameras), left.smooth

    def ray_lattice(view: View, nodes: Array) -> Array:
        origins, directions = view.rays(nodes.reshape(-1, 2))
        local = dem_from_world.apply(origins) - origin, directions @ dem_from_world.rotation.T
        return np.hstack(local).reshape(*nodes.shape[:2], 6)

    def work(tile: Window) -> int:
        # One more row and column, which are not stored, complete the bounds of the last squares.
        kept = tile._replace(width=tile.width + 1, height=tile.height + 1)
        window = kept.grown(REACH)
        values = disparity.values.read(window)[..., 0]
        found = np.full((kept.height, kept.width, 4), np.nan, np.float32)
        if np.isfinite(values).any():
            nodes = _nodes(window, step)
            flat = nodes.reshape(-1, 2)
            fields = sketch.fields_at(flat).astype(np.float64).reshape(*nodes.shape[:2], -1)
            parallax = disparity.vertical(flat).reshape(nodes.shape[:2])
            shift, lift = math.ceil(np.nanmax(values)) + 1, math.ceil(np.abs(parallax).max())
            wider = window.width + shift - math.floor(np.nanmin(values))
            there = Window(window.x - shift, window.y - lift, wider, window.height + 2 * lift)
            here = np.dstack([ray_lattice(left, nodes), parallax, fields[..., 6]])
            met = np.empty((*values.shape, 7))
            meet(values, here, ray_lattice(right, _nodes(there, step)), step, shift, lift, met)
            flags = (disparity.interpolated.read(kept)[..., 0] > 0) * np.uint8(INTERPOLATED)
            sigma = disparity.sigma.read(window)[..., 0]
            finish(met, values, sigma, fields, step, sketch.unexplained_px**2, found, flags)
            looks.write(tile, _looks(pair.colour.read(tile), flags[:-1, :-1]))
            _note_bounds(bounds, tile, found)
        points.write(tile, found[:-1, :-1])
        return int(np.isfinite(found[:-1, :-1, 0]).sum())

    with progress.step("Triangulating"):
        sketch = sketch_surface(cameras, pair.views, disparity, dem_from_world, geoid)
        origin = _round_origin(sketch)
        threads = threads_within(memory // 2, TILE_BYTES)
        count = sum(in_parallel(work, tile_windows(left.size, TILE), "Points", threads))
    return Surface(points, looks, bounds, count, origin, dem_from_world, sketch, geoid)


def _nodes(window: Window, step: int) -> Array:
    axes = (
        start + step * np.arange(side // step + 2.0)
        for start, side in zip(window[:2], window.size, strict=True)
    )
    return np.stack(np.meshgrid(*axes), axis=2)


def _looks(colours: Array, flags: Array) -> Array:
    looks = np.empty((*flags.shape, 4), np.uint8)
    colours += 0.5
    looks[..., :3] = np.fmin(np.fmax(colours, 0, out=colours), 255, out=colours)
    looks[..., 3] = flags
    return looks


def _note_bounds(bounds: Array, tile: Window, found: Array) -> None:
    for block in tile_windows(tile.size, BLOCK):
        rows = found[block.y : block.y + BLOCK + 1, block.x : block.x + BLOCK + 1]
        at = (tile.y + block.y) // BLOCK, (tile.x + block.x) // BLOCK
        bounds[at] = [most.reduce(most.reduce(rows))[:3] for most in (np.fmin, np.fmax)]


def _round_origin(sketch: Sketch) -> Array:
    """A round position amid the points, about which float32 holds them to far under a pixel."""
    grain = 10.0 ** math.floor(math.log10(100 * np.median(sketch.footprints)))
    return np.round(np.median(sketch.points, axis=0) / grain) * grain
