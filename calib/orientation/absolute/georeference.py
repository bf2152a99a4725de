"""Scales and georeferences a model by the best evidence that there is, short of control points."""

from dataclasses import dataclass, field, replace

import numpy as np

from calib.cameras.earth import cartesian, height_datum_of
from calib.cameras.rig import UNSCALED, Rig
from calib.control.gps import NOT_USED, Fixes
from calib.control.points import PointResidual
from calib.orientation.absolute import datum, gps
from calib.orientation.absolute.earth import FlatError, flat_error_of_poses, with_earth_untold
from calib.orientation.absolute.vertical import ImpossibleTagsError, Vertical, vertical_of
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import Pair, base_of, difference
from calib.orientation.relative.gimbal import Ups
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import crs_name, crs_units, is_geographic, same_crs
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.geodesy.units import converted
from relief_core.progress import Notice

Length = tuple[float, str | None]

# Poses that the images change by more than this, in degrees, have not merely drifted.
MOST_DRIFT = 20.0
LEVELLING = {
    "gimbal": "comes from the gimbal's pitch and roll",
    "level ground": "assumes level ground, which loses any true slope across the base",
    "level flight": "assumes that the flight kept one height",
    "upright camera": "assumes that the camera was held upright",
}


@dataclass(frozen=True, eq=False)
class AbsoluteOrientation:
    """A model in its world. The other fields are those of `Rig` and `Orientation`."""

    model: StereoModel
    units: str | None
    crs: str | None = None
    scaled_by: str | None = None
    placed_by: str | None = None
    levelled_by: str | None = None
    points: tuple[PointResidual, ...] = ()
    caveats: list[Notice] = field(default_factory=list)
    frame: TopocentricFrame | None = None
    """The model's world, if that is not the map of `crs` itself."""
    height_datum: str | None = None
    flat_error: FlatError = field(default_factory=FlatError)


def unscaled(model: StereoModel) -> AbsoluteOrientation:
    message = "The result is unscaled: the distance between the cameras was set to 1."
    remedy = "For true sizes, give that distance with --baseline, or control points with --gcp."
    return AbsoluteOrientation(model, UNSCALED, caveats=[Notice(message, remedy)])


def by_baseline(model: StereoModel, baseline: Length) -> AbsoluteOrientation:
    return AbsoluteOrientation(
        datum.scaled(model, baseline[0]), baseline[1] or "m", scaled_by="baseline"
    )


def by_gps(
    model: StereoModel, fixes: Fixes, ups: list[Ups], baseline: Length | None
) -> AbsoluteOrientation | None:
    """None, with a warning, if the tags give an impossible result.

    A measured base sharpens the scale if the fixes agree with it; otherwise they prevail.
    """
    units = fixes.units
    length = converted(baseline[0], baseline[1] or "m", units) if baseline else None
    try:
        vertical = vertical_of(model, fixes, ups)
        apart = vertical.fixes.length
        agreed = length if length and abs(length - apart) <= 3 * fixes.across_sigma else None
        if not agreed:
            vertical = gps.with_height_checked(model, vertical)
    except ImpossibleTagsError as cause:
        progress.warn(str(cause), NOT_USED)
        return None
    if length and abs(length - apart) <= 3 * vertical.fixes.across_sigma:
        agreed = length  # the flying height has cast doubt on the fixes
    elif length:
        progress.warn(
            f"--baseline is {length:.4g} {units}, but the GPS fixes are {apart:.4g} {units} apart.",
            "The fixes were used. If they are wrong, remove the tags, or give --gcp.",
        )
    return AbsoluteOrientation(
        gps.on_map(model, vertical, agreed),
        units,
        fixes.crs,
        "baseline" if agreed else "gps",
        "gps",
        vertical.source,
        caveats=[*vertical.caveats, _loose_datum(vertical, bool(agreed))],
        frame=fixes.frame,
        height_datum=fixes.height_datum,
    )


def _loose_datum(vertical: Vertical, measured: bool) -> Notice:
    fixes = vertical.fixes
    tilt = np.hypot(vertical.sigma, 0 if vertical.ups else np.degrees(fixes.climb_sigma))
    metres, share = fixes.shared_sigma[2] / fixes.metre, fixes.across_sigma / fixes.run
    remedy = (
        f"The tilt {LEVELLING[vertical.source]}, and may be out by {tilt:.0f}°. These figures are "
        "one sigma. Give control points with --gcp for a firm datum."
    )
    if fixes.precise:
        message = (
            f"The positions are good to {metres:.2f} m, but two leave the tilt about the base open."
        )
        return Notice(message, remedy)
    shift = f"all may be out by {metres:.{int(metres < 1)}f} m"
    shift = shift if fixes.has_altitude else "their zero is arbitrary"
    scale = "" if measured else f", and the scale by {share:.{int(share < 0.01)}%}"
    scale = scale if fixes.has_altitude else scale.replace(" by", " may be out by")
    return Notice(f"Heights have a loose datum from {fixes.source}: {shift}{scale}.", remedy)


def within_drift(pair: Pair, given: Pair) -> bool:
    turn, swing = difference(pair, given)
    return bool(base_of(given).any()) and max(turn, swing / 2) <= MOST_DRIFT


def in_given_crs(rig: Rig, crs: str | None) -> Rig:
    """A posed rig that states no CRS is in `crs`, unless its world is its left camera's frame."""
    if rig.crs or not crs or is_geographic(crs):
        return rig
    return (
        rig
        if datum.is_camera_frame(rig.cameras[0].camera_from_world)
        else with_earth_untold(replace(rig, crs=crs))
    )


def by_rig(
    model: StereoModel, on_map: Rig, baseline: Length | None, crs: str | None
) -> AbsoluteOrientation:
    rig, frame = cartesian(on_map)
    given: Pair = (rig.cameras[0], rig.cameras[1])
    if not np.linalg.norm(base_of(given)) > 0:
        raise ReliefError("The rig has both cameras in one place. Remove its poses, or mend them.")
    turn, swing = difference(model.pair, given)
    change = f"the rig's rotation by {turn:.2f} degrees and its base's direction by {swing:.2f}"
    if not within_drift(model.pair, given):
        raise ReliefError(
            f"The images would change {change}, too much for extrinsics that have drifted. Left "
            "and right may be exchanged, or the poses may be of other images; mend or remove them."
        )
    progress.note(f"The images change {change}.")
    in_world, own = not datum.is_camera_frame(given[0].camera_from_world), rig.crs
    if own and crs and not same_crs(own, crs):
        progress.note(f"The cameras stay in the rig's CRS, {crs_name(own)}.")
    units, length = crs_units(own) if own else rig.units, None
    if baseline:
        units = units if units and units != UNSCALED else baseline[1] or "m"
        length = converted(baseline[0], baseline[1] or "m", units)
    moved = datum.in_datum_of(model, rig, length)
    if units == UNSCALED:
        return unscaled(moved)
    return AbsoluteOrientation(
        moved,
        units,
        own,
        "baseline" if length else "rig",
        "rig" if in_world else None,
        frame=frame,
        height_datum=height_datum_of(rig),
        flat_error=flat_error_of_poses(
            replace(on_map, cameras=moved.pair, covariance=None), moved.ties
        ),
    )
