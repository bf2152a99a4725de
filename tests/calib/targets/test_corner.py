from dataclasses import replace

import cv2
import numpy as np
import pytest

from calib.targets.chessboard import Chessboard
from calib.targets.corner import Corner
from calib.targets.target import TargetNotFound
from relief_core.raster.sources import from_array
from sample_data.corner_trials import corner_trial
from sample_data.targets import (
    CheckeredCorner,
    photograph_board,
    photograph_corner,
    photograph_panels,
)

CORNER = Corner(25.0, "mm")


def detect(image):
    return CORNER.detect(from_array(image))


def errors(camera, detection):
    return np.linalg.norm(camera.project(detection.points) - detection.pixels, axis=1)


def rig_errors(cameras, reference, labelling):
    """How far the second view's labels are from the first's, in mm on the true target."""
    truths = []
    for camera, each in zip(cameras, (reference, labelling), strict=True):
        rays = camera.rays(each.pixels)
        reach = -rays.origins / rays.directions
        hits = [rays.origins + reach[:, [k]] * rays.directions for k in range(3)]
        # Of the three planes, the true one is hit at whole squares.
        flaws = [
            np.abs(hit / 25 - np.round(hit / 25)).max(axis=1) + (hit < -1).any(1) for hit in hits
        ]
        truths.append(np.choose(np.argmin(flaws, axis=0)[:, None], hits))
    known = dict(zip(reference.ids, truths[0], strict=True))
    pairs = zip(labelling.ids, truths[1], strict=True)
    return np.array([np.linalg.norm(known[id] - point) for id, point in pairs if id in known])


@pytest.mark.parametrize("seed", [1, 12, 13, 47])
def test_random_corners_are_labelled_as_they_were_made(seed):
    trial = corner_trial(seed, (640, 480))
    found = detect(trial.image)
    assert trial.is_right(found)
    assert len(set(found.faces)) == trial.corner.faces
    assert np.median(trial.truth_of(found)[1]) < 0.15


@pytest.mark.parametrize("side", [1, -1], ids=["concave", "convex"])
def test_every_corner_is_found_in_a_right_handed_frame_without_bias(aimed, side):
    corner = CheckeredCorner(squares=(6, 7, 6))
    camera = aimed(corner.centre + side * np.array([240, 200, 210]), corner.centre, roll=10)
    found = detect(photograph_corner(camera, corner))
    assert sorted(map(tuple, found.points)) == sorted(map(tuple, corner.corners()[0]))
    assert errors(camera, found).max() < 0.12
    assert np.abs((camera.project(found.points) - found.pixels).mean(axis=0)).max() < 0.01
    assert not found.offsets


def test_a_margin_at_the_folds_is_measured(aimed):
    corner = CheckeredCorner(squares=(6, 6, 6), margin=12.0)
    camera = aimed((300, 280, 260), corner.centre)
    found = detect(photograph_corner(camera, corner))
    placed = found.points + np.array([found.offsets[face] for face in found.faces])
    assert found.points[found.points > 0].min() == 25
    assert errors(camera, replace(found, points=placed)).max() < 1


def test_a_hidden_first_line_does_not_shift_the_count(aimed):
    corner = CheckeredCorner(faces=2)
    camera = aimed((300, 280, 190), corner.centre)
    image = photograph_corner(camera, corner)
    strip = np.array([[10, 0, -10], [36, 0, -10], [36, 0, 210], [10, 0, 210]], float)
    cv2.fillConvexPoly(image, camera.project(strip).round().astype(np.int32), 120)
    found = detect(image)
    assert found.points[found.faces == 1, 0].min() == 50
    assert errors(camera, found).max() < 0.5


def test_blur_is_the_width_of_the_edges(aimed):
    corner = CheckeredCorner(squares=(5, 5, 5))
    image = photograph_corner(aimed((220, 210, 200), corner.centre), corner, blur=2.0)
    assert detect(image).blur == pytest.approx(2.05, rel=0.15)


@pytest.mark.parametrize(("parities", "open_turns"), [((0, 0, 1), 1), ((0, 0, 0), 3)])
def test_colours_settle_the_turn_of_three_faces_if_they_can(aimed, parities, open_turns):
    corner = CheckeredCorner(squares=(5, 5, 5), parities=parities)
    cameras = [aimed((250, 220, 200), corner.centre), aimed((220, 250, 210), corner.centre, 115)]
    first, second = (detect(photograph_corner(camera, corner)) for camera in cameras)
    assert len(CORNER.relabellings(second)) == 3
    assert CORNER.relabellings(second)[0].ids == second.ids
    ways = CORNER.relabellings(second, first)
    assert len(ways) == open_turns
    assert sum(rig_errors(cameras, first, way).max() < 1 for way in ways) == 1


