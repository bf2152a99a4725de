"""The ground that a survey covers: its frame, its datum, and the one grid that all pairs share."""

from dataclasses import dataclass, replace

import numpy as np
from affine import Affine

from calib.cameras.frame import Camera, ground_sample, pixel_grid
from calib.cameras.pair import FramePair
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from calib.control.geoid import Geoid
from calib.orientation.absolute.earth import flat_error_of_poses
from calib.orientation.block.posed import PosedBlock
from calib.orientation.known import Known
from calib.orientation.pair import OrientedPair
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.crs import WGS84, is_on_earth, reproject
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.raster.windows import Window
from stereo.inputs.areas import roi_area
from stereo.inputs.datum import dem_frame, earth_of, frame_facing, height_words
from stereo.options import LONLAT
from stereo.surface.dem import grid_over
from stereo.surveys.options import ON_MAP

# A ray is followed to this many times the distance of its image's farther tie points.
FARTHEST = 1.5
# The matcher needs this many pixels around what it is to find.
MARGIN = 48


@dataclass(frozen=True, eq=False)
class Site:
    """Places are N x 3 in the DEM's frame, with the DEM's heights."""

    dem_from_world: Pose
    """From the rig's coordinates."""
    frame: TopocentricFrame | None
    geoid: Geoid | None
    crs: str | None
    units: str | None
    height_datum: str
    earth: str | None
    gsd: float

    def to_world(self, places: Array) -> Array:
        """Where the cameras have these places."""
        world = self.dem_from_world.inverse().apply(places)
        if self.geoid:
            world = world + np.outer(self.geoid.heights(world), (0, 0, 1))
        return self.frame.from_map(world) if self.frame else world

    def from_rig(self, points: Array) -> Array:
        lift = np.outer(self.geoid.heights(points), (0, 0, 1)) if self.geoid else 0
        return self.dem_from_world.apply(points - lift)


@dataclass(frozen=True, eq=False)
class SiteGrid:
    """Its edges are whole cells from zero, as are those of each pair's DEM."""

    transform: Affine
    size: Size
    height_range: tuple[float, float] = (-np.inf, np.inf)

    @staticmethod
    def over(box: Array, cell_size: float) -> "SiteGrid":
        """`box` is the least and the greatest (x, y)."""
        west, north, size = grid_over(box, cell_size)
        return SiteGrid(Affine(cell_size, 0, west, 0, -cell_size, north), size)

    @property
    def cell_size(self) -> float:
        return float(self.transform.a)

    def window_of(self, transform: Affine, size: Size) -> Window:
        across, down = transform.c - self.transform.c, self.transform.f - transform.f
        return Window(round(across / self.cell_size), round(down / self.cell_size), *size)

    def part(self, window: Window) -> "SiteGrid":
        cell = self.cell_size
        west = (round(self.transform.c / cell) + window.x) * cell
        north = (round(self.transform.f / cell) - window.y) * cell
        return replace(self, transform=Affine(cell, 0, west, 0, -cell, north), size=window.size)


def typical_pair(block: PosedBlock) -> OrientedPair:
    """The image that has the most ties, with the one that shares the most of them."""
    left = int(np.bincount(block.ties.image).argmax())
    others = block.ties[np.isin(block.ties.point, block.seen_by(left).point)].image
    right = int(np.bincount(others[others != left]).argmax())
    cameras, ties = block.pair(left, right), block.shared(left, right)
    if not isinstance(rig := block.rig, Rig) or not isinstance(cameras, FramePair):
        return OrientedPair(cameras, ties, "rpc", {})
    cameras = replace(cameras, dem_from_world=frame_facing(rig))
    return OrientedPair(cameras, ties, "given", {}, flat_error_of_poses(cameras.rig, ties))


def site_of(block: PosedBlock, typical: OrientedPair, known: Known) -> Site:
    cameras, heights, sizes = typical.cameras, typical.heights(known), []
    for image, camera in enumerate(block.cameras):
        if len(own := block.seen_by(image)):
            points = block.points[own.point]
            world = block.frame.from_map(points) if block.frame else points
            sizes.append(np.nanmedian(ground_sample(camera, own.pixels, world)))
    return Site(
        dem_frame(cameras),
        block.frame,
        heights.geoid if heights else None,
        heights.crs if heights else cameras.crs,
        cameras.units,
        height_words(cameras, heights),
        earth_of(cameras),
        float(np.nanmedian(sizes)),
    )


def ground_box(block: PosedBlock, site: Site, image: int, area: Window, spread: float) -> Array:
    """The least and the greatest (x, y) that an area of an image shows, on level ground at the
    heights of its tie points: those `spread` percent either side of their median."""
    camera, own = block.cameras[image], block.points[block.seen_by(image).point]
    world = site.frame.from_map(own) if site.frame else own
    rays = camera.rays(pixel_grid(area.size, 9) + area[:2])
    reach = FARTHEST * np.percentile(np.linalg.norm(world - rays.origins[40], axis=1), 95)
    down, ends = rays.directions @ site.dem_from_world.rotation[2], []
    for height in np.percentile(site.dem_from_world.apply(world)[:, 2], (50 - spread, 50 + spread)):
        drop = height - site.dem_from_world.apply(rays.origins)[:, 2]
        with np.errstate(divide="ignore"):
            lengths = np.where(drop / down > 0, np.fmin(drop / down, reach), reach)
        ends.append(rays.origins + lengths[:, None] * rays.directions)
    points = np.vstack(ends)
    places = site.dem_from_world.apply(site.frame.to_map(points) if site.frame else points)
    return np.array([np.nanmin(places[:, :2], axis=0), np.nanmax(places[:, :2], axis=0)])


def roi_box(roi: str, block: PosedBlock, site: Site, first: str) -> Array:
    """The least and the greatest (x, y) of `--roi`. `first` is the name of the first image."""
    prefix, _, numbers = roi.rpartition(":")
    box = np.reshape([float(each) for each in numbers.split(",")], (2, 2))
    if f"{prefix}:" == ON_MAP:
        return box
    if f"{prefix}:" == LONLAT:
        if not site.crs or not is_on_earth(site.crs):
            raise UsageError(f"--roi {LONLAT} needs a block on the map. Give {ON_MAP} or pixels.")
        span = (box[1, 0] - box[0, 0]) % 360, box[1, 1] - box[0, 1]
        places = reproject(box[0] + pixel_grid((2, 2), 5) * span, WGS84, site.crs)
        return np.array([places.min(axis=0), places.max(axis=0)])
    if block.photos[0].name != first or not len(block.seen_by(0)):
        raise ReliefError(f"--roi is in the pixels of {first}, which is left out. Give {ON_MAP}.")
    return ground_box(block, site, 0, roi_area(roi, block.photos[0], None), 0)


def window_on(camera: Camera, site: Site, box: Array, heights: Array) -> Window:
    """The part of an image that holds a box of the ground, at any of these heights."""
    plan = box[0] + pixel_grid((2, 2), 5) * (box[1] - box[0])
    places = [np.column_stack([plan, np.full(len(plan), height)]) for height in heights]
    pixels = camera.project(site.to_world(np.vstack(places)))
    if not np.isfinite(pixels).all():  # beyond the field of view, on an unknown side
        return Window.whole(camera.size)
    low, high = (np.clip(f(pixels, axis=0), -1e7, 1e7).astype(int) for f in (np.min, np.max))
    return Window(*low.tolist(), *(high - low + 1).tolist()).grown(MARGIN).clipped(camera.size)
