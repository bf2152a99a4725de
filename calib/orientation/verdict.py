"""Judges the poses that were found: by their tie points, and by what they would do to a surface."""

import numpy as np

from calib.cameras.pair import WIDEST_MATCH, FramePair
from calib.cameras.rig import UNSCALED, Rig
from calib.orientation.absolute.georeference import AbsoluteOrientation
from calib.orientation.relative.five_point import epipolar_errors
from calib.orientation.relative.lenses import CALIBRATE
from calib.orientation.relative.propagation import SurfaceError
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


def lens_caveats(absolute: AbsoluteOrientation, error: SurfaceError) -> list[Notice]:
    """Of a lens from EXIF."""
    notices = [_uncalibrated(absolute, error)]
    if any(camera.lens.folds_in_frame for camera in absolute.model.pair):
        message = "The lens is unknown in the image's corners, which no tie point reaches."
        notices.append(Notice(message, "They are left out of any surface."))
    return notices


def pose_caveats(
    names: str, absolute: AbsoluteOrientation, error: SurfaceError, found: int
) -> list[Notice]:
    """What a user of the poses must know. Raises if they can give no true surface."""
    model, notices = absolute.model, []
    share = error.range / error.distance
    cause = f"The geometry is weak: the ties fix the distance to the scene only to {share:.0%}."
    remedy = "Use a longer base or more overlap, a calibrated lens, or control points."
    if absolute.placed_by == "control":
        share = error.position / error.distance
        cause = f"The control fixes the scene only to {share:.0%} of its distance."
        remedy = "Spread the points over the overlap, well off one line."
    if not share < USELESS:
        raise ReliefError(f"{cause} {names} give no surface worth having. {remedy}")
    if share > WEAK:
        notices.append(Notice(cause, remedy))
    count = len(model.ties)
    rms_px = np.sqrt(np.mean(epipolar_errors(model.pair, model.ties) ** 2))
    poor = rms_px > max(POOR_FIT * max(model.pair[1].size), 1.0)
    if poor or count < (1 - MANY_REJECTED) * found:
        message = f"The tie points fit poorly: {count} of {found} agree, to {rms_px:.2f} px."
        remedy = (
            "The lens may not be the one that was used, or the scene moved, or the camera turned "
            "while a rolling shutter was open. Expect a bent surface."
        )
        notices.append(Notice(message, remedy))
    elif count < FEW_TIES:
        message = f"The orientation rests on only {count} tie points."
        notices.append(Notice(message, "Add more, spread over the overlap, with --ties."))
    angle = FramePair.of(Rig(model.pair)).convergence(model.ties.left, model.ties.right)
    if angle > WIDEST_MATCH:
        message = (
            f"The base is very wide: the views are {angle:.0f} degrees apart, and may not match."
        )
        notices.append(Notice(message, "Views 10 to 30 degrees apart give the best surface."))
    return notices


def _uncalibrated(absolute: AbsoluteOrientation, error: SurfaceError) -> Notice:
    model = absolute.model
    focal = Rig(model.pair, covariance=model.covariance).sigma(0)["fx"] / model.pair[0].lens.fx
    units = "of the base" if absolute.units == UNSCALED else absolute.units or "units"
    stretch = "" if absolute.placed_by == "control" else f", and stretched by {2 * focal:.0%}"
    depth = f"{float(f'{2 * error.bending:.2g}'):g} {units}"
    return Notice(
        f"The lens is uncalibrated: heights may be bent into a dome or a bowl by {depth}{stretch}.",
        "That is two sigmas, for a lens taken from EXIF and refined as far as two views allow. "
        + CALIBRATE,
    )
