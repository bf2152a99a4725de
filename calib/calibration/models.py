"""Lens models: converting between them, choosing one, and dropping the terms it does not need.

Whether the target's faces are refined is chosen here too, since that depends on the lens.
"""

from collections.abc import Collection, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.problem import LensUnknown, Prior, Problem
from calib.adjustment.solve import Adjustment, adjust
from calib.calibration.holding import Held, HeldLens
from calib.calibration.refinement import faces_are_off, with_true_faces
from calib.calibration.statistics import Neighbourhood, capped_squares, distances, is_significant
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


# Brown's model is the one that every tool reads. Another must lower the chi-square by more than
# chance could, and by this share, or it is not worth having.
CHANCE = 20.0
WORTHWHILE = {"fisheye": 0.04, "short rational": 0.1, "rational": 0.1}
# Three radial terms follow any real lens out to the first angle, and most out to the second.
NARROW, WIDE = np.radians(35), np.radians(55)
ITERATIONS = {"rational": 25}


def best_fit(rough: Problem, held: Held, neighbours: Neighbourhood, offset: bool) -> Adjustment:
    """From the joint solution with rough lenses. `offset` says that faces are seen to be off."""
    fit = _best_models(rough, held, neighbours)
    if not rough.faces or offset or faces_are_off(fit, neighbours.inflation(fit)):
        return fit
    return _best_models(with_true_faces(rough), held, neighbours)


def in_model(rough: Problem, held: Held, model: str | None = None) -> Problem:
    """Every lens with all the terms of its settled model, or else of `model` if that can serve.

    With no `model`, the one that is surest to follow a lens of its width.
    """
    lenses = []
    for camera, (own, widest) in enumerate(zip(held.lenses, _widest(rough), strict=True)):
        limit = WIDEST_FOR_PERSPECTIVE if model else WIDE
        chosen = own.model or ((model or "brown") if widest < limit else "fisheye")
        lenses.append(fully_free(as_model(rough.lens(camera), chosen, widest), own))
    return replace(rough, lenses=tuple(lenses))


def _widest(problem: Problem) -> list[float]:
    seen = problem.observations
    return [
        float(angles_of(problem.lens(camera), seen.pixels[seen.camera == camera]).max(initial=0.1))
        for camera in range(len(problem.cameras))
    ]


def _best_models(rough: Problem, held: Held, neighbours: Neighbourhood) -> Adjustment:
    cameras, widest = range(len(rough.cameras)), _widest(rough)
    open_ = [camera for camera in cameras if not held.lenses[camera].model]

    def fitted(model: str, without: Set[str] = frozenset()) -> Adjustment:
        problem = in_model(rough, held, model)
        lenses = tuple(
            replace(each, free={*each.free} - without)
            if each.lens.model == model and camera in open_
            else each
            for camera, each in enumerate(problem.lenses)
        )
        fit = adjust(replace(problem, lenses=lenses), iterations=ITERATIONS.get(model, 60))
        return simplified(fit, neighbours, open_)

    fits = {"brown": fitted("brown")}
    usual = fits["brown"].problem.lenses
    curved = [camera for camera in open_ if usual[camera].lens.model == "brown"]
    if any(widest[c] > NARROW or usual[c].lens.folds_in_frame for c in curved):
        fits["fisheye"] = fitted("fisheye")
    if any(widest[c] > NARROW and "k3" in usual[c].free for c in curved):
        # With all six terms a pole and a zero often meet inside the frame; with three, seldom.
        fits["short rational"] = fitted("rational", without={"k3", "k5", "k6"})
        fits["rational"] = fitted("rational")
    inflation = min(neighbours.inflation(fit) for fit in fits.values())
    winners = [_winner(fits, c, inflation) if c in curved else "brown" for c in cameras]
    return _combined([fits[model] for model in winners])


def _winner(fits: dict[str, Adjustment], camera: int, inflation: float) -> str:
    own = fits["brown"].problem.observations.camera == camera
    errors = [distances(fit.residuals[own]) for fit in fits.values()]
    squares = dict(zip(fits, capped_squares(errors), strict=True))
    folds = {model: fit.problem.lens(camera).folds_in_frame for model, fit in fits.items()}
    lens, best = fits["brown"].problem.lens(camera), "brown"
    wide = np.hypot(*lens.size) > 2 * lens.fx
    for model in list(fits)[1:]:
        margin = max(CHANCE * inflation, WORTHWHILE[model] * squares[best])
        if model == "fisheye" and folds[best] and (wide or not folds[model]):
            margin = -margin  # it needs only to be no worse
        if squares[best] - squares[model] > margin and (model == "fisheye" or not folds[model]):
            best = model
    return best


def _combined(winners: Sequence[Adjustment]) -> Adjustment:
    """One fit in which each camera has the lens that it has in its own of the `winners`."""
    if all(each is winners[0] for each in winners):
        return winners[0]
    lenses = tuple(each.problem.lenses[camera] for camera, each in enumerate(winners))
    return adjust(replace(winners[0].problem, lenses=lenses))


