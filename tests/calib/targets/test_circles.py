import cv2
import numpy as np
import pytest

from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.targets.spec import parse_target
from calib.targets.target import TargetNotFound
from relief_core.raster.sources import from_array
from sample_data.targets import circles_panel, photograph_board, photograph_panels

SYMMETRIC, ASYMMETRIC = "circles:7x5:20mm", "circles:4x11:12mm:asymmetric"


@pytest.fixture(scope="module")
def shot(aimed):
    def make(spec, roll=0):
        camera = aimed((0, 110, -290), (52, 50, 0), roll, up=(0, -1, 0), size=(440, 400))
        return camera, photograph_board(camera, parse_target(spec))

    return make


def detect(spec, image):
    return parse_target(spec).detect(from_array(np.ascontiguousarray(image)))


def worst_errors(camera, spec, found):
    """Of each labelling, least first."""
    ways = parse_target(spec).relabellings(found)
    return sorted(np.abs(camera.project(way.points) - way.pixels).max() for way in ways)


def test_an_asymmetric_grid_is_counted_and_spaced_as_in_opencv(shot):
    _, image = shot(ASYMMETRIC, 30)
    found = detect(ASYMMETRIC, image)
    theirs = cv2.findCirclesGrid(image, (4, 11), flags=cv2.CALIB_CB_ASYMMETRIC_GRID)[1]
    assert found.ids == tuple(map(str, range(44)))
    assert np.abs(found.pixels - theirs.reshape(-1, 2)).max() < 0.3
    sample = [((2 * j + i % 2) * 12, i * 12, 0) for i in range(11) for j in range(4)]
    assert np.allclose(found.points, sample)


@pytest.mark.parametrize("negative", [False, True])
@pytest.mark.parametrize(
    ("spec", "roll", "ways"),
    [
        (SYMMETRIC, 100, 2),
        ("circles:5x5:20mm", 200, 4),
        ("circles:5x5:20x23mm", 80, 2),
        ("circles:7x4:14x30mm", 0, 2),
        (ASYMMETRIC, 170, 1),
        ("circles:4x8:12mm:asymmetric", 260, 2),
        ("circles:4x3:15mm:asymmetric", 30, 1),
    ],
)
def test_each_symmetry_is_offered_and_one_labelling_is_true(shot, spec, roll, ways, negative):
    camera, image = shot(spec, roll)
    worst = worst_errors(camera, spec, detect(spec, 255 - image if negative else image))
    assert len(worst) == ways
    assert worst[0] < 0.05


@pytest.mark.parametrize(
    ("lens", "position"),
    [
        (Lens("pinhole", (560, 420), 420, 420, 280, 210), (-75, 40, -100)),
        (Lens("fisheye", (560, 420), 230, 230, 280, 210, (0, 0, 0, 0)), (40, 40, -65)),
    ],
    ids=["tilted by 48 degrees", "square on to a fisheye"],
)
def test_large_circles_have_no_bias_from_perspective_or_the_lens(aimed, lens, position):
    spec = "circles:5x5:20mm"
    camera = FrameCamera("", lens, aimed(position, (38, 40, 0), up=(0, -1, 0)).pose)
    found = detect(spec, photograph_panels(camera, [circles_panel(parse_target(spec), 0.4)]))
    angles = np.linspace(0, 2 * np.pi, 200)
    rim = 8 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    moments = [cv2.moments(camera.project(at + rim).astype(np.float32)) for at in found.points]
    centroids = np.array([(m["m10"] / m["m00"], m["m01"] / m["m00"]) for m in moments])
    true = camera.project(found.points)
    assert len(found.ids) == 25
    assert np.linalg.norm(centroids - true, axis=1).mean() > 0.6
    assert np.linalg.norm(found.pixels - true, axis=1).mean() < 0.04


def test_the_mirror_image_of_an_asymmetric_grid_is_the_grid_seen_from_behind(shot):
    spec = "circles:4x10:12mm:asymmetric"
    camera, image = shot(spec)
    found = detect(spec, image[:, ::-1])
    found.pixels[:, 0] = image.shape[1] - 1 - found.pixels[:, 0]
    assert worst_errors(camera, spec, found)[0] < 0.05


def test_covered_circles_and_a_stray_dot_are_left_out(shot):
    camera, image = shot(SYMMETRIC)
    places = np.array([[40, 40, 0], [83, 24, 0], [140, 40, 0]])
    hidden, clipped, stray = np.rint(camera.project(places)).astype(int).tolist()
    for centre, radius, value in ((hidden, 14, 200), (clipped, 6, 200), (stray, 17, 200)):
        cv2.circle(image, centre, radius, value, -1)
    found = detect(SYMMETRIC, cv2.circle(image, stray, 9, 20, -1))
    assert set(map(str, range(35))) - set(found.ids) == {"11", "16"}
    assert worst_errors(camera, SYMMETRIC, found)[0] < 0.05


@pytest.mark.parametrize(
    ("shown", "spec", "cause"),
    [
        (SYMMETRIC, "circles:6x5:20mm", "is 7 x 5 and symmetric"),
        (SYMMETRIC, "circles:4x3:40mm", "is 7 x 5 and symmetric"),
        (ASYMMETRIC, "circles:4x11:12mm", "is 4 x 11 and asymmetric"),
        (ASYMMETRIC, "circles:11x4:12mm:asymmetric", "is 4 x 11 and asymmetric"),
        ("chessboard:5x4:20mm", SYMMETRIC, "No circle grid"),
    ],
)
def test_another_grid_is_refused_with_what_it_is(shot, shown, spec, cause):
    with pytest.raises(TargetNotFound, match=cause):
        detect(spec, shot(shown)[1])


def test_two_like_grids_in_view_are_refused(shot):
    with pytest.raises(TargetNotFound, match="Two such"):
        detect(SYMMETRIC, np.hstack([shot(SYMMETRIC)[1]] * 2))
