"""The bundle adjustment of a whole block, on its ties, its GPS positions and its control.

The positions share an offset t, so that camera = position - t + an error of its own. The cameras
are solved for in the positions' frame, and t is the translation of the problem's one view.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from calib.adjustment.problem import LensUnknown, Observations, PoseUnknown, Prior
from calib.adjustment.solve import Adjustment, adjust
from calib.cameras.block_covariance import BlockCovariance
from calib.cameras.pose import Pose
from calib.orientation.block.model import Model, seen_twice
from calib.orientation.block.tracks import Tracks, cells_of
from relief_core.arrays import Array, unit

# Residuals that lean the same way within one of so many cells a side are not independent.
CELLS = 4
# An image with fewer ties that fit is not placed.
LEAST_TIES = 10
# Optical axes that spread by less than this are all but parallel, and then errors that are too
# small to see in the residuals can move the focal length by tens of percent.
PARALLEL = np.radians(4.0)
# The prior is then kept, if the images would take the focal length this many sigmas from it.
CONFLICT = 2.5
HOLDING = 1e-3


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a block is adjusted on besides its ties, all in its Cartesian world.

    `priors` are by image, in the positions' frame. `marks` are of the `surveyed` points, whose
    sigma is infinite for what is not known. With neither, the first camera and a base are held.
    """

    priors: dict[int, Prior] = field(default_factory=dict)
    offset_sigma: Array = field(default_factory=lambda: np.zeros(3))
    marks: Tracks | None = None
    surveyed: Array = field(default_factory=lambda: np.zeros((0, 3)))
    survey_sigma: Array = field(default_factory=lambda: np.zeros((0, 3)))
    held_focals: tuple[int, ...] = ()
    """The lenses whose focal length stays at its prior, with that prior's sigma."""


@dataclass(frozen=True, eq=False)
class Bundle:
    """The `model`'s tracks are its ties, with their true sigmas. `covariance` counts `images`."""

    model: Model
    images: Array
    residuals: Array
    covariance: BlockCovariance
    offset: Array
    station_variances: Array
    """K x 3: of each camera in the positions' frame."""
    determined: bool


def cleaned(model: Model, seen: Tracks) -> Model:
    """The free network on the ties that fit it, as its tracks, with the sigmas that it shows.

    It keeps the focal lengths that it cannot tell at their priors.
    """
    problem, images, points = model.problem(seen, model.poses)
    fit = adjust(problem)
    solved = model.solved(fit.problem, images, points)
    if held := conflicting_focals(solved):
        fit = adjust(replace(fit.problem, lenses=_holding(solved.lenses, held)))
        solved = model.solved(fit.problem, images, points)
    kept = seen_twice(seen, fit.inliers)
    while (
        weak := np.bincount(seen.image[kept], minlength=images[-1] + 1)[seen.image] < LEAST_TIES
    )[kept].any():
        kept = seen_twice(seen, kept & ~weak)
    seen, poses = seen[kept], {n: solved.poses[n] for n in np.unique(seen.image[kept]).tolist()}
    variance = fit.variance_factor * _design_effect(seen, fit.residuals[kept], model.sizes)
    places = np.full_like(solved.points, np.nan)
    places[seen.point] = solved.points[seen.point]
    tracks = replace(seen, sigma=seen.sigma * np.sqrt(variance))
    return replace(solved, poses=poses, tracks=tracks, points=places)


def _design_effect(seen: Tracks, residuals: Array, sizes: Array) -> float:
    """By how much a cell's mean residual varies more than that of independent ones would.

    A rolling shutter, wind in the trees or a lens that the model does not fit all raise it.
    """
    if not len(seen):
        return 1.0
    cells, errors = cells_of(seen, sizes, CELLS), residuals / seen.sigma[:, None] ** 2
    sums = np.array([np.bincount(cells, axis) for axis in errors.T])
    return max(float(np.sum(sums**2) / np.sum(errors**2)), 1.0)


