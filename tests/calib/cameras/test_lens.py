import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calib.cameras.frame import pixel_grid
from calib.cameras.lens import COEFFICIENTS, Lens
from relief_core.arrays import unit

SIZE = (1280, 960)
DISTORTIONS = {
    "pinhole": (),
    "brown": (-0.25, 0.08, 0.002, -0.001, 0.01),
    "rational": (0.5, -0.05, 0.002, -0.001, 0.01, 0.8, 0.03, 0.002),
    "fisheye": (-0.04, 0.01, -0.003, 0.0004),
}
LENSES = [Lens(m, SIZE, 900.0, 910.0, 630.0, 490.0, d) for m, d in DISTORTIONS.items()]
POINTS = np.random.default_rng(0).uniform([-1, -1, 1.5], [1, 1, 3], (50, 3))
every_lens = pytest.mark.parametrize("lens", LENSES, ids=list(DISTORTIONS))


@every_lens
def test_projection_agrees_with_opencv(lens):
    matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    project = cv2.fisheye.projectPoints if lens.model == "fisheye" else cv2.projectPoints
    distortion = np.array(lens.distortion or [0.0] * 4)
    expected = project(POINTS[None], np.zeros(3), np.zeros(3), matrix, distortion)[0]
    np.testing.assert_allclose(lens.project(POINTS), expected.reshape(-1, 2), atol=1e-9)


@every_lens
def test_derivatives_match_differences(lens):
    points = np.vstack([POINTS, [0, 0, 2]])
    pixels, by_point, by_lens = lens.project_with_derivatives(points)
    np.testing.assert_allclose(pixels, lens.project(points), atol=1e-9)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        slope = (lens.project(points + step) - lens.project(points - step)) / 2e-6
        np.testing.assert_allclose(by_point[:, :, axis], slope, atol=1e-5)
    for index, step in enumerate(1e-5 * np.eye(len(lens.parameters))):
        ahead, behind = (lens.with_parameters(lens.parameters + s) for s in (step, -step))
        slope = (ahead.project(points) - behind.project(points)) / 2e-5
        np.testing.assert_allclose(by_lens[:, :, index], slope, atol=1e-5)


@pytest.mark.parametrize("model", COEFFICIENTS)
@given(focal=st.floats(500, 8000), shares=st.lists(st.floats(-1, 1), min_size=8, max_size=8))
def test_a_pixel_with_a_ray_projects_back_to_itself(model, focal, shares):
    distortion = tuple(np.multiply(DISTORTIONS[model], shares[: len(DISTORTIONS[model])]))
    lens = Lens(model, SIZE, focal, 1.01 * focal, 630.0, 490.0, distortion)
    pixels = pixel_grid(SIZE, 9)
    rays = lens.directions(pixels)
    reached = np.isfinite(rays[:, 0])
    assert reached[40] and (reached.all() or lens.folds_in_frame)
    np.testing.assert_allclose(np.linalg.norm(rays[reached], axis=1), 1)
    np.testing.assert_allclose(lens.project(rays[reached]), pixels[reached], atol=1e-6)


def test_a_fisheye_sees_behind_itself():
    lens = Lens("fisheye", SIZE, 250.0, 250.0, 640.0, 480.0, (0.0,) * 4)
    behind = unit(np.array([[1.0, 0, -1]]))
    np.testing.assert_allclose(lens.project(behind), [[640 + 250 * 3 * np.pi / 4, 480]])
    np.testing.assert_allclose(lens.directions(lens.project(behind)), behind, atol=1e-12)


def test_nothing_is_seen_beyond_the_fold_or_behind_a_perspective_lens():
    lens = Lens("brown", SIZE, 900.0, 900.0, 640.0, 480.0, (-1 / 3, 0, 0, 0, 0))
    assert np.degrees(lens.widest_angle) == pytest.approx(45, abs=0.1)  # r - r^3 / 3 peaks at 1
    assert lens.folds_in_frame and not LENSES[1].folds_in_frame
    assert np.isnan(lens.project(np.array([[1.2, 0, 1], [0, 0, -1]]))).all()


@every_lens
def test_a_resized_lens_keeps_the_edges_of_the_frame(lens):
    half = lens.resized((640, 480))
    np.testing.assert_allclose(half.project(POINTS) + 0.5, (lens.project(POINTS) + 0.5) / 2)
