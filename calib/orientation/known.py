"""What is known of a pair's cameras before it is oriented: from a rig, poses or RPC models."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from calib.cameras.assignment import rig_for_pair
from calib.cameras.pair import FramePair, SatellitePair
from calib.cameras.rig import CURVED, Rig
from calib.cameras.rpc import RpcCamera
from calib.cameras.satellite_rig import SatelliteRig
from calib.control.map_frame import is_survey_grid, world_crs
from calib.control.naming import path_of
from calib.control.positions import Positions, read_positions, with_unit_of_heights
from calib.formats.files import read_rig
from calib.formats.rpc import read_rpc
from calib.formats.satellite_rig import satellite_rig_in
from calib.orientation.absolute.earth import on_earth
from calib.orientation.absolute.pose_table import no_poses, on_the_map, with_listed_poses
from calib.orientation.relative.lenses import factory_rig
from calib.orientation.satellite.overlap import centre_of
from relief_core import progress
from relief_core.arrays import Size
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.crs import WGS84, crs_units, parse_crs, same_crs
from relief_core.geodesy.vertical import ELLIPSOID, datum_of, is_geoid, without_datum
from relief_core.output import PathLike
from relief_core.raster.images import Image


@dataclass(frozen=True, eq=False)
class Known:
    """`cameras` are RPC models; or a rig of two, posed or not; or None, for lenses from EXIF."""

    cameras: SatellitePair | Rig | None
    crs: str | None
    """That of coordinates that state none, and the map that is wanted."""
    calibrated_sizes: tuple[Size, ...] = ()
    """The rig's image sizes before it was scaled to the images. Control may refer to them."""
    _: KW_ONLY
    earth: str | None = None
    """The one that the user named, if any."""
    positions: Positions | None = None
    """A table that is to place the pair. If it gave the rig poses, those are still in doubt."""
    original: Rig | None = None
    """The rig on its own flat map, if it was carried to another."""
    result_crs: str | None = None
    """As the user gave it, with any datum that the result's heights are to have."""
    geoid: PathLike | None = None
    controlled: bool = False
    """Whether control has placed the block that the RPC models were corrected in."""


def known_map(crs: Any, earth: str | None, geoid: PathLike | None) -> Known:
    """With no cameras yet."""
    crs = wanted = None if crs is None else parse_crs(crs)
    if crs and geoid is not None and is_geoid(datum_of(crs)):
        crs = without_datum(crs)  # that is the datum which the geoid leads to, not the one given
    return Known(None, crs, earth=earth, result_crs=wanted, geoid=geoid)


def known_rig(
    left: Image,
    right: Image,
    rig: Any,
    crs: Any,
    earth: str | None = None,
    geoid: PathLike | None = None,
) -> Known:
    """The arguments are as the user gave them. Any poses stay in the rig's own frame."""
    known = known_map(crs, earth, geoid)
    if rig is None:
        return known
    whole = read_rig(rig, image_sizes=[left.size, right.size])
    pair = rig_for_pair(whole, left, right, _name(rig))
    return replace(known, cameras=pair, calibrated_sizes=tuple(c.size for c in whole.cameras))


def known_cameras(
    left: Image,
    right: Image,
    rig: Any,
    poses: PathLike | None,
    crs: Any,
    earth: str | None = None,
    geoid: PathLike | None = None,
    rpc: Any = (),
) -> Known:
    """Like `known_rig`, with what a table of `poses` holds, on the map. With neither that nor a
    rig of frame cameras, RPCs are sought."""
    if poses is None and (block := satellite_rig_in(rig)):
        known = known_map(crs, earth, geoid)
        cameras = _corrected(left, right, block, known.crs, _name(rig))
        controlled = block.provenance.get("placed_by") == "control"
        return replace(known, cameras=cameras, controlled=controlled)
    known = known_rig(left, right, rig, crs, earth, geoid)
    if poses is not None:
        known = _with_table(known, poses, (left, right))
    elif known.cameras is None:
        return replace(known, cameras=_satellites(left, right, known.crs, rpc))
    if not isinstance(given := known.cameras, Rig) or not given.posed:
        return known
    first, second = (camera.camera_from_world.position for camera in given.cameras)
    if np.array_equal(first, second):
        raise ReliefError(
            f"Both cameras stand at the same place in {poses or _name(rig)}, so they see no depth. "
            "Check the positions."
        )
    return with_rig_on_map(known, given)


