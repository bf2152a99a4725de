"""The triangle mesh: neighbouring pixels joined, but never across a depth jump or a hole."""

import math
from dataclasses import dataclass

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import sampled
from relief_core.raster.windows import Window, tile_windows
from stereo.surface.point_kernels import JOINED
from stereo.surface.points import PointGrid
from stereo.surface.poisson import poisson_surface

# Viewers handle this many with ease. Larger pairs use every second pixel, or third, and so on.
USUAL_FACES = 2_500_000
# What a face takes while a mesh is made and written, and while it is simplified.
FACE_BYTES, SIMPLIFYING_BYTES = 100, 300
# Simplifying starts from at most this many times the faces wanted, unless that is few anyway.
MOST_REDUCTION, QUICK_FACES = 10, 500_000


@dataclass(frozen=True, eq=False)
class Mesh:
    """`vertices` are float64 in the world; `faces` run anticlockwise as the cameras see them."""

    vertices: Array
    faces: Array
    colours: Array
    """N x 3, 8-bit."""


def make_mesh(grid: PointGrid, mesher: str, max_faces: int | None, memory: int) -> Mesh:
    with progress.step("Meshing"):
        faces = USUAL_FACES
        if max_faces:
            faces = max(max_faces, min(max(MOST_REDUCTION * max_faces, QUICK_FACES), USUAL_FACES))
        faces = min(faces, memory // 2 // (SIMPLIFYING_BYTES if max_faces else FACE_BYTES))
        mesh = grid_mesh(grid, math.ceil(math.sqrt(2 * grid.count / faces)))
        if mesher == "poisson":
            mesh = poisson_mesh(mesh)
        return simplified(mesh, max_faces) if max_faces else mesh


def grid_mesh(grid: PointGrid, stride: int) -> Mesh:
    """Two triangles on each square of `stride` pixels that has no break anywhere inside it."""
    points = sampled(grid.points, stride)[..., :3]
    rows, columns = points.shape[:2]
    whole = np.zeros((rows, columns), bool)
    colours = np.empty((rows, columns, 3), np.uint8)
    for tile in tile_windows((columns, rows), max(1024 // stride, 1)):
        window = Window(*(stride * n for n in tile))
        packed = np.zeros((window.height, window.width, 4), np.uint8)
        inside = window.clipped(grid.size)
        packed[inside.within(window)] = grid.colours.read_raw(inside)
        joined = (packed[..., 3] & JOINED).reshape(tile.height, stride, -1).all(axis=1)
        whole[tile.slices] = joined.reshape(tile.height, tile.width, stride).all(axis=2)
        colours[tile.slices] = packed[::stride, ::stride, :3]
    corners = np.flatnonzero(whole).astype(np.int32)
    if not corners.size:
        raise ReliefError("The matched points are too scattered to make a surface of.")
    triangles = np.array([0, columns, 1, 1, columns, columns + 1], np.int32)
    faces, used = without_unused((corners[:, None] + triangles).reshape(-1, 3), whole.size)
    vertices = grid.in_world(points.reshape(-1, 3)[used])
    return Mesh(vertices, faces, colours.reshape(-1, 3)[used])


def poisson_mesh(grid: Mesh) -> Mesh:
    """A smooth surface through the vertices of `grid`; or, with a warning, `grid` itself."""
    vertices, faces, reach = poisson_surface(grid.vertices, grid.faces)
    mesh, distances = coloured_like(grid, vertices, faces)
    supported = (distances < reach)[mesh.faces].all(axis=1)
    faces, used = without_unused(mesh.faces[supported], len(vertices))
    if not len(faces):
        progress.warn("Poisson meshing failed on this surface.", "The mesh is the usual grid mesh.")
        return grid
    return Mesh(mesh.vertices[used], faces, mesh.colours[used])


def without_unused(faces: Array, count: int) -> tuple[Array, Array]:
    """The faces, renumbered, and which of `count` vertices they use."""
    used = np.zeros(count, bool)
    used[faces] = True
    return (np.cumsum(used, dtype=np.int32) - 1)[faces], used


def simplified(mesh: Mesh, max_faces: int) -> Mesh:
    """At most `max_faces`, by quadric edge collapse."""
    if len(mesh.faces) <= max_faces:
        return mesh
    import fast_simplification

    # The library's thresholds are absolute, and suit a mesh with edges of about this length.
    centre = mesh.vertices.mean(axis=0)
    first, second = mesh.vertices[mesh.faces[:, :2].T]
    scale = 0.01 / np.median(np.linalg.norm(first - second, axis=1))
    vertices, faces = (mesh.vertices - centre) * scale, mesh.faces
    for keenness in (7.0, 9.0, 12.0):
        if len(faces) > max_faces:
            vertices, faces = fast_simplification.simplify(
                vertices, faces, target_count=max_faces, agg=keenness
            )
    if not 0 < len(faces) <= max_faces:
        raise ReliefError(f"The mesh has too many pieces for {max_faces} faces. Raise --max-faces.")
    return coloured_like(mesh, vertices / scale + centre, faces)[0]


def coloured_like(mesh: Mesh, vertices: Array, faces: Array) -> tuple[Mesh, Array]:
    """A new mesh with the colours of the nearest vertices of an old one, and their distances."""
    from scipy.spatial import cKDTree

    distances, nearest = cKDTree(mesh.vertices, balanced_tree=False).query(vertices)
    return Mesh(vertices, faces.astype(np.int32), mesh.colours[nearest]), distances
