"""Drone flights in strips over rendered terrain, with their tags, their control and their truth.

A flight is laid out in a Cartesian world that touches the map, and carried from there onto the
map, so it is true on the curved Earth.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from calib.cameras.earth import on_the_earth
from calib.cameras.frame import FrameCamera, Rays
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, rotation_from_opk, rotation_from_vector
from calib.cameras.rig import Rig
from relief_core.arrays import Array, Size
from relief_core.geodesy.crs import WGS84, reproject
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.tables.writer import write_table
from sample_data.pairs import CRS, sees
from sample_data.render import photograph
from sample_data.terrain import Terrain

# Far from the central meridian, where grid north is 2 degrees from true north.
CENTRE = (712_000.0, 5_210_000.0, 300.0)
FLYING_HEIGHT = 60.0
# A few hills lie across this many metres, and buildings are then the size of houses.
HILLS = 200.0
SENSOR_WIDTH_MM = 13.2
# Sigmas in metres, east, north and up: how far a drone strays from its plan; the error that all
# its GPS fixes share; and each one's own.
STRAY, GPS_SHARED, GPS_OWN = (1.0, 1.0, 0.7), (2.0, 2.0, 5.0), (0.35, 0.35, 0.5)
BAROMETER_SIGMA = 0.15
SECONDS_APART = 3
# Marks are not picked nearer than this to an image's edge, in pixels.
MARGIN = 8


@dataclass(frozen=True)
class Body:
    """A physical camera. Its EXIF states `tagged_focal`, in pixels, and nothing else of `lens`."""

    model: str
    lens: Lens
    tagged_focal: float


def wide_body(size: Size = (640, 480)) -> Body:
    """With barrel distortion, and a focal length that its tags put 3% too long."""
    focal, cx, cy = 0.8 * size[0], 0.506 * size[0], 0.493 * size[1]
    lens = Lens("brown", size, focal, focal, cx, cy, (-0.09, 0.04, 6e-4, -4e-4, 0.0))
    return Body("Wide", lens, 1.03 * focal)


def normal_body(size: Size = (640, 480)) -> Body:
    """With pincushion distortion, and a focal length that its tags put 2% too short."""
    focal, cx, cy = 0.9 * size[0], 0.495 * size[0], 0.508 * size[1]
    lens = Lens("brown", size, focal, focal, cx, cy, (0.04, -0.03, -3e-4, 5e-4, 0.0))
    return Body("Normal", lens, 0.98 * focal)


@dataclass(frozen=True, eq=False)
class GroundPoint:
    """A surveyed point on the map, with its pixel in each image that shows it, by name."""

    name: str
    role: str
    position: Array
    marks: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Flight:
    """`cameras` and `terrain` are in `frame`; all else is on the map. Nothing is rendered until
    it is asked for, so `dataclasses.replace` can first plant a blunder."""

    frame: TopocentricFrame
    terrain: Terrain
    cameras: tuple[FrameCamera, ...]
    bodies: tuple[Body, ...]
    """Of each camera, as are `fixes`, `gains` and `above_take_off`."""
    fixes: Array
    """K x 3: where the GPS put it. A row of NaN writes no tags of position."""
    above_take_off: Array
    gains: Array
    points: tuple[GroundPoint, ...]
    vignetting: float = 0.0
    """The share of the light that the corners lose."""

    @cached_property
    def rig(self) -> Rig:
        """The true cameras on the map, named after their files."""
        return on_the_earth(Rig(self.cameras, "m", self.frame.crs), self.frame)

    def heights(self, x: Array, y: Array) -> Array:
        """The true height of the surface, roofs included, at map positions of any shape."""
        return self.frame.to_map(self._surface(x, y))[:, 2].reshape(np.broadcast(x, y).shape)

    def views(self, x: Array, y: Array) -> Array:
        """How many photographs show the surface at these map positions."""
        points = self._surface(x, y)
        counts = np.sum([sees(camera, self.terrain, points) for camera in self.cameras], axis=0)
        return np.reshape(counts, np.broadcast(x, y).shape)

    def _surface(self, x: Array, y: Array) -> Array:
        places = np.stack(np.broadcast_arrays(x, y, self.terrain.centre[2]), axis=-1)
        return on_terrain(self.terrain, self.frame.from_map(places.reshape(-1, 3)))

    def photograph(self, index: int) -> Array:
        """In 8-bit colour."""
        camera, gain = self.cameras[index], self.gains[index]
        axis = camera.camera_from_world.rotation[2]
        corner = 1 - camera.lens.directions(np.zeros((1, 2)))[0, 2]

        def exposed(rays: Rays) -> Array:
            light = gain * (1 - self.vignetting * (1 - rays.directions @ axis) / corner)
            return self.terrain(rays) * light[:, None]

        rays, seed = 2 if self.terrain.buildings else 1, 10_000 * self.terrain.seed + index
        return photograph(exposed, camera, supersample=rays, seed=seed)

    def write_images(self, folder: Path, pixels: Sequence[Array] | None = None) -> list[Path]:
        """Write tagged JPEGs and give their paths. `pixels` spares rendering them again."""
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / camera.name for camera in self.cameras]
        for index, path in enumerate(paths):
            image = Image.fromarray(self.photograph(index) if pixels is None else pixels[index])
            image.save(path, quality=95, exif=self._exif(index), xmp=self._xmp(index))
        return paths

    def write_control(self, path: Path, sigma: float | None = None) -> Path:
        """The `points` and their marks; with `sigma` as their stated accuracy in metres."""
        rows = [
            (point.name, *point.position.round(4), image, *pixel.round(3), point.role)
            for point in self.points
            for image, pixel in point.marks.items()
        ]
        return self._table(path, "id x y z image u v role", rows, sigma)

    def write_positions(self, path: Path, sigma: float | None = None) -> Path:
        """The `fixes`, likewise."""
        named = zip(self.cameras, self.fixes.round(4), strict=True)
        rows = [(camera.name, *fix) for camera, fix in named if np.isfinite(fix[0])]
        return self._table(path, "image x y z", rows, sigma)

    def _table(
        self, path: Path, header: str, rows: Sequence[Sequence[object]], sigma: float | None
    ) -> Path:
        stated = {} if sigma is None else {"sigma_xy": sigma, "sigma_z": sigma}
        body = [(*row, *stated.values()) for row in rows]
        write_table(path, [[self.frame.crs], [*header.split(), *stated], *body])
        return path

    def _exif(self, index: int) -> Image.Exif:
        exif, tag, body = Image.Exif(), ExifTags.Base, self.bodies[index]
        exif.update({tag.Make: "relief", tag.Model: body.model})
        (width, height), (minutes, seconds) = body.lens.size, divmod(SECONDS_APART * index, 60)
        exif.get_ifd(ExifTags.IFD.Exif).update(
            {
                tag.FocalLength: body.tagged_focal * SENSOR_WIDTH_MM / width,
                tag.FocalPlaneXResolution: 10 * width / SENSOR_WIDTH_MM,
                tag.FocalPlaneResolutionUnit: 3,  # centimetres
                tag.ExifImageWidth: width,
                tag.ExifImageHeight: height,
                tag.DateTimeOriginal: f"2024:06:01 {10 + minutes // 60}:{minutes % 60:02}:"
                f"{seconds:02}",
            }
        )
        if np.isfinite(self.fixes[index, 0]):
            east, north, up = reproject(self.fixes[index, None], self.frame.crs, WGS84)[0]
            gps = ExifTags.GPS
            exif.get_ifd(ExifTags.IFD.GPSInfo).update(
                {
                    gps.GPSLatitudeRef: "NS"[int(north < 0)],
                    gps.GPSLatitude: _sexagesimal(north),
                    gps.GPSLongitudeRef: "EW"[int(east < 0)],
                    gps.GPSLongitude: _sexagesimal(east),
                    gps.GPSAltitudeRef: bytes([int(up < 0)]),
                    gps.GPSAltitude: round(abs(float(up)), 3),
                }
            )
        return exif

    def _xmp(self, index: int) -> bytes:
        if np.isnan(self.fixes[index, 0]):
            return b""
        height = f'drone-dji:RelativeAltitude="{self.above_take_off[index]:+.2f}"'
        packet = f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description {height}/></x:xmpmeta>'
        return packet.encode()


def flight(
    strips: int = 3,
    per_strip: int = 6,
    *,
    bodies: Sequence[Body] = (),
    overlap: tuple[float, float] = (0.75, 0.6),
    heading: float = 20.0,
    tilt: float = 3.0,
    relief: float = 20.0,
    buildings: int = 0,
    checks: int = 4,
    mark_sigma: float = 0.1,
    exposure: float = 0.0,
    vignetting: float = 0.0,
    seed: int = 0,
) -> Flight:
    """Strips flown to and fro from FLYING_HEIGHT over CENTRE, with nine control points.

    The `bodies` take the strips in turn; the default is one `wide_body`. `overlap` is forward and
    sideways. `heading` is the first strip's, in degrees east of grid north, and `tilt` is the sigma
    of each angle of attitude. `mark_sigma` is in pixels; the surveyed coordinates are exact.
    `exposure` is the sigma of the logarithm of each image's gain.
    """
    random, bodies = np.random.default_rng(seed), bodies or [wide_body()]
    gsd = FLYING_HEIGHT / bodies[0].lens.fx
    terrain = Terrain(CENTRE, HILLS, relief, gsd, buildings=buildings, seed=seed, mirrored=True)
    frame = TopocentricFrame(CRS, np.array(CENTRE[:2]))
    footprint = gsd * np.array(bodies[0].lens.size)
    steps = footprint * (1 - np.flip(overlap))
    span = steps * (strips - 1, per_strip - 1)
    world_from_plan = rotation_from_vector(np.radians([0, 0, -heading]))
    cameras, taken_by = [], []
    for index in range(strips * per_strip):
        strip, place = divmod(index, per_strip)
        back, body = strip % 2, bodies[strip % len(bodies)]
        planned = steps * (strip, per_strip - 1 - place if back else place) - span / 2
        position = CENTRE + world_from_plan @ (*planned, FLYING_HEIGHT) + random.normal(0, STRAY)
        angles = np.radians(random.normal((0, 0, 180 * back - heading), tilt))
        pose = Pose(rotation_from_opk(*angles), position)
        cameras.append(FrameCamera(f"IMG_{index + 1:04}.jpg", body.lens, pose))
        taken_by.append(body)
    true = frame.to_map(np.array([camera.camera_from_world.position for camera in cameras]))
    fixes = true + random.normal(0, GPS_SHARED) + random.normal(0, GPS_OWN, true.shape)
    above = random.normal(true[:, 2] - CENTRE[2], BAROMETER_SIGMA)
    gains = np.exp(exposure * random.standard_normal(len(true)))
    bare = Flight(frame, terrain, tuple(cameras), tuple(taken_by), fixes, above, gains, ())

    # Control lies at the corners, the sides and the middle of what several images show.
    grid = np.stack(np.meshgrid([-1, 0, 1], [-1, 0, 1]), axis=2).reshape(-1, 2)
    shares = np.vstack([grid, random.uniform(-0.8, 0.8, (checks, 2))])
    planned = np.pad(shares * (span / 2 + footprint * (0.2, 0)), ((0, 0), (0, 1)))
    ground = on_terrain(terrain, CENTRE + planned @ world_from_plan.T)
    roles = ["control"] * len(grid) + ["check"] * checks
    return replace(bare, points=_surveyed(bare, ground, roles, mark_sigma), vignetting=vignetting)


def on_terrain(terrain: Terrain, places: Array) -> Array:
    """N x 3 points of the surface, straight above or below these."""
    return np.column_stack([places[:, :2], terrain.heights(places[:, 0], places[:, 1])])


def _surveyed(
    flown: Flight, ground: Array, roles: Sequence[str], mark_sigma: float
) -> tuple[GroundPoint, ...]:
    random, on_map = np.random.default_rng([flown.terrain.seed, 1]), flown.frame.to_map(ground)
    points = [GroundPoint(f"P{n + 1}", role, on_map[n], {}) for n, role in enumerate(roles)]
    for camera in flown.cameras:
        pixels = camera.project(ground)
        shown = ((pixels > MARGIN) & (pixels < np.subtract(camera.size, MARGIN))).all(axis=1)
        if shown.any():
            for index in np.flatnonzero(shown)[sees(camera, flown.terrain, ground[shown])]:
                points[index].marks[camera.name] = random.normal(pixels[index], mark_sigma)
    return tuple(points)


def _sexagesimal(angle: float) -> tuple[float, float, float]:
    minutes, seconds = divmod(round(abs(float(angle)) * 3600, 5), 60)
    return *divmod(minutes, 60), round(seconds, 5)
