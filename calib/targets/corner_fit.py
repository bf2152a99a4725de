"""Fits a rough camera to the faces of a corner, to learn where they lie from its folds.

It also settles whether the corner is convex or concave, which only perspective can tell. The
lens gives a pixel the ray (x, y, f (1 + a r^2 + b r^4)), which serves from a long lens to a
fisheye. Lengths are in squares, and pixels in half diagonals from the image's centre.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import least_squares

from calib.targets.folds import Assembly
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
    """As in `Assembly`, but measured."""
    covariance: Array
    """Of the flattened `origins`."""
    misfit: float
    """The root mean square distance of a corner from its ray, in squares."""
    skew: float
    """The most by which a fold departs from a right angle, in degrees."""
    cost: float


def fit_corner(assembly: Assembly, size: Size, convex: bool) -> CornerFit:
    problem = _Problem(assembly, size, convex)
    start = problem.start()
    if not np.isfinite(problem.residuals(start)).all():
        return CornerFit(convex, assembly.origins, np.empty(0), np.inf, np.inf, np.inf)
    solved = least_squares(
        problem.residuals, start, problem.jacobian, method="lm", x_scale="jac", ftol=1e-4,
        max_nfev=EVALUATIONS,
    )  # fmt: skip
    faces = solved.x[CAMERA:].reshape(-1, 6)
    misses = solved.fun[: 3 * len(problem.pixels)] * POINT_SIGMA
    normals = [
        cv2.Rodrigues(face[2:5])[0][:, 3 - sum(axes)]
        for face, axes in zip(faces, AXES[convex], strict=False)
    ]
    cosines = np.abs(np.triu(np.inner(normals, normals), 1))
    skew = float(np.degrees(np.arcsin(min(cosines.max(), 1))))
    misfit = float(np.sqrt(3 * np.mean(misses**2)))
    origins = CAMERA + np.flatnonzero(np.arange(faces.size) % 6 < 2)
    covariance = np.linalg.pinv(solved.jac.T @ solved.jac, hermitian=True)[np.ix_(origins, origins)]
    covariance *= max(1, misfit / POINT_SIGMA) ** 2
    return CornerFit(convex, faces[:, :2], covariance, misfit, skew, solved.cost)


class _Problem:
    """The unknowns: a turn and a shift of the camera, log f, the five of `LENS_SIGMAS`; then for
    each face its origin and the four of `FACE_SIGMAS`. Residuals take a stack of such vectors."""

    def __init__(self, assembly: Assembly, size: Size, convex: bool) -> None:
        self.origins = assembly.origins
        faces = [
            face.only(np.random.default_rng(0).permutation(len(face))[:POINTS_PER_FACE])
            for face in assembly.faces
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
        misses = points - np.stack([x, y, z], axis=-1) * reach[..., None]
        parts = [
            misses / POINT_SIGMA,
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
