"""Poisson meshing, in a process of its own, because Open3D's can crash on degenerate input."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from relief_core import progress
from stereo.open3d_objects import open3d
from stereo.surface.mesh import Mesh, coloured_like, without_unused

COMMAND = (sys.executable, "-m", "stereo.surface.poisson")
# Deeper octrees take minutes and gigabytes.
DEEPEST = 9
PATIENCE_SECONDS = 900
# Poisson closes every surface. What lies further than this many cells from any point is made up.
FARTHEST_CELLS = 3.0


def poisson_mesh(grid: Mesh) -> Mesh:
    """A smooth surface through the vertices of `grid`; or, with a warning, `grid` itself."""
    low, high = np.percentile(grid.vertices, [0.2, 99.8], axis=0)
    centre, span = (low + high) / 2, (high - low).max()
    first, second = grid.vertices[grid.faces[:, :2].T]
    spacing = float(np.median(np.linalg.norm(first - second, axis=1)))
    depth = min(max(math.ceil(math.log2(span / spacing)), 5), DEEPEST)
    with tempfile.TemporaryDirectory(prefix="relief-") as folder:
        file = Path(folder) / "mesh.npz"
        # About the origin and of size 1, since the method works in float32.
        np.savez(file, vertices=(grid.vertices - centre) / span, faces=grid.faces, depth=depth)
        try:
            subprocess.run(
                [*COMMAND, file], capture_output=True, timeout=PATIENCE_SECONDS, check=True
            )
            with np.load(file) as made:
                vertices, faces = made["poisson_vertices"] * span + centre, made["poisson_faces"]
        except (subprocess.SubprocessError, KeyError):  # it may also exit with 0 halfway
            vertices, faces = grid.vertices, grid.faces[:0]
    mesh, distances = coloured_like(grid, vertices, faces)
    supported = distances < FARTHEST_CELLS * max(span / 2**depth, spacing)
    faces, used = without_unused(mesh.faces[supported[mesh.faces].all(axis=1)], len(vertices))
    if not len(faces):
        progress.warn("Poisson meshing failed on this surface.", "The mesh is the usual grid mesh.")
        return grid
    return Mesh(mesh.vertices[used], faces, mesh.colours[used])


def _solve(file: str) -> None:
    o3d = open3d()
    with np.load(file) as given:
        vertices, faces, depth = given["vertices"], given["faces"], int(given["depth"])
    vectors = o3d.utility.Vector3dVector
    grid = o3d.geometry.TriangleMesh(vectors(vertices), o3d.utility.Vector3iVector(faces))
    inside = (np.abs(vertices) < 0.55).all(axis=1)
    cloud = o3d.geometry.PointCloud(vectors(vertices[inside]))
    cloud.normals = vectors(np.asarray(grid.compute_vertex_normals().vertex_normals)[inside])
    # One thread, for the same mesh every time.
    mesh, _ = o3d.geometry.TriangleMesh.create_from_point_cloud_poisson(cloud, depth, n_threads=1)
    np.savez(file, poisson_vertices=mesh.vertices, poisson_faces=mesh.triangles)


if __name__ == "__main__":
    _solve(sys.argv[1])
