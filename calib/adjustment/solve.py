"""Robust bundle adjustment. Over the lenses, the poses and the points it minimises

    sum w |projected - observed|^2 / sigma^2  +  sum |whitened departure from a prior|^2

by Levenberg-Marquardt. The weights w are first Cauchy's, and then 1 for an inlier and 0 for an
outlier. The covariance is the inverse of the normal matrix at the solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.adjustment.linearize import LOST, Layout, Linearized, linearize
from calib.adjustment.normal import NormalEquations, Weights
from calib.adjustment.outliers import OutlierTest
from calib.adjustment.problem import Problem
from calib.cameras.block_covariance import BlockCovariance
from calib.cameras.frame import FrameCamera
from calib.cameras.rig import Rig
from relief_core.arrays import Array

# A descent ends when its next step would gain less than this share of one pixel's cost, so
# the last one stops within a few hundredths of a sigma of the minimum.
ROUGH, FINE = 1.0, 1e-3
# In a block a gain is spread over all cameras, so those shares are for each so many of them.
SHARING = 50
# Views and focal length are so correlated that more damping at the start only costs steps.
FIRST_DAMPING, MOST_DAMPING = 1e-6, 1e8
ROUNDS_OF_REJECTION = 5
# The verdicts stand once under this share changes, which in a small problem is none.
SETTLED = 1e-4
GAUSS_NEWTON_STEPS = 20
# Enough to keep the pose of a view whose every point is held out.
HELD_OUT_WEIGHT = 1e-5


@dataclass(frozen=True, eq=False)
class Adjustment:
    """`problem` is the one that was given, at its solution, and can be changed and solved again."""

    problem: Problem
    residuals: Array
    """N x 2, projected minus measured; NaN where the camera cannot see the point."""
    inliers: Array
    """N booleans. The observations of one free point are all in or all out."""
    variance_factor: float
    """The inliers' variance over the stated one."""
    redundancy: float
    """How many more observations there are than unknowns, counting each coordinate."""
    absorbed: float
    """How many surveyed coordinates are in effect unknowns, their priors being that weak."""
    covariance: Array
    """In the layout of `Rig.covariance`. A shared lens appears with each of its cameras."""
    face_covariance: Array
    determined: bool
    """False if some combination of the unknowns does not change the residuals."""
    converged: bool
    block: BlockCovariance | None = None
    """Stands in for `covariance`, which is then empty, in a sparse problem."""
    view_responses: Array | None = None
    """Of its views, as `block.responses` are of its cameras."""

    @property
    def rms_px(self) -> float:
        """The RMS reprojection error of the inliers."""
        return float(np.sqrt(2 * np.mean(self.residuals[self.inliers] ** 2)))

    def rig(self, names: Sequence[str], units: str | None = None, crs: str | None = None) -> Rig:
        cameras = tuple(
            FrameCamera(name, self.problem.lens(index), camera.pose)
            for index, (name, camera) in enumerate(zip(names, self.problem.cameras, strict=True))
        )
        return Rig(cameras, units, crs, self.rms_px, self.covariance)


def covariance_of(adjustment: Adjustment, problem: Problem) -> Array:
    """The covariance that a solution would have if other parameters were free, as in `problem`."""
    seen = problem.observations
    sigma = seen.sigma * np.sqrt(adjustment.variance_factor) / np.maximum(adjustment.inliers, 1e-9)
    problem = replace(problem, observations=replace(seen, sigma=sigma))
    return adjust(problem, robust=False, rescale=False, iterations=0).covariance


def residuals_without(adjustment: Adjustment, held_out: Array) -> Array:
    """The N x 2 residuals of the solution that leaves these observations out, to first order."""
    problem = adjustment.problem
    layout = Layout(problem)
    trust = np.where(held_out, HELD_OUT_WEIGHT, 1.0) * adjustment.inliers
    precision = trust / (adjustment.variance_factor * np.square(problem.observations.sigma))
    weights = Weights(precision, np.ones(len(problem.points)))
    shared, blocks, _ = NormalEquations(linearize(problem, layout), layout, weights).step(1e-12)
    return linearize(layout.stepped(problem, shared, blocks), layout).residuals


