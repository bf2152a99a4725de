"""One flight with everything wrong that may be: each fault is named, and costs only itself."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import calib
from sample_data.flights import flight
from tests.calib.orientation.block.truth import SMALL, position_errors, told

JUMPED, MISMARKED, MISTYPED = 5, 4, 1


@pytest.fixture(scope="session")
def small():
    return flight(3, 4, bodies=[SMALL], seed=1)


@pytest.fixture(scope="session")
def wrong_image(small):
    return sorted(small.points[MISMARKED].marks)[2]


@pytest.fixture(scope="session")
def block(small, wrong_image, tmp_path_factory):
    folder, fixes, points = tmp_path_factory.mktemp("wrong"), small.fixes.copy(), [*small.points]
    fixes[JUMPED] += (18, -12, 0)
    marks = points[MISMARKED].marks
    points[MISMARKED] = replace(
        points[MISMARKED], marks=marks | {wrong_image: marks[wrong_image] + (9, -7)}
    )
    points[MISTYPED] = replace(
        points[MISTYPED], position=np.add(points[MISTYPED].position, (2, 0, 0))
    )
    flown = replace(small, fixes=fixes, points=tuple(points))
    paths = flown.write_images(folder / "images")
    (folder / "images/IMG_0020.jpg").write_bytes(b"not a photograph")
    (folder / "images/IMG_0021.jpg").write_bytes(paths[0].read_bytes()[:3000])
    with Image.open(paths[6]) as tagged:  # other ground, though its tags put it amid the flight
        stray = Image.fromarray(flight(1, 2, bodies=[SMALL], seed=9).photograph(0))
        stray.save(folder / "images/IMG_0022.jpg", exif=tagged.getexif())
    return calib.adjust(folder / "images", gcp=flown.write_control(folder / "control.csv"))


def test_broken_files_and_a_stray_image_are_listed_with_their_reasons(block):
    assert sorted(block.left_out) == ["IMG_0020.jpg", "IMG_0021.jpg", "IMG_0022.jpg"]
    assert len(set(block.left_out.values())) == 3
    assert all(name in told(block) for name in block.left_out)
    assert (len(block.rig.cameras), len(block.parts)) == (12, 1)


def test_a_gps_blunder_is_named(block, small):
    name = small.cameras[JUMPED].name
    (blunder,) = (each for each in block.positions if each.role != "used")
    assert (blunder.image, blunder.role) == (name, "blunder")
    usual = np.median([each.residual for each in block.positions], axis=0)
    assert blunder.residual - usual == pytest.approx((-18, 12, 0), abs=1.5)
    assert name in told(block)


def test_a_wrong_mark_is_named_and_its_point_stays(block, small, wrong_image):
    (point,) = (each for each in block.points if each.wrong_marks)
    true = small.points[MISMARKED]
    assert (point.name, point.role, point.wrong_marks) == (true.name, "control", (wrong_image,))
    assert point.marks == len(true.marks) - 1
    assert any(true.name in str(each) and wrong_image in str(each) for each in block.warnings)


def test_a_wrong_control_point_is_named_with_its_error(block, small):
    (point,) = (each for each in block.points if each.role == "blunder")
    assert point.name == small.points[MISTYPED].name
    assert point.residual == pytest.approx((-2, 0, 0), abs=0.15)
    assert point.name in told(block)


def test_the_cameras_are_unharmed(block, small):
    assert np.linalg.norm(position_errors(block.rig, small), axis=1).max() < 0.3
