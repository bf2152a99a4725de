"""`stereo.view`: a result in Open3D's window."""

import ctypes
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relief_core.documents.text import reading
from relief_core.errors import ReliefError
from relief_core.options import takes
from relief_core.raster.images import open_image
from relief_core.raster.sources import sampled
from stereo.options import ViewOptions
from stereo.products.mesh_files import world_from_gltf
from stereo.surface.dem import shading
from stereo.surface.open3d_objects import open3d, point_cloud

BEST_FIRST = ("mesh.ply", "mesh.glb", "mesh.obj", "mesh.stl", "cloud.laz", "dem.tif")
MOST_POINTS = 4_000_000


@dataclass(frozen=True)
class Viewed:
    """The file that was shown."""

    path: Path

    def summary(self) -> dict[str, Any]:
        return {"path": str(self.path)}


@takes(ViewOptions)
def view(options: ViewOptions) -> Viewed:
    """Show a result's folder, or its mesh, cloud or DEM, until the window closes."""
    path = _chosen(Path(options.path))
    no_window = ReliefError(
        f"There is no display with OpenGL to show {path.name} on. Open report.html in a browser, "
        "which has a 3D view, or copy the file to a desktop and open it in MeshLab or CloudCompare."
    )
    if not _has_display():
        raise no_window
    geometry = load_geometry(path)
    window = open3d().visualization.Visualizer()
    if not window.create_window(f"relief: {path.name}", 1280, 800):
        raise no_window
    window.add_geometry(geometry)
    window.get_render_option().mesh_show_back_face = True
    window.run()
    window.destroy_window()
    return Viewed(path)


def load_geometry(path: Path) -> Any:
    """An Open3D mesh or cloud about its own centre, since the window draws in float32."""
    with reading(path):
        geometry = READERS[path.suffix.lower()](path)
    if geometry.is_empty():
        raise ReliefError(f"{path} is damaged, or holds nothing to show.")
    return geometry.translate(-geometry.get_center())


def _has_display() -> bool:
    """Where it reaches no display, Open3D draws off screen and never returns."""
    if sys.platform != "linux":
        return True
    if wayland := os.environ.get("WAYLAND_DISPLAY"):
        return Path(os.environ.get("XDG_RUNTIME_DIR", ""), wayland).exists() or _x_answers()
    return _x_answers()


def _x_answers() -> bool:
    try:
        x11 = ctypes.CDLL("libX11.so.6")
    except OSError:
        return False
    x11.XOpenDisplay.restype = ctypes.c_void_p
    if display := x11.XOpenDisplay(None):
        x11.XCloseDisplay(ctypes.c_void_p(display))
    return bool(display)


def _chosen(path: Path) -> Path:
    if path.is_dir():
        if found := next((path / name for name in BEST_FIRST if (path / name).is_file()), None):
            return found
        raise ReliefError(
            f"{path} has no mesh, cloud or DEM. Give a folder that reconstruct wrote."
        )
    with reading(path):
        if path.suffix.lower() not in READERS:
            raise ReliefError(f"{path} cannot be shown. Give a file that is {', '.join(READERS)}.")
    return path


def _mesh(path: Path) -> Any:
    mesh = open3d().io.read_triangle_mesh(str(path))
    if path.suffix.lower() == ".glb":  # shown as the result's other files are
        mesh.rotate(world_from_gltf(path), center=np.zeros(3))
    return mesh if mesh.has_vertex_colors() or mesh.is_empty() else mesh.compute_vertex_normals()


def _cloud(path: Path) -> Any:
    import laspy
    import lazrs

    points, colours = [np.zeros((0, 3))], [np.zeros((0, 3))]
    try:
        with laspy.open(path) as file:
            stride = file.header.point_count // MOST_POINTS + 1
            coloured = "red" in file.header.point_format.dimension_names
            for chunk in file.chunk_iterator(1_000_000):
                points.append(np.column_stack([chunk.x, chunk.y, chunk.z])[::stride])
                bands = [chunk.red, chunk.green, chunk.blue] if coloured else [chunk.intensity] * 3
                colours.append(np.column_stack(bands)[::stride] / 257)
    except (laspy.LaspyException, lazrs.LazrsError) as error:
        raise ReliefError(f"{path} is not a whole LAS or LAZ file ({error}).") from error
    return point_cloud(np.concatenate(points), np.concatenate(colours))


def _dem(path: Path) -> Any:
    dem = open_image(path)
    if dem.bands > 1 and dem.dtype.kind != "f":
        raise ReliefError(f"{path} is a picture, not a DEM. Give dem.tif, or the result's folder.")
    stride = int(np.sqrt(np.prod(dem.size) / MOST_POINTS)) + 1
    heights, cell = sampled(dem, stride)[..., 0], stride * (dem.transform.a if dem.transform else 1)
    rows, columns = np.nonzero(np.isfinite(heights))
    points = np.column_stack([cell * columns, -cell * rows, heights[rows, columns]])
    return point_cloud(points, np.outer(shading(heights, cell)[rows, columns], (255, 245, 225)))


READERS = dict.fromkeys((".ply", ".glb", ".obj", ".stl"), _mesh)
READERS |= {".laz": _cloud, ".las": _cloud, ".tif": _dem, ".tiff": _dem}
