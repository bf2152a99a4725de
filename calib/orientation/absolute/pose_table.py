"""Poses from a table, and poses carried from one CRS to another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.cameras.earth import carried, lifted, with_height_datum
from calib.cameras.pair import FramePair
from calib.cameras.pose import Pose, nearest_rotation, rotation_from_opk
from calib.cameras.rig import FLAT, UNSCALED, Rig
from calib.control.map_frame import lies_in_area, world_crs
from calib.control.positions import Positions
from calib.control.ties import Ties
from calib.orientation.absolute.earth import with_earth_untold
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import (
    crs_name,
    crs_units,
    height_units,
    is_geographic,
    reproject,
    same_crs,
)
from relief_core.geodesy.units import converted
from relief_core.geodesy.vertical import datum_of


def with_listed_poses(rig: Rig, listed: Positions, images: Sequence[str]) -> Rig:
    """The rig's lenses at the poses that a table gives these images, in the table's own CRS."""
    for place, image in enumerate(images):
        listed.required_fix(place, image)
    if not listed.has_poses:
        raise no_poses(listed)
    rows = zip(listed.angles, listed.points, strict=True)
    poses = [Pose(rotation_from_opk(*opk), at) for opk, at in rows]
    if rig.block:  # one that holds the lenses' errors alone
        cameras = (replace(c, pose=pose) for c, pose in zip(rig.cameras, poses, strict=True))
        posed = replace(rig, cameras=tuple(cameras))
    else:
        posed = rig.with_poses(poses)
    crs, own_units = listed.crs, None if rig.units == UNSCALED else rig.units
    units = crs_units(crs) if crs else listed.units or own_units
    bare = Rig(posed.cameras, units, crs, rig.rms_px, posed.covariance, block=posed.block)
    return replace(with_earth_untold(bare) if crs else bare, height_datum=listed.height_datum)


def no_poses(listed: Positions) -> ReliefError:
    return ReliefError(
        f"{listed.name} lacks the heights, or omega, phi and kappa; yaw, pitch and roll are not "
        "those. Give it to `relief reconstruct`, which finds the angles, and use its rig.json."
    )


def on_the_map(rig: Rig, crs: str | None) -> Rig:
    """A posed rig in a CRS that is true to scale: `crs` if it is one, or else the rig's, or UTM.

    A rig that states no CRS is taken to be in `crs` already. Heights keep their datum.
    """
    source = rig.crs or crs
    if source is None:
        return rig
    places = np.array([camera.camera_from_world.position for camera in rig.cameras])
    if rig.units == UNSCALED:
        raise ReliefError("The rig has no scale, so it is not on a map. Leave out --crs.")
    if not lies_in_area(places, source):
        raise ReliefError(
            f"The cameras, at {places[0, 0]:.10g}, {places[0, 1]:.10g}, lie far outside the area "
            f"of {crs_name(source)}. Check the CRS, and that east comes before north."
        )
    if rig.units not in (None, crs_units(source)):
        raise ReliefError(
            f"The rig is in {rig.units}, but {crs_name(source)} is in {crs_units(source)}. "
            "Give poses in the CRS's own unit, or leave out the CRS."
        )
    target, notices = world_crs(places[0], source, crs or source)
    for notice in notices:
        progress.warn(notice.message, notice.remedy)
    if not same_crs(target, source) or height_units(source) != crs_units(target):
        turns = np.array([_between_norths(place, source, target) for place in places])
        units = [crs_units(source), crs_units(source), height_units(source)]
        slopes = turns * [converted(1, each, crs_units(target)) for each in units]
        rig = carried(rig, reproject(places, source, target), turns, slopes)
    rig = rig if rig.crs or rig.earth else with_earth_untold(rig)
    datum = rig.height_datum or datum_of(source)
    return with_height_datum(
        replace(rig, crs=target, units=crs_units(target)), datum, crs or source
    )


def _between_norths(position: Array, source: str, target: str) -> Array:
    """target_from_source: a turn about the vertical."""
    step = 1e-5 if is_geographic(source) else 1.0
    here, east, north = reproject(position + step * np.eye(3, k=-1), source, target)
    return nearest_rotation(np.column_stack([unit(east - here), unit(north - here), [0, 0, 1]]))


def at_heights_of(rig: Rig, original: Rig, ties: Ties) -> Rig:
    """A rig that was carried from one flat map to another, giving the heights that it gave there.

    The other grid scale changes the base, and with it the depth of the ground below the cameras.
    """
    now, before = (FramePair.of(r).points(ties.left, ties.right)[:, 2] for r in (rig, original))
    lifts = converted(1, original.units or "m", rig.units or "m") * before - now
    lift = np.nanmedian(lifts) if np.isfinite(lifts).any() else 0.0
    return replace(lifted(rig, float(lift)), earth=FLAT)
