"""Lens models: converting between them, and giving a problem's lenses one of them."""

from dataclasses import replace

import numpy as np

from calib.adjustment.problem import LensUnknown, Prior, Problem
from calib.calibration.holding import Held, HeldLens
from calib.cameras.lens import COEFFICIENTS, Lens
from relief_core.arrays import Array

# Beyond this angle off the axis, a polynomial in the tangent cannot follow any lens.
WIDEST_FOR_PERSPECTIVE = np.radians(80)
# While the model is open, the principal point is kept within about this share of the diagonal
# from the middle, so that a weak view cannot lead it astray. The final solve has no such prior.
CENTRE_SIGMA = 0.2
# The rational model's two polynomials can grow together at no cost; this keeps them finite.
RATIONAL_SIGMA = 10.0
# Three radial terms follow most real lenses out to this angle.
WIDE = np.radians(55)
# Lenses of one make differ by less than this share in focal length, and in their distortion.
TWIN_FOCAL, TWIN_DISTORTION = 0.1, 0.03


def angles_of(lens: Lens, pixels: Array) -> Array:
    """How far off the axis the pixels look, in radians, for those that have a ray."""
    forward = lens.directions(pixels)[:, 2]
    return np.arccos(np.clip(forward[np.isfinite(forward)], -1, 1))


def as_model(lens: Lens, model: str, widest: float) -> Lens:
    """The lens of `model` whose k1 and k2 best follow this one, out to the angle `widest`."""
    if model == lens.model:
        return lens
    if model != "fisheye":
        widest = min(widest, WIDEST_FOR_PERSPECTIVE)
    angles = np.linspace(0.02, 0.999, 30) * min(widest, lens.widest_angle)
    rays = np.column_stack([np.sin(angles), np.zeros(30), np.cos(angles)])
    radii = (lens.project(rays)[:, 0] - lens.cx) / lens.fx
    ideal = angles if model == "fisheye" else np.tan(angles)
    fitted = np.linalg.lstsq(ideal[:, None] ** [3, 5], radii - ideal)[0].tolist()
    distortion = tuple((fitted + [0.0] * 6)[: len(COEFFICIENTS[model])])
    return Lens(model, lens.size, lens.fx, lens.fy, lens.cx, lens.cy, distortion)


def fully_free(lens: Lens, held: HeldLens) -> LensUnknown:
    """Every parameter that the user does not hold."""
    return held.unknown(lens, lens.parameter_names, prior=weak_prior(lens, CENTRE_SIGMA))


def weak_prior(lens: Lens, centre: float = np.inf, coefficients: float = np.inf) -> Prior:
    """Draws the principal point to the middle and the coefficients to 0, with these sigmas."""
    count = len(lens.distortion)
    if lens.model == "rational":
        coefficients = min(coefficients, RATIONAL_SIGMA)
    mean = np.array([lens.fx, lens.fy, *middle(lens), *[0] * count])
    sigmas = [np.inf] * 2 + [centre * np.hypot(*lens.size)] * 2 + [coefficients] * count
    return Prior(lens.with_parameters(mean), np.array(sigmas))


def middle(lens: Lens) -> Array:
    return (np.array(lens.size) - 1) / 2


def in_model(rough: Problem, held: Held, model: str | None = None) -> Problem:
    """Every lens with all the terms of its settled model, or else of `model` if that can serve.

    With no `model`, the one that is surest to follow a lens of its width.
    """
    lenses, widest = list(rough.lenses), widest_angles(rough)
    limit = WIDEST_FOR_PERSPECTIVE if model else WIDE
    for group in twins(rough):
        usual = (model or "brown") if max(widest[c] for c in group) < limit else "fisheye"
        for camera in group:
            own = held.lenses[camera]
            lens = as_model(rough.lens(camera), own.model or usual, widest[camera])
            lenses[camera] = fully_free(lens, own)
    return replace(rough, lenses=tuple(lenses))


def widest_angles(problem: Problem) -> list[float]:
    """How far off its axis each camera saw the target."""
    seen = problem.observations
    return [
        float(angles_of(problem.lens(camera), seen.pixels[seen.camera == camera]).max(initial=0.1))
        for camera in range(len(problem.cameras))
    ]


def twins(problem: Problem) -> list[list[int]]:
    """The cameras, in groups that seem to be of one make."""
    groups: list[list[int]] = []
    widest = widest_angles(problem)

    def alike(first: int, second: int) -> bool:
        angle, (a, b) = 0.9 * min(widest[first], widest[second]), map(problem.lens, (first, second))
        ray = np.array([[np.sin(angle), 0, np.cos(angle)]])
        near, far = ((lens.project(ray)[0, 0] - lens.cx) / lens.fx for lens in (a, b))
        same_focal = abs(a.fx / b.fx - 1) < TWIN_FOCAL
        return a.size == b.size and same_focal and abs(near / far - 1) < TWIN_DISTORTION

    for camera in range(len(problem.cameras)):
        if group := next((each for each in groups if alike(each[0], camera)), None):
            group.append(camera)
        else:
            groups.append([camera])
    return groups
