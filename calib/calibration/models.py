"""Moves a lens from one model to another, and states it as an unknown."""

import numpy as np

from calib.adjustment.problem import LensUnknown, Prior
from calib.calibration.holding import HeldLens
from calib.cameras.lens import COEFFICIENTS, Lens
from relief_core.arrays import Array

# Beyond this angle off the axis, a polynomial in the tangent cannot follow any lens.
WIDEST_FOR_PERSPECTIVE = np.radians(80)
# While the model is open, the principal point is kept within about this share of the diagonal
# from the middle, so that a weak view cannot lead it astray. The final solve has no such prior.
CENTRE_SIGMA = 0.2
# The rational model's two polynomials can grow together at no cost; this keeps them finite.
RATIONAL_SIGMA = 10.0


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
