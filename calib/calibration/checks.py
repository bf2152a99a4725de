"""Quality control: the views that are left out, the rigs that are refused, and the warnings."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calib.adjustment.solve import Adjustment
from calib.calibration.holding import HeldLens
from calib.calibration.models import middle
from calib.calibration.observations import (
    FLAT,
    ObservedView,
    ObservedViews,
    is_flat,
    shape_of,
    split,
)
from calib.calibration.precision import baseline, coverage
from calib.calibration.statistics import distances
from calib.cameras.lens import COEFFICIENTS
from calib.cameras.rig import Rig
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.progress import Notice

WHAT_TO_PHOTOGRAPH = (
    "Photograph a flat board at least three times, tilted by 30 degrees or so in different "
    "directions and filling the frame; or photograph a corner target once."
)
WHAT_TO_CHECK = (
    "Check that the points and the target belong together, that the target is rigid, and that "
    "zoom and focus did not change."
)
# Flat views must differ in tilt by this many degrees to determine the focal length.
LEAST_TILT = 5.0
# Each pair is (a warning, a refusal).
FOCAL_SIGMA = (0.01, 0.05)  # over the focal length
OUTLIERS = (0.1, 0.35)  # share of the points
RESIDUAL = (0.004, 0.02)  # the RMS over the points' spread in the image
# Points that span less of the frame than this leave most of the lens to extrapolation.
LEAST_COVERAGE = 0.25
BASELINE_SIGMA = 0.01
# A principal point further than this share of the diagonal from the middle is no ordinary lens's.
OFF_CENTRE = 0.15
# A redundancy under this gives only a rough idea of the noise.
LOW_REDUNDANCY = 30


def check_enough(observations: ObservedViews, held: HeldLens, name: str, posed: bool) -> None:
    """`observations` are all of one camera's, including those that were left out."""
    used = [each for each in observations if not each.left_out]
    if not used:
        first = observations[0]
        lead = f'None of the {len(observations)} views of camera "{name}" can be used. '
        more = " Measure at least 12, spread over the frame and in depth." if len(first) else ""
        raise ReliefError(f"{lead * (len(observations) > 1)}{first.name}: {first.left_out}{more}")
    unknowns = len({"fx", "cx", "cy", "k1"} - held.values.keys())
    if held.model:
        unknowns += len({*COEFFICIENTS[held.model]} - {"k1", *held.values})
    needed = unknowns + 3 * len(used) * (not posed) + 2
    if sum(map(len, used)) < needed:
        raise ReliefError(
            f'Camera "{name}" has too few points: {sum(map(len, used))}, and its lens needs at '
            f"least {needed}. Measure more, spread over the frame and in depth, or add views."
        )


def check_geometry(observations: ObservedViews, held: HeldLens, name: str, posed: bool) -> None:
    """`observations` are one camera's, with their poses."""
    if posed or held.values.keys() & {"fx", "fy"}:
        return
    if not all(is_flat(each.detection.points) for each in observations):
        return
    if len(observations) == 1:
        raise ReliefError(
            f'Camera "{name}" has one view of a flat target ({observations[0].name}), which cannot '
            f"determine its focal length. {WHAT_TO_PHOTOGRAPH}"
        )
    normals = np.array([s.pose.rotation @ shape_of(s.detection.points)[0][2] for s in observations])
    if np.abs(normals @ normals.T).min() > np.cos(np.radians(LEAST_TILT)):
        raise ReliefError(
            f'The boards in all {len(observations)} views of camera "{name}" are parallel, which '
            f"cannot determine its focal length. {WHAT_TO_PHOTOGRAPH}"
        )


