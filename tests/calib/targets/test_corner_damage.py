from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

import calib
from calib.calibration.precision import baseline
from calib.targets.corner import Corner
from calib.targets.padding import without_padding
from calib.targets.photo import Photo
from relief_core.errors import ReliefError
from relief_core.raster.sources import from_array
from sample_data import damage
from sample_data.corner_pairs import DAMAGES, FALSE_ENDS, CornerPair, corner_pair
from sample_data.corner_trials import Trial
from sample_data.targets import CheckeredCorner, photograph_corner

CORNER = Corner(25.0, "mm")
NO_END = "no end of the edge where the two faces meet"


def detect(image):
    return CORNER.detect(from_array(image))


def pair_of(corner, cameras, change=lambda image, n: image):
    points = corner.corners()[0]
    images = (change(photograph_corner(each, corner), n) for n, each in enumerate(cameras))
    views = (
        Trial(corner, *each, points, points / 25) for each in zip(cameras, images, strict=True)
    )
    return CornerPair(tuple(views), ())


# A hand leaves this pair one end on one face, level with the camera: too little to count from.
DOUBTFUL_SEED = 24
SEEDS = [seed + len(DAMAGES) * (seed == DOUBTFUL_SEED) for seed in range(len(DAMAGES))]


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS, ids=DAMAGES)
def test_a_damaged_pair_is_labelled_as_it_was_made(seed):
    pair = corner_pair(seed)
    assert pair.kinds[0] == DAMAGES[seed % len(DAMAGES)]
    assert pair.is_right(pair.labelled())


def test_the_judge_sees_a_slide_a_swap_of_faces_and_a_mirror():
    pair = corner_pair(2)
    left, right = pair.labelled()
    swapped = right.points[:, [1, 0, 2]]
    for points in (np.add(right.points, (0, 0, 25)), swapped * (1, 1, -1), swapped):
        assert not pair.is_right([left, replace(right, points=points)])


# The last five have a straight edge in front that runs along the squares of one face or both.
@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(1, len(FALSE_ENDS)), 8, 47, 73, 159, 335, 351])
def test_an_outline_that_is_no_end_gives_no_wrong_count(seed):
    assert_right_or_refused(corner_pair(seed, shared_end=False))


def test_a_doubtful_end_gives_no_wrong_count():
    assert_right_or_refused(corner_pair(DOUBTFUL_SEED))


def assert_right_or_refused(pair):
    found = [detect(view.image) for view in pair.views]
    try:
        assert pair.is_right(pair.labelled(found))
    except ReliefError as error:
        assert NO_END in str(error)


def test_a_slot_that_cuts_both_views_alike_is_not_taken_for_two_ends(aimed):
    corner = CheckeredCorner(squares=(7, 7, 30), faces=2)
    lens = {"focal": 1200, "size": (480, 360)}
    cameras = [aimed((660, 640, z), (50, 50, z), **lens) for z in (350, 400)]

    def through_slot(image, n):
        image[:40] = image[-40:] = np.linspace(30, 120, 480)
        return image

    with pytest.raises(ReliefError, match=NO_END):
        pair_of(corner, cameras, through_slot).labelled()


@pytest.fixture(scope="module")
def close_up(aimed):
    """Both ends of the fold are in view, but the outer squares of both faces leave the frame."""
    corner = CheckeredCorner(squares=(9, 9, 8), faces=2)
    places = (270, 240, 100), (240, 270, 104)
    return pair_of(
        corner, [aimed(each, (0, 0, 100), focal=470, size=(560, 360)) for each in places]
    )


@pytest.mark.parametrize(("level", "quality"), [(255, 100), (255, 50), (0, 70), (128, 70)])
def test_padded_frames_give_the_baseline(close_up, level, quality):
    images = [damage.compressed(damage.padded(v.image, level)[0], quality) for v in close_up.views]
    rig = calib.calibrate(target="corner:25mm", camera=images, model="pinhole").rig
    # The focal lengths are known to 1.6%. A slide of one square would add 10% or more.
    assert baseline(rig, 0, 1)[0] == pytest.approx(close_up.baseline, rel=0.03)


