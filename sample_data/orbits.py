"""RPC models of an imagined push-broom satellite, anywhere on the globe."""

from pathlib import Path

import numpy as np
from PIL import Image
from pyproj import Transformer

from calib.cameras.pose import looking_at
from calib.cameras.rpc import POWERS, Rpc
from relief_core.arrays import Array, unit

ALTITUDE, GSD = 700_000.0, 0.5
METRES_PER_DEGREE = 111_000.0


def orbit_rpc(place: tuple[float, float, float], side: int, pitch: float, roll: float) -> Rpc:
    """The model of a scene of `side` pixels about (longitude, latitude, height).

    The sensor's line looks `pitch` degrees ahead and `roll` aside, and turns slowly as it flies,
    so that a pair's epipolar lines are curves. The model holds for 1000 m above and below.
    """
    to_earth = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
    reach = 0.75 * max(side, 4000) * GSD / METRES_PER_DEGREE
    scale = np.array([reach / np.cos(np.radians(place[1])), reach, 1000.0])
    ground = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    places = np.vstack([place, place + ground * scale])
    centre, *others = np.column_stack(to_earth.transform(*places.T))
    up = unit(centre)
    east = unit(np.cross([0, 0, 1], up))
    track = unit(0.2 * east - np.cross(up, east))  # southwards, a little askew
    aside = np.tan(np.radians([pitch, roll])) @ [-track, np.cross(track, up)]
    camera_from_earth = looking_at(centre + ALTITUDE * (up + aside), centre, -track)
    x, y, z = camera_from_earth.apply(np.array(others)).T
    velocity, distance = camera_from_earth.rotation @ track, z.mean()
    flown = y / (velocity[1] + 0.3 * (z - distance) / distance + 0.3 * x / distance)
    across = (x - flown * velocity[0]) / (z - flown * velocity[2]) * distance
    pixels = np.column_stack([across, flown]) / GSD
    half = np.full(2, max(side, 4000) / 2)
    return Rpc(
        np.array(place), scale, np.full(2, (side - 1) / 2), half, _fitted(ground, pixels / half)
    )


def write_scene(path: Path, pixels: Array, rpc: Rpc) -> Path:
    """Write an image, and its model beside it as NAME_RPC.TXT."""
    Image.fromarray(pixels).save(path)
    offsets, scales = [*rpc.ground_offset, *rpc.pixel_offset], [*rpc.ground_scale, *rpc.pixel_scale]
    axes = zip(("LONG", "LAT", "HEIGHT", "SAMP", "LINE"), offsets, scales, strict=True)
    lines = [f"{axis}_OFF: {offset}\n{axis}_SCALE: {scale}" for axis, offset, scale in axes]
    rows = zip(("SAMP_NUM", "SAMP_DEN", "LINE_NUM", "LINE_DEN"), rpc.coefficients, strict=True)
    lines += [f"{key}_COEFF_{n}: {value}" for key, row in rows for n, value in enumerate(row, 1)]
    path.with_name(f"{path.stem}_RPC.TXT").write_text("\n".join(lines) + "\n")
    return path


def _fitted(ground: Array, pixels: Array) -> Array:
    terms = np.prod(ground[:, :, None] ** POWERS, axis=1)
    rows = []
    for values in pixels.T:
        design = np.hstack([terms, -values[:, None] * terms[:, 1:4]])
        solved = np.linalg.lstsq(design, values, rcond=1e-7)[0]
        rows += [solved[:20], np.concatenate([[1], solved[20:], np.zeros(16)])]
    return np.array(rows)
