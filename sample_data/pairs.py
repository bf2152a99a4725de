"""Stereo pairs of rendered terrain: from the air with a rig, or rectified with true disparity."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from calib.cameras.frame import Camera, FrameCamera, Rays
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, rotation_from_opk
from calib.cameras.rig import FLAT, Rig
from calib.formats.files import write_rig
from relief_core.arrays import Array, Size
from sample_data.render import photograph, trace
from sample_data.terrain import Terrain

CRS = "EPSG:32633"
CENTRE = (512_000.0, 5_210_000.0, 800.0)
FLYING_HEIGHT = 500.0


@dataclass(frozen=True, eq=False)
class AerialPair:
    """Two 8-bit photographs, their exact cameras, and the ground."""

    left: Array
    right: Array
    rig: Rig
    terrain: Terrain

    @property
    def metres_per_pixel(self) -> float:
        """The height that one pixel of disparity stands for."""
        left, right = (camera.camera_from_world.position for camera in self.rig.cameras)
        base = float(np.linalg.norm(right - left))
        return (left[2] - self.terrain.centre[2]) ** 2 / (base * self.rig.cameras[0].lens.fx)

    def seen_by_both(self, x: Array, y: Array) -> Array:
        """Whether the surface at these map positions shows in both photographs."""
        points = np.stack([x, y, self.terrain.heights(x, y)], axis=-1).reshape(-1, 3)
        left, right = (sees(camera, self.terrain, points) for camera in self.rig.cameras)
        return (left & right).reshape(x.shape)

    def depths(self, camera: FrameCamera) -> Array:
        """The true depth along a camera's axis at its pixels; NaN where a photograph lacks it."""

        def truth(rays: Rays) -> Array:
            points = self.terrain.meet(rays)
            left, right = (sees(each, self.terrain, points) for each in self.rig.cameras)
            return np.where(left & right, camera.camera_from_world.apply(points)[:, 2], np.nan)[
                :, None
            ]

        return trace(truth, camera)[..., 0]

    def write(self, folder: Path) -> tuple[Path, Path, Path]:
        """Write left.png, right.png and rig.json, and give their paths."""
        folder.mkdir(parents=True, exist_ok=True)
        left, right, rig = (folder / name for name in ("left.png", "right.png", "rig.json"))
        Image.fromarray(self.left).save(left, compress_level=1)
        Image.fromarray(self.right).save(right, compress_level=1)
        write_rig(self.rig, rig, overwrite=True)
        return left, right, rig


def aerial_pair(
    size: Size = (640, 480),
    *,
    base: float = 0.25,
    heading: float = 0.0,
    angles: tuple[tuple[float, float, float], ...] = ((1.0, -0.8, 1.5), (-0.6, 1.1, -2.0)),
    lenses: tuple[Lens, Lens] | None = None,
    relief: float = 80.0,
    contrast: float = 25.0,
    buildings: int = 0,
    noise: float = 1.0,
    colour: bool = True,
    seed: int = 0,
) -> AerialPair:
    """A pair taken from FLYING_HEIGHT above CENTRE, in CRS.

    `base` is a share of that height, and runs `heading` degrees from east towards north.
    `angles` are each camera's omega, phi and kappa in degrees. The default lens is a pinhole
    whose focal length is the longer side of `size`.
    """
    lenses = lenses or (_pinhole(size), _pinhole(size))
    gsd = FLYING_HEIGHT / min(lens.fx for lens in lenses)
    terrain = Terrain(CENTRE, FLYING_HEIGHT, relief, gsd, contrast, buildings, seed)
    along = np.array([np.cos(np.radians(heading)), np.sin(np.radians(heading)), 0.0])
    cameras = []
    for name, side, lens, opk in zip(("left", "right"), (-1, 1), lenses, angles, strict=True):
        position = CENTRE + FLYING_HEIGHT * (side * base / 2 * along + (0, 0, 1))
        cameras.append(FrameCamera(name, lens, Pose(rotation_from_opk(*np.radians(opk)), position)))
    left, right = _photographs(terrain, cameras, noise, colour)
    return AerialPair(left, right, Rig(tuple(cameras), "m", CRS, earth=FLAT), terrain)


@dataclass(frozen=True, eq=False)
class DisparityScene:
    """`disparity` is true at every left pixel; `visible` is where the right image shows it too."""

    left: Array
    right: Array
    disparity: Array
    visible: Array


def rectified_pair(
    size: Size = (640, 480),
    *,
    span: float = 32.0,
    middle: float | None = None,
    contrast: float = 25.0,
    buildings: int = 0,
    noise: float = 1.0,
    colour: bool = False,
    seed: int = 0,
) -> DisparityScene:
    """A pair whose ground covers about `span` disparities, around `middle` (or else span / 2)."""
    lens, base = _pinhole(size), 0.4 * FLYING_HEIGHT
    at_centre = lens.fx * base / FLYING_HEIGHT
    shift = at_centre - (span / 2 if middle is None else middle)
    relief = span / at_centre * FLYING_HEIGHT
    gsd = FLYING_HEIGHT / lens.fx
    terrain = Terrain((0, 0, 0), FLYING_HEIGHT, relief, gsd, contrast, buildings, seed)
    left, right = (
        FrameCamera(
            name,
            Lens("pinhole", size, lens.fx, lens.fy, lens.cx + side * shift / 2, lens.cy),
            Pose(rotation_from_opk(0, 0, 0), np.array([side * base / 2, 0, FLYING_HEIGHT])),
        )
        for name, side in (("left", -1), ("right", 1))
    )

    def truth(rays: Rays) -> Array:
        points = terrain.meet(rays)
        disparity = lens.fx * base / (FLYING_HEIGHT - points[:, 2]) - shift
        return np.column_stack([disparity, sees(right, terrain, points)])

    known = trace(truth, left)
    images = _photographs(terrain, [left, right], noise, colour)
    return DisparityScene(images[0], images[1], known[..., 0].copy(), known[..., 1] > 0)


def _pinhole(size: Size) -> Lens:
    return Lens("pinhole", size, max(size), max(size), (size[0] - 1) / 2, (size[1] - 1) / 2)


def _photographs(
    terrain: Terrain, cameras: list[FrameCamera], noise: float, colour: bool
) -> list[Array]:
    rays, seed = 2 if terrain.buildings else 1, 2 * terrain.seed
    return [
        photograph(terrain, camera, supersample=rays, noise=noise, colour=colour, seed=seed + n)
        for n, camera in enumerate(cameras)
    ]


def sees(camera: Camera, terrain: Terrain, points: Array) -> Array:
    """Whether each of N points of the surface is in the image, with nothing before it."""
    pixels = camera.project(points)
    inside = ((pixels >= 0) & (pixels <= np.subtract(camera.size, 1))).all(axis=1)
    gap = np.linalg.norm(terrain.meet(camera.rays(pixels)) - points, axis=1)
    return inside & (gap < terrain.gsd)
