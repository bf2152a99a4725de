import numpy as np
import pytest

from calib.targets.spec import parse_target
from calib.targets.target import TargetNotFound
from relief_core.raster.sources import from_array
from sample_data.targets import photograph_board

CHARUCO = "charuco:9x6:25mm:18mm:DICT_4X4_50"


@pytest.fixture(scope="module")
def shot(aimed):
    def make(spec, roll=0, **optics):
        camera = aimed((20, 130, -400), (105, 70, 0), roll, up=(0, -1, 0))
        return camera, photograph_board(camera, parse_target(spec), **optics)

    return make


def detect(spec, image):
    return parse_target(spec).detect(from_array(image))


def errors(camera, found):
    return camera.project(found.points) - found.pixels


@pytest.mark.parametrize("roll", [0, 100, 200])
def test_an_odd_by_even_chessboard_has_one_labelling_however_it_is_held(shot, roll):
    spec = "chessboard:7x6:25mm"
    camera, image = shot(spec, roll)
    found = detect(spec, image)
    assert len(found.ids) == 42
    assert np.abs(errors(camera, found)).max() < 0.08
    assert len(parse_target(spec).relabellings(found)) == 1


@pytest.mark.parametrize(("counts", "ways"), [("7x5", 2), ("5x5", 2), ("6x6", 4)])
def test_a_symmetric_chessboard_offers_each_turn_and_one_is_true(shot, counts, ways):
    spec = f"chessboard:{counts}:25mm"
    camera, image = shot(spec, 170)
    found = detect(spec, image)
    labellings = parse_target(spec).relabellings(found)
    assert len({way.turn for way in labellings}) == ways
    assert labellings[0] is found
    assert sum(np.abs(errors(camera, way)).max() < 0.1 for way in labellings) == 1


def test_swapped_rows_and_columns_give_the_same_board_turned(shot):
    _, image = shot("chessboard:9x6:25mm")
    usual, swapped = (detect(f"chessboard:{n}:25mm", image) for n in ("9x6", "6x9"))
    same = np.linalg.norm(usual.pixels[:, None] - swapped.pixels, axis=2).argmin(axis=1)
    rigid = np.linalg.lstsq(np.c_[usual.points[:, :2], np.ones(54)], swapped.points[same, :2])[0]
    assert np.allclose(np.abs(rigid[:2]), [[0, 1], [1, 0]])
    assert np.linalg.det(rigid[:2]) == pytest.approx(1)


@pytest.mark.parametrize("counts", ["8x6", "10x7"])
def test_a_wrong_count_of_corners_is_refused_with_the_true_one(shot, counts):
    _, image = shot("chessboard:9x6:25mm")
    with pytest.raises(TargetNotFound, match="has 9 x 6 inner corners"):
        detect(f"chessboard:{counts}:25mm", image[40:-40, 60:-60])


def test_two_like_chessboards_in_view_are_refused(shot):
    _, image = shot("chessboard:5x4:25mm")
    with pytest.raises(TargetNotFound, match="Two such"):
        detect("chessboard:5x4:25mm", np.vstack([image, image]))


@pytest.mark.parametrize("legacy", [False, True])
def test_charuco_corners_are_true_in_either_pattern_and_in_16_bits(shot, legacy):
    spec = "charuco:8x6:25mm:18mm:DICT_4X4_50"
    camera, image = shot(spec, 30, legacy=legacy)
    found = detect(spec, image.astype(np.uint16) * 16 + 900)
    assert len(found.ids) == 35
    assert np.abs(errors(camera, found)).max() < 0.25
    assert np.abs(errors(camera, found).mean(axis=0)).max() < 0.05


@pytest.mark.parametrize("legacy", [False, True])
def test_a_view_that_cannot_tell_the_pattern_agrees_with_one_that_can(shot, legacy):
    _, image = shot(CHARUCO, legacy=legacy)
    whole, middle = detect(CHARUCO, image), detect(CHARUCO, image[:, 190:390])
    assert len(whole.ids) == 40
    same = [whole.ids.index(id) for id in middle.ids]
    assert np.abs(whole.pixels[same] - middle.pixels - (190, 0)).max() < 0.3


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("charuco:6x9:25mm:18mm:DICT_4X4_50", "columns first"),
        ("charuco:8x6:25mm:18mm:DICT_4X4_50", "Count squares"),
        ("charuco:9x6:25mm:18mm:DICT_6X6_50", "Check the dictionary"),
    ],
)
def test_a_charuco_board_that_is_not_as_described_is_refused(shot, spec, cause):
    with pytest.raises(TargetNotFound, match=cause):
        detect(spec, shot(CHARUCO)[1])


@pytest.mark.parametrize(
    ("spec", "position", "point"),
    [
        ("charuco-corner:4x4:25mm", (210, 200, 190), (35, 35, 35)),
        ("charuco-cube:4x4:25mm", (-220, 210, -200), (0, 0, 0)),
    ],
)
def test_ready_made_solids_show_three_faces_in_one_frame(aimed, spec, position, point):
    camera = aimed(position, point, focal=800, size=(640, 560))
    image = photograph_board(camera, parse_target(spec))
    for found in (detect(spec, image), detect(spec, 255 - image)):
        assert len(set(found.faces)) == 3
        assert np.abs(errors(camera, found)).max() < 0.3


@pytest.mark.parametrize("spec", [CHARUCO, "charuco:9x6:23x26mm:17mm:DICT_4X4_50"])
def test_a_charuco_board_is_true_in_negative_and_when_stretched(shot, spec):
    camera, image = shot(spec, 30)
    found = detect(spec, 255 - image)
    assert len(found.ids) == 40
    assert np.abs(errors(camera, found)).max() < 0.25


@pytest.mark.parametrize("roll", [10, 100])
def test_a_quarter_turn_is_no_symmetry_of_oblong_cells(shot, roll):
    spec = "chessboard:6x6:27x24mm"
    camera, image = shot(spec, roll)
    ways = parse_target(spec).relabellings(detect(spec, image))
    assert len(ways) == 2
    assert min(np.abs(errors(camera, way)).max() for way in ways) < 0.1
