"""The texture of a mesh."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from relief_core.arrays import Array
from relief_core.raster.sources import overview
from stereo.surface.model import Surface

# Every graphics card takes a texture of this side.
LONGEST = 4096


@dataclass(frozen=True, eq=False)
class Texture:
    """A JPEG, and each vertex's place in it: from (0, 0) at its top left to (1, 1)."""

    jpeg: bytes
    places: Array


def mesh_texture(surface: Surface) -> Texture:
    vertices, geoid = surface.mesh.vertices, surface.points.geoid
    if geoid:  # the cameras know ellipsoidal heights
        vertices = vertices + np.outer(geoid.heights(vertices), (0, 0, 1))
    pixels, factor = overview(surface.texture, LONGEST)
    jpeg = io.BytesIO()
    Image.fromarray(np.fmax(pixels, 0, out=pixels).astype(np.uint8)).save(jpeg, "jpeg", quality=92)
    covered = factor * np.array(pixels.shape[1::-1])
    parts = np.array_split(vertices, len(vertices) // 100_000 + 1)
    seen = np.concatenate([surface.project(part) for part in parts])
    places = np.nan_to_num((seen + 0.5) / covered).clip(0, 1)
    return Texture(jpeg.getvalue(), places)
