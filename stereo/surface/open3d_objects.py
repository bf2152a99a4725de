"""The one place that imports Open3D, which is slow to load and fussy about system libraries."""

import ctypes
import re
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from relief_core.arrays import Array
from relief_core.errors import ReliefError


@cache
def open3d() -> Any:
    if sys.platform == "linux":
        # Open3D links libusb for depth cameras. Loaded first, this copy stands in for the system's.
        import libusb_package

        with suppress(OSError):
            ctypes.CDLL(str(libusb_package.get_library_path()), ctypes.RTLD_GLOBAL)
    try:
        import open3d
    except (ImportError, OSError) as error:
        lacking = re.search(r"lib[\w+-]+\.so[.\d]*", str(error))
        raise ReliefError(
            f"Open3D cannot be loaded: it lacks {lacking[0] if lacking else error}. On Debian or "
            "Ubuntu, install libgl1, libegl1 and libudev1; on Fedora, mesa-libGL, mesa-libEGL and "
            "systemd-libs."
        ) from error
    return open3d


def triangle_mesh(vertices: Array, faces: Array, colours: Array) -> Any:
    o3d = open3d()
    mesh = o3d.geometry.TriangleMesh(_vectors(vertices), o3d.utility.Vector3iVector(faces))
    mesh.vertex_colors = _vectors(colours / 255)
    return mesh


def point_cloud(points: Array, colours: Array) -> Any:
    cloud = open3d().geometry.PointCloud(_vectors(points))
    cloud.colors = _vectors(colours / 255)
    return cloud


def _vectors(values: Array) -> Any:
    return open3d().utility.Vector3dVector(np.ascontiguousarray(values, np.float64))
