"""The left photograph as the texture of a mesh."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from calib.camera import Camera
from relief_core.arrays import Array
from relief_core.images import colour
from relief_core.sources import overview
from stereo.pictures import Picture

# Every graphics card takes a texture of this side.
LONGEST = 4096


@dataclass(frozen=True, eq=False)
class Texture:
    """A JPEG, and each vertex's place in it: from (0, 0) at its top left to (1, 1)."""

    jpeg: bytes
    places: Array


def photograph_texture(picture: Picture, camera: Camera, vertices: Array) -> Texture:
    pixels, factor = overview(colour(picture.original), LONGEST)
    jpeg = io.BytesIO()
    Image.fromarray(np.fmax(pixels, 0, out=pixels).astype(np.uint8)).save(jpeg, "jpeg", quality=92)
    covered = factor * np.array(pixels.shape[1::-1])
    parts = np.array_split(vertices, len(vertices) // 100_000 + 1)
    seen = np.concatenate([camera.project(part) for part in parts])
    places = np.nan_to_num((seen - picture.corner + 0.5) / covered).clip(0, 1)
    return Texture(jpeg.getvalue(), places)
