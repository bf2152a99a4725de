"""Where each unknown sits in the normal equations, and how a step is applied to it."""

from dataclasses import replace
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
    lenses, cameras, faces, and the views if they are not the blocks.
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
        self.rows = [order[seen.camera[order] == c] for c in range(len(problem.cameras))]
        self.runs = [
            self._runs(np.concatenate([own, self.face_columns]), rows, view, len(problem.views))
            for own, rows in zip(self.camera_columns, self.rows, strict=True)
        ]
        """For each camera, the stretches of its `rows` that depend on the same shared columns."""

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
        """Shared parameters x shared freedoms."""
        bases = [each.basis for each in self.shared(problem)]
        if problem.fixed_base:
            across = np.linalg.svd(_base(problem)[None])[2][1:].T
            turning = np.eye(6, 3)[:, problem.cameras[1].mask[:3]]
            moving = np.vstack([np.zeros((3, 2)), across])
            bases[len(problem.lenses) + 1] = np.hstack([turning, moving])
        whole, start = np.zeros((self.size, sum(each.shape[1] for each in bases))), 0
        for span, each in zip(self.spans, bases, strict=True):
            whole[span, start : start + each.shape[1]] = each
            start += each.shape[1]
        return whole

    def stepped(self, problem: Problem, shared: Array, blocks: Array) -> Problem:
        lenses = tuple(
            replace(each, lens=each.lens.with_parameters(each.lens.parameters + shared[span]))
            for each, span in zip(problem.lenses, self.spans, strict=False)
        )
        changes = np.append(shared[self.spans[len(lenses)][0] :], () if self.by_points else blocks)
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
