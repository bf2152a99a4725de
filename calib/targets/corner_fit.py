"""Fits a rough camera to the faces of a corner, to learn where they lie from its folds.

It also settles whether the corner is convex or concave, which only perspective can tell. The
lens gives a pixel the ray (x, y, f (1 + a r^2 + b r^4)), which serves from a long lens to a
fisheye. Lengths are in squares, and pixels in half diagonals from the image's centre.
"""

from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from scipy.optimize import least_squares

from calib.targets.folds import CornerFaces
from relief_core.arrays import Array, Size

# The target's axes along (u, v) of each face of the cycle, for a concave and a convex corner.
AXES = {False: ((0, 2), (2, 1), (1, 0)), True: ((1, 2), (2, 0), (0, 1))}
POINTS_PER_FACE = 40
# What a corner is taken to be out by, in squares. It is generous, since paper bends smoothly.
POINT_SIGMA = 0.01
# Spreads of the centre (two), the pixels' aspect, and the two lens terms.
LENS_SIGMAS = np.array([0.2, 0.2, 0.02, 2.0, 1.0])
# Spreads of a home-made face: its turns in radians (three) and the scale of its print.
FACE_SIGMAS = np.array([0.04, 0.04, 0.04, 0.004])
# Only holds the origin's free slide along a lone fold; in squares.
ORIGIN_SIGMA = 3.0
EVALUATIONS = 30
CAMERA = 12


@dataclass(frozen=True, eq=False)
class CornerFit:
    convex: bool
    origins: Array
    """As in `CornerFaces`, but measured."""
    covariance: Array
    """Of the flattened `origins`."""
    misfit: float
    """The root mean square distance of a corner from its ray, in squares."""
    skew: float
    """The most by which a fold departs from a right angle, in degrees."""
    cost: float


def fit_corner(corner: CornerFaces, size: Size, convex: bool) -> CornerFit:
    problem = _CornerProblem(corner, size, convex)
    start = problem.start()
    if not np.isfinite(problem.residuals(start)).all():
        return CornerFit(convex, corner.origins, np.empty(0), np.inf, np.inf, np.inf)
    solved = least_squares(
        problem.residuals, start, problem.jacobian, method="lm", x_scale="jac", ftol=1e-4,
        max_nfev=EVALUATIONS,
    )  # fmt: skip
    faces = solved.x[CAMERA:].reshape(-1, 6)
    errors = solved.fun[: 3 * len(problem.pixels)] * POINT_SIGMA
    normals = [
        cv2.Rodrigues(face[2:5])[0][:, 3 - sum(axes)]
        for face, axes in zip(faces, AXES[convex], strict=False)
    ]
    cosines = np.abs(np.triu(np.inner(normals, normals), 1))
    skew = float(np.degrees(np.arcsin(min(cosines.max(), 1))))
    misfit = float(np.sqrt(3 * np.mean(errors**2)))
    origins = CAMERA + np.flatnonzero(np.arange(faces.size) % 6 < 2)
    covariance = np.linalg.pinv(solved.jac.T @ solved.jac, hermitian=True)[np.ix_(origins, origins)]
    covariance *= max(1, misfit / POINT_SIGMA) ** 2
    return CornerFit(convex, faces[:, :2], covariance, misfit, skew, solved.cost)


class _CornerProblem:
    """The unknowns: a turn and a shift of the camera, log f, the five of `LENS_SIGMAS`; then for
    each face its origin and the four of `FACE_SIGMAS`. Residuals take a stack of such vectors."""

    def __init__(self, corner: CornerFaces, size: Size, convex: bool) -> None:
        self.origins = corner.origins
        faces = [
            face.only(np.random.default_rng(0).permutation(len(face))[:POINTS_PER_FACE])
            for face in corner.faces
        ]
        self.face = np.repeat(np.arange(len(faces)), [len(face) for face in faces])
        self.nodes = np.vstack([face.nodes for face in faces])
        pixels = np.vstack([face.pixels for face in faces])
        self.pixels = (pixels - (np.array(size) - 1) / 2) / (np.hypot(*size) / 2)
        self.axes = np.eye(3)[np.array(AXES[convex])[self.face]]
        self.rotation = np.eye(3)

    def start(self) -> Array:
        """By Tsai's radial constraint: a point and its pixel lie the same way from the axis."""
        points = np.einsum("ni,nij->nj", self.nodes - self.origins[self.face], self.axes)
        middle = points.mean(axis=0)
        spread = points.std()
        lifted = np.column_stack([(points - middle) / spread, np.ones(len(points))])
        x, y = self.pixels.T[..., None]
        rows = np.linalg.svd(np.hstack([y * lifted, -x * lifted]), False)[2][-1].reshape(2, 4)
        rows *= np.sign((lifted @ rows.T * self.pixels).sum())
        left, scales, right = np.linalg.svd(rows[:, :3], False)
        self.rotation = np.vstack([left @ right, np.cross(*(left @ right))])
        seen = (points - middle) @ self.rotation.T
        seen[:, :2] += rows[:, 3] * spread / scales.mean()
        off_axis, radius = np.hypot(*seen.T[:2]), np.hypot(*self.pixels.T)
        terms = np.column_stack([off_axis, off_axis * radius**2, -radius])
        focal, bend, depth = np.linalg.lstsq(terms, radius * seen[:, 2])[0]
        if focal < 0.1 or depth < 0:  # the mirror image of the truth, or nearly flat
            focal, bend = float(np.clip(abs(focal), 0.5, 10)), 0
            depth = focal * off_axis.sum() / radius.sum()
        shift = seen.mean(axis=0) + np.array([0, 0, depth]) - self.rotation @ middle
        faces = np.column_stack([self.origins, np.zeros((len(self.origins), 4))])
        return np.r_[0, 0, 0, shift, np.log(focal), 0, 0, 0, bend / focal, 0, faces.ravel()]

    def residuals(self, unknowns: Array) -> Array:
        return self._stacked(unknowns[None])[0]

    def jacobian(self, unknowns: Array) -> Array:
        step = 1e-6
        values = self._stacked(unknowns + step * np.eye(len(unknowns) + 1, len(unknowns), -1))
        return (values[1:] - values[0]).T / step

    def _stacked(self, unknowns: Array) -> Array:
        count = len(unknowns)
        camera, faces = unknowns[:, None, :CAMERA], unknowns[:, CAMERA:].reshape(count, -1, 6)
        own = faces[:, self.face]
        flat = (self.nodes - own[..., :2]) * (1 + own[..., 5:])
        points = flat[..., :1] * self.axes[:, 0] + flat[..., 1:] * self.axes[:, 1]
        points = _turned(_turned(points, own[..., 2:5]) @ self.rotation.T, camera[..., :3])
        points += camera[..., 3:6]
        x = self.pixels[:, 0] - camera[..., 7]
        y = (self.pixels[:, 1] - camera[..., 8]) * (1 + camera[..., 9])
        squared = x * x + y * y
        z = np.exp(np.clip(camera[..., 6], -9, 9))
        z = z * (1 + squared * (camera[..., 10] + squared * camera[..., 11]))
        reach = np.sqrt((points**2).sum(axis=-1) / (squared + z * z))
        errors = points - np.stack([x, y, z], axis=-1) * reach[..., None]
        parts = [
            errors / POINT_SIGMA,
            camera[..., 7:] / LENS_SIGMAS,
            faces[..., 2:] / FACE_SIGMAS,
            (faces[..., :2] - self.origins) / ORIGIN_SIGMA,
        ]
        return np.hstack([part.reshape(count, -1) for part in parts])


