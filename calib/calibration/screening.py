"""Sets aside the views that would spoil a calibration, each with its reason."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.adjustment.solve import Adjustment
from calib.calibration.sighting import FLAT, Sighting, shape_of, split
from calib.calibration.statistics import distances
from relief_core import progress
from relief_core.errors import ReliefError

# Four points fix a pose; two more can show that one is wrong.
LEAST_POINTS = 6
# A view is blurred if its edges are this much wider than in its camera's sharper views, and
# also wider than this many pixels.
BLUR_RATIO, BLUR_PX = 2.0, 2.5
# A view fits badly if its median residual is this many times the usual, and over this many pixels.
MISFIT_RATIO, MISFIT_PX = 3.0, 0.3
# So does one of which this share is outliers.
OUTLIER_SHARE = 0.35
# Views are judged against each other only while a camera keeps this many.
LEAST_VIEWS = 3


def without_unusable(sightings: Sequence[Sighting]) -> list[Sighting]:
    """Mark the views that have too few points, or are blurred."""
    marked = [replace(each, left_out=each.left_out or _too_little(each)) for each in sightings]
    for camera in {each.camera for each in marked}:
        blurs = [s.detection.blur for s in marked if s.camera == camera and not s.left_out]
        if len(blurs) <= LEAST_VIEWS or not np.isfinite(blurs).all():
            continue
        usual = float(np.percentile(blurs, 40))
        limit = max(BLUR_RATIO * usual, BLUR_PX, sorted(blurs)[LEAST_VIEWS - 1])
        for index, each in enumerate(marked):
            if each.camera == camera and not each.left_out and each.detection.blur > limit:
                reason = (
                    f"It is blurred: its edges are {each.detection.blur:.1f} pixels wide, against "
                    f"{usual:.1f} in the sharp views."
                )
                marked[index] = replace(each, left_out=reason)
    return marked


def _too_little(sighting: Sighting) -> str:
    if len(sighting) < LEAST_POINTS:
        return f"It has {len(sighting)} points, and a view needs at least {LEAST_POINTS}."
    for values in (sighting.detection.points, np.pad(sighting.detection.pixels, ((0, 0), (0, 1)))):
        reach = shape_of(values)[1]
        if reach[1] <= FLAT * reach[0]:
            return "Its points lie on one line."
    return ""


def without_misfits(fit: Adjustment, sightings: Sequence[Sighting]) -> list[Sighting]:
    """Mark the views that fit far worse than their camera's others."""
    misfits = np.array([np.median(own) for own in split(distances(fit.residuals), sightings)])
    wrong = np.array([1 - own.mean() for own in split(fit.inliers, sightings)])
    cameras, marked = np.array([each.camera for each in sightings]), list(sightings)
    for camera in set(cameras):
        own = np.flatnonzero(cameras == camera)
        usual = np.median(misfits[own])
        for index in own[np.argsort(misfits[own])][LEAST_VIEWS:]:
            far = misfits[index] > MISFIT_RATIO * usual or wrong[index] > OUTLIER_SHARE
            if far and misfits[index] > MISFIT_PX:
                reason = (
                    f"It fits badly: its median residual is {misfits[index]:.2f} pixels, against "
                    f"{usual:.2f} in the other views. It may be blurred, or the target bent."
                )
                marked[index] = replace(marked[index], left_out=reason)
    return marked


def untied(fit: Adjustment, sightings: Sequence[Sighting]) -> list[Sighting] | None:
    """Part the sightings of a moment that fit well alone but not together; None if all agree.

    Either the target moved between the exposures, or the files do not belong together.
    """
    counts = Counter(each.view for each in sightings)
    joint = [np.median(own) for own in split(distances(fit.residuals), sightings)]
    apart = set()
    for each, misfit in zip(sightings, joint, strict=True):
        usual = np.median([other.misfit for other in sightings if other.camera == each.camera])
        if counts[each.view] > 1 and misfit > max(
            MISFIT_RATIO * max(each.misfit, usual), MISFIT_PX
        ):
            apart.add(each.view)
    if not apart:
        return None
    listed = [" with ".join(s.name for s in sightings if s.view == view) for view in sorted(apart)]
    if 2 * len(apart) >= sum(count > 1 for count in counts.values()):
        raise ReliefError(
            f"The views fit each camera alone, but no rigid rig (for one, {listed[0]}). Check that "
            "files of one number were taken at one moment, that the target was at rest, and that "
            "the cameras did not move against each other."
        )
    for pair in listed:
        progress.warn(
            f"The target is not in the same place in {pair}, so these serve only for the lenses.",
            "It moved between the exposures, or the files do not belong together.",
        )
    fresh = max(counts) + 1
    return [
        replace(each, view=fresh + index) if each.view in apart else each
        for index, each in enumerate(sightings)
    ]
