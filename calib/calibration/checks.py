"""Refuses what cannot give a true rig, and words the doubts about one that is given."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from calib.adjustment.solve import Adjustment
from calib.calibration.holding import HeldLens
from calib.calibration.models import middle
from calib.calibration.precision import baseline, coverage
from calib.calibration.sighting import Sighting, is_flat, shape_of
from calib.calibration.statistics import distances
from calib.cameras.lens import COEFFICIENTS
from calib.cameras.rig import Rig
from relief_core.errors import ReliefError
from relief_core.progress import Notice

WHAT_TO_PHOTOGRAPH = (
    "Photograph a flat board at least three times, tilted by 30 degrees or so in different "
    "directions and filling the frame; or photograph a corner target once."
)
# Flat views must differ in tilt by this many degrees to tell the focal length.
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
# Fewer spare measurements than this give only a rough idea of the noise.
FEW_SPARE = 30


def check_enough(sightings: Sequence[Sighting], held: HeldLens, name: str, posed: bool) -> None:
    """`sightings` are all of one camera's, including those that were left out."""
    used = [each for each in sightings if not each.left_out]
    if not used:
        first = sightings[0]
        lead = f'None of the {len(sightings)} views of camera "{name}" can be used. '
        more = " Measure at least 12, spread over the frame and in depth." if len(first) else ""
        raise ReliefError(f"{lead * (len(sightings) > 1)}{first.name}: {first.left_out}{more}")
    unknowns = len({"fx", "cx", "cy", "k1"} - held.values.keys())
    if held.model:
        unknowns += len({*COEFFICIENTS[held.model]} - {"k1", *held.values})
    needed = unknowns + 3 * len(used) * (not posed) + 2
    if sum(map(len, used)) < needed:
        raise ReliefError(
            f'Camera "{name}" has too few points: {sum(map(len, used))}, and its lens needs at '
            f"least {needed}. Measure more, spread over the frame and in depth, or add views."
        )


def check_geometry(sightings: Sequence[Sighting], held: HeldLens, name: str, posed: bool) -> None:
    """`sightings` are one camera's, with their poses."""
    if posed or held.values.keys() & {"fx", "fy"}:
        return
    if not all(is_flat(each.detection.points) for each in sightings):
        return
    if len(sightings) == 1:
        raise ReliefError(
            f'Camera "{name}" has one view of a flat target ({sightings[0].name}), which cannot '
            f"tell its focal length. {WHAT_TO_PHOTOGRAPH}"
        )
    normals = np.array([s.pose.rotation @ shape_of(s.detection.points)[0][2] for s in sightings])
    if np.abs(normals @ normals.T).min() > np.cos(np.radians(LEAST_TILT)):
        raise ReliefError(
            f'The boards in all {len(sightings)} views of camera "{name}" are parallel, which '
            f"cannot tell its focal length. {WHAT_TO_PHOTOGRAPH}"
        )


def check_fit(fit: Adjustment, sightings: Sequence[Sighting], names: Sequence[str]) -> list[Notice]:
    """Whether the points are explained at all."""
    seen, doubts = fit.problem.observations, []
    for camera, name in enumerate(names):
        own = seen.camera == camera
        spread = np.median(
            [s.detection.pixels.std(axis=0) for s in sightings if s.camera == camera], axis=0
        )
        errors, wrong = distances(fit.residuals[own & fit.inliers]), 1 - fit.inliers[own].mean()
        rms = float(np.sqrt(np.mean(errors**2))) if len(errors) else np.inf
        share = rms / np.hypot(*spread)
        model = fit.problem.lens(camera).model
        remedy = (
            "Check that the points and the target belong together, that the target is rigid, and "
            "that zoom and focus did not change."
        )
        if share > RESIDUAL[1] or wrong > OUTLIERS[1]:
            how = (
                f"{wrong:.0%} of them are outliers"
                if wrong > OUTLIERS[1]
                else f"the RMS is {rms:.1f} pixels"
            )
            raise ReliefError(
                f'No {model} lens fits the points of camera "{name}": {how}. {remedy}'
            )
        if share > RESIDUAL[0] and rms > 1:
            doubts.append(Notice(f'Camera "{name}" fits loosely, at {rms:.1f} pixels.', remedy))
        if wrong > OUTLIERS[0]:
            doubts.append(
                Notice(f'{wrong:.0%} of the points of camera "{name}" are outliers.', remedy)
            )
    return doubts


def check_rig(rig: Rig, fit: Adjustment, sightings: Sequence[Sighting]) -> Iterator[Notice]:
    """Whether the points settle the rig. `rig` has the covariance that will be stated."""
    seen = fit.problem.observations
    for index, camera in enumerate(rig.cameras):
        lens, name = camera.lens, camera.name
        unsure = (
            rig.sigma(index).get("fx", 0) / lens.fx if "fx" in fit.problem.lenses[index].free else 0
        )
        if not 0 <= unsure <= FOCAL_SIGMA[1] or min(lens.fx, lens.fy) <= 0:
            raise ReliefError(
                f'The views of camera "{name}" do not settle its focal length: they show too '
                f"little perspective. {WHAT_TO_PHOTOGRAPH}"
            )
        if unsure > FOCAL_SIGMA[0]:
            yield Notice(
                f'The focal length of camera "{name}" is known only to {unsure:.1%}.',
                "Add views that are nearer to the target and more tilted.",
            )
        covered = coverage(seen.pixels[(seen.camera == index) & fit.inliers], lens.size)
        if covered < LEAST_COVERAGE and any(n[0] in "fk" for n in fit.problem.lenses[index].free):
            yield Notice(
                f'The target covers only {covered:.0%} of the frame of camera "{name}"; outside '
                "that, its lens is extrapolated.",
                "Move closer, or add views with the target near the edges.",
            )
        off = np.hypot(*(lens.parameters[2:4] - middle(lens)))
        if off > OFF_CENTRE * np.hypot(*lens.size):
            yield Notice(
                f'The principal point of camera "{name}" is {off:.0f} pixels from the middle.',
                "That is right for a cropped image or a shift lens; otherwise check the size.",
            )
    # The two polynomials of a rational lens may trade off freely, and no pixel is the worse.
    if not fit.determined and all(camera.lens.model != "rational" for camera in rig.cameras):
        raise ReliefError(
            f"The views do not settle every parameter. Hold some with --fix, or choose a simpler "
            f"--model. {WHAT_TO_PHOTOGRAPH}"
        )
    if not fit.converged:
        yield Notice("The adjustment did not settle.", "Add views, or choose a simpler --model.")
    if fit.redundancy < FEW_SPARE:
        yield Notice(
            f"There are only {fit.redundancy:.0f} measurements to spare, so the sigmas are rough "
            "and a wrong point may go unseen.",
            "Measure more points.",
        )
    yield from _rig_doubts(rig, fit, sightings)


def _rig_doubts(rig: Rig, fit: Adjustment, sightings: Sequence[Sighting]) -> Iterator[Notice]:
    counts = Counter(each.view for each in sightings)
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
        own = [each for each in sightings if each.camera == index]
        shared = [each for each in own if counts[each.view] > 1]
        if len(shared) == 1 < len(own):
            yield Notice(
                f'The pose of camera "{camera.name}" rests on {shared[0].name} alone, the only '
                "view that it shares.",
                "Check that files of one number were taken at one moment.",
            )
