import cv2
import numpy as np
import pytest

from relief_core.raster.sources import from_array
from restore.correspondence.correlation import Outcome, correlate, quadratic_peak, zncc_along
from restore.correspondence.interest_points import detailed_points
from restore.correspondence.least_squares import LineConstraint

Y, X = np.mgrid[:240, :240].astype(float)
POINTS = np.mgrid[50:200:15, 50:200:15].reshape(2, -1).T + np.array([0.3, -0.2])
SHAPE, SHIFT = np.array([[1.1, 0.15], [-0.1, 0.95]]), np.array([-20.37, 14.81])


def waves(x, y, seed=0):
    """A texture that is known between its pixels."""
    random = np.random.default_rng(seed)
    terms = zip(*random.normal(0, 0.45, (2, 40)), random.uniform(0, 7, 40), strict=True)
    return 100 + 5 * sum(np.cos(a * x + b * y + phase) for a, b, phase in terms)


@pytest.fixture(scope="module")
def pair():
    back = (np.dstack([X, Y]) - SHIFT) @ np.linalg.inv(SHAPE).T
    return waves(X, Y), 0.6 * waves(back[..., 0], back[..., 1]) + 30


def test_position_and_shape_are_found_from_a_rough_guess(pair):
    truth = POINTS @ SHAPE.T + SHIFT
    found = correlate(
        *map(from_array, pair), POINTS, truth + np.array([3, -2.5]), SHAPE + 0.04, search=5
    )
    assert found.found.all()
    assert np.abs(found.positions - truth).max() < 0.03
    assert np.abs(found.shapes - SHAPE).max() < 0.01


@pytest.mark.parametrize("noise", [2, 6])
def test_stated_sigma_matches_the_scatter(pair, noise):
    random, truth, ratios = np.random.default_rng(1), POINTS @ SHAPE.T + SHIFT, []
    for _ in range(4):
        noisy = (from_array(each + random.normal(0, noise, X.shape)) for each in pair)
        found = correlate(*noisy, POINTS, truth + 0.4, SHAPE)
        ratios.append(((found.positions - truth) / found.sigma[:, None])[found.found])
    ratios = np.concatenate(ratios)
    assert len(ratios) > 350
    assert 0.75 < ratios.std() < 1.2


def test_each_failure_has_its_outcome():
    reference, moving = waves(X, Y), waves(X, Y)
    reference[:40, :40] = 7
    moving[:60, 100:160] = np.nan
    reference[100:160, :60] = moving[100:160, :60] = (np.sin(X * 1.2) + np.sin(Y * 1.2))[:60, :60]
    moving[180:, 180:] = np.random.default_rng(0).random((60, 60))
    points = np.array(
        [[20.0, 20], [130, 30], [30, 130], [210, 210], [-5, 9], [np.nan, 1], [130, 130]]
    )
    outcomes = correlate(
        from_array(reference), from_array(moving), points, points, search=6
    ).outcomes
    names = ["FLAT", "OUTSIDE", "AMBIGUOUS", "WEAK", "OUTSIDE", "OUTSIDE", "FOUND"]
    assert [Outcome(each).name for each in outcomes] == names


def test_an_epipolar_constraint_lets_a_straight_edge_be_matched():
    images = [from_array(np.tanh((X + Y - 240 - shift) / 3)) for shift in (0, 0.8)]
    point = np.array([[120.0, 120]])
    found = correlate(*images, point, point, constraint=LineConstraint(np.array([[1.0, 0]]), 0.1))
    assert found.positions[0] == pytest.approx([120.8, 120], abs=0.02)


def test_zncc_along_a_row_is_opencvs():
    reference, moving = waves(X, Y).astype(np.float32), waves(X, Y, 1).astype(np.float32)
    path = np.column_stack([np.arange(7.0, 233), np.full(226, 90)])
    images = from_array(reference), from_array(moving)
    scores = zncc_along(*images, np.array([50.0, 60]), path, np.eye(2)[None])
    expected = cv2.matchTemplate(moving[83:98], reference[53:68, 43:58], cv2.TM_CCOEFF_NORMED)
    np.testing.assert_allclose(scores, expected, atol=1e-3)


def test_zncc_along_a_diagonal_path_peaks_at_the_match(pair):
    point = np.array([120.4, 110.7])
    path = SHAPE @ point + SHIFT + np.arange(-60, 40)[:, None] * [0.6, -0.8]
    scores = zncc_along(*map(from_array, pair), point, path, SHAPE[None])[0]
    assert scores.argmax() == 60
    assert scores.max() > 0.995


def test_the_peak_of_a_tilted_quadratic_is_exact():
    y, x = np.mgrid[-1:2, -1:2] - np.array([-0.2, 0.35])[:, None, None]
    assert quadratic_peak((1 - x * x - 0.8 * x * y - 2 * y * y)[None])[0] == pytest.approx(
        [0.35, -0.2]
    )


def test_patches_are_chosen_at_corners_and_not_on_edges_or_beside_nodata():
    image = np.zeros((120, 120), np.float32)
    image[30:90, 30:90] = 1
    image[86:, 93:] = np.nan
    points = detailed_points(image, 60)
    assert np.abs(points[:3] - [[30, 30], [89, 30], [30, 89]]).max() <= 2
    assert (np.abs(points - 89).max(axis=1) > 3).all()
    assert not len(detailed_points(np.tanh(X - 100), 20))
