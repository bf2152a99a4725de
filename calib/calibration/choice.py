"""Chooses each camera's lens model, and whether the target's faces are refined."""

from collections.abc import Sequence, Set
from dataclasses import replace

import numpy as np

from calib.adjustment.problem import Problem
from calib.adjustment.solve import Adjustment, adjust
from calib.calibration.faces import faces_are_off, with_true_faces
from calib.calibration.holding import Held
from calib.calibration.models import WIDEST_FOR_PERSPECTIVE, angles_of, as_model, fully_free
from calib.calibration.statistics import Neighbourhood, capped_squares, distances
from calib.calibration.terms import simplified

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
