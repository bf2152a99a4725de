import cv2
import numpy as np
import pytest

from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.targets.spec import parse_target
from calib.targets.tags import codes
from calib.targets.target import TargetNotFound
from relief_core.raster.sources import from_array
from sample_data.targets import aprilgrid_panel, photograph_panels

SPEC = "aprilgrid:5x4:40mm:0.3"


@pytest.fixture(scope="module")
def camera(aimed):
    return aimed((20, 40, 380), (124, 98, 0), 20, up=(0, 1, 0), focal=500, size=(440, 400))


@pytest.fixture(scope="module")
def image(camera):
    return shot(camera)


def shot(camera, spec=SPEC, blur=0.6, **style):
    panel = aprilgrid_panel(parse_target(spec), **style)
    return photograph_panels(camera, [panel], supersample=2, blur=blur)


def detect(image, spec=SPEC):
    return parse_target(spec).detect(from_array(np.ascontiguousarray(image)))


def errors(camera, found):
    return np.linalg.norm(camera.project(found.points) - found.pixels, axis=1)


def test_tags_read_from_the_top_left_as_the_published_codes():
    numbers = codes().reshape(-1, 36) @ 2 ** np.arange(35, -1, -1)
    assert numbers[[0, 1, 586]].tolist() == [0xD5D628584, 0xD97F18B49, 0xE83BE4B73]


def test_corners_are_true_and_numbered_as_in_kalibr(camera, image):
    found = detect(image)
    assert found.ids == tuple(map(str, range(80)))
    expected = [(0, 0, 0), (40, 0, 0), (52, 0, 0), (0, 40, 0), (0, 52, 0), (248, 196, 0)]
    assert np.allclose(found.points[[0, 1, 2, 10, 20, 79]], expected)
    assert errors(camera, found).max() < 0.1


def test_a_negative_gives_the_same_corners(image):
    positive, negative = detect(image), detect(255 - image)
    assert negative.ids == positive.ids
    assert np.abs(negative.pixels - positive.pixels).max() < 0.02


@pytest.mark.parametrize(
    "style",
    [{}, {"border": 1}, {"squares": False}, {"border": 1, "squares": False, "quarters": 0}],
    ids=str,
)
def test_blur_and_gamma_displace_no_corner_in_any_style_of_board(camera, style):
    """Left in, the spread of the light would move a plain tag's corners by 0.8 px."""
    found = detect(255 * (shot(camera, blur=1.2, **style) / 255) ** 0.3)
    assert len(found.ids) == 80
    assert errors(camera, found).mean() < 0.1


def test_part_of_a_stretched_board_is_followed_to_the_rim_of_a_fisheye(aimed):
    spec, pose = "aprilgrid:6x6:40x43mm:0.25", aimed((90, 130, 95), (40, 110, 0)).pose
    camera = FrameCamera("", Lens("fisheye", (480, 400), 170, 170, 242, 197, (0, 0, 0, 0)), pose)
    found = detect(shot(camera, spec), spec)
    lines = np.cumsum([0] + [1, 0.25] * 5 + [1])
    pixels = camera.project(np.array([(40 * x, 43 * y, 0) for x in lines for y in lines]))
    in_frame, rays = ((pixels > 0) & (pixels < (479, 399))).all(axis=1), pose.apply(found.points)
    assert len(found.ids) > 0.8 * in_frame.sum()  # the rest are lost in blur at the rim
    assert np.degrees(np.arctan2(np.hypot(*rays[:, :2].T), rays[:, 2])).max() > 80
    assert errors(camera, found).max() < 0.3


def test_a_board_that_an_arm_cuts_in_two_is_one_board(camera, image):
    top, bottom = camera.project(np.array([[124, 230, 0], [124, -30, 0]])).astype(int).tolist()
    found = detect(cv2.line(image.copy(), top, bottom, 110, 70))
    assert (found.points[:, 0] < 60).sum() == (found.points[:, 0] > 190).sum() == 24
    assert errors(camera, found).max() < 0.3


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("aprilgrid:4x5:40mm:0.3", "has 5 tags in a row, not 4"),
        ("aprilgrid:5x4:40mm:0.27", "is 0.30 of their side, not 0.27"),
    ],
)
def test_a_board_that_is_not_as_described_is_refused_with_what_it_is(image, spec, cause):
    with pytest.raises(TargetNotFound, match=cause):
        detect(image, spec)


def test_a_mirrored_view_and_two_like_boards_are_refused(image):
    with pytest.raises(TargetNotFound, match="not mirrored"):
        detect(image[:, ::-1])
    with pytest.raises(TargetNotFound, match="Two such"):
        detect(np.hstack([image, image]))
