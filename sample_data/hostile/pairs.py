"""Seeded hostile pairs, and how a DEM of one is scored."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from calib.cameras.frame import FrameCamera, pixel_grid
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, rotation_from_opk
from calib.cameras.rig import FLAT, Rig
from relief_core.arrays import Array, Size
from sample_data.hostile import ground, marks
from sample_data.pairs import CENTRE, CRS, FLYING_HEIGHT, AerialPair
from sample_data.render import photograph
from sample_data.terrain import Terrain
from stereo.surface.dem import Dem

PAINTERS: dict[str, marks.Painter] = {
    each.__name__: each
    for each in (marks.film_border, marks.image_circle, marks.stamp, marks.airframe, marks.fill)
}
COVERS: dict[str, ground.Cover] = {
    each.__name__: each
    for each in (ground.crop_rows, ground.orchard, ground.panels, ground.moved_shadows, ground.sky)
}
KINDS = (*PAINTERS, *COVERS)
# A cell is wrong if it is out by both this much disparity and this many sigmas.
WRONG_PX, WRONG_SIGMAS = 3.0, 4.0
# Ground counts as sound up to this many flying heights away.
SOUND_RANGE = 6.0


@dataclass(frozen=True, eq=False)
class HostilePair(AerialPair):
    painted: tuple[Array, Array]
    """Where each image shows something other than the ground."""

    def wrong_share(self, dem: Dem) -> float:
        known = np.isfinite(dem.heights)
        x, y, found = (each[known] for each in (*dem.centres(), dem.heights))
        truth, pose = self.terrain.heights(x, y), self.rig.cameras[0].camera_from_world
        depths = pose.apply(np.column_stack([x, y, truth]))[:, 2]
        per_pixel = self.metres_per_pixel * depths / FLYING_HEIGHT
        bound = np.maximum(WRONG_PX * per_pixel, WRONG_SIGMAS * dem.sigma[known])
        return float(np.mean(np.abs(found - truth) > bound))

    def covered_share(self, dem: Dem) -> float:
        """Of the left image's pixels that show sound ground, which the right shows too."""
        rays = self.rig.cameras[0].rays(pixel_grid(self.rig.cameras[0].size, 100))
        points = self.terrain.meet(rays)
        points = points[np.linalg.norm(points - rays.origins, axis=1) < SOUND_RANGE * FLYING_HEIGHT]
        points = points[self.seen_by_both(*points.T[:2])]
        for camera, painted in zip(self.rig.cameras, self.painted, strict=True):
            x, y = camera.project(points).round().astype(int).T
            points = points[~painted[y, x]]
        columns, rows = np.floor(~dem.transform * tuple(points.T[:2])).astype(int)
        inside = (columns >= 0) & (columns < dem.size[0]) & (rows >= 0) & (rows < dem.size[1])
        return np.isfinite(dem.heights[rows[inside], columns[inside]]).sum() / len(points)


def hostile_pair(kind: str, seed: int, size: Size = (640, 480)) -> HostilePair:
    """One of KINDS. The seed varies the flight, the ground, the damage and the camera."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    focal = size[0] * random.uniform(0.9, 1.2)
    lens = Lens("pinhole", size, focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2)
    relief, contrast = random.uniform(5, 80), random.uniform(10, 28)
    terrain = Terrain(CENTRE, FLYING_HEIGHT, relief, FLYING_HEIGHT / focal, contrast, seed=seed)
    base, tilt = random.uniform(0.12, 0.3), 0.0
    if kind == "sky":
        tilt = random.uniform(68, 80)
        terrain = replace(terrain, gsd=3 * terrain.gsd, extent=4 * FLYING_HEIGHT)
    wobble, noise = random.choice([0, 0.5, 2]), random.uniform(0.7, 2)
    compressed, details = random.random() < 0.3, random.integers(2**31)
    x, y = np.meshgrid(*(np.linspace(-0.7, 0.7, side) for side in size))
    light, exposure = 1 - random.choice([0, 0.3]) * (x * x + y * y), random.uniform(-0.1, 0.1)
    cameras, images, painted = [], [], []
    for side, name in enumerate(("left", "right")):
        angles = np.radians(random.normal((tilt, 0, 0), wobble))
        position = CENTRE + FLYING_HEIGHT * np.array([(side - 0.5) * base, 0, 1])
        cameras.append(FrameCamera(name, lens, Pose(rotation_from_opk(*angles), position)))
        alike = np.random.default_rng(details)
        scene = COVERS[kind](terrain, side, alike) if kind in COVERS else terrain
        rays = 2 if kind in ("sky", "panels") else 1
        image = photograph(
            scene, cameras[-1], supersample=rays, noise=noise, colour=False, seed=2 * seed + side
        )
        opacity, image = np.zeros(image.shape), np.rint(image * light * (1 + side * exposure))
        if kind in PAINTERS:
            paint, opacity = PAINTERS[kind](size, side, alike)
            image = np.rint(image + opacity * (paint - image)).astype(np.float32)
        images.append(image if image.min() < -255 else _saved(image, compressed))
        painted.append(opacity > 0.05)
    rig = Rig(tuple(cameras), "m", CRS, earth=FLAT)
    return HostilePair(images[0], images[1], rig, terrain, (painted[0], painted[1]))


def _saved(image: Array, as_jpeg: bool) -> Array:
    image = image.clip(0, 255).astype(np.uint8)
    if not as_jpeg:
        return image
    return cv2.imdecode(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 90])[1], -1)
