from pathlib import Path

import pytest

from calib.calibration.inputs import camera_names, frame_numbers
from relief_core.errors import ReliefError


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("left01.jpg left02.jpg left03.jpg", "right01.jpg right3.JPG", [0, 2]),
        ("043_0005.csv 043_0009.csv", "671_0009.csv 671_0015.csv", [1, 2]),
        ("3D_0006L.JPG 3D_0008L.JPG", "3D_0008R.JPG 3D_0009R.JPG", [1, 2]),
        ("1_cam0.png 2_cam0.png", "2_cam1.png 3_cam1.png", [1, 2]),
        ("far_l.png near_l.png", "near_r.png tilted_r.png", [1, 2]),
        ("left1.png left2.png left3.png", "right2.png", [1]),
        ("IMG_1001.jpg IMG_1002.jpg", "DSC_0417.jpg DSC_0418.jpg", [0, 1]),
        ("a.jpg", "b7.jpg", [0]),
    ],
)
def test_views_of_one_synchronised_frame_are_paired(first, second, expected):
    assert frame_numbers([first.split(), second.split()]) == [
        [*range(len(first.split()))],
        expected,
    ]


def test_names_that_say_nothing_are_refused_unless_the_counts_agree():
    with pytest.raises(ReliefError, match="same number"):
        frame_numbers([["IMG_1.jpg", "IMG_2.jpg"], ["DSC_7.jpg", "DSC_8.jpg", "DSC_9.jpg"]])


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("a/left01.jpg a/left02.jpg", "a/right01.jpg a/right02.jpg", ["left", "right"]),
        ("top/1.jpg", "side/1.jpg", ["top", "side"]),
        ("a/1.jpg a/2.jpg", "a/3.jpg a/4.jpg", ["camera1", "camera2"]),
    ],
)
def test_cameras_are_named_by_what_tells_them_apart(first, second, expected):
    paths = [[Path(name) for name in each.split()] for each in (first, second)]
    assert camera_names(paths, [None, None]) == expected
