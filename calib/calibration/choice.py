"""Chooses each camera's lens model, and whether the target's faces are refined."""

from collections.abc import Sequence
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
WORTHWHILE = {"fisheye": 0.04, "rational": 0.1}
# Three radial terms follow any real lens out to this angle.
NARROW = np.radians(30)
ITERATIONS = {"rational": 25}


def best_fit(rough: Problem, held: Held, neighbours: Neighbourhood, offset: bool) -> Adjustment:
    """From the joint solution with rough lenses. `offset` says that faces are seen to be off."""
    fit = _best_models(rough, held, neighbours)
    if not rough.faces or offset or faces_are_off(fit, neighbours.inflation(fit)):
        return fit
    return _best_models(with_true_faces(rough), held, neighbours)


def _best_models(rough: Problem, held: Held, neighbours: Neighbourhood) -> Adjustment:
    seen = rough.observations
    cameras = range(len(rough.cameras))
    open_ = [camera for camera in cameras if not held.lenses[camera].model]
    widest = [
        float(angles_of(rough.lens(c), seen.pixels[seen.camera == c]).max(initial=0.1))
        for c in cameras
    ]

    def fitted(model: str) -> Adjustment:
        models = [
            lens.model or (model if angle < WIDEST_FOR_PERSPECTIVE else "fisheye")
            for lens, angle in zip(held.lenses, widest, strict=True)
        ]
        lenses = tuple(
            fully_free(as_model(rough.lens(c), models[c], widest[c]), held.lenses[c])
            for c in cameras
        )
        fit = adjust(replace(rough, lenses=lenses), iterations=ITERATIONS.get(model, 60))
        return simplified(fit, neighbours, open_)

    fits = {"brown": fitted("brown")}
    usual = fits["brown"].problem.lenses
    curved = [camera for camera in open_ if usual[camera].lens.model == "brown"]
    if any(widest[c] > NARROW or usual[c].lens.folds_in_frame for c in curved):
        fits["fisheye"] = fitted("fisheye")
    if any(widest[c] > NARROW and "k3" in usual[c].free for c in curved):
        fits["rational"] = fitted("rational")
    inflation = min(neighbours.inflation(fit) for fit in fits.values())
    winners = [_winner(fits, c, inflation) if c in curved else "brown" for c in cameras]
    return _combined([fits[model] for model in winners])


def _winner(fits: dict[str, Adjustment], camera: int, inflation: float) -> str:
    own = fits["brown"].problem.observations.camera == camera
    errors = [distances(fit.residuals[own]) for fit in fits.values()]
    squares = dict(zip(fits, capped_squares(errors), strict=True))
    folds = {model: fit.problem.lens(camera).folds_in_frame for model, fit in fits.items()}
    best = "brown"
    for model in list(fits)[1:]:
        margin = max(CHANCE * inflation, WORTHWHILE[model] * squares[best])
        if model == "fisheye" and folds[best] and not folds[model]:
            margin = -margin  # it needs only to be no worse
        if squares[best] - squares[model] > margin and not (model == "rational" and folds[model]):
            best = model
    return best


def _combined(winners: Sequence[Adjustment]) -> Adjustment:
    """One fit in which each camera has the lens that it has in its own of the `winners`."""
    if all(each is winners[0] for each in winners):
        return winners[0]
    lenses = tuple(each.problem.lenses[camera] for camera, each in enumerate(winners))
    return adjust(replace(winners[0].problem, lenses=lenses))