def adjust(
    problem: Problem, *, robust: bool = True, rescale: bool = True, iterations: int = 60
) -> Adjustment:
    """Solve a problem from its starting values.

    With `rescale`, the observations' sigmas are all scaled to match the residuals, while priors
    keep theirs; the covariance needs no further factor. `iterations` bounds each descent.
    """
    layout = Layout(problem)
    test, state = OutlierTest(problem, layout), linearize(problem, layout)
    kept, scale = np.ones(len(test.freedom), bool), 1.0

    def typical(state: Linearized) -> float:
        return test.typical_scale(state) if rescale else 1.0

    def weigh(state: Linearized) -> Weights:
        return test.weights(kept, test.scale(state, kept) if rescale else 1.0)

    def cauchy(state: Linearized) -> Weights:
        return test.soft_weights(state, typical(state))

    if robust:
        state, _, _ = _minimised(state, layout, test, cauchy, ROUGH, iterations)
        kept = test.excess(state, typical(state)) <= 1
    for remaining in reversed(range(ROUNDS_OF_REJECTION)):
        state, equations, converged = _minimised(state, layout, test, weigh, FINE, iterations)
        scale = test.scale(state, kept)
        if not robust or not remaining:
            break
        verdict = test.excess(state, max(scale, typical(state)) if rescale else 1.0) <= 1
        if (verdict != kept).mean() < SETTLED:
            break
        kept = verdict

    root, block, determined = equations.covariance()
    cameras = root[:0] if block else root[np.concatenate(layout.camera_columns)]
    faces, lost = root[layout.face_columns], state.residuals[:, 0] == LOST
    return Adjustment(
        state.problem,
        np.where(lost[:, None], np.nan, state.residuals),
        kept[test.case_of] & ~lost,
        scale**2,
        test.redundancy(kept),
        test.absorbed,
        cameras @ cameras.T,
        faces @ faces.T,
        determined,
        converged,
        block,
        root[layout.size - 6 * len(problem.views) :] if block else None,
    )


def roughly_adjusted(problem: Problem, iterations: int) -> Problem:
    """After some steps under Cauchy's weights, with no verdict on outliers and no covariance."""
    layout = Layout(problem)
    test = OutlierTest(problem, layout)

    def cauchy(state: Linearized) -> Weights:
        return test.soft_weights(state, test.typical_scale(state))

    start, tolerance = linearize(problem, layout), ROUGH * min(len(problem.cameras), SHARING)
    return _minimised(start, layout, test, cauchy, tolerance, iterations)[0].problem


def approached(problem: Problem) -> Problem:
    """The problem after some Gauss-Newton steps, much nearer to its least-squares solution.

    An unknown lens and the depths form a long, curved valley, in which Levenberg-Marquardt
    takes hundreds of steps. Undamped Gauss-Newton, which may climb its side, gets near in a few.
    """
    layout = Layout(problem)
    weights = Weights(np.power(problem.observations.sigma, -2.0), np.ones(len(problem.points)))
    best = linearize(problem, layout)
    for reach in (1.0, 0.3):
        state = best
        for _ in range(GAUSS_NEWTON_STEPS):
            shared, blocks, gain = NormalEquations(state, layout, weights).step(1e-12)
            if not gain > 0.01:
                break
            state = linearize(layout.stepped(state.problem, reach * shared, reach * blocks), layout)
            best = min(best, state, key=weights.cost)
            if (state.residuals == LOST).any():
                break
        if gain <= 0.01:
            break
    return best.problem


def _minimised(
    state: Linearized,
    layout: Layout,
    test: OutlierTest,
    weigh: Callable[[Linearized], Weights],
    tolerance: float,
    iterations: int,
) -> tuple[Linearized, NormalEquations, bool]:
    """Levenberg-Marquardt. Gives the last state, its equations, and whether it converged."""
    damping = FIRST_DAMPING
    tolerance *= max(len(layout.rows) / SHARING, 1) if layout.sparse else 1
    for _ in range(iterations):
        weights = weigh(state)
        equations, cost = NormalEquations(state, layout, weights), weights.cost(state)
        test.absorbed = equations.absorbed()
        enough = tolerance * max(cost / (2 * len(state.residuals)), 1e-3)
        while True:
            shared, blocks, gain = equations.step(damping)
            if gain < enough and (damping <= 1e-12 or equations.step(0)[2] < enough):
                return state, equations, True
            trial = linearize(layout.stepped(state.problem, shared, blocks), layout)
            if weights.cost(trial) < cost:
                state, damping = trial, max(damping / 20, 1e-12)
                break
            if gain < enough or damping > MOST_DAMPING:
                return state, equations, gain < enough
            damping = max(damping * 10, 1e-7)
    return state, NormalEquations(state, layout, weigh(state)), False