def test_a_dim_picture_is_cut_from_its_padding_and_its_captioned_border(close_up):
    dim = damage.dimmed(close_up.views[0].image, 0.1, np.random.default_rng(0))
    square, first = damage.padded(dim, 128, before=1)
    framed, second = damage.bordered(square, 30, 255)
    picture, origin = without_padding(Photo.read(from_array(framed)))
    assert np.abs(origin - first - second).max() <= 1
    assert np.abs(np.subtract(picture.size, (560, 360))).max() <= 2
    assert np.percentile(picture.values, 99) > 0.8


def test_a_plain_backdrop_is_no_padding():
    image = np.full((300, 400), 255, np.uint8)
    image[90:210, 240:360] = 200 * ((np.indices((120, 120)) // 20).sum(axis=0) % 2)
    assert without_padding(Photo.read(from_array(image)))[0].size == (400, 300)


def test_an_end_on_one_face_suffices(aimed):
    corner = CheckeredCorner(squares=(7, 7, 14), faces=2)
    cameras = [aimed((230, 215, z), (30, 30, z)) for z in (270, 295)]

    def covered(image, n):
        outline = np.array([(0, 5, 290), (0, 190, 240), (0, 190, 400), (0, 5, 400)], float)
        return cv2.fillPoly(image, [cameras[n].project(outline).round().astype(np.int32)], 90)

    pair = pair_of(corner, cameras, covered)
    found = pair.labelled()
    assert not any(end.way[2] for face in found[0].seen if face.normal == 0 for end in face.ends)
    assert pair.is_right(found)


@pytest.mark.parametrize("roll", [0, 180])
@pytest.mark.parametrize("negative", [False, True])
@pytest.mark.parametrize("faces", [2, 3])
def test_a_negative_is_told_from_a_camera_that_is_upside_down(aimed, faces, negative, roll):
    """With two faces, this corner upside down has the squares of its own negative."""
    corner = CheckeredCorner(squares=(5, 5, 6), faces=faces)
    lens = {"focal": 400, "size": (400, 300)}
    cameras = [
        aimed((230, 200, 170), corner.centre, **lens),
        aimed((200, 230, 170), corner.centre, roll, **lens),
    ]
    pair = pair_of(corner, cameras, lambda image, n: 255 - image if n and negative else image)
    left, right = (detect(view.image) for view in pair.views)
    (way,) = CORNER.relabellings(right, left)
    assert pair.is_right([left, way])
    assert way.negative == negative


def _unchanged(image):
    return image, lambda pixels: pixels


def _padded_dim(image):
    dim = damage.dimmed(image[20:-60], 0.2, np.random.default_rng(0))
    square, origin = damage.padded(dim, 255)
    return damage.compressed(square, 85), lambda pixels: pixels - origin + (0, 20)


def _negative(image):
    return 255 - image, lambda pixels: pixels


def _upside_down(image):
    return image[::-1, ::-1].copy(), lambda pixels: np.array(image.shape[::-1]) - 1 - pixels


@pytest.mark.parametrize(
    "changes",
    [(_padded_dim, _padded_dim), (_unchanged, _negative), (_unchanged, _upside_down)],
    ids=["padded", "negative", "upside down"],
)
def test_the_real_two_faced_pair_keeps_its_published_labels(data, changes):
    folder, target = data / "calib" / "corner2", Corner(30.1, "mm")
    found, tables = [], []
    for side, change in zip("LR", changes, strict=True):
        image = cv2.imread(str(folder / f"3D_0006{side}.JPG"), cv2.IMREAD_GRAYSCALE)
        image, undone = change(cv2.resize(image, (1000, 750), interpolation=cv2.INTER_AREA))
        found.append(target.detect(from_array(image)))
        table = np.loadtxt(folder / f"set3-3D_0006{side}.csv", delimiter=",")
        rows = KDTree(table[:, 3:] * (1, -1) + (0, 2250)).query(3 * undone(found[-1].pixels))[1]
        tables.append(table[rows, :3])
    (right,) = target.relabellings(found[1], found[0])
    ours = np.pad(np.vstack([found[0].points, right.points]), ((0, 0), (0, 1)), constant_values=1)
    theirs = np.vstack(tables)
    assert np.abs(ours @ np.linalg.lstsq(ours, theirs)[0] - theirs).max() < 0.5
