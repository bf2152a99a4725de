"""Absolute orientation on control points: chooses how to read them, fits, and judges the fit."""

from dataclasses import dataclass, replace

import numpy as np

from calib.camera import triangulate
from calib.control import Control
from calib.orientation.bundle import Model, lens_rows
from calib.orientation.control_fit import ControlFit, fit_control, misclosures
from calib.orientation.control_start import Start, first_placing, mirrored, shortcoming
from calib.orientation.coplanarity import Pair
from calib.orientation.lenses import Lenses
from calib.orientation.relative import Relative
from calib.orientation.result import Pixel, PointResidual
from calib.rig import Rig
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# A less likely reading must lower the start's cost by this much for each point.
CLEAR_GAIN = 1.0
# Control that misses by more than this share of the focal length is of something else.
MOST_MISFIT = 0.02
# Control is called poor from this many times its sigmas, and a check from this surprise.
POOR_CONTROL, FAILED_CHECK = 3.0, 5.0**2


@dataclass(frozen=True, eq=False)
class Controlled:
    model: Model
    control: Control
    points: tuple[PointResidual, ...]
    caveats: list[Notice]


def on_control(solutions: list[Relative], lenses: Lenses, readings: list[Control]) -> Controlled:
    start, relative = _best_start(solutions, readings)
    control = start.control
    if fault := shortcoming(control, start.sound):
        wrong = _listed(control, ~start.sound & ~control.check)
        raise ReliefError(f"Without {wrong}, which is far out, {control.name} {fault}")
    fit = fit_control(start, _as_refined(lenses, relative), relative.model.ties)
    points = _residuals(fit, control)
    misfit = np.sqrt(np.mean([p.residual_px**2 for p in points if p.role == "control"]))
    if not misfit < MOST_MISFIT * fit.model.pair[0].lens.fx:
        raise _no_fit(control)
    for notice in control.assumed:
        progress.warn(notice.message, notice.remedy)
    units = f" {control.units}" if control.units else ""
    for point in (point for point in points if point.role == "blunder"):
        progress.warn(
            f'Control point "{point.name}" is a blunder, and was left out: it is '
            f"{np.linalg.norm(point.residual):.3g}{units} from where the others put it.",
            f"Check its coordinates and its pixels in {control.name}.",
        )
    return Controlled(fit.model, control, points, _caveats(fit, start, misfit))


def _best_start(solutions: list[Relative], readings: list[Control]) -> tuple[Start, Relative]:
    gain = CLEAR_GAIN * (~readings[0].check).sum()

    def cost(start: Start) -> float:
        return start.cost + 2 * gain * start.from_below

    best: tuple[Start, Relative] | None = None
    for control in readings:
        found = [(s, each) for each in solutions if (s := first_placing(each.model.pair, control))]
        own = min(found, key=lambda each: cost(each[0]), default=None)
        if own and (best is None or cost(own[0]) < cost(best[0]) - gain):
            best = own
    if best is None:
        raise _no_fit(readings[0])
    start, relative = best
    # Flat control fits its mirror image too, from below. A frame with no CRS may well mean that.
    measure = cost if start.control.crs else lambda each: each.cost
    other = first_placing(relative.model.pair, mirrored(start.control))
    if other and measure(other) < measure(start) - gain:
        raise ReliefError(
            f"The points in {start.control.name} are a mirror image of what the cameras see. "
            "Exchange the x and y columns, or head them northing and easting."
        )
    return best


def _as_refined(lenses: Lenses, relative: Relative) -> Lenses:
    """Keep what the gimbal told of the lens; at half weight, as the ties will count again."""
    if not relative.steadied:
        return lenses
    model, rows = relative.model, lens_rows(relative.model.pair)
    cameras = tuple(replace(camera, pose=None) for camera in model.pair)
    return replace(lenses, rig=Rig(cameras, covariance=2 * model.covariance[np.ix_(rows, rows)]))


def _no_fit(control: Control) -> ReliefError:
    return ReliefError(
        f"The points in {control.name} do not fit these images. Check the order of its columns, "
        "its CRS (degrees need one), and that its pixels count from the top left of these images."
    )


def _caveats(fit: ControlFit, start: Start, misfit: float) -> list[Notice]:
    control, caveats = start.control, []
    if fit.suspects:
        which = _listed(control, np.isin(np.arange(len(control)), fit.suspects), "or")
        message = f"Control point {which} is wrong, and there are too few points to be sure which."
        caveats.append(Notice(message, "All were kept. Check them, or add more points."))
    elif fit.looseness > POOR_CONTROL:
        message = f"The control fits poorly, to {misfit:.1f} px, and the result is no better."
        caveats.append(Notice(message, f"Check the survey and the pixels in {control.name}."))
    elif fit.used.sum() == 3:
        message = "With only three control points, an error in one of them cannot be seen."
        caveats.append(Notice(message, "Add two or three more."))
    if (failed := control.check & (fit.surprise > FAILED_CHECK)).any():
        message = f"Check point {_listed(control, failed)} is further out than the errors allow."
        caveats.append(Notice(message, "Either it is wrong, or the result is wrong near it."))
    if start.from_below:
        message = f"By {control.name}, the cameras are below the points and look up at them."
        caveats.append(Notice(message, "If they were not, exchange its x and y columns."))
    if control.crs and not control.points[:, 2].any():
        message = f"Every height in {control.name} is 0, so heights count from those points' plane."
        caveats.append(Notice(message, "Give their true heights if they are known."))
    return caveats


def _listed(control: Control, chosen: Array, joint: str = "and") -> str:
    return f" {joint} ".join(f'"{control.names[point]}"' for point in np.flatnonzero(chosen))


def _residuals(fit: ControlFit, control: Control) -> tuple[PointResidual, ...]:
    pair = fit.model.pair
    offsets = _seen_at(pair, control) - control.points
    in_pixels = np.fmax.reduce(
        np.linalg.norm(misclosures(pair, control).reshape(-1, 2, 2), axis=2), 1
    )
    roles = np.where(control.check, "check", np.where(fit.used, "control", "blunder"))
    return tuple(
        PointResidual(
            name,
            str(roles[point]),
            tuple(control.points[point].tolist()),
            tuple(offsets[point].tolist()),
            float(in_pixels[point]),
            _pixel(control.left[point]),
            _pixel(control.right[point]),
        )
        for point, name in enumerate(control.names)
    )


def _seen_at(pair: Pair, control: Control) -> Array:
    rays = (pair[0].rays(control.left), pair[1].rays(control.right))
    places = triangulate(*rays).points
    for origins, directions in rays:
        along = np.einsum("ij,ij->i", control.points - origins, directions)
        places = np.where(np.isnan(places), origins + along[:, None] * directions, places)
    return places


def _pixel(pixel: Array) -> Pixel | None:
    return (float(pixel[0]), float(pixel[1])) if np.isfinite(pixel).all() else None