def conflicting_focals(model: Model) -> tuple[int, ...]:
    """The lenses whose focal length has left its prior, though the views cannot tell it."""
    axes = model.rotations[model.posed, 2]
    if np.percentile(np.linalg.norm(axes - unit(axes.mean(axis=0)), axis=1), 90) > PARALLEL:
        return ()
    return tuple(
        index
        for index, each in enumerate(model.lenses)
        if each.prior and abs(each.lens.fx - prior_focal(each)) > CONFLICT * each.prior.sigmas[0]
    )


def prior_focal(unknown: LensUnknown) -> float:
    assert unknown.prior and not isinstance(unknown.prior.mean, Pose)
    return unknown.prior.mean.fx


def _holding(lenses: tuple[LensUnknown, ...], held: tuple[int, ...]) -> tuple[LensUnknown, ...]:
    """The part of each prior that goes with the focal length, shrunk to next to nothing."""
    found = list(lenses)
    for index in held:
        prior = lenses[index].prior
        assert prior
        along = prior.spread[0] / prior.sigmas[0]
        spread = prior.spread - (1 - HOLDING**2) * np.outer(along, along)
        found[index] = replace(lenses[index], prior=Prior(prior.mean, spread))
    return tuple(found)


def adjusted(model: Model, evidence: Evidence, offset: Array) -> Bundle:
    """From the `model` in its world, and the positions' `offset` from that, as first guesses."""
    ties, marks = model.tracks, evidence.marks or model.tracks[:0]
    shifted = {n: Pose(pose.rotation, pose.position + offset) for n, pose in model.poses.items()}
    seen = Tracks.joined(ties, replace(marks, point=marks.point + len(model.points)))
    start = replace(
        model,
        lenses=_holding(model.lenses, evidence.held_focals),
        poses=shifted,
        points=np.vstack([model.points, evidence.surveyed]),
    )
    priors = evidence.priors if evidence.priors or len(marks) else None
    problem, images, points = start.problem(seen, model.poses, None, priors)
    sigma = np.vstack([np.full(model.points.shape, np.inf), evidence.survey_sigma])[points]
    shared = Prior(Pose.identity(), np.append(np.zeros(3), evidence.offset_sigma))
    observed: Observations = replace(problem.observations, view=np.zeros(len(seen), int))
    view = PoseUnknown(Pose(np.eye(3), offset), prior=shared)
    problem = replace(problem, observations=observed, point_sigma=sigma, views=(view,))
    fit = adjust(problem, robust=False, rescale=False)
    assert fit.block
    solved = start.solved(fit.problem, images, points)
    offset = fit.problem.views[0].pose.position
    variances = np.full((len(model.lens_of), 3), np.nan)
    if evidence.priors:
        variances[images] = [np.diag(fit.block.own(n))[-3:] for n in range(len(images))]
    solved = replace(
        solved,
        lenses=tuple(
            replace(a, lens=b.lens) for a, b in zip(model.lenses, solved.lenses, strict=True)
        ),
        poses={n: Pose(pose.rotation, pose.position - offset) for n, pose in solved.poses.items()},
        points=solved.points[: len(model.points)],
    )
    covariance = _covariance(fit, solved, images, evidence.held_focals)
    residuals = fit.residuals[: len(ties)]
    return Bundle(solved, images, residuals, covariance, offset, variances, fit.determined)


def _covariance(
    fit: Adjustment, model: Model, images: Array, held: tuple[int, ...]
) -> BlockCovariance:
    """Of the cameras in the world, where each held focal length has its prior's error again."""
    assert fit.block and fit.view_responses is not None
    responses = [each.copy() for each in fit.block.responses]
    for each in responses:
        each[-3:] -= fit.view_responses[3:]
    for index in set(held) & set(model.lens_of[images]):
        prior = model.lenses[index].prior
        assert prior
        focal = responses[int((model.lens_of[images] == index).argmax())][0]
        widen = (prior.sigmas[0] / np.linalg.norm(focal) - 1) * np.outer(unit(focal), unit(focal))
        responses = [each + each @ widen for each in responses]
    return replace(fit.block, responses=tuple(responses))
