"""What the images tell of the control's heights: their unit, and those that the file lacks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from calib.cameras.pose import rotation_from_vector
from calib.control.points import Control
from calib.control.survey import in_other_unit, other_unit
from calib.orientation.absolute.control_start import ControlStart
from calib.orientation.relative.five_point import Pair
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.geodesy.units import converted

# One unit fits clearly better than another if it leads by this log likelihood.
CLEAR_LEAD = 5.0
# No mark counts as better than this, in pixels, so that no lead comes from rounding.
LEAST_NOISE_PX = 0.3
# With fewer points, one wrong height can pass for another unit. The first is for a map in feet,
# which often goes with heights in metres; the second for the rarer reverse.
LEAST_POINTS_IN_FEET, LEAST_POINTS = 4, 6
SIMILARITY_PARAMETERS = 7


@dataclass(frozen=True)
class _Misfit:
    """The variance of the marks about a fitted similarity, and its degrees of freedom."""

    variance: float
    freedoms: int

    def lead_over(self, other: "_Misfit") -> float:
        """The log likelihood ratio, for errors of an unknown size."""
        return (
            min(self.freedoms, other.freedoms) / 2 * float(np.log(other.variance / self.variance))
        )


def with_unit_found(start: ControlStart) -> Control | None:
    """The control with its heights in the other usual unit, if the images show that they are.

    Only the relief among the points can tell. So the other unit must also fit better than no relief
    at all, or errors in the heights of level ground would vote for the smaller one.
    """
    control, used = start.control, start.sound
    if not control.assumed_unit:
        return None
    in_feet, other = control.assumed_unit != "m", other_unit(control.assumed_unit)
    lead = 0.0
    if used.sum() >= LEAST_POINTS_IN_FEET:
        scales = 1.0, converted(1, other, control.assumed_unit), 0.0
        (own, own_but_one), (rival, rival_but_one), level = (_misfits(start, s) for s in scales)
        lead = rival.lead_over(own)
        clear = min(lead, rival.lead_over(level[0])) > CLEAR_LEAD
        if used.sum() > LEAST_POINTS_IN_FEET:  # a single blunder may explain as much
            clear &= own_but_one.lead_over(rival) < CLEAR_LEAD / 2
        if used.sum() >= LEAST_POINTS:
            clear |= min(map(rival_but_one.lead_over, (own_but_one, level[1]))) > CLEAR_LEAD
        if clear and (in_feet or used.sum() >= LEAST_POINTS):
            return in_other_unit(control)
        in_feet |= clear
    if in_feet and lead > -CLEAR_LEAD:
        progress.warn(
            f"The heights in {control.name} are taken to be in {control.assumed_unit}, but may be "
            f"in {other}.",
            f"The points are too few or too level to show which. Head the column z ({other}) or "
            f"z ({control.assumed_unit}), or give a CRS with a vertical part.",
        )
    return None


def _misfits(start: ControlStart, height_scale: float) -> tuple[_Misfit, _Misfit]:
    """With the heights so scaled: that of all sound points, and that without the worst one."""
    control, pair = start.control, start.pair
    point, origins, directions = _rays(pair, control, start.sound)
    centre = np.median(control.points[start.sound], axis=0)
    offsets = (control.points[point] - centre) * (1, 1, height_scale)
    size = np.abs(offsets).max()

    def residuals(change: Array) -> Array:
        moved = np.exp(change[6]) * offsets @ rotation_from_vector(change[:3]) + size * change[3:6]
        return np.ravel(pair[0].lens.fx * (unit(moved + (centre - origins)) - directions))

    fit = least_squares(residuals, np.zeros(SIMILARITY_PARAMETERS), method="lm", max_nfev=400)

    def misfit(marks: Array) -> _Misfit:
        design, errors = fit.jac[np.repeat(marks, 3)], fit.fun[np.repeat(marks, 3)]
        errors = errors - design @ np.linalg.lstsq(design, errors)[0]
        freedoms = max(2 * int(marks.sum()) - SIMILARITY_PARAMETERS, 1)
        return _Misfit(max(errors @ errors / freedoms, LEAST_NOISE_PX**2), freedoms)

    without_one = (misfit(point != each) for each in np.unique(point))
    return misfit(point >= 0), min(without_one, key=lambda each: each.variance)


def with_heights_found(start: ControlStart) -> ControlStart:
    """The start, with a height of no weight for each horizontal control point."""
    control = heights_from_rays(start.pair, start.control)
    if lacking := [f'"{control.names[point]}"' for point in np.flatnonzero(~control.has_height)]:
        progress.note(f"With no height, {', '.join(lacking)} can only fix east and north.")
    point, origins, directions = _rays(start.pair, control, ~control.has_height)
    angles = np.where(control.has_height, start.angles, 0)
    sights = unit(control.points[point] - origins)
    np.maximum.at(angles, point, np.linalg.norm(sights - directions, axis=1))
    return replace(start, control=control, angles=angles)


def heights_from_rays(pair: Pair, control: Control) -> Control:
    """Each point that has no height, put where its plumb line passes nearest to its rays."""
    lacking = ~control.has_height
    point, origins, directions = _rays(pair, control, lacking)
    across = np.eye(3) - directions[:, :, None] * directions[:, None, :]
    to_foot = np.column_stack([control.points[point, :2], np.zeros(len(point))]) - origins
    # A ray that runs down the plumb line says nothing, and leaves the others' median height.
    weight, usual = 1e-6, np.median(control.points[~lacking, 2])
    pull = np.bincount(point, -np.sum(across[:, 2] * to_foot, axis=1), len(control))
    heights = (pull + weight * usual) / (np.bincount(point, across[:, 2, 2], len(control)) + weight)
    points, sigma = control.points.copy(), control.sigma.copy()
    points[lacking, 2], sigma[lacking, 2] = heights[lacking], np.inf
    return replace(control, points=points, sigma=sigma)


def _rays(pair: Pair, control: Control, chosen: Array) -> tuple[Array, Array, Array]:
    """For each mark of the chosen points: which point it is, and its ray."""
    rays = pair[0].rays(control.left), pair[1].rays(control.right)
    origins, directions = (np.vstack(parts) for parts in zip(*rays, strict=True))
    marks = np.flatnonzero(np.tile(chosen, 2) & np.isfinite(directions[:, 0]))
    return marks % len(control), origins[marks], directions[marks]
