"""OpenDroneMap's control lists, roles, and control in more than two images."""

import numpy as np
import pytest

from calib.control.points import read_control
from calib.control.survey import surveys
from calib.control.table import read_listed
from relief_core import ReliefError, progress
from relief_core.geodesy.crs import same_crs
from tests.calib.orientation.scenes import image, told

PAIR = image("a.jpg"), image("b 2.jpg")
A, B = "512010.5 5210020.25 301.5", "512040.75 5209990.5 -2.5"


def read(tmp_path, *lines):
    (tmp_path / "gcp.txt").write_text("\n".join(lines))
    with progress.listening(progress.Journal()) as journal:
        return read_control(tmp_path / "gcp.txt", *PAIR), journal


@pytest.mark.parametrize(
    ("endings", "names", "checks"),
    [
        (("", "", "CHK-3"), ("line 2", "CHK-3"), [False, True]),
        (("", "GCP 1", "Check Pt 2"), ("GCP 1", "Check Pt 2"), [False, True]),
        (("G1 0.93", "G1 0.88", "G2 check"), ("G1", "G2"), [False, True]),
        (("7", "007", "8 # by the gate"), ("7", "8"), [False, False]),
    ],
)
def test_names_are_optional_and_may_have_spaces(tmp_path, endings, names, checks):
    rows = (f"{A} 1 2 a.jpg", f"{A}\t3 4 b 2.jpg", f"{B} 5 6 a.jpg")
    control, journal = read(
        tmp_path, "WGS84 UTM 33N", *map(" ".join, zip(rows, endings, strict=True))
    )
    assert (control.names, control.check.tolist(), journal.warnings) == (names, checks, ())
    np.testing.assert_array_equal(control.right, [[3, 4], [np.nan, np.nan]])


def test_no_row_of_a_list_is_lost_in_silence(tmp_path):
    good = "EPSG:32633", f"{A} 1 2 a.jpg P", f"{A} 3 4 b 2.jpg P"
    control, journal = read(tmp_path, *good, f"{B} 5 6 a.jpg P", "checked by the surveyor")
    assert control.names == ("P", "P (line 4)")
    assert '"P" to more than one position' in told(journal)
    assert "line 5 is not a row of data" in told(journal)
    control, journal = read(tmp_path, *good, f"#{B} 5 6 a.jpg Q")
    assert len(control) == 1
    assert "commented out: line 4" in journal.notices[0].message
    for damaged in (f"{B} 5 a.jpg Q", f"{B} 5 6", f"{B} 5 b a.jpg"):
        with pytest.raises(ReliefError, match="line 4"):
            read(tmp_path, *good, damaged)
        with pytest.raises(ReliefError, match="line 2"):
            read(tmp_path, good[0], damaged, *good[1:])


def roles(tmp_path, heading, *words):
    rows = (f"P{n},{n},2,3,4,5,6,7,{word}" for n, word in enumerate(words))
    control, journal = read(tmp_path, f"id,x,y,z,left_x,left_y,right_x,right_y,{heading}", *rows)
    return control.check.tolist(), told(journal)


def test_a_role_is_understood_or_refused_under_any_heading(tmp_path):
    words = "Control Pt", "3D GCP", "Check Pt", "check-points", "Validation"
    assert roles(tmp_path, "type", *words) == ([False, False, True, True, True], "")
    with pytest.raises(ReliefError, match='line 3, column "role": write control or check'):
        roles(tmp_path, "type", "Control", "Tie")
    assert roles(tmp_path, "status", "FIX", "FIX") == ([False, False], "")
    assert "names no roles" in roles(tmp_path, "type", "Appui", "Contrôle")[1]


def test_control_in_many_images_needs_no_pair(tmp_path):
    rows = (f"{(A, B)[n % 2]} {n} 2 {n}.jpg {'AB'[n % 2]}" for n in range(5))
    (tmp_path / "gcp.txt").write_text("\n".join(["EPSG:32633+5773", *rows]))
    listed = read_listed(tmp_path / "gcp.txt", [image(f"{n}.jpg") for n in range(4)])
    np.testing.assert_array_equal(np.nansum(listed.pixels[..., 0], axis=0), [0 + 2, 1 + 3])
    (survey,) = surveys(listed, None)
    assert (survey.names, survey.crs) == (("A", "B"), "EPSG:32633")
    assert "EGM96" in survey.height_datum


@pytest.mark.parametrize(
    ("name", "last", "height", "check"),
    [
        ("quoted_proj", "line 8", 98.5, False),
        ("one_named", "CHK-3", 98.5, True),
        ("nan_height", "line 8", np.nan, False),
        ("spaced_names", "GCP 3", 98.5, False),
    ],
)
def test_recorded_lists_are_read_as_opendronemap_reads_them(data, name, last, height, check):
    images = (image(f"100_0005_014{n}.tif") for n in (0, 2))
    control = read_control(data.parent / f"faults/tables/tuniu_gcp_{name}.txt", *images)
    assert same_crs(control.crs, "EPSG:32651")
    assert (len(control), control.names[3], control.check.tolist()) == (4, last, [0, 0, 0, check])
    np.testing.assert_allclose(control.points[3], [292660.7, 2731070.8, height], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(control.right[3], [250, 239])


def test_real_lists_and_a_typed_table_are_read(data):
    def control(path, *names):
        return read_control(path, *(image(name, (4000, 3000)) for name in names))

    toledo = control(data / "formats/gcp_toledo.txt", "DJI_0068.JPG", "1JI_0076.JPG")
    assert toledo.names[:4] == ("HV01", "line 14", "HV03", "HV04")
    np.testing.assert_allclose(toledo.right[0], [1350.499, 1506.619])
    bellus = control(data / "formats/gcp_bellus.txt", "IMG_1356_RGB.jpg", "IMG_1338_RGB.jpg")
    assert (bellus.crs, bellus.right[1].tolist()) == ("EPSG:32617", [2213, 1267])
    typed = control(data.parent / "faults/typed/check_pt.csv", "left.png", "right.png")
    assert [typed.names[n] for n in np.flatnonzero(typed.check)] == ["P3", "P6"]
