"""Pairs with exact truth and no pixels: ties, tags and control are made by projection."""

import re
from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.frame import FrameCamera, triangulate
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, rotation_from_opk
from calib.cameras.rig import Rig
from calib.control.ties import Ties
from calib.orientation.frames import orient_pair
from relief_core import progress
from relief_core.geodesy.crs import WGS84, reproject
from relief_core.raster.exif import CameraTags
from relief_core.raster.images import open_image

CRS, CENTRE, HEIGHT = "EPSG:32633", np.array([512_000.0, 5_210_000.0, 300.0]), 100.0
SIZE = (1600, 1200)
LENS = Lens("brown", SIZE, 1200.0, 1200.0, 799.5, 599.5, (0.0,) * 5)
FOCAL_35MM = LENS.fx * np.hypot(36, 24) / np.hypot(*SIZE)
PIXEL = HEIGHT / LENS.fx


def image(name, size=SIZE, **tags):
    pixels = np.random.default_rng(0).integers(0, 255, (1, size[0]), np.uint8)
    opened = open_image(np.broadcast_to(pixels, size[::-1]), name=name)
    opened.tags = CameraTags(**tags)
    return opened


@dataclass
class Scene:
    cameras: tuple
    points: np.ndarray
    ties: Ties

    @property
    def rig(self):
        return Rig(self.cameras, "m", CRS)

    @property
    def lenses(self):
        return self.rig.selected([0, 1]).with_poses([None, None])

    def images(self, gps=False, gimbal=False, **extra):
        images = []
        for camera in self.cameras:
            tags = {"focal_35mm": FOCAL_35MM}
            if gps:
                longitude, latitude, altitude = reproject(camera.pose.position[None], CRS, WGS84)[0]
                tags |= {"longitude": longitude, "latitude": latitude, "altitude": altitude}
            if gimbal:
                right, down, forward = camera.pose.rotation[:, 2]
                tags["gimbal_pitch"] = np.degrees(np.arcsin(forward))
                tags["gimbal_roll"] = np.degrees(np.arctan2(-right, -down))
            images.append(image(f"{camera.name}.jpg", camera.size, **(tags | extra)))
        return images

    def orient(self, rig="lenses", images=None, **options):
        """The orientation, with its warnings."""
        rig = self.lenses if rig == "lenses" else rig
        with progress.listening(progress.Journal()) as journal:
            result = orient_pair(*(images or self.images()), rig, self.ties, **options)
        for warning in journal.warnings:  # each says what is wrong in one line
            line = re.sub(r"\S*[/\\]", "", warning.message)  # a file's folder may be any length
            assert len(line) <= 110 and ". " not in line, warning
        return replace(result, warnings=journal.warnings)

    def seen_by(self, rig):
        """Where a rig puts the true points, from their exact pixels."""
        pairs = zip(rig.cameras, self.cameras, strict=True)
        return triangulate(*(own.rays(true.project(self.points)) for own, true in pairs)).points

    def errors(self, result):
        return self.seen_by(result.rig) - self.points

    def control(self, count=6):
        """Rows of x, y, z and both pixels, spread over the overlap."""
        chosen = [int(np.argmin(self.points[:, :2] @ (1, 1)))]
        while len(chosen) < count:
            gaps = np.linalg.norm(self.points[:, None] - self.points[chosen], axis=2)
            chosen.append(int(gaps.min(axis=1).argmax()))
        points = self.points[chosen]
        return np.hstack([points, *(camera.project(points) for camera in self.cameras)])


def scene(
    seed=0,
    *,
    base=(25.0, 3.0, 0.5),
    angles=((1.0, -0.8, 1.5), (-0.6, 1.1, -2.0)),
    lenses=(LENS, LENS),
    relief=10.0,
    slope=(0.0, 0.0),
    count=200,
    noise=0.15,
    wrong=0.05,
):
    """Hills seen from HEIGHT above CENTRE. A share `wrong` of the ties is mismatched."""
    random = np.random.default_rng(seed)
    above = CENTRE + np.array([0, 0, HEIGHT])
    cameras = tuple(
        FrameCamera(
            name, lens, Pose(rotation_from_opk(*np.radians(opk)), above + side * np.array(base))
        )
        for name, lens, opk, side in zip(
            ("left", "right"), lenses, angles, (-0.5, 0.5), strict=True
        )
    )
    origins, directions = cameras[0].rays(random.uniform(0, lenses[0].size, (20 * count, 2)))
    down = directions[:, 2] < -0.2
    ground = (origins - HEIGHT * directions / directions[:, 2:] - CENTRE)[down, :2]
    phases = random.uniform(0, 6, 2)
    heights = relief / 2 * np.prod(np.sin(ground / 17 + phases), axis=1) + ground @ slope
    points = CENTRE + np.column_stack([ground, heights])
    pixels = [camera.project(points) for camera in cameras]
    inside = [
        ((p > 0) & (p < np.subtract(c.size, 1))).all(1)
        for p, c in zip(pixels, cameras, strict=True)
    ]
    seen = np.flatnonzero(inside[0] & inside[1])[:count]
    right = pixels[1][seen] + random.normal(0, noise, (len(seen), 2))
    mismatched = random.random(len(seen)) < wrong
    right[mismatched] += random.normal(0, 20, (mismatched.sum(), 2))
    return Scene(cameras, points[seen], Ties(pixels[0][seen], right, np.full(len(seen), noise)))


def retagged(images, *changes):
    for each, change in zip(images, changes, strict=True):
        each.tags = replace(each.tags, **change)
    return images


def write_control(path, rows, first=CRS, roles=None):
    lines = [first, "name,x,y,z,left_x,left_y,right_x,right_y,role"]
    for place, row in enumerate(rows):
        cells = ["" if np.isnan(value) else repr(float(value)) for value in row]
        lines.append(",".join([f"P{place}", *cells, roles[place] if roles else "control"]))
    path.write_text("\n".join(lines))
    return path


def told(result):
    return " ".join(map(str, result.warnings))


def stated_dome(result):
    return float(re.search(r"a bowl by ([\d.]+) m", told(result))[1])
