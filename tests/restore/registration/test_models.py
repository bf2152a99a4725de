import numpy as np
import pytest
from scipy.optimize import least_squares

from restore.registration.models import MATRIX_MODELS, Matrix, polynomial_model, robust_fit

RANDOM = np.random.default_rng(0)
POINTS, WEIGHTS = RANDOM.uniform(0, 900, (60, 2)), RANDOM.uniform(0.2, 3, 60)
TRUE = Matrix(np.array([[0.9, -0.2, 40], [0.25, 1.1, -15], [1e-4, -5e-5, 1]]))
IMAGES = TRUE(POINTS) + RANDOM.normal(0, 0.3, POINTS.shape)
FORMS = {
    "translation": lambda x, y: [1, 0, x, 0, 1, y, 0, 0],
    "euclidean": lambda x, y, a: [np.cos(a), -np.sin(a), x, np.sin(a), np.cos(a), y, 0, 0],
    "similarity": lambda x, y, a, b: [a, -b, x, b, a, y, 0, 0],
    "affine": lambda a, b, c, d, e, f: [a, b, c, d, e, f, 0, 0],
    "projective": lambda a, b, c, d, e, f, g, h: [a, b, c, d, e, f, g / 1e4, h / 1e4],
}


@pytest.mark.parametrize("name", FORMS)
def test_each_fit_is_the_one_that_a_general_solver_finds(name):
    def transform(values):
        return Matrix(np.reshape([*FORMS[name](*values), 1.0], (3, 3)))

    def residuals(values):
        return ((transform(values)(POINTS) - IMAGES) * np.sqrt(WEIGHTS)[:, None]).ravel()

    best = least_squares(residuals, np.zeros(FORMS[name].__code__.co_argcount), method="lm").x
    ours = MATRIX_MODELS[name].fit(POINTS, IMAGES, WEIGHTS)
    np.testing.assert_allclose(ours(POINTS), transform(best)(POINTS), atol=0.01)


def test_a_chebyshev_fit_reproduces_a_plain_cubic():
    def cubic(points):
        x, y = points.T
        return np.column_stack([x + 1e-7 * x * x * y, y - 2e-8 * y**3 + 1e-4 * x * y])

    fitted = polynomial_model((900, 700), 3).fit(POINTS, cubic(POINTS), WEIGHTS)
    np.testing.assert_allclose(fitted(IMAGES), cubic(IMAGES), atol=1e-6)


def test_a_robust_fit_leaves_out_a_third_that_moved_together():
    images, start = IMAGES.copy(), Matrix(TRUE.matrix + np.eye(3, k=2) * 3)
    images[:20] += [7, 4]
    model = MATRIX_MODELS["projective"]
    fitted, weights = robust_fit(model, start, POINTS, images, np.full(60, 0.3), 1.0)
    assert (weights > 0).tolist() == [False] * 20 + [True] * 40
    assert np.abs(fitted(POINTS) - TRUE(POINTS)).max() < 0.5