def _turned(points: Array, turns: Array) -> Array:
    """Cayley's rotation, which for small turns is the rotation vector's."""
    half = turns / 2
    once = np.cross(half, points)
    return points + 2 * (once + np.cross(half, once)) / (1 + (half**2).sum(axis=-1, keepdims=True))


# How well squares are laid against a fold by hand, in squares.
LAYING_SIGMA = 0.07
# Costs, on the scale of chi-square: for a margin of one width at every fold, for faces placed
# anyhow, and for each fold whose nearest line of corners went unseen.
MARGIN_COST, ANYHOW_COST, UNSEEN_COST = 4.0, 14.0, 5.0
# The winner must cost this much less than any that numbers the corners otherwise.
LEAST_LEAD = 4.0
# A margin runs from the first to the second, in squares. Less is a trimmed square.
MARGINS = (-0.3, 0.7)


@dataclass(frozen=True, eq=False)
class Numbering:
    steps: Array
    """Faces x 2: what to add to each face's nodes to count them from the folds."""
    offsets: Array
    """Faces x 2: how far each face lies from those whole numbers."""
    certain: bool


def numbering(corner: CornerFaces, fit: CornerFit) -> Numbering:
    """How many squares lie between each face's first line of corners and its fold.

    One photograph measures the sum of the two distances at a fold well and their difference poorly,
    because moving a face along the line of sight changes only its scale. So the ways in which
    targets are really made are weighed against the measurement, and a close call is no answer.
    """
    count, across = len(corner.faces), corner.across.ravel()
    first_lines = np.ravel([face.nodes.min(axis=0) for face in corner.faces])
    # The measured values: the distances from folds, and for two faces their slide along the fold.
    picks = -np.eye(2 * count)[across]
    if count == 2:
        picks = np.vstack([picks, [0, 1, -1, 0]])
    is_distance = np.arange(len(picks)) < across.sum()
    measured = picks @ fit.origins.ravel()
    measured[is_distance] += first_lines[across]
    weights = np.linalg.inv(picks @ fit.covariance @ picks.T + LAYING_SIGMA**2 * np.eye(len(picks)))

    wholes = np.round(measured) + np.array(list(product((0, -1, 1), repeat=len(picks))))
    rests, nearest = measured - wholes, wholes[:, is_distance].min(axis=1)
    pull = weights @ is_distance
    margins = np.clip(rests @ pull / (is_distance @ pull), *MARGINS)[:, None] * is_distance
    anyhow = np.where(is_distance, np.clip(rests, *MARGINS), np.clip(rests, -0.5, 0.5))
    offsets = np.stack([np.zeros_like(rests), margins, anyhow])
    costs = np.einsum("kni,ij,knj->kn", rests - offsets, weights, rests - offsets)
    costs += np.array([[0], [MARGIN_COST], [ANYHOW_COST]])
    costs += UNSEEN_COST * (wholes[:, is_distance] > 1).sum(axis=1)
    # Only squares that run up to a fold can show corners on it.
    costs[1:, nearest < 1] = costs[0, nearest < 0] = np.inf
    kind, best = np.unravel_index(costs.argmin(), costs.shape)
    lead = np.delete(costs, best, axis=1).min() - min(costs[kind, best], 1e9)

    steps, offset = np.zeros(2 * count, int), np.zeros(2 * count)
    steps[across] = wholes[best, is_distance] - first_lines[across]
    offset[across] = offsets[kind, best, is_distance]
    if count == 2:
        steps[2], offset[1:3] = wholes[best, -1], offsets[kind, best, -1] * np.array([-0.5, 0.5])
    certain = bool(np.isfinite(costs[kind, best]) and lead >= LEAST_LEAD)
    return Numbering(steps.reshape(-1, 2), offset.reshape(-1, 2), certain)
