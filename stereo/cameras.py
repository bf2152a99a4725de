"""The two cameras of a pair, of whatever kind, from the files that describe them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.camera import Camera, triangulate
from calib.formats.files import read_rig
from calib.map_frame import world_crs
from calib.pairing import rig_for_pair
from calib.poses import on_the_map, with_pose_table
from calib.rig import Rig
from calib.rpc import Rpc, RpcCamera
from calib.rpc_files import read_rpc
from relief_core import progress
from relief_core.arrays import Array
from relief_core.crs import WGS84, crs_units, parse_crs
from relief_core.errors import ReliefError
from relief_core.images import Image
from relief_core.output import PathLike


@dataclass(frozen=True, eq=False)
class CameraPair:
    """Two cameras in one world. `covariance` is over the parameters of left, then of right."""

    left: Camera
    right: Camera
    units: str | None
    crs: str | None
    covariance: Array | None = None
    rig: Rig | None = None
    """None for a satellite pair."""

    @staticmethod
    def of(rig: Rig) -> "CameraPair":
        left, right = rig.cameras
        return CameraPair(left, right, rig.units, rig.crs, rig.covariance, rig)

    def points(self, left: Array, right: Array) -> Array:
        """Where the rays of N pairs of pixels meet; NaN if behind a camera."""
        return triangulate(self.left.rays(left), self.right.rays(right)).points

    def misses(self, left: Array, right: Array) -> Array:
        """How far apart the rays of N pairs of pixels pass, in pixels; NaN if they never near."""
        points = self.points(left, right)
        sides = ((self.left, left), (self.right, right))
        return np.sum([np.hypot(*(camera.project(points) - at).T) for camera, at in sides], axis=0)


def given_cameras(
    left: Image, right: Image, rig: Any, poses: PathLike | None, crs: Any
) -> CameraPair | Rig | None:
    """The cameras, if their poses are known; or else a rig of their lenses; or else None.

    `crs` is as the user gave it. Without a rig, the images are searched for RPC models.
    """
    crs = None if crs is None else parse_crs(crs)
    if rig is None:
        return _satellites(left, right, crs)
    name = "the rig" if isinstance(rig, Rig) else str(rig)
    pair = rig_for_pair(read_rig(rig, image_sizes=[left.size, right.size]), left, right, name)
    if poses is not None:
        pair = with_pose_table(pair, poses, (left.name, right.name), crs)
    if not pair.posed:
        return pair
    first, second = (camera.camera_from_world.position for camera in pair.cameras)
    if np.array_equal(first, second):
        raise ReliefError(
            f"Both cameras stand at the same place in {poses or name}, so they see no depth. "
            "Check the positions."
        )
    return CameraPair.of(on_the_map(pair, crs))


def load_cameras(
    left: Image, right: Image, rig: Any = None, poses: PathLike | None = None, crs: Any = None
) -> CameraPair:
    """Like `given_cameras`, for work that cannot find the poses by itself."""
    cameras = given_cameras(left, right, rig, poses, crs)
    if not isinstance(cameras, CameraPair):
        raise ReliefError(
            "The cameras' poses are not known. Give a rig that has them, as `relief orient` "
            "writes, or add --poses."
        )
    return cameras


def _satellites(left: Image, right: Image, crs: str | None) -> CameraPair | None:
    first, second = read_rpc(left), read_rpc(right)
    if first is None and second is None:
        return None
    if first is None or second is None:
        lacking, other = (left, right) if first is None else (right, left)
        raise ReliefError(
            f"{other.name} has an RPC model, but {lacking.name} has none. Put its .RPB, _RPC.TXT "
            "or .geom file beside it, under the same name."
        )
    crs, notices = world_crs(_centre(first, left), WGS84, crs)
    for notice in notices:
        progress.warn(notice.message, notice.remedy)
    heights = first.heights
    cameras = RpcCamera(first, left.size, crs, heights), RpcCamera(second, right.size, crs, heights)
    return CameraPair(*cameras, crs_units(crs), crs)


def _centre(rpc: Rpc, image: Image) -> Array:
    place = rpc.locate(np.array([image.size]) / 2, float(np.mean(rpc.heights)))[0]
    if not (np.abs(place - rpc.ground_offset) < 3 * np.abs(rpc.ground_scale)).all():
        raise ReliefError(f"The RPC model of {image.name} does not cover it. Use its own model.")
    return place
