"""The plane that a DEM stands on, and the geoid that its heights may be counted from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calib.cameras.frame import pixel_grid
from calib.cameras.pair import CameraPair, FramePair, SatellitePair
from calib.cameras.pose import Pose, looking_at
from calib.cameras.rig import UNSCALED
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import HIGHEST_GEOID, WGS84, reproject
from relief_core.geodesy.units import converted
from relief_core.output import PathLike
from relief_core.raster.images import open_image
from relief_core.raster.windows import Window
from restore.resampling.resample import sample

# Cameras that point further than this from straight down see mostly walls of the XY plane.
MOST_TILT = np.radians(65)


def dem_frame(cameras: CameraPair) -> Pose:
    """dem_from_world. It is the identity on a map, and for cameras that look down on XY.

    Otherwise the frame has its origin at the left camera, x to the right of its picture, y up
    it, and z towards the cameras.
    """
    if cameras.crs or not isinstance(cameras, FramePair):
        return Pose.identity()
    left, right = (camera.camera_from_world for camera in cameras.rig.cameras)
    forward = unit(left.rotation[2] + right.rotation[2])
    if -forward[2] > np.cos(MOST_TILT):
        return Pose.identity()
    facing = looking_at(left.position, left.position + forward, -left.rotation[1])
    return Pose(np.diag([1.0, -1.0, -1.0]) @ facing.rotation, left.position)


@dataclass(frozen=True, eq=False)
class Geoid:
    """A grid, in metres, of the geoid's height above the ellipsoid."""

    path: PathLike
    crs: str
    units: str

    def heights(self, points: Array) -> Array:
        """At N points of the world, in its units."""
        grid = open_image(self.path)
        if grid.transform is None or grid.bands != 1:
            raise ReliefError(f"{grid.name} is no geoid: it must be one georeferenced band.")
        x, y = reproject(points[:, :2], self.crs, grid.crs or WGS84).T
        west = grid.transform.c
        if abs(grid.transform.a) * grid.size[0] < 362:  # degrees, which may run from 0 or -180
            x = (x - west) % 360 + west
        columns, rows = np.subtract(~grid.transform * (x, y), 0.5)
        left, top = int(columns.min()), int(rows.min())
        around = Window(left, top, int(columns.max()) - left + 1, int(rows.max()) - top + 1)
        window = around.grown(1).clipped(grid.size)
        heights = np.full(len(points), np.nan)
        if not window.empty:
            at = columns - window.x, rows - window.y
            heights = sample(grid.read(window)[..., 0], *at, "bilinear").astype(np.float64)
        if np.isnan(heights).any():
            raise ReliefError(f"{grid.name} does not cover the scene. Give a geoid that does.")
        if np.abs(heights).max() > HIGHEST_GEOID:
            raise ReliefError(f"{grid.name} is no geoid: it has heights of {heights.max():.0f} m.")
        return heights * converted(1, "m", self.units)


def height_datum(cameras: CameraPair, geoid: Geoid | None) -> str:
    """What the DEM's heights are counted from, in words."""
    if geoid:
        return f"above the geoid of {Path(geoid.path).name}"
    if isinstance(cameras, SatellitePair):
        return "above the WGS 84 ellipsoid"
    scale = ", unscaled: the base is 1" if cameras.units == UNSCALED else ""
    if not np.array_equal(dem_frame(cameras).rotation, np.eye(3)):
        return "towards the cameras, from the left one" + scale
    return "in the datum of the given positions" + scale


def geoid_for(path: PathLike | None, cameras: CameraPair) -> Geoid | None:
    """The geoid of `--geoid`, tried at once on a point of the scene."""
    if path is None:
        return None
    if cameras.crs is None:
        raise ReliefError("--geoid needs a result on the map. Give --crs or --gcp as well.")
    geoid = Geoid(path, cameras.crs, cameras.units or "m")
    if isinstance(cameras, FramePair):
        geoid.heights(cameras.left.rays(pixel_grid(cameras.left.size, 3)[4:5]).origins)
    return geoid