# A term that is not significant stays in all the same if it is measured to better than this,
# about its size in real lenses. It then costs little, and the sigmas of the others allow for it.
ASPECT_SIGMA, TANGENTIAL_SIGMA = 2e-4, 1e-3
RADIAL_SIGMAS = {"brown": {"k3": 0.0, "k2": 0.05}, "fisheye": {"k4": 0.0, "k3": 0.0, "k2": 0.05}}
# The middle of the image is a better principal point than one this unsure, over the diagonal.
USEFUL_CENTRE_SIGMA = 0.03
# Most lenses have a k1 above this, so none is called free of distortion on weaker evidence.
PINHOLE_SIGMA = 0.02


def simplified(fit: Adjustment, neighbours: Neighbourhood, open_: Collection[int]) -> Adjustment:
    """Backward elimination: drop the needless terms of the cameras in `open_`, and solve again."""
    while True:
        covariance, lenses, start = neighbours.inflation(fit) * fit.covariance, [], 0
        for camera, lens in enumerate(fit.problem.lenses):
            own = slice(start, start + len(lens.lens.parameter_names))
            start = own.stop + 6
            estimate = _LensEstimate(
                lens, lens.lens.parameters, covariance[own, own], fit.redundancy
            )
            lenses.append(_pruned(estimate) if camera in open_ else lens)
        if all(new is old for new, old in zip(lenses, fit.problem.lenses, strict=True)):
            return fit
        fit = adjust(replace(fit.problem, lenses=tuple(lenses)))


@dataclass(eq=False)
class _LensEstimate:
    """A lens's values and covariance, as they would be with the dropped terms held."""

    unknown: LensUnknown
    values: Array
    covariance: Array
    redundancy: float

    def rows(self, *names: str) -> Array:
        """The rows of the identity that pick those of these parameters that are free."""
        known = self.unknown.lens.parameter_names
        free = [known.index(name) for name in names if name in self.unknown.free]
        return np.eye(len(known))[free]

    def is_needless(self, rows: Array, measurable: float, usual: Array | float = 0.0) -> bool:
        """If Wald's test lets `rows @ values` be `usual`, condition the estimate on that."""
        spread, off = rows @ self.covariance @ rows.T, rows @ self.values - usual
        if not len(rows) or not (np.diag(spread) > 0).all():
            return False
        if np.diag(spread).max() < measurable**2 or is_significant(off, spread, self.redundancy):
            return False
        gain = self.covariance @ rows.T @ np.linalg.pinv(spread, hermitian=True)
        self.values = self.values - gain @ off
        self.covariance = self.covariance - gain @ rows @ self.covariance
        return True

    def drop(self, names: tuple[str, ...], measurable: float, usual: Array | float = 0.0) -> bool:
        rows = self.rows(*names)
        partly_held = np.ndim(usual) and len(rows) < len(names)
        if partly_held or not self.is_needless(rows, measurable, usual):
            return False
        lens = self.unknown.lens
        values = lens.parameters
        values[rows.argmax(axis=1)] = usual
        free = frozenset(self.unknown.free) - set(names)
        self.unknown = replace(self.unknown, lens=lens.with_parameters(values), free=free)
        return True


def _pruned(estimate: _LensEstimate) -> LensUnknown:
    lens, focals = estimate.unknown.lens, estimate.rows("fx", "fy")
    aspect = np.diff(focals, axis=0) / lens.fx
    if not estimate.unknown.tied and estimate.is_needless(aspect, ASPECT_SIGMA):
        estimate.unknown = replace(estimate.unknown, lens=replace(lens, fy=lens.fx), tied=True)
    if lens.model != "fisheye" and lens.distortion:
        estimate.drop(("p1", "p2"), TANGENTIAL_SIGMA)
    for name, measurable in RADIAL_SIGMAS.get(lens.model, {}).items():
        if name in estimate.unknown.free and not estimate.drop((name,), measurable):
            break
    estimate.drop(("cx", "cy"), USEFUL_CENTRE_SIGMA * np.hypot(*lens.size), middle(lens))
    if lens.model == "brown" and "k1" in estimate.unknown.free and _is_straight(estimate):
        plain = Lens("pinhole", lens.size, *estimate.unknown.lens.parameters[:4].tolist())
        free = frozenset(estimate.unknown.free) & set(plain.parameter_names)
        return LensUnknown(plain, free, estimate.unknown.tied)
    return estimate.unknown


def _is_straight(estimate: _LensEstimate) -> bool:
    """Whether no distortion is seen, by data that would have shown it."""
    others = estimate.rows("k2", "p1", "p2", "k3")
    if len(others) and not estimate.is_needless(others, 0):
        return False
    first = estimate.rows("k1")
    seen_well = (first @ estimate.covariance @ first.T).item() < PINHOLE_SIGMA**2
    return seen_well and estimate.is_needless(first, 0)