def with_rig_on_map(known: Known, given: Rig) -> Known:
    """With a posed rig as its cameras, on the map and the Earth that are wanted."""
    rig = on_earth(on_the_map(given, known.crs), known.earth)
    if not given.crs or not rig.crs or rig.earth == CURVED or same_crs(given.crs, rig.crs):
        return replace(known, cameras=rig)
    # No adjustment takes degrees for a Cartesian frame.
    if not is_survey_grid(given.crs, given.cameras[0].camera_from_world.position):
        return replace(known, cameras=replace(rig, earth=rig.earth or CURVED))
    with progress.listening(progress.Listener(), alone=True):
        original = replace(on_the_map(given, None), earth=rig.earth)
    return replace(known, cameras=rig, original=original)


def _with_table(known: Known, path: PathLike, images: tuple[Image, Image]) -> Known:
    rig = known.cameras if isinstance(known.cameras, Rig) else None
    names = [image.name for image in images]
    listed = read_positions(path, list(map(path_of, images)), known.crs, rig.crs if rig else None)
    listed = with_unit_of_heights(listed, [image.tags.altitude for image in images])
    for place, name in enumerate(names):
        listed.required_fix(place, name)
    lenses = rig or (factory_rig(*images) if listed.has_poses else None)
    if listed.has_poses and lenses:
        doubted = None if listed.angles_named else listed
        return replace(known, cameras=with_listed_poses(lenses, listed, names), positions=doubted)
    if listed.has_poses and listed.angles_named:
        raise UsageError("--poses says where the cameras were. Give their lenses with --rig.")
    return replace(known, cameras=rig and rig.with_poses([None, None]), positions=listed)


def given_cameras(known: Known) -> FramePair | SatellitePair:
    """For work that cannot find the poses by itself."""
    if isinstance(cameras := known.cameras, SatellitePair):
        return cameras
    if cameras and cameras.posed:
        return FramePair.of(cameras)
    if known.positions:
        raise no_poses(known.positions)
    raise ReliefError(
        "The cameras' poses are not known. Give a rig that has them, as `relief orient` "
        "writes, or add --poses."
    )


def posed_cameras(
    left: Image,
    right: Image,
    rig: Any = None,
    poses: PathLike | None = None,
    crs: Any = None,
    rpc: Any = (),
) -> FramePair | SatellitePair:
    return given_cameras(known_cameras(left, right, rig, poses, crs, rpc=rpc))


def _name(rig: Any) -> str:
    return "the rig" if isinstance(rig, Rig | SatelliteRig) else str(rig)


def _corrected(
    left: Image, right: Image, block: SatelliteRig, crs: str | None, name: str
) -> SatellitePair:
    """Two images of an adjusted block, with their joint covariance."""
    if not (pair := _satellites(left, right, crs or block.crs, ())):
        raise ReliefError(
            f"{name} corrects RPC models, and {left.name} and {right.name} have none. Put each "
            "one's .RPB, _RPC.TXT or .geom file beside it, under the same name."
        )
    first, second = (
        block.index_of(image, camera.rpc, name)
        for image, camera in ((left, pair.left), (right, pair.right))
    )
    return replace(
        pair,
        left=pair.left.perturbed(block.cameras[first].shift),
        right=pair.right.perturbed(block.cameras[second].shift),
        covariance=block.joint([first, second]),
        height_datum=block.height_datum,
    )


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
    crs, notices = world_crs(centre_of(first, left), WGS84, crs)
    for notice in notices:
        progress.warn(notice.message, notice.remedy)
    heights = first.heights
    cameras = RpcCamera(first, left.size, crs, heights), RpcCamera(second, right.size, crs, heights)
    return SatellitePair(*cameras, crs_units(crs), crs, None, height_datum=ELLIPSOID)
