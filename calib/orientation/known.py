"""What is known of a pair's cameras before it is oriented: from a rig, poses or RPC models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.cameras.assignment import rig_for_pair
from calib.cameras.pair import FramePair, SatellitePair
from calib.cameras.rig import Rig
from calib.cameras.rpc import Rpc, RpcCamera
from calib.control.map_frame import world_crs
from calib.formats.files import read_rig
from calib.formats.rpc import read_rpc
from calib.orientation.absolute.pose_table import on_the_map, with_pose_table
from relief_core import progress
from relief_core.arrays import Array, Size
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import WGS84, crs_units, parse_crs
from relief_core.output import PathLike
from relief_core.raster.images import Image


@dataclass(frozen=True, eq=False)
class Known:
    """`cameras` are RPC models; or a rig of two, posed or not; or None, for lenses from EXIF."""

    cameras: SatellitePair | Rig | None
    crs: str | None
    """The one that the user gave."""
    calibrated_sizes: tuple[Size, ...] = ()
    """The rig's image sizes before it was scaled to the images. Control may refer to them."""


def known_rig(left: Image, right: Image, rig: Any, crs: Any) -> Known:
    """`rig` and `crs` are as the user gave them. Any poses stay in the rig's own frame."""
    crs = None if crs is None else parse_crs(crs)
    if rig is None:
        return Known(None, crs)
    whole = read_rig(rig, image_sizes=[left.size, right.size])
    pair = rig_for_pair(whole, left, right, _name(rig))
    return Known(pair, crs, tuple(camera.size for camera in whole.cameras))


def known_cameras(
    left: Image, right: Image, rig: Any, poses: PathLike | None, crs: Any, rpc: Any = ()
) -> Known:
    """Like `known_rig`, with the poses of a table, on the map. With no rig, RPCs are sought."""
    known = known_rig(left, right, rig, crs)
    if not isinstance(pair := known.cameras, Rig):
        return replace(known, cameras=_satellites(left, right, known.crs, rpc))
    if poses is not None:
        pair = with_pose_table(pair, poses, (left.name, right.name), known.crs)
    if not pair.posed:
        return known
    first, second = (camera.camera_from_world.position for camera in pair.cameras)
    if np.array_equal(first, second):
        raise ReliefError(
            f"Both cameras stand at the same place in {poses or _name(rig)}, so they see no depth. "
            "Check the positions."
        )
    return replace(known, cameras=on_the_map(pair, known.crs))


def posed_cameras(
    left: Image,
    right: Image,
    rig: Any = None,
    poses: PathLike | None = None,
    crs: Any = None,
    rpc: Any = (),
) -> FramePair | SatellitePair:
    """Like `known_cameras`, for work that cannot find the poses by itself."""
    cameras = known_cameras(left, right, rig, poses, crs, rpc=rpc).cameras
    if isinstance(cameras, SatellitePair):
        return cameras
    if cameras is None or not cameras.posed:
        raise ReliefError(
            "The cameras' poses are not known. Give a rig that has them, as `relief orient` "
            "writes, or add --poses."
        )
    return FramePair.of(cameras)


def _name(rig: Any) -> str:
    return "the rig" if isinstance(rig, Rig) else str(rig)


def _satellites(left: Image, right: Image, crs: str | None, files: Any) -> SatellitePair | None:
    first, second = map(read_rpc, (left, right), files or (None, None))
    if first is None and second is None:
        return None
    if first is None or second is None:
        lacking, other = (left, right) if first is None else (right, left)
        raise ReliefError(
            f"{other.name} has an RPC model, but {lacking.name} has none. Put its .RPB, _RPC.TXT "
            "or .geom file beside it, under the same name, or give both models with --rpc."
        )
    crs, notices = world_crs(_centre(first, left), WGS84, crs)
    for notice in notices:
        progress.warn(notice.message, notice.remedy)
    heights = first.heights
    cameras = RpcCamera(first, left.size, crs, heights), RpcCamera(second, right.size, crs, heights)
    return SatellitePair(*cameras, crs_units(crs), crs, None)


def _centre(rpc: Rpc, image: Image) -> Array:
    place = rpc.locate(np.array([image.size]) / 2, float(np.mean(rpc.heights)))[0]
    if not (np.abs(place - rpc.ground_offset) < 3 * np.abs(rpc.ground_scale)).all():
        raise ReliefError(f"The RPC model of {image.name} does not cover it. Use its own model.")
    return place
