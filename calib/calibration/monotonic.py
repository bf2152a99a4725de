"""Keeps the radial distortion monotonic in corners of the image that the target never reached.

Where the image radius stops growing with the angle off the axis, two rays share a pixel and the
pixels beyond have none.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.adjustment.problem import LensUnknown, Problem, pose_change
from calib.adjustment.solve import Adjustment, adjust, covariance_of
from calib.calibration.holding import Held
from calib.calibration.models import middle
from calib.cameras.lens import Lens
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.progress import Notice

# A pixel may span this many times the angle that it does on the axis. Real lenses stay under 2;
# far more is about to turn back. A restrained lens is brought well inside, if that moves it by no
# more than a few sigmas.
STEEPEST, RESTRAINED, CHEAP_SIGMAS = 6.0, 2.5, 3.0
# If restraint raises the residuals by more than this factor and these pixels, the model is wrong.
DEAREST, HARMLESS_PX = 1.5, 0.2
ATTEMPTS = 4


def made_monotonic(
    fit: Adjustment, held: Held, names: Sequence[str]
) -> tuple[Adjustment, list[Notice]]:
    """Raise each unsound lens's highest radial coefficient just enough, and solve for the rest.

    The restraint is no measurement: the covariance stays that of the free coefficient, and grows
    by as much as the cameras were moved.
    """
    unsound = [c for c, each in enumerate(fit.problem.lenses) if _is_unsound(each, STEEPEST)]
    if not unsound:
        return fit, []
    terms = {
        camera: _highest_term(fit.problem.lens(camera), held, camera, names) for camera in unsound
    }
    restrained = fit
    for _ in range(ATTEMPTS):
        covariance = covariance_of(restrained, _freed(restrained, terms))
        lenses, rig = list(restrained.problem.lenses), restrained.rig(names)
        for camera, term in terms.items():
            own = rig.span(camera)[:-6]
            lens = _pushed(lenses[camera].lens, term, covariance[np.ix_(own, own)])
            free = frozenset(lenses[camera].free) - {term}
            lenses[camera] = replace(lenses[camera], lens=lens, free=free)
        restrained = adjust(replace(restrained.problem, lenses=tuple(lenses)))
        if not any(_is_unsound(each, STEEPEST) for each in restrained.problem.lenses):
            break
    still = [c for c, each in enumerate(restrained.problem.lenses) if each.lens.folds_in_frame]
    if still or restrained.rms_px > DEAREST * fit.rms_px + HARMLESS_PX:
        raise _refusal(fit.problem.lens((still or unsound)[0]), names[(still or unsound)[0]])
    notices = [
        Notice(
            f'The distortion of camera "{names[camera]}" would not be monotonic in the corners of '
            f"the image, which the target did not reach, so its {term} was restrained.",
            "Do not measure in the corners, or add views that reach them.",
        )
        for camera, term in terms.items()
    ]
    moved = _change(fit.problem, restrained.problem)
    covariance = covariance_of(restrained, _freed(restrained, terms)) + np.outer(moved, moved)
    return replace(restrained, covariance=covariance), notices


def _change(start: Problem, end: Problem) -> Array:
    parts = []
    for camera, (before, after) in enumerate(zip(start.cameras, end.cameras, strict=True)):
        parts.append(end.lens(camera).parameters - start.lens(camera).parameters)
        parts.append(pose_change(before.pose, after.pose) * before.mask)
    return np.concatenate(parts)


def _is_unsound(unknown: LensUnknown, steepest: float) -> bool:
    """A lens whose coefficients are all held is taken as it is, if it is monotonic."""
    lens = unknown.lens
    solved = any(name[0] == "k" for name in unknown.free)
    return lens.folds_in_frame or (solved and not _steepness(lens) < steepest)


def _steepness(lens: Lens) -> float:
    """The widest angle that a pixel spans on the way to the furthest corner, over the axis's."""
    centre = np.array([lens.cx, lens.cy])
    corner = np.where(centre < middle(lens), np.array(lens.size) - 1, 0)
    rays = lens.directions(np.linspace(centre, corner, 200))
    steps = np.linalg.norm(np.diff(rays, axis=0), axis=1)
    return float(steps.max() / steps[0])


def _highest_term(lens: Lens, held: Held, camera: int, names: Sequence[str]) -> str:
    radial = ("k4", "k3", "k2", "k1") if lens.model == "fisheye" else ("k3", "k2", "k1")
    for name in radial:
        if name in lens.parameter_names and name not in held.lenses[camera].values:
            return name
    raise _refusal(lens, names[camera])


def _freed(fit: Adjustment, terms: dict[int, str]) -> Problem:
    lenses = tuple(
        replace(each, free={*each.free, terms[camera]}) if camera in terms else each
        for camera, each in enumerate(fit.problem.lenses)
    )
    return replace(fit.problem, lenses=lenses)


def _pushed(lens: Lens, term: str, covariance: Array) -> Lens:
    """The nearest sound lens along the line on which the other parameters follow `term`."""
    index = lens.parameter_names.index(term)
    path = covariance[index] / np.sqrt(covariance[index, index])
    for sigmas in (0, *np.geomspace(0.02, 200, 120)):
        moved = lens.with_parameters(lens.parameters + sigmas * path)
        limit = RESTRAINED if sigmas < CHEAP_SIGMAS else 0.9 * STEEPEST
        if not moved.folds_in_frame and _steepness(moved) < limit:
            return moved
    return lens


def _refusal(lens: Lens, name: str) -> ReliefError:
    other = "rational" if lens.model == "fisheye" else "fisheye"
    return ReliefError(
        f'The {lens.model} distortion that fits camera "{name}" is not monotonic within the '
        f"image. Add views that reach its corners, or try --model {other}."
    )
