"""Faults that leave the reprojection error small: a late camera, oblong cells, a bent target."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calib.adjustment.problem import PoseUnknown, Problem
from calib.adjustment.solve import Adjustment, adjust
from calib.calibration.observations import ObservedViews, split
from calib.cameras.pose import Pose
from relief_core.arrays import Array
from relief_core.progress import Notice

# A camera's RMS may be this many times larger in the rig than alone. Or the rig may add this many
# radians, in quadrature, which moves a baseline by about a thousandth.
RIGID_RATIO, RIGID_ANGLE = 1.5, 7e-5
# Pixels and printed cells are square to within this share.
SQUARE = 0.015
# The pixels are oblong, and not the cells, if oblong cells leave this many times the variance.
WORSE = 1.5
# Residuals that are this correlated (see `Neighbourhood`), and over both this many pixels and this
# share of the points' spread, show the target's shape.
PATTERNED, BENT_PX, BENT_SHARE = 2.5, 0.5, 0.002
ITERATIONS = 10


def timing_doubts(fit: Adjustment, views: ObservedViews, names: Sequence[str]) -> Iterator[Notice]:
    """Compare the rig's fit with one in which every view has a target pose of its own."""
    problem = fit.problem
    if not problem.views or len(problem.views) == len(views):
        return
    alone = _refitted(_unlinked(problem, views), fit)
    # Each view's own pose takes up some of the noise.
    freed = 6 * (len(views) - len(problem.views) - len(names) + 1)
    allowance = np.sqrt(fit.redundancy / max(fit.redundancy - freed, 1))
    errors = []
    for camera in range(len(names)):
        own = fit.inliers & (problem.observations.camera == camera)
        errors.append([np.sqrt(2 * np.nanmean(each.residuals[own] ** 2)) for each in (alone, fit)])
    camera = int(np.argmax([joint / max(own, 1e-9) for own, joint in errors]))
    own, joint = errors[camera]
    harmless = np.hypot(own, RIGID_ANGLE * problem.lens(camera).fx)
    if joint > max(RIGID_RATIO * allowance * own, harmless):
        yield Notice(
            f'Camera "{names[camera]}" fits its views to {own:.2f} px alone, but only to '
            f"{joint:.2f} px in the rig, so the timing is in doubt: the cameras seem not to be "
            "synchronised, and the baseline may be out by far more than its sigma.",
            "Hold the target and the rig still for each exposure, or trigger the cameras "
            "together. If they were, check that the rig does not flex.",
        )


def _unlinked(problem: Problem, views: ObservedViews) -> Problem:
    seen = problem.observations
    assert seen.view is not None
    poses = tuple(
        PoseUnknown(problem.views[rows[0]].pose @ problem.cameras[each.camera].pose.inverse())
        for each, rows in zip(views, split(seen.view, views), strict=True)
    )
    own = np.repeat(np.arange(len(views)), [len(each) for each in views])
    cameras = (PoseUnknown(Pose.identity(), ()),) * len(problem.cameras)
    return replace(problem, cameras=cameras, views=poses, observations=replace(seen, view=own))


def _refitted(problem: Problem, like: Adjustment) -> Adjustment:
    """By least squares over the inliers of `like`."""
    seen = problem.observations
    sigma = seen.sigma / np.maximum(like.inliers, 1e-6)
    changed = replace(problem, observations=replace(seen, sigma=sigma))
    return adjust(changed, robust=False, iterations=ITERATIONS)


def shape_doubts(
    fit: Adjustment, views: ObservedViews, names: Sequence[str], inflation: float
) -> Iterator[Notice]:
    """Of a printed pattern."""
    remedy = (
        "Measure the cells along both sides of the target. If they differ, give both, as in "
        "chessboard:8x6:22.5x24.5mm."
    )
    lenses = [each.lens for each in fit.problem.lenses]
    solved = [n for n, each in enumerate(fit.problem.lenses) if "fy" in each.free and not each.tied]
    oblong = [n for n in solved if abs(np.log(lenses[n].fy / lenses[n].fx)) > SQUARE]
    if (stretch := _stretch(fit.problem)) > 1 + SQUARE:
        yield Notice(
            f"The target's cells seem to be oblong, one side {stretch - 1:.1%} longer than it is "
            "said to be beside the other. Every length may be out by half as much.",
            remedy,
        )
    elif oblong:
        lens = lenses[oblong[0]]
        found = f'Camera "{names[oblong[0]]}" has fx {lens.fx:.0f} and fy {lens.fy:.0f}'
        if oblong == solved and _cells_explain(fit, lens.fy / lens.fx):
            yield Notice(
                f"{found}, but pixels are nearly always square: the target's cells may be oblong.",
                f"{remedy} If not, add views with the target turned by 90 degrees.",
            )
        else:
            yield Notice(f"{found}: its pixels are not square.", warning=False)
    spread = np.median([np.hypot(*each.detection.pixels.std(axis=0)) for each in views])
    if inflation > PATTERNED and fit.rms_px > max(BENT_PX, BENT_SHARE * spread):
        yield Notice(
            f"The residuals, {fit.rms_px:.1f} px RMS, form a pattern: the target seems to be bent, "
            "or its cells uneven. The lens may be out by more than its sigmas.",
            "Print the target and glue it to stiff, flat boards; or photograph it from three "
            "sides or more, so that its shape can be solved for.",
        )


def _nominal(problem: Problem) -> Array:
    assert problem.surveyed is not None
    return problem.surveyed if problem.point_sigmas.any() else problem.points


def _stretch(problem: Problem) -> float:
    """The ratio of the scales, along and across, that take the points from nominal to solved."""
    nominal, solved = (each - each.mean(axis=0) for each in (_nominal(problem), problem.points))
    spreads = np.sum(nominal**2, axis=0)
    spanned = spreads > 0.01 * spreads.max()
    scales = np.sum(nominal * solved, axis=0)[spanned] / spreads[spanned]
    return float(scales.max() / scales.min())


def _cells_explain(fit: Adjustment, aspect: float) -> bool:
    """Whether square pixels fit about as well, with the target stretched along one of its axes."""
    problem, nominal = fit.problem, _nominal(fit.problem)
    square = tuple(
        replace(each, lens=replace(each.lens, fy=each.lens.fx), tied=True)
        for each in problem.lenses
    )

    def variance(scales: Array) -> float:
        points = nominal * scales
        trial = replace(problem, lenses=square, points=points, surveyed=points)
        return _refitted(trial, fit).variance_factor

    axes = np.eye(3)[np.ptp(nominal, axis=0) > 0]
    trials = (aspect ** (sign * axis) for axis in axes for sign in (1, -1))
    return any(variance(scales) < WORSE * fit.variance_factor for scales in trials)
