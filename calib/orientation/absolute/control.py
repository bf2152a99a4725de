"""Absolute orientation on control points: chooses how to read them, fits, and judges the fit."""

from dataclasses import replace

import numpy as np

from calib.cameras.earth import frame_for
from calib.cameras.frame import triangulate
from calib.cameras.rig import CURVED, FLAT, Rig
from calib.control.blunders import point_residuals
from calib.control.points import Control
from calib.orientation.absolute.control_checks import refuse_contradiction, shortcoming
from calib.orientation.absolute.control_fit import ControlFit, fit_control, misclosures
from calib.orientation.absolute.control_heights import (
    heights_from_rays,
    with_heights_found,
    with_unit_found,
)
from calib.orientation.absolute.control_start import (
    ControlStart,
    first_similarity,
    mirrored,
)
from calib.orientation.absolute.earth import FlatError, flat_error_of_control
from calib.orientation.absolute.georeference import AbsoluteOrientation
from calib.orientation.absolute.similarity import Similarity, transformed
from calib.orientation.relative.bundle import RelativeOrientation, StereoModel, lens_rows
from calib.orientation.relative.five_point import (
    Pair,
    agreeing,
    thinned,
    tie_points,
)
from calib.orientation.relative.gimbal import Ups
from calib.orientation.relative.lenses import Lenses
from calib.orientation.relative.refinement import without_pattern
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# A less likely reading must lower the start's cost by this much for each point.
CLEAR_GAIN = 1.0
# Control with a reprojection error above this share of the focal length is of something else.
MOST_MISFIT = 0.02
# Control is called poor from this many times its sigmas, and a check from this test statistic.
POOR_CONTROL, FAILED_CHECK = 3.0, 5.0**2


def on_control(
    solutions: list[RelativeOrientation],
    lenses: Lenses,
    readings: list[Control],
    ups: list[Ups],
    earth: str | None = None,
) -> AbsoluteOrientation:
    """With no `earth`, it is flat for control that stays on its own map, and otherwise curved."""
    start, relative = _best_start(solutions, readings)
    if rescaled := with_unit_found(start):
        start, relative = _best_start(solutions, [rescaled])
    surveyed, start = start.control, with_heights_found(start)
    control = start.control
    frame = frame_for(
        control.points, control.crs, earth or (CURVED if control.projected_here else FLAT)
    )
    if frame:  # it is so like the map that the start serves
        control = replace(control, points=frame.from_map(control.points))
        start = replace(start, control=control)
    if fault := shortcoming(control, start.sound):
        wrong = _listed(control, ~start.sound & ~control.check)
        raise ReliefError(f"Without {wrong}, which is far out, {control.name} {fault}")
    fit = _fitted(start, lenses, relative)
    control = heights_from_rays(fit.model.pair, control)
    errors = misclosures(fit.model.pair, control)
    in_pixels = np.fmax.reduce(np.linalg.norm(errors.reshape(-1, 2, 2), axis=2), axis=1)
    misfit = np.sqrt(np.mean(in_pixels[fit.used] ** 2))
    if not misfit < MOST_MISFIT * fit.model.pair[0].lens.fx:
        raise _no_fit(control)
    refuse_contradiction(fit.model, control, fit.used, ups)
    for notice in control.assumed:
        progress.warn(notice.message, notice.remedy)
    seen = _seen_at(fit.model.pair, control)
    offsets = (frame.to_map(seen) if frame else seen) - surveyed.points
    offsets[~surveyed.has_height, 2] = 0
    assumed_flat = not frame and not earth
    return AbsoluteOrientation(
        fit.model,
        control.units,
        control.crs,
        "control",
        "control",
        points=point_residuals(surveyed, fit.used, offsets, errors),
        caveats=_caveats(fit, replace(start, control=surveyed), misfit),
        frame=frame,
        height_datum=control.height_datum,
        flat_error=flat_error_of_control(control, fit.used, fit.model.points)
        if assumed_flat
        else FlatError(),
    )


