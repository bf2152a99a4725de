"""Transforms of the plane, and their fit to pairs of points by weighted least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from relief_core.arrays import Array, Size

# The median distance of a 2D normal error, in standard deviations of one coordinate.
MEDIAN_DISTANCE = 1.177
# Tukey's biweight falls to nothing at this many standard deviations.
CUT_OFF = 5.0


@dataclass(frozen=True)
class Matrix:
    """3 x 3, for homogeneous points. What lies beyond its horizon has no image."""

    matrix: Array

    def __call__(self, points: Array) -> Array:
        mapped = points @ self.matrix[:, :2].T + self.matrix[:, 2]
        return mapped[:, :2] / np.where(mapped[:, 2:] > 0, mapped[:, 2:], np.nan)


@dataclass(frozen=True)
class Polynomial:
    """Sums of T_i(u) T_j(v), where u and v run from -1 to 1 across an image of `size`."""

    size: Size
    degree: int
    coefficients: Array
    """Terms x 2, in the order of `powers`."""

    def __call__(self, points: Array) -> Array:
        return _terms(points, self.size, self.degree) @ self.coefficients


Transform = Matrix | Polynomial


@dataclass(frozen=True)
class TransformModel:
    """`fit` takes N x 2 points, their N x 2 images and N weights; it needs `least` points."""

    name: str
    least: int
    fit: Callable[[Array, Array, Array], Transform]


def powers(degree: int) -> list[tuple[int, int]]:
    return [(total - j, j) for total in range(degree + 1) for j in range(total + 1)]


def local_shapes(transform: Transform, points: Array) -> Array:
    """The N x 2 x 2 derivatives."""
    steps = [transform(points + half) - transform(points - half) for half in np.eye(2) / 2]
    return np.stack(steps, axis=2)


def robust_fit(
    model: TransformModel,
    start: Transform,
    points: Array,
    images: Array,
    sigma: Array,
    pixel: float,
) -> tuple[Transform, Array]:
    """Reweighted least squares (Tukey) from a rough `start`; gives the weights, 0 for outliers.

    The scale of the errors is their own, but is forced down step by step to one `pixel`, so that
    the fit settles on what most points agree on.
    """
    transform, weights = start, np.ones(len(points))
    for ceiling in (8, 4, 2, 1, 0.7, 0.7, 0.7, 0.7):
        residuals = np.nan_to_num(np.linalg.norm(transform(points) - images, axis=1), nan=np.inf)
        near = residuals < CUT_OFF * ceiling * pixel
        if near.sum() < 2 * model.least:
            return transform, np.zeros(len(points))
        # Each patch has its own error, and a share of what the model leaves unexplained.
        unexplained = np.median((residuals[near] / MEDIAN_DISTANCE) ** 2 - sigma[near] ** 2)
        errors = np.sqrt(sigma**2 + max(unexplained, (0.02 * pixel) ** 2))
        scales = ceiling * pixel if ceiling > 1 else np.minimum(errors, ceiling * pixel)
        weights = (1 - np.minimum(residuals / (CUT_OFF * scales), 1) ** 2) ** 2 / errors**2
        if np.count_nonzero(weights) < 2 * model.least:
            return transform, np.zeros(len(points))
        transform = model.fit(points, images, weights)
    return transform, weights


def _centred(points: Array, weights: Array) -> tuple[Array, Array]:
    centre = np.average(points, axis=0, weights=weights)
    return points - centre, centre


def _about_centroids(linear: Callable[[Array, Array], Array]) -> Callable[..., Matrix]:
    """A fit, from a rule that gives the 2 x 2 part from the moments of centred points."""

    def fit(points: Array, images: Array, weights: Array) -> Matrix:
        (a, centre), (b, image) = _centred(points, weights), _centred(images, weights)
        matrix = np.eye(3)
        matrix[:2, :2] = linear(b.T * weights @ a, a.T * weights @ a)
        matrix[:2, 2] = image - matrix[:2, :2] @ centre
        return Matrix(matrix)

    return fit


def _turn(cross: Array, own: Array, scaled: bool) -> Array:
    cos, sin = np.trace(cross), cross[1, 0] - cross[0, 1]
    return np.array([[cos, -sin], [sin, cos]]) / (np.trace(own) if scaled else np.hypot(cos, sin))


def _projective(points: Array, images: Array, weights: Array) -> Matrix:
    """A homography: the normalised DLT, then Gauss-Newton on the transfer error."""
    (a, centre), (b, image) = _centred(points, weights), _centred(images, weights)
    spread_a, spread_b = a.std() or 1, b.std() or 1
    a, b = np.column_stack([a / spread_a, np.ones(len(a))]), b / spread_b
    h, depth, fitted, residuals = np.zeros(8), np.ones((len(a), 1)), b, b
    for _ in range(4):
        design = np.zeros((len(a), 2, 8))
        design[:, 0, :3] = design[:, 1, 3:6] = a
        design[:, :, 6:] = -fitted[:, :, None] * a[:, None, :2]
        roots = np.sqrt(weights)[:, None]
        design *= (roots / depth)[..., None]
        h += np.linalg.lstsq(design.reshape(-1, 8), (residuals * roots).ravel())[0]
        mapped = a @ np.append(h, 1).reshape(3, 3).T
        depth = np.maximum(mapped[:, 2:], 1e-3)
        fitted = mapped[:, :2] / depth
        residuals = b - fitted
    image_from_unit, points_from_unit = (np.diag([s, s, 1]) for s in (spread_b, spread_a))
    image_from_unit[:2, 2], points_from_unit[:2, 2] = image, centre
    matrix = image_from_unit @ np.append(h, 1).reshape(3, 3) @ np.linalg.inv(points_from_unit)
    return Matrix(matrix / abs(matrix[2, 2]))


def _terms(points: Array, size: Size, degree: int) -> Array:
    u, v = (chebvander(axis, degree) for axis in ((2 * points + 1) / size - 1).T)
    return np.column_stack([u[:, i] * v[:, j] for i, j in powers(degree)])


def polynomial_model(size: Size, degree: int) -> TransformModel:
    def fit(points: Array, images: Array, weights: Array) -> Polynomial:
        roots = np.sqrt(weights)[:, None]
        design = _terms(points, size, degree) * roots
        return Polynomial(size, degree, np.linalg.lstsq(design, images * roots)[0])

    return TransformModel("polynomial", len(powers(degree)), fit)


MATRIX_MODELS = {
    each.name: each
    for each in (
        TransformModel("translation", 1, _about_centroids(lambda *_: np.eye(2))),
        TransformModel("euclidean", 2, _about_centroids(partial(_turn, scaled=False))),
        TransformModel("similarity", 2, _about_centroids(partial(_turn, scaled=True))),
        TransformModel(
            "affine", 3, _about_centroids(lambda cross, own: cross @ np.linalg.pinv(own))
        ),
        TransformModel("projective", 4, _projective),
    )
}
