"""Mesh files. PLY holds map coordinates as doubles; the others are written about an origin.

Open3D's writers round OBJ to six digits and fail in silence, so these are written here.
"""

import json
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from relief_core.arrays import Array
from relief_core.geodesy.units import METRES_IN
from stereo.products.texture import Texture
from stereo.surface.mesh import Mesh

TEXTURE_NAME = "mesh.jpg"
ROWS_AT_ONCE = 100_000


def write_ply(path: Path, mesh: Mesh, comment: str) -> None:
    vertices = np.empty(len(mesh.vertices), [("at", "<f8", 3), ("colour", "u1", 3)])
    vertices["at"], vertices["colour"] = mesh.vertices, mesh.colours
    faces = np.empty(len(mesh.faces), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, mesh.faces
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {comment}",
        f"element vertex {len(vertices)}",
        *(f"property double {axis}" for axis in "xyz"),
        *(f"property uchar {band}" for band in ("red", "green", "blue")),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    with path.open("wb") as file:
        file.writelines(["\n".join(header).encode("ascii", "replace"), vertices.data, faces.data])


def write_stl(path: Path, mesh: Mesh, origin: Array) -> None:
    local = (mesh.vertices - origin).astype(np.float32)
    with path.open("wb") as file:
        file.write(_stated(origin).encode()[:80].ljust(80) + struct.pack("<I", len(mesh.faces)))
        for start in range(0, len(mesh.faces), ROWS_AT_ONCE):
            corners = local[mesh.faces[start : start + ROWS_AT_ONCE]]
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            rows = np.zeros(
                len(corners), [("normal", "<f4", 3), ("at", "<f4", (3, 3)), ("", "<u2")]
            )
            rows["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
            rows["at"] = corners
            file.write(rows.data)


def write_obj(path: Path, mesh: Mesh, origin: Array, texture: Texture) -> None:
    """Writes the material and the texture beside it."""
    material = path.with_suffix(".mtl")
    material.write_text(f"newmtl photograph\nKd 1 1 1\nKs 0 0 0\nmap_Kd {TEXTURE_NAME}\n")
    path.with_name(TEXTURE_NAME).write_bytes(texture.jpeg)
    sections = {
        "v %.9g %.9g %.9g\n": mesh.vertices - origin,
        "vt %.6f %.6f\n": texture.places * (1, -1) + (0, 1),
        "f %d/%d %d/%d %d/%d\n": np.repeat(mesh.faces + 1, 2, axis=1),
    }
    with path.open("w", newline="\n") as file:
        file.write(f"# {_stated(origin)}\nmtllib {material.name}\nusemtl photograph\n")
        for line, rows in sections.items():
            for start in range(0, len(rows), ROWS_AT_ONCE):
                part = rows[start : start + ROWS_AT_ONCE]
                file.write(line * len(part) % tuple(part.ravel().tolist()))


def gltf_node(dem_from_world: Array, units: str | None) -> dict[str, list[float]]:
    """The rotation and scale that bring the world to glTF's metres, with +y up and +z in front.

    `dem_from_world` is a rotation. If it is the identity, up is z and the front is south.
    Otherwise the DEM faces the cameras, and up and the front are the world's axes that lie
    nearest to the top of the picture and to the cameras.
    """
    up, front = np.array([0.0, 0, 1]), np.array([0.0, -1, 0])
    if not np.array_equal(dem_from_world, np.eye(3)) and _nearest_axis(dem_from_world[1])[2] < 1:
        up = _nearest_axis(dem_from_world[1])
        front = _nearest_axis(dem_from_world[2] * (1 - np.abs(up)))
    turn = Rotation.from_matrix([np.cross(up, front), up, front])
    return {"rotation": turn.as_quat().tolist(), "scale": [METRES_IN.get(units or "", 1.0)] * 3}


def _nearest_axis(direction: Array) -> Array:
    return np.sign(direction) * np.eye(3)[np.abs(direction).argmax()]


def world_from_gltf(path: Path) -> Array:
    """3 x 3, which undoes `gltf_node` in a GLB that relief wrote; the identity for any other."""
    with path.open("rb") as file, suppress(ValueError, LookupError, TypeError):
        document = json.loads(file.read(int.from_bytes(file.read(20)[12:16], "little")))
        if document["asset"]["generator"] == "relief":
            node = document["nodes"][0]
            return np.linalg.inv(Rotation.from_quat(node["rotation"]).as_matrix() * node["scale"])
    return np.eye(3)


def write_glb(
    path: Path, mesh: Mesh, origin: Array, texture: Texture, node: dict[str, list[float]]
) -> None:
    """The vertices keep the world's axes and unit. `node` is from `gltf_node`."""
    local = (mesh.vertices - origin).astype("<f4")
    arrays = local, texture.places.astype("<f4"), mesh.faces.astype("<u4")
    parts = [*(each.tobytes() for each in arrays), texture.jpeg]
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    floats, unsigned = 5126, 5125
    box = {"min": local.min(axis=0).tolist(), "max": local.max(axis=0).tolist()}
    primitive = {"attributes": {"POSITION": 0, "TEXCOORD_0": 1}, "indices": 2, "material": 0}
    surface = {"baseColorTexture": {"index": 0}, "metallicFactor": 0}
    document = {
        "asset": {"version": "2.0", "generator": "relief", "extras": {"origin": origin.tolist()}},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0} | node],
        "meshes": [{"primitives": [primitive]}],
        "materials": [{"pbrMetallicRoughness": surface, "doubleSided": True}],
        "textures": [{"source": 0}],
        "images": [{"bufferView": 3, "mimeType": "image/jpeg"}],
        "accessors": [
            {"bufferView": 0, "componentType": floats, "type": "VEC3", "count": len(local), **box},
            {"bufferView": 1, "componentType": floats, "type": "VEC2", "count": len(local)},
            {
                "bufferView": 2,
                "componentType": unsigned,
                "type": "SCALAR",
                "count": mesh.faces.size,
            },
        ],
        "bufferViews": [
            {"buffer": 0, "byteOffset": start, "byteLength": len(part)}
            for start, part in zip(starts, parts, strict=False)
        ],
        "buffers": [{"byteLength": starts[-1]}],
    }
    text = json.dumps(document).encode()
    text += b" " * (-len(text) % 4)
    padding = b"\0" * (-starts[-1] % 4)
    length = starts[-1] + len(padding)
    with path.open("wb") as file:
        file.write(struct.pack("<4sII", b"glTF", 2, 28 + len(text) + length))
        file.writelines([struct.pack("<I4s", len(text), b"JSON"), text])
        file.writelines([struct.pack("<I4s", length, b"BIN\0"), *parts, padding])


def _stated(origin: Array) -> str:
    return "relief origin " + " ".join(f"{each:.15g}" for each in origin)
