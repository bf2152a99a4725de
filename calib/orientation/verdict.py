"""Judges an orientation by what it would do to a surface."""

import numpy as np

from calib.orientation.coplanarity import epipolar_errors
from calib.orientation.lenses import CALIBRATE, Lenses
from calib.orientation.placing import Placing
from calib.orientation.propagation import SurfaceError
from calib.rig import UNSCALED, Rig
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# Sigmas as shares of the distance to the scene: worth a warning, and past any use.
WEAK, USELESS = 0.05, 0.2
# With fewer ties than this, a wrong one can bend the solution and still seem to fit.
FEW_TIES = 20
# Ties that miss by more than this share of the image's side show a lens that is not the camera's.
POOR_FIT = 0.0005
# So do this many that do not agree at all.
MANY_REJECTED = 0.3
# Rays that meet at more than this, in degrees, show the same surface too differently to correlate.
WIDEST_MATCH = 45.0


def lens_caveats(placed: Placing, lenses: Lenses, error: SurfaceError) -> list[Notice]:
    if lenses.calibrated:
        return []
    notices = [_uncalibrated(placed, error)]
    if any(camera.lens.folds_in_frame for camera in placed.model.pair):
        message = "The ties do not reach the corners, where the lens is therefore unknown."
        notices.append(Notice(message, "They are left out of any surface."))
    return notices


def pose_caveats(names: str, placed: Placing, error: SurfaceError, found: int) -> list[Notice]:
    """What a user of the poses must know. Raises if they can give no true surface."""
    model, notices = placed.model, []
    share = error.range / error.distance
    cause = f"The tie points of {names} fix the distance to the scene only to {share:.0%}."
    remedy = "Use a longer base or more overlap, a calibrated lens, or control points."
    if placed.placed_by == "control":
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
    left, right = model.pair[0].rays(model.ties.left), model.pair[1].rays(model.ties.right)
    angle = np.degrees(
        np.arccos(np.median((left.directions * right.directions).sum(axis=1)).clip(-1, 1))
    )
    if angle > WIDEST_MATCH:
        message = (
            f"The base is very wide: {names} see the scene from directions {angle:.0f} degrees "
            "apart, so little of it looks alike and dense matching may fail."
        )
        notices.append(Notice(message, "Views 10 to 30 degrees apart give the best surface."))
    return notices


def _uncalibrated(placed: Placing, error: SurfaceError) -> Notice:
    model = placed.model
    focal = Rig(model.pair, covariance=model.covariance).sigma(0)["fx"] / model.pair[0].lens.fx
    units = "of the base" if placed.units == UNSCALED else placed.units or "units"
    stretch = "" if placed.placed_by == "control" else f"stretched by {2 * focal:.0%} and "
    return Notice(
        "The lens is uncalibrated: it was taken from EXIF, and refined as far as two views allow. "
        f"Heights may be {stretch}bent into a dome or a bowl by {2 * error.bending:.2g} {units} "
        "(two sigmas).",
        CALIBRATE,
    )
