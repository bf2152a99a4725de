"""Brings the control's heights to the ellipsoid, where RPC models have theirs."""

from dataclasses import replace

import numpy as np

from calib.cameras.pair import SatellitePair
from calib.control.geoid import Geoid, geoid_of
from calib.control.points import Control
from calib.control.survey import Surveyed, in_other_unit
from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.crs import HIGHEST_GEOID, crs_units
from relief_core.geodesy.units import converted
from relief_core.geodesy.vertical import ELLIPSOID, SEA_LEVEL, in_words, is_geoid
from relief_core.output import PathLike

# The models' heights are taken to be right to this many metres, or to three sigmas if that is more.
LEAST_POINTING_ERROR = 15.0
# Control is above the geoid if that leaves less than this share of its offset from the models.
EXPLAINED = 1 / 3


def ellipsoidal(cameras: SatellitePair, control: Control, grid: PathLike | None) -> Control:
    """Control whose datum has no geoid at hand stays as it is, and the surface follows it."""
    assert cameras.crs
    found = cameras.points(control.left, control.right)[:, 2]
    variances = cameras.point_covariance(control.left, control.right)[:, 2, 2]
    return on_ellipsoid(control, found, variances, cameras.crs, grid)


def on_ellipsoid(
    control: Surveyed, found: Array, variances: Array, crs: str, grid: PathLike | None
) -> Surveyed:
    """`found` are the heights that the models give the points, or NaN, with their `variances`."""
    metre = converted(1, "m", crs_units(crs))
    telling = np.isfinite(found) & control.has_height & ~control.check
    allowed = max(LEAST_POINTING_ERROR * metre, 3 * np.sqrt(variances[telling].max(initial=0)))

    def offset(reading: Surveyed) -> float:
        return (
            abs(float(np.median((reading.points[:, 2] - found)[telling]))) if telling.any() else 0
        )

    if offset(control) > (any_datum := allowed + HIGHEST_GEOID * metre):
        if control.assumed_unit and offset(other := in_other_unit(control)) < any_datum:
            control = other
            progress.warn(control.assumed[-1].message, control.assumed[-1].remedy)
        else:
            progress.warn(
                f"The heights in {control.name} are {offset(control) / metre:.0f} m off the RPCs'.",
                "No datum explains that, and the surface follows them. Check their unit.",
            )
    if np.isnan(control.points[:, 2]).all():
        return control
    datum, place = control.height_datum, np.nanmedian(control.points, axis=0)
    if not (model := geoid_of(datum or SEA_LEVEL, grid, place, crs)):
        if datum and is_geoid(datum):
            progress.note(
                f"The surface is shifted onto the control, {in_words(datum)}. With --geoid it "
                "would follow that geoid's slope as well."
            )
        return control
    lift = np.outer(Geoid(crs, model).heights(control.points), (0, 0, 1))
    lifted = replace(control, points=control.points + lift, height_datum=ELLIPSOID)
    if datum is None:
        if offset(control) < allowed or offset(lifted) > EXPLAINED * offset(control):
            return control
        progress.warn(
            f"The heights in {control.name} fit the models only as heights above the geoid.",
            "They were read so. State their datum in the CRS on the file's first line.",
        )
    return lifted
