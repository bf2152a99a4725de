"""Checks cameras whose poses were given against the pair's tie points."""

from dataclasses import replace

import numpy as np

from calib.cameras.earth import cartesian, on_the_earth
from calib.cameras.pair import FramePair
from calib.cameras.rig import Rig
from calib.control.ties import LEAST_TIES, Ties
from calib.orientation.lens_check import LensChange, lens_change
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.degenerate import refuse_without_ties
from calib.orientation.relative.propagation import surface_error
from relief_core import progress
from relief_core.errors import ReliefError

# An epipolar error of this many pixels earns a warning, and of that many a refusal.
# Both grow in proportion on images of a longer side than this.
DOUBTFUL_ERROR, WRONG_ERROR = 1.0, 3.0
USUAL_SIDE = 3000
# Images count as swapped if the epipolar error is then this many times less.
CLEARLY_BETTER = 2.5
DRIFT_REMEDY = (
    "If the rig's extrinsics have drifted, correct them with relief orient --reorient; if its "
    "lenses were touched, calibrate again."
)


def fits_ties(rig: Rig, ties: Ties) -> bool:
    """Whether the poses are near enough to be these images' own."""
    cameras = FramePair.of(rig)
    errors = np.nan_to_num(cameras.reprojection_errors(ties.left, ties.right), nan=np.inf)
    return len(ties) >= LEAST_TIES and bool(np.median(errors) < WRONG_ERROR * error_scale(cameras))


def checked_cameras(cameras: FramePair, ties: Ties, names: str) -> tuple[FramePair, Ties]:
    """The cameras, with the error of lenses that have changed, and the ties that bear them out;
    none, with a warning, if there are too few to tell."""
    for caveat in cameras.rig.caveats:
        progress.warn(caveat.message, caveat.remedy)
    if cameras.covariance is None:
        progress.note("The rig states no uncertainty, so the sigma leaves out most of its error.")
    if len(ties) < LEAST_TIES:
        progress.warn(
            f"The cameras cannot be checked: the pair has {len(ties) or 'no'} tie points.",
            "Compare the surface with something that you know.",
        )
        return cameras, ties[np.zeros(len(ties), bool)]
    refuse_without_ties(names, ties)  # for a copy of one picture, saved again
    scale = error_scale(cameras)
    found, agreeing, error = rig_as_found(cameras, ties, names)
    if found is not cameras:
        return found, agreeing
    if error > WRONG_ERROR * scale:
        how = f"epipolar error is {error:.1f} px" if error < 1e9 else "rays meet behind them"
        raise ReliefError(
            f"{names} do not fit the cameras: their {how}. The poses may be another pair's, or an "
            "image turned. If the rig's extrinsics have drifted, correct them with --reorient."
        )
    if error > DOUBTFUL_ERROR * scale:
        progress.warn(
            f"The cameras fit poorly: the epipolar error of the tie points is {error:.1f} px.",
            "The heights may be out by as much disparity. If the rig's extrinsics have drifted, "
            "correct them with --reorient; if its lenses were touched, calibrate again.",
        )
    return cameras, agreeing


def rig_as_found(cameras: FramePair, ties: Ties, names: str) -> tuple[FramePair, Ties, float]:
    """The cameras, the ties that agree with them, and their median epipolar error.

    Other cameras come back, with a warning, only if the lenses have changed.
    """
    errors = np.nan_to_num(cameras.reprojection_errors(ties.left, ties.right), nan=np.inf)
    error = float(np.median(errors))
    refuse_swapped(cameras, ties, names)
    agreeing = ties[errors < max(4 * error, DOUBTFUL_ERROR)]
    if change := lens_change((cameras.left, cameras.right), cameras.rig, ties):
        if error > WRONG_ERROR * error_scale(cameras):
            raise change.refusal(names)
        return _allowing_for(change, agreeing, names), agreeing, error
    return cameras, agreeing, error


def error_scale(cameras: FramePair) -> float:
    return max(1.0, max(cameras.right.size) / USUAL_SIDE)


def refuse_swapped(cameras: FramePair, ties: Ties, names: str) -> None:
    """Swapped images of a converging pair can nearly fit, and would give the relief inside out."""
    error, swapped = (
        np.median(np.nan_to_num(cameras.reprojection_errors(*pixels), nan=np.inf))
        for pixels in ((ties.left, ties.right), (ties.right, ties.left))
    )
    if swapped < min(error / CLEARLY_BETTER, WRONG_ERROR * error_scale(cameras)):
        raise ReliefError(f"{names} fit the cameras only the other way round. Swap the two images.")


def _allowing_for(change: LensChange, ties: Ties, names: str) -> FramePair:
    cameras = FramePair.of(change.rig)
    covariance = change.covariance((cameras.left, cameras.right))
    if cameras.covariance is not None:
        covariance += cameras.covariance
    error = surface_error(StereoModel((cameras.left, cameras.right), covariance, ties))
    if change.too_large(error):
        raise change.refusal(names)
    caveat = change.caveat(error)
    progress.warn(caveat.message, caveat.remedy)
    rig = replace(cartesian(cameras.rig)[0], covariance=covariance)
    return FramePair.of(on_the_earth(rig, cameras.frame) if cameras.frame else rig)
