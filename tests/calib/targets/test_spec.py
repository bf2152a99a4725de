import json
from pathlib import Path

import numpy as np
import pytest

from calib.targets.chessboard import Chessboard
from calib.targets.corner import Corner
from calib.targets.spec import parse_target
from relief_core.errors import ReliefError, UsageError

CUBE = Path(__file__).with_name("charuco_cube.yaml")
FACE = {"origin": [0, 0, 0], "x_axis": [2, 0, 0], "y_axis": "-z"}
BOARD = {"units": "cm", "dictionary": "4x4_50", "columns": 5, "rows": 4, "square": 2, "marker": 1.5}


def test_lengths_keep_the_unit_that_was_typed():
    assert parse_target("corner:30.1mm") == Corner(30.1, "mm")
    assert parse_target("Chessboard: 9 X 6 : 1 in") == Chessboard(9, 6, 1.0, "in")
    board = parse_target("charuco:5x7:4cm:30mm:4x4_50")
    assert (board.units, board.dictionary) == ("cm", "DICT_4X4_50")
    assert board.faces[0].marker == pytest.approx(3)


@pytest.mark.parametrize(
    "sides", ["22.5x24.5mm", "22.5mmx24.5mm", "22,5 mm X 2.45cm", "22.5mm*24.5"]
)
def test_a_cell_may_have_two_sides(sides):
    for spec in ("chessboard:8x6:{}", "circles:4x11:{}:Asymmetric", "aprilgrid:6x6:{}:0.3"):
        target = parse_target(spec.format(sides))
        assert (*target.cell, target.units) == (22.5, pytest.approx(24.5), "mm")


def test_a_described_face_may_be_stretched_and_a_gap_may_be_a_length(tmp_path):
    stretched = FACE | {"square": "2x2.2", "marker": "15x16.5mm"}
    (tmp_path / "t.json").write_text(json.dumps(BOARD | {"faces": [stretched]}))
    (face,) = parse_target(tmp_path / "t.json").faces
    assert np.allclose([*face.place(np.array([1, 2])), face.marker], [2, 0, -4.4, 1.5])
    assert parse_target("aprilgrid:6x6:8.8cm:26.4mm").spacing == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("corner", "too few parts"),
        ("corner:25", "a unit"),
        ("corner:-25mm", "above 0"),
        ("cornr:25mm", 'Did you mean "corner"'),
        ("chessboard:9:25mm", "columns and rows"),
        ("chessboard:99999x6:25mm", "from 3 to 500"),
        ("charuco:5x7:20mm:20mm:DICT_4X4_50", "smaller than its square"),
        ("charuco:20x20:4mm:3mm:DICT_4X4_50", "needs 200 markers"),
        ("charuco:5x7:4mm:3mm:DICT_9", "no ArUco dictionary"),
        ("charuco-cube:5x6:4mm", "as many rows"),
        ("chessboard:8x6:22x24", "a unit"),
        ("chessboard:8x6:22x24x26mm", "above 0"),
        ("chessboard:8x6:22mmx24cm", "at most 5 times"),
        ("corner:22x24mm", "square cells"),
        ("charuco:5x7:20x24mm:15x15mm:DICT_4X4_50", "proportions of its square"),
        ("circles:4x11:16mm:asymetric", 'Did you mean "asymmetric"'),
        ("aprilgrid:6x6:88mm", "too few parts"),
        ("aprilgrid:6x6:88mm:30", "from 0.05 to 1"),
        ("aprilgrid:30x30:8mm:0.3", "needs 900 tags"),
    ],
)
def test_a_wrong_spec_says_what_is_wrong(spec, cause):
    with pytest.raises(UsageError, match=cause):
        parse_target(spec)


def test_the_cube_file_has_six_faces_that_look_outwards():
    for index, face in enumerate(parse_target(CUBE).faces):
        inwards = np.cross(face.x_axis, face.y_axis)
        assert np.allclose(face.place(np.array([5, 5])), -20 * inwards)
        assert face.first_id == 50 * index


def test_the_manual_shows_the_cube_file_that_is_tested():
    assert CUBE.read_text() in (Path(__file__).parents[3] / "docs" / "targets.md").read_text(
        "utf-8"
    )


def test_json_and_toml_describe_alike(tmp_path):
    (tmp_path / "t.json").write_text(json.dumps(BOARD | {"faces": [FACE | {"square": "30mm"}]}))
    lines = [f"{key} = {json.dumps(value)}" for key, value in (BOARD | {"square": 3}).items()]
    lines += ["[[faces]]", *(f"{key} = {json.dumps(value)}" for key, value in FACE.items())]
    (tmp_path / "t.toml").write_text("\n".join(lines))
    for name in ("t.json", "t.toml"):
        (face,) = parse_target(tmp_path / name).faces
        assert np.allclose(face.place(np.array([1, 2])), [3, 0, -6])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"faces": []}, "one face or more"),
        ({"faces": [FACE | {"y_axis": [1, 1, 0]}]}, "in face 0, x_axis and y_axis are not"),
        ({"faces": [FACE | {"origin": [0, None, 0]}]}, '"origin" cannot be'),
        ({"faces": [FACE | {"orign": 1}]}, 'Did you mean "origin"'),
        ({"faces": [FACE, FACE | {"first_id": 9}]}, "both hold marker 9"),
        ({"faces": [{"origin": [0, 0, 0]}]}, '"x_axis" is missing'),
        ({"version": 2, "lights": 3}, "version 2"),
        ({"format": "relief-rig"}, 'format is "relief-rig"'),
        ({"units": "px"}, "no unit of length"),
    ],
)
def test_a_wrong_description_names_the_file_and_the_cause(tmp_path, change, cause):
    (tmp_path / "t.json").write_text(json.dumps(BOARD | {"faces": [FACE]} | change))
    with pytest.raises(ReliefError, match=rf"t\.json does not describe a target: .*{cause}"):
        parse_target(tmp_path / "t.json")
