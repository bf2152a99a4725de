"""Orients a pair of frame cameras: relative orientation from its ties, and then absolute."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib.cameras.earth import cartesian, on_the_earth, with_height_datum
from calib.cameras.rig import FLAT, Rig
from calib.control.gps import Fixes, read_fixes
from calib.control.points import control_readings
from calib.control.positions import Positions
from calib.control.ties import Ties
from calib.orientation import verdict
from calib.orientation.absolute import georeference, vertical
from calib.orientation.absolute.control import on_control
from calib.orientation.absolute.control_checks import require_enough
from calib.orientation.absolute.earth import flat_caveats, on_earth
from calib.orientation.absolute.georeference import AbsoluteOrientation
from calib.orientation.relative.bundle import RelativeOrientation
from calib.orientation.relative.degenerate import refuse_without_ties
from calib.orientation.relative.five_point import Pair, difference, epipolar_errors
from calib.orientation.relative.gimbal import Ups, gimbal_ups
from calib.orientation.relative.propagation import SurfaceError, surface_error
from calib.orientation.relative.solutions import forwardness
from calib.orientation.result import Orientation
from calib.orientation.with_lenses import solved
from relief_core import progress
from relief_core.arrays import Size
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import is_on_earth
from relief_core.geodesy.units import parse_length
from relief_core.output import PathLike
from relief_core.progress import Notice
from relief_core.raster.images import Image

# Of a plane's two solutions, one is taken as the sideways step if its `forwardness` is this
# much lower.
CLEARLY_SIDEWAYS = 0.2


def orient_pair(
    left: Image,
    right: Image,
    rig: Rig | None,
    ties: Ties,
    *,
    gcp: PathLike | None = None,
    baseline: str | float | None = None,
    crs: str | None = None,
    reorient: bool = False,
    calibrated_sizes: Sequence[Size] = (),
    positions: Positions | None = None,
    earth: str | None = None,
) -> Orientation:
    """Orient a pair, then scale and georeference it by control, the rig's poses, GPS or `baseline`.

    `rig`, `crs`, `calibrated_sizes`, `positions` and `earth` are those of `Known`.
    """
    with progress.step("Orienting the pair"):
        names = f"{left.name} and {right.name}"
        refuse_without_ties(names, ties)
        ups, given, on_map = gimbal_ups(left, right), None, None
        if rig and rig.posed:
            on_map = georeference.in_given_crs(rig, crs)
            on_map = on_map if gcp else on_earth(on_map, earth)
            rig = cartesian(on_map)[0]
            given = rig.cameras[0], rig.cameras[1]
        length = None if baseline is None else parse_length(str(baseline))
        if given and not reorient:
            progress.note("The rig's poses are replaced by those that the images give.")
        if gcp is not None:
            readings = control_readings(gcp, left, right, crs=crs, sizes=calibrated_sizes)
            require_enough(readings[0])
        lenses, solutions, change, calibrated = solved(left, right, rig, ties, ups)
        if gcp is not None:
            absolute = on_control(solutions, lenses, readings, ups, earth)
            if positions:
                progress.note(f"{positions.name} is not used: the control points place the pair.")
            if length:
                progress.note("--baseline is not used: the control points give the scale.")
        else:
            fixes = None if given else read_fixes(left, right, crs, positions, earth)
            relative, doubts = _chosen(names, solutions, given, fixes, ups)
            if ups and not (calibrated or relative.gimbal_used):
                message = "The gimbal's angles do not fit the ties, so they cannot prevent a dome."
                doubts.append(Notice(message, "Calibrate the camera, or give control points."))
            if on_map:
                absolute = georeference.by_rig(relative.model, on_map, length, crs)
            elif fixes and (by_gps := georeference.by_gps(relative.model, fixes, ups, length)):
                absolute = by_gps
            elif length:
                absolute = georeference.by_baseline(relative.model, length)
            else:
                absolute = georeference.unscaled(relative.model)
            absolute = replace(absolute, caveats=doubts + absolute.caveats)
        if crs and not absolute.crs:
            progress.warn("--crs is not used: nothing puts this pair on the map.", "Give --gcp.")
        error = surface_error(absolute.model, absolute.crs is not None)
        if change and absolute.scaled_by != "control" and given and change.too_large(error):
            raise change.refusal(names)
        of_lens = [change.caveat(error)] if change else []
        of_lens += [] if calibrated else verdict.lens_caveats(absolute, error)
        of_poses = verdict.pose_caveats(names, absolute, error, len(ties)) + absolute.caveats
        of_poses += flat_caveats(absolute.flat_error, error.position, absolute.units)
        caveats = _caveats(absolute, lenses.rig, of_lens, of_poses)
        return _orientation(absolute, lenses.rig, caveats, len(ties), calibrated, error, crs)


def _chosen(
    names: str,
    solutions: list[RelativeOrientation],
    given: Pair | None,
    fixes: Fixes | None,
    ups: list[Ups],
) -> tuple[RelativeOrientation, list[Notice]]:
    """One of the solutions that fit the ties equally well, and any doubt about the choice."""
    if given:
        return min(solutions, key=lambda each: sum(difference(each.model.pair, given))), []
    if ups:
        solutions = [
            s for s in solutions if vertical.misfit(s.model.pair, fixes, ups[0]) < 1
        ] or solutions
    first, *others = sorted(solutions, key=lambda each: forwardness(each.model))
    if not others:
        return first, []
    cause = "Two orientations fit the tie points, which are nearly on one plane."
    remedy = "Give control points with --gcp, or use a pair with more overlap or more relief."
    if forwardness(others[0].model) - forwardness(first.model) < CLEARLY_SIDEWAYS:
        raise ReliefError(f"{names} cannot be oriented. {cause} {remedy}")
    choice = "The one in which the camera moved sideways, and not towards the scene, was taken."
    return first, [Notice(cause, f"{choice} If that is wrong: {remedy.lower()}")]


def _caveats(
    absolute: AbsoluteOrientation, rig: Rig, of_lens: list[Notice], of_poses: list[Notice]
) -> dict[str, Any]:
    """Warns of them all, and gives them as the new rig's provenance keeps them."""
    # What the rig said of poses that it had before goes with them, unless their datum is kept.
    stale = [] if absolute.placed_by == "rig" else rig.provenance.get("pose_caveats") or []
    inherited = [each for each in rig.caveats if each.message not in stale]
    caveats = list(dict.fromkeys(inherited + of_lens + of_poses))
    for caveat in caveats:
        progress.warn(caveat.message, caveat.remedy)
    return {
        "caveats": [{"message": each.message, "remedy": each.remedy} for each in caveats],
        "pose_caveats": [each.message for each in of_poses],
    }