def check_fit(fit: Adjustment, observations: ObservedViews, names: Sequence[str]) -> list[Notice]:
    """Whether the points are explained at all."""
    seen, doubts = fit.problem.observations, []
    for camera, name in enumerate(names):
        own = seen.camera == camera
        spread = np.median(
            [s.detection.pixels.std(axis=0) for s in observations if s.camera == camera], axis=0
        )
        errors, wrong = distances(fit.residuals[own & fit.inliers]), 1 - fit.inliers[own].mean()
        rms = float(np.sqrt(np.mean(errors**2))) if len(errors) else np.inf
        share = rms / np.hypot(*spread)
        model = fit.problem.lens(camera).model
        unfit = f'No {model} lens fits the points of camera "{name}"'
        if wrong > OUTLIERS[1]:
            raise ReliefError(f"{unfit}: {wrong:.0%} of them are outliers. {WHAT_TO_CHECK}")
        if share > RESIDUAL[1]:
            raise ReliefError(f"{unfit}: RMS reprojection error {rms:.1f} px. {WHAT_TO_CHECK}")
        if share > RESIDUAL[0] and rms > 1:
            doubts.append(f'Camera "{name}" has a large RMS reprojection error, {rms:.1f} px.')
        if wrong > OUTLIERS[0]:
            doubts.append(f'{wrong:.0%} of the points of camera "{name}" are outliers.')
    return [Notice(doubt, WHAT_TO_CHECK) for doubt in doubts]


def fits_closely(observations: ObservedViews) -> bool:
    """Whether one camera's views, at their own poses, are explained."""
    shares = [s.error_px / np.hypot(*s.detection.pixels.std(axis=0)) for s in observations]
    return bool(np.median(shares) < RESIDUAL[0])


def check_focal(sigma: float, name: str) -> None:
    """`sigma` is a share of the focal length."""
    if not 0 <= sigma <= FOCAL_SIGMA[1]:
        raise ReliefError(
            f'The views of camera "{name}" do not determine its focal length: they show too '
            f"little perspective. {WHAT_TO_PHOTOGRAPH}"
        ) from None


def check_rig(rig: Rig, fit: Adjustment, observations: ObservedViews) -> Iterator[Notice]:
    """Whether the points determine the rig. `rig` has the covariance that will be stated."""
    seen = fit.problem.observations
    for index, camera in enumerate(rig.cameras):
        lens, name, free = camera.lens, camera.name, fit.problem.lenses[index].free
        unsure = rig.sigma(index).get("fx", 0) / lens.fx if "fx" in free else 0
        check_focal(unsure if min(lens.fx, lens.fy) > 0 else np.inf, name)
        if unsure > FOCAL_SIGMA[0]:
            yield Notice(
                f'The focal length of camera "{name}" is known only to {unsure:.1%}.',
                "Add views that are nearer to the target and more tilted.",
            )
        covered = coverage(seen.pixels[(seen.camera == index) & fit.inliers], lens.size)
        if covered < LEAST_COVERAGE and any(n[0] in "fk" for n in free):
            yield Notice(
                f'The target covers only {covered:.0%} of the frame of camera "{name}"; outside '
                "that, its distortion is extrapolated.",
                "Move closer, or add views with the target near the edges.",
            )
        off = np.hypot(*(lens.parameters[2:4] - middle(lens)))
        if off > OFF_CENTRE * np.hypot(*lens.size):
            yield Notice(
                f'The principal point of camera "{name}" is {off:.0f} pixels off centre.',
                "That is right for a cropped image or a shift lens; otherwise check the size.",
            )
    # The two polynomials of a rational lens may trade off freely, and no pixel is the worse.
    if not fit.determined and all(camera.lens.model != "rational" for camera in rig.cameras):
        raise ReliefError(
            f"The views do not determine every parameter. Hold some with --fix, or choose a "
            f"simpler --model. {WHAT_TO_PHOTOGRAPH}"
        )
    if not fit.converged:
        yield Notice(
            "Bundle adjustment did not converge.", "Add views, or choose a simpler --model."
        )
    if fit.redundancy < LOW_REDUNDANCY:
        yield Notice(
            f"The redundancy is only {fit.redundancy:.0f}, so the sigmas are rough and an outlier "
            "may go undetected.",
            "Measure more points.",
        )
    yield from _rig_doubts(rig, fit, observations)


def _rig_doubts(rig: Rig, fit: Adjustment, observations: ObservedViews) -> Iterator[Notice]:
    counts = Counter(each.frame for each in observations)
    for index, camera in enumerate(rig.cameras[1:], 1):
        if not fit.problem.cameras[index].mask.any():
            continue
        length, sigma = baseline(rig, 0, index)
        pair = f'cameras "{rig.cameras[0].name}" and "{camera.name}"'
        if length <= 3 * sigma:
            yield Notice(
                f"There is no measurable baseline between {pair}, so they cannot give depth.",
                "Check that their files are not copies of each other.",
            )
        elif sigma > BASELINE_SIGMA * length:
            yield Notice(
                f"The baseline of {pair} is known only to {sigma / length:.1%}, and so is the "
                "scale of what they measure.",
                "Add views that are nearer to the target.",
            )
        own = [each for each in observations if each.camera == index]
        shared = [each for each in own if counts[each.frame] > 1]
        if len(shared) == 1 < len(own):
            yield Notice(
                f'The pose of camera "{camera.name}" rests on {shared[0].name} alone, the only '
                "synchronised frame that it has.",
                "Check that files with the same number were exposed at the same instant.",
            )


