"""Chooses each camera's lens model and its radial terms. Cameras of one make get the same model.

Whether the target's faces are refined is chosen here too, since that depends on the lens.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.adjustment.problem import LensUnknown, Problem
from calib.adjustment.solve import Adjustment, adjust
from calib.calibration.holding import Held
from calib.calibration.models import as_model, in_model, twins, widest_angles
from calib.calibration.prediction import goes_astray, is_extrapolated, prediction_errors
from calib.calibration.pruning import simplified
from calib.calibration.refinement import faces_are_off, with_true_faces
from calib.calibration.statistics import Neighbourhood, capped_squares, distances
from relief_core.arrays import Array

# Brown's model is the one that every tool reads. Another must lower the chi-square by more than
# chance could, and by this share, or it is not worth having.
CHANCE = 20.0
WORTHWHILE = {"fisheye": 0.04, "short rational": 0.1, "rational": 0.1}
# Three radial terms follow any real lens out to this angle.
NARROW = np.radians(35)
ITERATIONS = {"rational": 25}
HIGHER_TERMS = {"brown": ("k3", "k2"), "fisheye": ("k4", "k3", "k2")}
# More terms must bring the error of a prediction down to this share, or to the second if they lead
# the lens astray in the corners.
PREDICTS_BETTER, FAR_BETTER = 0.9, 0.5
# Terms without which the RMS grows this many times are the lens's, however they extrapolate.
NEEDED = 2.0


@dataclass(frozen=True, eq=False)
class _Candidate:
    fit: Adjustment

    @cached_property
    def _errors(self) -> Array:
        return prediction_errors(self.fit)

    def error(self, group: Sequence[int]) -> float:
        """Of its predictions for these cameras: the geometric mean over the rings."""
        return float(np.exp(np.mean(np.log(self._errors[:, group].mean(axis=1) + 1e-9))))

    def folds(self, group: Sequence[int]) -> bool:
        return any(self.fit.problem.lens(camera).folds_in_frame for camera in group)

    def astray(self, group: Sequence[int]) -> bool:
        return any(goes_astray(self.fit, camera) for camera in group)

    def predicts_better(self, other: "_Candidate", group: Sequence[int], share: float) -> bool:
        if self.astray(group) and not other.astray(group):
            share = FAR_BETTER
        return self.error(group) < share * other.error(group)


def best_fit(rough: Problem, held: Held, neighbours: Neighbourhood, offset: bool) -> Adjustment:
    """From the joint solution with rough lenses. `offset` says that faces are seen to be off."""
    fit = _best_models(rough, held, neighbours)
    if not rough.faces or offset or faces_are_off(fit, neighbours.inflation(fit)):
        return fit
    return _best_models(with_true_faces(rough), held, neighbours)


def _best_models(rough: Problem, held: Held, neighbours: Neighbourhood) -> Adjustment:
    widest = widest_angles(rough)
    groups = [
        own for each in twins(rough) if (own := [c for c in each if not held.lenses[c].model])
    ]
    open_ = [camera for group in groups for camera in group]

    def fitted(model: str, without: Set[str] = frozenset()) -> _Candidate:
        problem = in_model(rough, held, model)
        lenses = tuple(
            replace(each, free={*each.free} - without)
            if each.lens.model == model and camera in open_
            else each
            for camera, each in enumerate(problem.lenses)
        )
        fit = adjust(replace(problem, lenses=lenses), iterations=ITERATIONS.get(model, 60))
        return _Candidate(simplified(fit, neighbours, open_))

    fits = {"brown": fitted("brown")}
    usual = fits["brown"].fit.problem.lenses
    curved = [camera for camera in open_ if usual[camera].lens.model == "brown"]
    if any(widest[c] > NARROW or usual[c].lens.folds_in_frame for c in curved):
        fits["fisheye"] = fitted("fisheye")
    if any(widest[c] > NARROW and "k3" in usual[c].free for c in curved):
        # With all six terms a pole and a zero often meet inside the frame; with three, seldom.
        fits["short rational"] = fitted("rational", without={"k3", "k5", "k6"})
        fits["rational"] = fitted("rational")
    for group in groups:
        fits = {model: _within_reach(each, group, neighbours) for model, each in fits.items()}
    winners, lenses = [fits["brown"].fit] * len(usual), list(fits["brown"].fit.problem.lenses)
    for group in (group for group in groups if {*group} & {*curved}):
        winner = fits[_winner(fits, group, neighbours)].fit
        for camera in group:
            winners[camera], lenses[camera] = winner, _curved(winner.problem.lenses[camera])
    if all(new is old for new, old in zip(lenses, winners[0].problem.lenses, strict=True)):
        return winners[0]
    return adjust(replace(winners[0].problem, lenses=tuple(lenses)))


def _within_reach(found: _Candidate, group: Sequence[int], neighbours: Neighbourhood) -> _Candidate:
    """Where the target leaves the corners out, hold at 0 the higher terms that predict no better.

    Wald's test has let these terms in, and is right if the residuals are noise. If they form a
    pattern, a term may be following that.
    """
    fit = found.fit
    if neighbours.inflation(fit) == 1 or not any(is_extrapolated(fit, c) for c in group):
        return found
    ladder = [found]
    models = {fit.problem.lens(camera).model for camera in group}
    for term in HIGHER_TERMS["fisheye" if "fisheye" in models else "brown"]:
        problem = ladder[-1].fit.problem
        if "rational" not in models and any(term in problem.lenses[c].free for c in group):
            lenses = (
                _without(each, term) if c in group else each
                for c, each in enumerate(problem.lenses)
            )
            simpler = _Candidate(adjust(replace(problem, lenses=tuple(lenses))))
            if simpler.fit.rms_px > NEEDED * fit.rms_px:
                break
            ladder.append(simpler)
    # Too few terms can fold a lens as well as too many, and it then predicts nothing at all.
    ladder = [each for each in ladder if found.folds(group) or not each.folds(group)]
    best = ladder.pop()
    for richer in reversed(ladder):
        if richer.predicts_better(best, group, PREDICTS_BETTER):
            best = richer
    return best


def _without(unknown: LensUnknown, term: str) -> LensUnknown:
    if term not in unknown.free:
        return unknown
    values = unknown.lens.parameters
    values[unknown.lens.parameter_names.index(term)] = 0
    lens = unknown.lens.with_parameters(values)
    return replace(unknown, lens=lens, free=frozenset(unknown.free) - {term})


def _curved(unknown: LensUnknown) -> LensUnknown:
    """A lens whose twin shows distortion is no pinhole."""
    if unknown.lens.model != "pinhole":
        return unknown
    return LensUnknown(as_model(unknown.lens, "brown", NARROW), {*unknown.free, "k1"}, unknown.tied)


def _winner(fits: dict[str, _Candidate], group: Sequence[int], neighbours: Neighbourhood) -> str:
    inflation = min(neighbours.inflation(each.fit) for each in fits.values())
    usual = fits["brown"].fit
    own = np.isin(usual.problem.observations.camera, group)
    errors = [distances(each.fit.residuals[own]) for each in fits.values()]
    squares = dict(zip(fits, capped_squares(errors), strict=True))
    extrapolated = any(is_extrapolated(usual, camera) for camera in group)
    lens, best = usual.problem.lens(group[0]), "brown"
    wide = np.hypot(*lens.size) > 2 * lens.fx
    for model, rival in list(fits.items())[1:]:
        if model != "fisheye" and rival.folds(group):
            continue
        gain = squares[best] - squares[model]
        margin = max(CHANCE * inflation, WORTHWHILE[model] * squares[best])
        # A lens that folds or goes astray within the frame is known to predict its corners wrongly.
        if model == "fisheye" and fits[best].folds(group) and (wide or not rival.folds(group)):
            wins = gain > -margin
        elif fits[best].astray(group) and not rival.astray(group):
            wins = gain > -CHANCE * inflation / 2
        else:
            explains = neighbours.inflation(rival.fit) == 1 < neighbours.inflation(fits[best].fit)
            wins = gain > margin and (
                explains or not extrapolated or rival.predicts_better(fits[best], group, 1.0)
            )
        best = model if wins else best
    return best
