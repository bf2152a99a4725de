"""Judges poses, found or given: by their tie points, and by what they would do to a surface."""

import numpy as np

from calib.cameras.pair import WIDEST_MATCH, FramePair
from calib.cameras.rig import UNSCALED, Rig
from calib.control.ties import LEAST_TIES, Ties
from calib.orientation.absolute.georeference import AbsoluteOrientation
from calib.orientation.relative.degenerate import refuse_without_ties
from calib.orientation.relative.five_point import epipolar_errors
from calib.orientation.relative.lenses import CALIBRATE, Lenses
from calib.orientation.relative.propagation import SurfaceError
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# Sigmas as shares of the distance to the scene: worth a warning, and past any use.
WEAK, USELESS = 0.05, 0.2
# With fewer ties than this, a wrong one can bend the solution and still seem to fit.
FEW_TIES = 20
# An epipolar error above this share of the image's side shows a lens that is not the camera's.
POOR_FIT = 0.0005
# So do this many that do not agree at all.
MANY_REJECTED = 0.3


def lens_caveats(
    absolute: AbsoluteOrientation, lenses: Lenses, error: SurfaceError
) -> list[Notice]:
    if lenses.calibrated:
        return []
    notices = [_uncalibrated(absolute, error)]
    if any(camera.lens.folds_in_frame for camera in absolute.model.pair):
        message = "The ties do not reach the corners, where the lens is therefore unknown."
        notices.append(Notice(message, "They are left out of any surface."))
    return notices


def pose_caveats(
    names: str, absolute: AbsoluteOrientation, error: SurfaceError, found: int
) -> list[Notice]:
    """What a user of the poses must know. Raises if they can give no true surface."""
    model, notices = absolute.model, []
    share = error.range / error.distance
    cause = f"The tie points of {names} fix the distance to the scene only to {share:.0%}."
    remedy = "Use a longer base or more overlap, a calibrated lens, or control points."
    if absolute.placed_by == "control":
        share = error.position / error.distance
        cause = f"The control fixes the scene only to {share:.0%} of its distance."
        remedy = "Spread the points over the overlap, well off one line."
    if not share < USELESS:
        raise ReliefError(f"{cause} {remedy}")
    if share > WEAK:
        notices.append(Notice(cause, remedy))
    count = len(model.ties)
    rms_px = np.sqrt(np.mean(epipolar_errors(model.pair, model.ties) ** 2))
    poor = rms_px > max(POOR_FIT * max(model.pair[1].size), 1.0)
    if poor or count < (1 - MANY_REJECTED) * found:
        message = f"The tie points fit poorly: {count} of {found} agree, to {rms_px:.2f} px."
        remedy = (
            "The lens may not be the one that was used, or the scene moved; expect a bent surface."
        )
        notices.append(Notice(message, remedy))
    elif count < FEW_TIES:
        message = f"The orientation rests on only {count} tie points."
        notices.append(Notice(message, "Add more, spread over the overlap, with --ties."))
    angle = FramePair.of(Rig(model.pair)).convergence(model.ties.left, model.ties.right)
    if angle > WIDEST_MATCH:
        message = (
            f"The base is very wide: {names} see the scene from directions {angle:.0f} degrees "
            "apart, so little of it looks alike and dense matching may fail."
        )
        notices.append(Notice(message, "Views 10 to 30 degrees apart give the best surface."))
    return notices


def _uncalibrated(absolute: AbsoluteOrientation, error: SurfaceError) -> Notice:
    model = absolute.model
    focal = Rig(model.pair, covariance=model.covariance).sigma(0)["fx"] / model.pair[0].lens.fx
    units = "of the base" if absolute.units == UNSCALED else absolute.units or "units"
    stretch = "" if absolute.placed_by == "control" else f"stretched by {2 * focal:.0%} and "
    return Notice(
        "The lens is uncalibrated: it was taken from EXIF, and refined as far as two views allow. "
        f"Heights may be {stretch}bent into a dome or a bowl by {2 * error.bending:.2g} {units} "
        "(two sigmas).",
        CALIBRATE,
    )


# An epipolar error of this many pixels earns a warning, and of that many a refusal.
# Both grow in proportion on images of a longer side than this.
DOUBTFUL_ERROR, WRONG_ERROR = 1.0, 3.0
USUAL_SIDE = 3000
# Images count as swapped if the epipolar error is then this many times less.
CLEARLY_BETTER = 2.5


def agreeing_ties(cameras: FramePair, ties: Ties, names: str) -> Ties:
    """The ties that bear the cameras out; none, with a warning, if there are too few to tell."""
    for caveat in cameras.rig.caveats:
        progress.warn(caveat.message, caveat.remedy)
    if cameras.covariance is None:
        progress.note("The rig states no uncertainty, so the sigma leaves out most of its error.")
    if len(ties) < LEAST_TIES:
        progress.warn(
            f"{names} have {len(ties) or 'no'} tie points, too few to check the cameras by.",
            "Compare the surface with something that you know.",
        )
        return ties[np.zeros(len(ties), bool)]
    refuse_without_ties(names, ties)  # for a copy of one picture, saved again
    scale = max(1.0, max(cameras.right.size) / USUAL_SIDE)
    errors = np.nan_to_num(cameras.reprojection_errors(ties.left, ties.right), nan=np.inf)
    error = float(np.median(errors))
    # Swapped images of a converging pair can nearly fit, and would give the relief inside out.
    swapped = np.median(
        np.nan_to_num(cameras.reprojection_errors(ties.right, ties.left), nan=np.inf)
    )
    if swapped < min(error / CLEARLY_BETTER, WRONG_ERROR * scale):
        raise ReliefError(f"{names} fit the cameras only the other way round. Swap the two images.")
    if error > WRONG_ERROR * scale:
        how = f"epipolar error is {error:.1f} px" if error < 1e9 else "rays meet behind them"
        raise ReliefError(
            f"{names} do not fit the cameras: their {how}. The poses may be another pair's, or an "
            "image turned. If the rig's extrinsics have drifted, correct them with --reorient."
        )
    if error > DOUBTFUL_ERROR * scale:
        progress.warn(
            f"The epipolar error of the tie points is {error:.1f} px, so the heights may be out "
            "by as much disparity.",
            "Correct the rig with --reorient, or calibrate again.",
        )
    return ties[errors < max(4 * error, DOUBTFUL_ERROR)]
