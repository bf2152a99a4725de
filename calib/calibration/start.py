"""Each camera by itself, with no guess: a rough lens, and the target's pose in every view."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import LensUnknown, PoseUnknown
from calib.adjustment.solve import adjust
from calib.calibration.holding import HeldLens
from calib.calibration.linear import linear_lens, resect
from calib.calibration.models import CENTRE_SIGMA, angles_of, as_model, weak_prior
from calib.calibration.sighting import Sighting, centred_from_target, is_flat, problem_of, split
from calib.calibration.statistics import distances
from calib.cameras.lens import COEFFICIENTS, Lens
from calib.cameras.pose import Pose
from relief_core.arrays import Array

# Focal lengths to try, over the image's diagonal. The adjustment closes gaps of this size.
FOCALS = {"pinhole": (0.35, 0.6, 1.0, 1.8, 3.5, 8.0), "fisheye": (0.16, 0.25, 0.4)}
VIEWS_TO_JUDGE_BY = 3
ROUGH_PARAMETERS = ("fx", "fy", "cx", "cy", "k1", "k2", "k3")
# Wide enough for any real lens, and keeps a view that says nothing of them solvable.
COEFFICIENT_SIGMA = 1.0
# A view that fits this much worse than most may have settled on its mirror pose.
SUSPECT = 2.0
ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class Start:
    """The sightings have their `pose` and `misfit`; `errors` has each point's, in pixels."""

    lens: LensUnknown
    sightings: list[Sighting]
    errors: Array


def start_camera(sightings: Sequence[Sighting], held: HeldLens) -> Start:
    """The rough lens is a fisheye, which can follow any lens, unless coefficients are held."""
    largest = sorted(sightings, key=len, reverse=True)[:VIEWS_TO_JUDGE_BY]
    guess = min(
        _guesses(largest, held),
        key=lambda lens: sum(np.log(placed_by(lens, each).misfit + 1e-3) for each in largest),
    )
    placed = [placed_by(guess, each) for each in sightings]
    if not held.has_distortion:
        pixels = np.vstack([each.detection.pixels for each in sightings])
        guess = as_model(guess, "fisheye", float(angles_of(guess, pixels).max(initial=0.1)))
        held = replace(held, values={n: v for n, v in held.values.items() if n[0] in "fc"})
    prior = weak_prior(guess, CENTRE_SIGMA, COEFFICIENT_SIGMA)
    solid = not all(is_flat(each.detection.points) for each in largest)
    tied = guess.fx == guess.fy and not (solid or len(sightings) > 2)
    start = _adjusted(held.unknown(guess, ROUGH_PARAMETERS, tied, prior), placed)

    limit = SUSPECT * np.median([each.misfit for each in start.sightings])
    tried = [placed_by(start.lens.lens, s) if s.misfit > limit else s for s in start.sightings]
    pairs = list(zip(start.sightings, tried, strict=True))
    if any(new.misfit < 0.8 * old.misfit for old, new in pairs):
        return _adjusted(start.lens, [min(pair, key=lambda each: each.misfit) for pair in pairs])
    return start


def _guesses(sightings: Sequence[Sighting], held: HeldLens) -> Iterator[Lens]:
    """The linear solution of each view that has one, and a ladder of focal lengths."""
    size = sightings[0].size
    solid = [each for each in sightings if not is_flat(each.detection.points)]
    lenses = [linear_lens(each.placed_points, each.detection.pixels, size) for each in solid]
    for model, shares in FOCALS.items():
        for focal in np.hypot(*size) * np.array(shares):
            plain = (0.0,) * len(COEFFICIENTS[model])
            lenses.append(Lens(model, size, focal, focal, size[0] / 2, size[1] / 2, plain))
    tried = set()
    for lens in filter(None, lenses):
        if held.has_distortion and held.model:
            lens = replace(
                lens, model=held.model, distortion=(0.0,) * len(COEFFICIENTS[held.model])
            )
        if (lens := held.unknown(lens, ()).lens) not in tried:
            tried.add(lens)
            yield lens


def placed_by(lens: Lens, sighting: Sighting) -> Sighting:
    """The sighting with the pose that this lens gives it, and its misfit there."""
    points, pixels = sighting.placed_points, sighting.detection.pixels
    pose = resect(lens, points, pixels)
    if pose is None:
        ahead = points.mean(axis=0) - (0, 0, 3 * np.ptp(points, axis=0).max())
        return replace(sighting, pose=Pose(np.eye(3), ahead), misfit=np.inf)
    misfit = np.median(distances(lens.project(pose.apply(points)) - pixels))
    return replace(sighting, pose=pose, misfit=float(misfit))


def _adjusted(lens: LensUnknown, sightings: Sequence[Sighting]) -> Start:
    views = {each.view: each.pose.inverse() for each in sightings}
    problem = problem_of(sightings, [lens], [PoseUnknown(Pose.identity(), ())], views)
    fit = adjust(problem, iterations=ITERATIONS)
    errors, shift = distances(fit.residuals), centred_from_target(sightings)
    solved = [
        replace(each, pose=view.pose.inverse() @ shift, misfit=float(np.median(own)))
        for each, view, own in zip(
            sightings, fit.problem.views, split(errors, sightings), strict=True
        )
    ]
    return Start(fit.problem.lenses[0], solved, errors)
