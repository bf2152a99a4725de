"""The reprojection errors of a problem, and their analytic Jacobian."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.adjustment.layout import Layout
from calib.adjustment.problem import LensUnknown, PoseUnknown, Problem
from relief_core.arrays import Array

# What stands for the residual of a point that a camera cannot see, in pixels.
LOST = 1e6


@dataclass(frozen=True, eq=False)
class Linearized:
    """A problem at its present values."""

    problem: Problem
    residuals: Array
    """N x 2, projected minus measured, in pixels."""
    jacobians: list[Array]
    """For each camera, its `Layout.rows` x 2 x (a block's parameters, then its run's columns)."""
    priors: list[tuple[int, Array, Array]]
    """Whitened residuals and derivatives, by place among the shared unknowns and then blocks."""
    departures: Array
    """M x 3: how far control points are from where they were surveyed, in sigmas."""


def linearize(problem: Problem, layout: Layout) -> Linearized:
    residuals, jacobians = np.empty((len(problem.observations), 2)), []
    with np.errstate(all="ignore"):
        for camera, rows in enumerate(layout.rows):
            residuals[rows], jacobian = _camera(problem, layout, camera)
            jacobians.append(jacobian)
    unknowns = [*layout.shared(problem), *(() if layout.by_points else problem.views)]
    priors = [
        (place, *each.prior.linearized(each.lens if isinstance(each, LensUnknown) else each.pose))
        for place, each in enumerate(unknowns)
        if each.prior
    ]
    departures = np.zeros((0, 3))
    if layout.by_points:
        departures = np.nan_to_num(problem.points - problem.surveyed) * point_whitening(problem)
    return Linearized(problem, residuals, jacobians, priors, departures)


def point_whitening(problem: Problem) -> Array:
    """M x 3: one over the sigma of each surveyed coordinate, and 0 for the others."""
    sigmas = problem.point_sigmas
    return 1 / np.where(sigmas > 0, sigmas, np.inf)


def _camera(problem: Problem, layout: Layout, camera: int) -> tuple[Array, Array]:
    seen, rows = problem.observations, layout.rows[camera]
    points, steps = problem.points[seen.point[rows]], []
    for poses, index in ((problem.faces, seen.face), (problem.views, seen.view)):
        if poses:
            assert index is not None
            rotations, positions = _stacked(poses, index[rows])
            steps.append((poses, index[rows], rotations, points))
            points = np.einsum("nj,nji->ni", points, rotations) + positions
    lens, pose = problem.lens(camera), problem.cameras[camera].pose
    local = pose.apply(points)
    pixels, by_local, by_lens = lens.project_with_derivatives(local)
    slope = (by_local.reshape(-1, 3) @ pose.rotation).reshape(-1, 2, 3)
    own, by_block = [by_lens, -_crossed(by_local, local), -slope], slope[:, :, :0]
    by_target: list[Array] = []
    for poses, index, rotations, inner in reversed(steps):
        inward = np.einsum("naj,nij->nai", slope, rotations)
        by_pose, slope = np.concatenate([_crossed(inward, inner), slope], axis=2), inward
        if poses is problem.views and not layout.by_points:
            by_block = by_pose
        elif poses is problem.views:
            by_target.append(by_pose)
        else:
            spread = np.zeros((len(rows), 2, len(poses), 6))
            spread[np.arange(len(rows)), :, index] = by_pose
            by_target.insert(0, spread.reshape(len(rows), 2, 6 * len(poses)))
    jacobian = np.concatenate([slope if layout.by_points else by_block, *own, *by_target], axis=2)
    residuals = pixels - seen.pixels[rows]
    lost = ~(np.abs(residuals).sum(axis=1) < LOST)
    if lens.model != "fisheye":
        lost |= local[:, 2] <= 0
    residuals[lost], jacobian[lost] = LOST, 0
    return residuals, jacobian


def _stacked(poses: Sequence[PoseUnknown], index: Array) -> tuple[Array, Array]:
    rotations = np.array([each.pose.rotation for each in poses])
    return rotations[index], np.array([each.pose.position for each in poses])[index]


def _crossed(slopes: Array, points: Array) -> Array:
    """Each of the N x 2 rows of `slopes` times its point's cross matrix."""
    (a, b, c), (x, y, z) = slopes.transpose(2, 1, 0), points.T
    return np.stack([b * z - c * y, c * x - a * z, a * y - b * x]).T
