"""Poisson meshing, in a process of its own, because Open3D's can crash on degenerate input."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from relief_core.arrays import Array
from stereo.surface.open3d_objects import open3d

# With -P, a stereo.py in the current folder is not taken for this package.
COMMAND = (sys.executable, "-P", "-m", "stereo.surface.poisson")
# Deeper octrees take minutes and gigabytes.
DEEPEST = 9
PATIENCE_SECONDS = 900
# Poisson closes every surface. What lies further than this many cells from any point is made up.
FARTHEST_CELLS = 3.0


def poisson_surface(vertices: Array, faces: Array) -> tuple[Array, Array, float]:
    """The vertices and faces of a smooth surface through a mesh; no faces if the method fails.

    The last value is how far from the mesh a vertex may lie and still be supported by it.
    """
    low, high = np.percentile(vertices, [0.2, 99.8], axis=0)
    centre, span = (low + high) / 2, (high - low).max()
    first, second = vertices[faces[:, :2].T]
    spacing = float(np.median(np.linalg.norm(first - second, axis=1)))
    depth = min(max(math.ceil(math.log2(span / spacing)), 5), DEEPEST)
    reach = FARTHEST_CELLS * max(span / 2**depth, spacing)
    with tempfile.TemporaryDirectory(prefix="relief-") as folder:
        file = Path(folder) / "mesh.npz"
        # About the origin and of size 1, since the method works in float32.
        np.savez(file, vertices=(vertices - centre) / span, faces=faces, depth=depth)
        try:
            subprocess.run(
                [*COMMAND, file], capture_output=True, timeout=PATIENCE_SECONDS, check=True
            )
            with np.load(file) as made:
                return made["poisson_vertices"] * span + centre, made["poisson_faces"], reach
        except (subprocess.SubprocessError, KeyError):  # it may also exit with 0 halfway
            return vertices, faces[:0], reach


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