def _best_start(
    solutions: list[RelativeOrientation], readings: list[Control]
) -> tuple[ControlStart, RelativeOrientation]:
    gain = CLEAR_GAIN * (~readings[0].check).sum()

    def cost(start: ControlStart) -> float:
        return start.cost + 2 * gain * start.from_below

    best: tuple[ControlStart, RelativeOrientation] | None = None
    for control in readings:
        found = [(s, each) for each in solutions if (s := first_similarity(each.model, control))]
        own = min(found, key=lambda each: cost(each[0]), default=None)
        if own and (best is None or cost(own[0]) < cost(best[0]) - gain):
            best = own
    if best is None:
        raise _no_fit(readings[0])
    start, relative = best
    # Flat control fits its mirror image too, from below. A frame with no CRS may well mean that.
    measure = cost if start.control.crs else lambda each: each.cost
    other = first_similarity(relative.model, mirrored(start.control))
    if other and measure(other) < measure(start) - gain:
        raise ReliefError(
            f"The points in {start.control.name} are a mirror image of what the cameras see. "
            "Exchange the x and y columns, or head them northing and easting."
        )
    return best


def _fitted(start: ControlStart, lenses: Lenses, relative: RelativeOrientation) -> ControlFit:
    """An uncalibrated lens keeps what the relative orientation told of it; at half weight, as the
    ties will count again."""
    model = relative.model
    if lenses.calibrated:
        return fit_control(start, lenses, model.ties)
    rows = lens_rows(model.pair)
    cameras = tuple(replace(camera, pose=None) for camera in model.pair)
    known = replace(lenses, rig=Rig(cameras, covariance=2 * model.covariance[np.ix_(rows, rows)]))
    if not relative.swept:
        return fit_control(start, known, model.ties)
    # The adjustment has no term for a rolling shutter, so what the model allows for one stays,
    # less the similarity that the control takes out.
    fit = fit_control(start, known, without_pattern(model))
    ties = model.ties[agreeing(fit.model.pair, model.ties, np.inf)]
    sample = thinned(ties, 200)
    goal = tie_points(fit.model.pair, sample)

    def to_world(pair: Pair, _: Array) -> Similarity:
        return Similarity.fitted(tie_points(pair, sample), goal)

    covariance = fit.model.covariance + transformed(model, to_world, np.zeros((1, 1))).covariance
    return replace(fit, model=StereoModel(fit.model.pair, covariance, ties))


def _no_fit(control: Control) -> ReliefError:
    return ReliefError(
        f"The points in {control.name} do not fit these images. Check the order of its columns, "
        "its CRS (degrees need one), and that its pixels count from the top left of these images."
    )


def _caveats(fit: ControlFit, start: ControlStart, misfit: float) -> list[Notice]:
    control, caveats = start.control, []
    if fit.suspects:
        which = _listed(control, np.isin(np.arange(len(control)), fit.suspects), "or")
        message = f"Control point {which} is wrong; there are too few points to be sure which."
        caveats.append(Notice(message, "All were kept. Check them, or add more points."))
    elif fit.sigma_factor > POOR_CONTROL:
        message = f"The control fits poorly, to {misfit:.1f} px, and the result is no better."
        caveats.append(Notice(message, f"Check the survey and the pixels in {control.name}."))
    elif (fit.used & control.has_height).sum() == 3:
        message = "With only three control points, an error in one of them cannot be seen."
        caveats.append(Notice(message, "Add two or three more."))
    if (failed := control.check & (fit.statistic > FAILED_CHECK)).any():
        message = f"Check point {_listed(control, failed)} is further out than the errors allow."
        caveats.append(Notice(message, "Either it is wrong, or the result is wrong near it."))
    if start.from_below:
        message = f"By {control.name}, the cameras are below the points and look up at them."
        caveats.append(Notice(message, "If they were not, exchange its x and y columns."))
    if control.crs and not control.points[control.has_height, 2].any():
        message = f"Every height in {control.name} is 0, so heights count from those points' plane."
        caveats.append(Notice(message, "Give their true heights if they are known."))
    return caveats


def _listed(control: Control, chosen: Array, joint: str = "and") -> str:
    return f" {joint} ".join(f'"{control.names[point]}"' for point in np.flatnonzero(chosen))


def _seen_at(pair: Pair, control: Control) -> Array:
    rays = (pair[0].rays(control.left), pair[1].rays(control.right))
    places = triangulate(*rays).points
    for origins, directions in rays:
        along = np.einsum("ij,ij->i", control.points - origins, directions)
        places = np.where(np.isnan(places), origins + along[:, None] * directions, places)
    return places