def _orientation(
    absolute: AbsoluteOrientation,
    lenses: Rig,
    caveats: dict[str, Any],
    found: int,
    calibrated: bool,
    error: SurfaceError,
    wanted_crs: str | None,
) -> Orientation:
    model = absolute.model
    residuals = epipolar_errors(model.pair, model.ties)
    provenance = {
        "method": "orient",
        "ties": len(model.ties),
        "scaled_by": absolute.scaled_by,
        "placed_by": absolute.placed_by,
        **caveats,
    }
    named = zip(model.pair, lenses.cameras, strict=True)
    cameras = tuple(replace(camera, name=own.name) for camera, own in named)
    rms_px = float(np.sqrt(np.mean(residuals**2)))
    rig = Rig(cameras, absolute.units, absolute.crs, rms_px, model.covariance, provenance)
    if absolute.frame:
        rig = on_the_earth(rig, absolute.frame)
    elif is_on_earth(rig.crs):
        rig = replace(rig, earth=FLAT)
    return Orientation(
        with_height_datum(rig, absolute.height_datum, wanted_crs or absolute.crs),
        model.ties,
        residuals,
        found,
        absolute.points,
        absolute.scaled_by,
        absolute.placed_by,
        absolute.levelled_by,
        calibrated,
        error.position,
    )
