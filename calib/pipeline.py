"""`calibrate`: read the views, solve, judge the outcome, and write the rig with its report."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from calib.adjustment.held import with_held_error
from calib.calibration import checks
from calib.calibration.checks import without_unusable
from calib.calibration.holding import Held, held_by
from calib.calibration.inputs import gather
from calib.calibration.observations import ObservedView, split
from calib.calibration.options import CalibrateOptions
from calib.calibration.precision import outline
from calib.calibration.reading import read_views
from calib.calibration.refinement import face_errors
from calib.calibration.result import Calibration, CalibrationView
from calib.calibration.solving import RigSolution, solve
from calib.cameras.rig import Rig
from calib.formats.files import write_rig
from calib.report.page import render
from relief_core import progress
from relief_core.arrays import Array
from relief_core.frames.files import natural_order
from relief_core.options import takes
from relief_core.output import atomic_files, check_output
from relief_core.report.page import write_page

OUTLIERS_NAMED = 5


@takes(CalibrateOptions)
def calibrate(options: CalibrateOptions) -> Calibration:
    """Calibrate one camera or a rig, with no first guess.

    Each entry of `camera` is a path, a folder or a glob; or one view, a list of views, or a dict
    of views by name. A view is a path, an image array, an N x 5 array of X, Y, Z, u, v, or an
    N x 2 array of pixels (NaN where unseen) for a `target` that is an N x 3 array. Nothing is
    written without `output`.
    """
    output = Path(options.output) if options.output else None
    report = output.with_suffix(".html") if output else None
    for path in filter(None, (output, report)):
        check_output(path, options.overwrite)
    with progress.listening(progress.Journal()) as journal:
        cameras = gather(options.camera, options.target, options.split)
        names, readings = [camera.name for camera in cameras], read_views(cameras, options)
        observations = without_unusable(readings.observations)
        by_camera = [[s for s in observations if s.camera == index] for index in range(len(names))]
        held = held_by(options, [own[0].size for own in by_camera], readings.units)
        for own, lens, name in zip(by_camera, held.lenses, names, strict=True):
            checks.check_enough(own, lens, name, held.poses)
        # The matrices are small, and one thread gives the same digits on every machine.
        with progress.step("Adjusting"), threadpool_limits(1):
            solution = solve(observations, readings.target, held, names)
            rig = _rig(solution, held, names, readings.units, options)
        views = _views(solution)
        _tell_of(views, names)
    result = Calibration(
        rig,
        views,
        face_errors(solution.fit.problem, solution.used),
        solution.shape_sigma,
        float(np.median([each.distance for each in solution.used if each.camera == 0])),
        tuple(journal.notices),
        journal.timings,
        output,
        report,
    )
    if output and report:
        with (
            progress.step("Writing the report"),
            atomic_files(output.parent, [report.name, output.name], options.overwrite) as staging,
        ):
            write_rig(rig, staging / output.name)
            write_page(staging / report.name, render(result))
    return result


def _rig(
    solution: RigSolution,
    held: Held,
    names: Sequence[str],
    units: str | None,
    options: CalibrateOptions,
) -> Rig:
    fit = replace(solution.fit, covariance=solution.inflation * solution.fit.covariance)
    rig = fit.rig(names, units or (held.rig.units if held.rig and held.poses else None))
    rig = replace(rig, covariance=with_held_error(fit, held.covariance(rig)))
    notices = [*solution.notices, *checks.check_rig(rig, fit, solution.used)]
    for notice in notices:
        if notice.warning:
            progress.warn(notice.message, notice.remedy)
        else:
            progress.note(str(notice))
    if rig.units is None:
        progress.note("The points state no unit of length, so the rig has none; --units gives it.")
    if len(names) == 1 and solution.world == "first camera":
        rig = rig.with_poses([None])
    named, seen = isinstance(options.target, str | os.PathLike), fit.problem.observations
    provenance = {
        "method": "calibrate",
        "target": Path(options.target).name if named else None,
        "world": solution.world,
        "left_handed": solution.left_handed,
        "fixed": list(options.fix),
        "calibrated_outlines": [
            outline(seen.pixels[(seen.camera == index) & fit.inliers]).round().tolist()
            for index in range(len(names))
        ],
        "sigma_factor": solution.inflation**0.5,
        "caveats": [{"message": n.message, "remedy": n.remedy} for n in notices if n.warning],
    }
    return replace(rig, provenance=provenance)


def _views(solution: RigSolution) -> tuple[CalibrationView, ...]:
    def view(s: ObservedView, residuals: Array, inliers: Array) -> CalibrationView:
        ids, pixels, blur = s.detection.ids, s.detection.pixels, s.detection.blur
        return CalibrationView(
            s.camera, s.name, ids, pixels, residuals, inliers, blur, s.left_out, s.picture
        )

    fit, used = solution.fit, solution.used
    views = list(map(view, used, split(fit.residuals, used), split(fit.inliers, used)))
    for each in solution.left_out:
        views.append(view(each, np.full((len(each), 2), np.nan), np.zeros(len(each), bool)))
    return tuple(sorted(views, key=lambda each: (each.camera, natural_order(each.name))))


def _tell_of(views: Sequence[CalibrationView], names: Sequence[str]) -> None:
    for view in views:
        if view.left_out:
            progress.warn(
                f'{view.name} of camera "{names[view.camera]}" is left out.', view.left_out
            )
    outliers = [(-px, name, view) for view in views for name, px in view.outliers.items()]
    if outliers:
        worst = sorted(outliers, key=lambda each: np.nan_to_num(each[0], nan=-np.inf))
        listed = [f"point {name} in {view.name} ({-px:.2f} px)" for px, name, view in worst]
        lead = "1 outlier is" if len(listed) == 1 else f"{len(listed)} outliers are"
        more = "; the report lists all" if len(listed) > OUTLIERS_NAMED else ""
        progress.note(f"{lead} left out: {', '.join(listed[:OUTLIERS_NAMED])}{more}.")