@pytest.fixture(scope="module")
def along_a_long_fold(aimed):
    """Views of the whole fold, its top, its middle and its bottom."""
    corner = CheckeredCorner(squares=(6, 6, 14), faces=2)
    places = {"whole": (420, 175), "top": (230, 290), "middle": (210, 175), "bottom": (230, 60)}
    views = {}
    for name, (reach, height) in places.items():
        camera = aimed((reach, reach - 15, height + 20), (30, 30, height))
        views[name] = camera, detect(photograph_corner(camera, corner))
    return views


def ways_by_turn(views, reference, other):
    ways = CORNER.relabellings(views[other][1], views[reference][1])
    return [way for way in ways if way.turn == 0]


@pytest.mark.parametrize("other", ["top", "bottom"])
def test_one_shared_end_fixes_the_count_along_the_fold(along_a_long_fold, other):
    (camera, whole), (other_camera, _) = along_a_long_fold["whole"], along_a_long_fold[other]
    (way,) = ways_by_turn(along_a_long_fold, "whole", other)
    assert rig_errors((camera, other_camera), whole, way).max() < 1


@pytest.mark.parametrize("pair", [("whole", "middle"), ("top", "bottom"), ("middle", "middle")])
def test_views_that_share_no_end_leave_the_offset_ambiguous(along_a_long_fold, pair):
    assert len(ways_by_turn(along_a_long_fold, *pair)) > 1


def test_something_in_front_of_one_end_neither_shifts_nor_flips_the_count(along_a_long_fold):
    camera, whole = along_a_long_fold["whole"]
    image = photograph_corner(camera, CheckeredCorner(squares=(6, 6, 14), faces=2))
    image[:150] = 140
    ways = CORNER.relabellings(detect(image), whole)
    (way,) = (each for each in ways if each.turn == 0)
    assert rig_errors((camera, camera), whole, way).max() < 1


def test_a_view_of_two_faces_is_matched_to_a_view_of_all_three(aimed):
    corner = CheckeredCorner(squares=(7, 6, 5))
    cameras = [aimed((-220, -200, -190), corner.centre), aimed((90, -230, -210), (90, 30, 30))]
    three, two = (detect(photograph_corner(camera, corner)) for camera in cameras)
    assert len(set(two.faces)) == 2
    for views, (first, second) in ((cameras, (three, two)), (cameras[::-1], (two, three))):
        gaps = [rig_errors(views, first, way) for way in CORNER.relabellings(second, first)]
        assert sum(len(each) > 30 and each.max() < 1 for each in gaps) == 1


def test_a_convex_view_never_matches_a_concave_one(aimed, along_a_long_fold):
    corner = CheckeredCorner(squares=(6, 6, 6), faces=2)
    convex = detect(photograph_corner(aimed((-200, -220, 120), corner.centre), corner))
    assert CORNER.relabellings(convex, along_a_long_fold["whole"][1]) == []


def test_a_flat_board_cut_by_a_shadow_is_no_corner(aimed):
    camera = aimed((-90, 60, -330), (130, 75, 0), up=(0, -1, 0), size=(400, 300), focal=400)
    image = photograph_board(camera, Chessboard(12, 7, 25.0, "mm"))
    image[:, 185:215] = 40
    with pytest.raises(TargetNotFound, match="not two faces"):
        detect(image)


def test_a_corner_that_stands_on_a_checkered_floor_is_refused(aimed):
    corner = CheckeredCorner(squares=(6, 6, 6), faces=2)
    floor = replace(CheckeredCorner(squares=(16, 16, 1)).panels()[2], origin=np.r_[-200, -200, 0])
    camera = aimed((-260, -240, 330), corner.centre)
    with pytest.raises(TargetNotFound, match="more than one corner"):
        detect(photograph_panels(camera, [*corner.panels(), floor]))


def test_faces_far_from_a_right_angle_are_refused(aimed):
    left, right = CheckeredCorner(squares=(5, 5, 5), faces=2).panels()
    opened = replace(left, axes=np.array([[-0.6, 0.8, 0], [0, 0, 1]]))
    camera = aimed((130, 290, 130), (0, 30, 60), size=(400, 300), focal=400)
    with pytest.raises(TargetNotFound, match="right angles"):
        detect(photograph_panels(camera, [opened, right]))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.full((100, 100), 7), "blank"),
        (np.full((100, 100), np.nan), "blank"),
        (np.eye(8), "too small"),
        (np.random.default_rng(0).random((120, 160)), "No checkered corner"),
    ],
)
def test_an_image_without_a_corner_says_so(image, cause):
    with pytest.raises(TargetNotFound, match=cause):
        detect(image)