# Four points fix a pose; two more can show that one is wrong.
LEAST_POINTS = 6
# A view is blurred if its edges are this much wider than in its camera's sharper views, and
# also wider than this many pixels.
BLUR_RATIO, BLUR_PX = 2.0, 2.5
# A view fits badly if its median reprojection error is this many times the usual, and this large.
ERROR_RATIO, ERROR_PX = 3.0, 0.3
# So does one of which this share is outliers.
OUTLIER_SHARE = 0.35
# Views are judged against each other only while a camera keeps this many.
LEAST_VIEWS = 3


def without_unusable(observations: ObservedViews) -> list[ObservedView]:
    """Mark the views that have too few points, or are blurred."""
    marked = [replace(each, left_out=each.left_out or _too_little(each)) for each in observations]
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


def _too_little(observed: ObservedView) -> str:
    if len(observed) < LEAST_POINTS:
        return f"It has {len(observed)} points, and a view needs at least {LEAST_POINTS}."
    for values in (observed.detection.points, np.pad(observed.detection.pixels, ((0, 0), (0, 1)))):
        reach = shape_of(values)[1]
        if reach[1] <= FLAT * reach[0]:
            return "Its points lie on one line."
    return ""


def without_bad_fits(fit: Adjustment, observations: ObservedViews) -> list[ObservedView]:
    """Mark the views that fit far worse than their camera's others."""
    errors = np.array([np.median(own) for own in split(distances(fit.residuals), observations)])
    wrong = np.array([1 - own.mean() for own in split(fit.inliers, observations)])
    cameras, marked = np.array([each.camera for each in observations]), list(observations)
    for camera in set(cameras):
        own = np.flatnonzero(cameras == camera)
        usual = np.median(errors[own])
        for index in own[np.argsort(errors[own])][LEAST_VIEWS:]:
            far = errors[index] > ERROR_RATIO * usual or wrong[index] > OUTLIER_SHARE
            if far and errors[index] > ERROR_PX:
                reason = (
                    f"It fits badly: its median reprojection error is {errors[index]:.2f} px, "
                    f"against {usual:.2f} in the others. It may be blurred, or the target bent."
                )
                marked[index] = replace(marked[index], left_out=reason)
    return marked


def split_unsynchronised(fit: Adjustment, observations: ObservedViews) -> list[ObservedView] | None:
    """Give own frames to synchronised views that fit alone but not together; None if all agree.

    Either the target moved between the exposures, or the files do not belong together.
    """
    counts = Counter(each.frame for each in observations)
    joint = [np.median(own) for own in split(distances(fit.residuals), observations)]
    apart = set()
    for each, error_px in zip(observations, joint, strict=True):
        usual = np.median([other.error_px for other in observations if other.camera == each.camera])
        limit = max(ERROR_RATIO * max(each.error_px, usual), ERROR_PX)
        if counts[each.frame] > 1 and error_px > limit:
            apart.add(each.frame)
    if not apart:
        return None
    listed = [" with ".join(s.name for s in observations if s.frame == n) for n in sorted(apart)]
    if 2 * len(apart) >= sum(count > 1 for count in counts.values()):
        raise ReliefError(
            f"The views fit each camera alone, but no rigid rig (see {listed[0]}). Check that "
            "files with the same number were exposed at the same instant, that the target was at "
            "rest, and that the cameras did not move relative to each other."
        )
    for pair in listed:
        progress.warn(
            f"The target is not in the same place in {pair}, so these give only intrinsics.",
            "It moved between the exposures, or the files do not belong together.",
        )
    fresh = max(counts) + 1
    return [
        replace(each, frame=fresh + index) if each.frame in apart else each
        for index, each in enumerate(observations)
    ]
