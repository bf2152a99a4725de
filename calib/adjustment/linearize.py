"""Where each unknown sits in the normal equations; the reprojection errors and their Jacobian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from calib.adjustment.problem import LensUnknown, PoseUnknown, Problem
from calib.cameras.pose import Pose
from relief_core.arrays import Array, unit


class Layout:
    """The unknowns are split in two.

    *Blocks* are many, small and not linked to each other, so they can be eliminated: the points
    if any is free, and otherwise the views. The rest are *shared*, and lie in one vector:
    lenses, cameras, faces, and the views if they are not the blocks. The `dense` ones among
    them are all but the cameras of a sparse problem.
    """

    def __init__(self, problem: Problem) -> None:
        seen = problem.observations
        self.by_points = bool((problem.point_sigmas > 0).any())
        if self.by_points:
            self.block_of, self.block_free = seen.point, problem.point_sigmas > 0
        elif problem.views:
            assert seen.view is not None
            self.block_of, self.block_free = seen.view, np.array([v.mask for v in problem.views])
        else:
            self.block_of, self.block_free = np.zeros(len(seen), int), np.zeros((1, 0), bool)
        observed = np.bincount(self.block_of, minlength=len(self.block_free)) > 0
        self.block_free = self.block_free & observed[:, None]

        sizes = [len(each.lens.parameter_names) for each in problem.lenses]
        sizes += [6] * (len(self.shared(problem)) - len(sizes))
        ends = np.cumsum(sizes)
        self.size = int(ends[-1])
        self.spans = [np.arange(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        first = len(problem.lenses)
        start = ends[first + len(problem.cameras) - 1]
        self.face_columns = start + np.arange(6 * len(problem.faces))
        self.camera_columns = [
            np.concatenate([self.spans[lens], self.spans[first + camera]])
            for camera, lens in enumerate(problem.lens_of)
        ]
        view = seen.view if self.by_points and problem.views else None
        order = np.lexsort([self.block_of] if view is None else [self.block_of, view])
        order = order[np.argsort(seen.camera[order], kind="stable")]
        counts = np.bincount(seen.camera, minlength=len(problem.cameras))
        self.rows = np.split(order, np.cumsum(counts)[:-1])
        self.runs = [
            self._runs(np.concatenate([own, self.face_columns]), rows, view, len(problem.views))
            for own, rows in zip(self.camera_columns, self.rows, strict=True)
        ]
        """For each camera, the stretches of its `rows` that depend on the same shared columns."""
        self.sparse, self.first_camera = problem.sparse, first
        self.dense = np.ones(self.size, bool)
        if self.sparse:
            self.dense[ends[first - 1] : start] = False
            by_point = np.lexsort([seen.camera, seen.point])
            self.by_point = seen.point[by_point], seen.camera[by_point]
            self.place_by_point = np.argsort(by_point)
        self.width = int(self.dense.sum())
        self.dense_place = np.cumsum(self.dense) - 1

    def _runs(
        self, columns: Array, rows: Array, view: Array | None, views: int
    ) -> list[tuple[slice, Array]]:
        if view is None:
            return [(slice(None), columns)] if len(rows) else []
        starts = np.flatnonzero(np.diff(view[rows], prepend=-1))
        return [
            (slice(a, b), np.concatenate([columns, self.spans[view[rows[a]] - views]]))
            for a, b in pairwise([*starts, len(rows)])
        ]

    def shared(self, problem: Problem) -> list[LensUnknown | PoseUnknown]:
        views = problem.views if self.by_points else ()
        return [*problem.lenses, *problem.cameras, *problem.faces, *views]

    def basis(self, problem: Problem) -> Array:
        """Dense parameters x their freedoms."""
        pairs = [
            (each, self.dense_place[span])
            for each, span in zip(self.shared(problem), self.spans, strict=True)
            if self.dense[span[0]]
        ]
        bases = [each.basis for each, _ in pairs]
        if problem.fixed_base:
            across = np.linalg.svd(_base(problem)[None])[2][1:].T
            turning = np.eye(6, 3)[:, problem.cameras[1].mask[:3]]
            moving = np.vstack([np.zeros((3, 2)), across])
            bases[len(problem.lenses) + 1] = np.hstack([turning, moving])
        whole, start = np.zeros((self.width, sum(each.shape[1] for each in bases))), 0
        for (_, span), each in zip(pairs, bases, strict=True):
            whole[span, start : start + each.shape[1]] = each
            start += each.shape[1]
        return whole

    def stepped(self, problem: Problem, shared: Array, blocks: Array) -> Problem:
        lenses = tuple(
            replace(each, lens=each.lens.with_parameters(each.lens.parameters + shared[span]))
            for each, span in zip(problem.lenses, self.spans, strict=False)
        )
        changes = np.append(shared[self.spans[len(lenses)][0] :], () if self.by_points else blocks)
        if self.sparse and self.block_free.all() and all(c.mask.all() for c in problem.cameras):
            changes, blocks = _along_arcs(problem, changes.reshape(-1, 6), blocks)
        poses = iter(_moved([*problem.cameras, *problem.faces, *problem.views], changes))
        cameras, faces, views = (
            tuple(islice(poses, len(each)))
            for each in (problem.cameras, problem.faces, problem.views)
        )
        if problem.fixed_base:
            first, second = cameras[0].pose, cameras[1].pose
            base = unit(second.position - first.position) * np.linalg.norm(_base(problem))
            kept = replace(cameras[1], pose=Pose(second.rotation, first.position + base))
            cameras = (cameras[0], kept, *cameras[2:])
        points = problem.points + blocks if self.by_points else problem.points
        return replace(
            problem, lenses=lenses, cameras=cameras, faces=faces, views=views, points=points
        )


def _base(problem: Problem) -> Array:
    return problem.cameras[1].pose.position - problem.cameras[0].pose.position


def _along_arcs(problem: Problem, changes: Array, moves: Array) -> tuple[Array, Array]:
    """The same step, with the part of it that turns and scales the whole block taken exactly.

    A loose datum asks for large turns, and along their tangents the ties would come apart. For a
    step A x + rest, with A = s + [w], the points go to exp(A) (x + rest).
    """
    count, centre = len(problem.cameras), problem.points.mean(axis=0)
    shift, shifting = (problem.views[0].pose.position, changes[-1, 3:]) if problem.views else (0, 0)
    cameras = np.array([each.pose.position for each in problem.cameras]) - shift
    turn = -np.mean(
        [t @ c.pose.rotation for t, c in zip(changes[:count, :3], problem.cameras, strict=True)],
        axis=0,
    )
    places = np.vstack([cameras, problem.points]) - centre
    steps = np.vstack([changes[:count, 3:] - shifting, moves])
    arms = places[:count] - places[:count].mean(axis=0)
    scale = float(np.clip(np.vdot(arms, steps[:count]) / max(np.vdot(arms, arms), 1e-30), -1, 1))
    rest = steps - scale * places - np.cross(turn, places)
    exact = np.exp(scale) * Rotation.from_rotvec(turn).apply(places + rest) - places
    changes = changes.copy()
    changes[:count, 3:] = exact[:count] + shifting
    return changes, exact[count:]


def _moved(unknowns: list[PoseUnknown], changes: Array) -> list[PoseUnknown]:
    """`Pose.perturbed`, for all at once."""
    turns, moves = changes.reshape(-1, 2, 3).transpose(1, 0, 2)
    rotations = Rotation.from_rotvec(turns).as_matrix() @ [each.pose.rotation for each in unknowns]
    return [
        PoseUnknown(Pose(rotation, each.pose.position + move), each.free, each.prior)
        if each.free
        else each
        for each, rotation, move in zip(unknowns, rotations, moves, strict=True)
    ]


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
