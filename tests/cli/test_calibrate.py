import json

import numpy as np
import pytest
from PIL import Image

import calib
from sample_data.targets import photograph_corner
from tests.calib.calibration.scenes import (
    CORNER,
    LEFT,
    corner_cameras,
    corner_views,
    rig_errors,
)

TABLES = ("--target", "field.csv", "--camera", "left.csv", "--camera", "right.csv")
JOB = ("calibrate", *TABLES, "--size", "1280x960", "-o", "rig.json")


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    """A surveyed corner and two views of it, with one wrong point whose name is markup."""
    monkeypatch.chdir(tmp_path)
    views = corner_views(corner_cameras(), np.random.default_rng(0))
    views[0][10] += 30
    ids = ["<i>x</i>" if n == 10 else f"p{n}" for n in range(len(CORNER))]
    contents = {"field": ("Point,X (mm),Y (mm),Z (mm)", CORNER)}
    contents |= {"left": ("id,u,v", views[0]), "right": ("id,u,v", views[1])}
    for name, (header, values) in contents.items():
        rows = (",".join([i, *map(str, row)]) for i, row in zip(ids, values, strict=True))
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *rows]).replace("nan", ""))


def test_tables_give_a_rig_file_and_a_report_that_stands_alone(relief, tmp_path):
    done = relief(*JOB)
    assert done.exit_code == 0 and "Baseline" in done.stdout
    assert "<i>x</i> in left.csv" in done.stderr
    rig = calib.read_rig("rig.json")
    assert [camera.name for camera in rig.cameras] == ["left", "right"] and rig.units == "mm"
    assert rig.rms_px == pytest.approx(0.1 * np.sqrt(2), rel=0.1)
    assert abs(rig.cameras[0].lens.fx - LEFT.fx) < 3 * rig.sigma(0)["fx"] < 2
    assert np.less(rig_errors(rig), (0.01, 0.1)).all()
    page = (tmp_path / "rig.html").read_text(encoding="utf-8")
    assert "ready to use" in page and "&lt;i&gt;x" in page and "<i>" not in page
    assert (
        page.count("<img") == page.count('src="data:') == 5 and "http" not in page.split("data:")[0]
    )

    before = (tmp_path / "rig.json").read_bytes()
    assert relief(*JOB, "--units", "m").exit_code == 1
    assert (tmp_path / "rig.json").read_bytes() == before


def test_units_convert_a_table_that_states_its_own():
    rig = calib.calibrate(
        target="field.csv", camera=["left.csv", "right.csv"], size=(1280, 960), units="metres"
    ).rig
    base = np.linalg.norm(rig.cameras[1].pose.position - rig.cameras[0].pose.position)
    assert (rig.units, base) == ("m", pytest.approx(0.06, rel=0.01))


def test_a_folder_of_photographs_goes_through_its_stages_and_a_blank_is_listed(relief, tmp_path):
    camera = corner_cameras(LEFT.resized((640, 480)), distance=270)[0]
    (tmp_path / "shots").mkdir()
    Image.fromarray(photograph_corner(camera)).save("shots/1.png")
    Image.new("L", (640, 480), 90).save("shots/2.png")
    words = ("--target", "corner:25mm", "--camera", "shots", "--pre", "stretch", "--json")
    done = relief("calibrate", *words, "-o", "out/rig.json")
    (found,) = json.loads(done.stdout)["cameras"]
    assert found["fx"] == pytest.approx(camera.lens.fx, rel=0.003)
    assert [bool(view["left_out"]) for view in found["views"]] == [False, True]
    assert (tmp_path / "out" / "rig.html").read_text(encoding="utf-8").count("image/jpeg") == 2


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (TABLES, 2, "--size"),
        ((*TABLES, "--size", "960x1280"), 1, "swapped"),
        ((*TABLES, "--size", "big"), 2, "1920x1080"),
        ((*TABLES[2:], "--size", "1280x960"), 1, "--target"),
        ((*TABLES, "--camera", "left.csv", "--size", "1280x960"), 2, "twice"),
        ((*TABLES, "--camera", "top*.csv", "--size", "1280x960"), 1, "no images or tables"),
        ((*TABLES, "--fix", "lens"), 2, "--rig"),
        ((*TABLES, "--fix", "focl"), 2, '"focal"'),
        ((*TABLES, "--size", "1280x960", "--model", "pinhole", "--fix", "k1"), 2, "no coefficient"),
        (("--target", "corner:25mm", *TABLES[2:], "--size", "1280x960"), 2, "is a pattern"),
    ],
)
def test_a_bad_call_names_its_cause_and_writes_nothing(words, status, cause, relief, tmp_path):
    done = relief("calibrate", *words, "-o", "rig.json")
    assert (done.exit_code, cause in done.stderr) == (status, True), done.stderr
    assert not list(tmp_path.glob("rig.*"))


def test_a_point_that_is_listed_twice_is_refused(relief, tmp_path):
    with (tmp_path / "field.csv").open("a") as file:
        file.write("\np3,1,2,3")
    assert '"p3" on lines 5 and 194' in relief(*JOB).stderr
