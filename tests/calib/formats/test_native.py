import json
from pathlib import Path

import numpy as np
import pytest

import calib
from relief_core import ReliefError

VERSION_1 = Path(__file__).parents[2] / "fixtures" / "rig-v1.json"


def edited(tmp_path, change):
    document = json.loads(VERSION_1.read_text())
    change(document, document["cameras"][0])
    (tmp_path / "rig.json").write_text(json.dumps(document))
    return tmp_path / "rig.json"


def test_a_stored_version_1_rig_keeps_its_meaning():
    rig = calib.read_rig(VERSION_1)
    left, right = rig.cameras
    assert (rig.units, rig.crs, rig.rms_px) == ("m", "EPSG:32657", 0.21)
    # Straight below the left camera, and on the axis of the right one.
    ground = np.array([[528000.0, 5982000.0, 0.0]])
    assert left.project(ground)[0] == pytest.approx([499.5, 374.5])
    assert right.project(ground)[0] == pytest.approx([639.5, 399.5])
    assert left.lens.distortion == (-0.11, 0.04, 0.001, -0.002, 0)
    assert (rig.sigma(0), rig.sigma(1)) == ({"fx": 0.4}, {"x": 0.05})
    assert rig.covariance[0, rig.span(1)[-3]] == 0.01


def test_writing_keeps_the_covariance_and_the_provenance(tmp_path):
    rig = calib.read_rig(VERSION_1)
    calib.write_rig(rig, tmp_path / "again.json")
    again = calib.read_rig(tmp_path / "again.json")
    assert np.array_equal(again.covariance, rig.covariance)
    assert again.provenance == rig.provenance != {}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d, c: d.update(version=2), "version 2"),
        (lambda d, c: d.update(format="relief-summary"), "not a rig"),
        (lambda d, c: d.update(cameras=[]), "no list"),
        (lambda d, c: d.update(units="furlong"), "no unit"),
        (lambda d, c: d.update(crs="EPSG:4326"), "degrees"),
        (lambda d, c: d.update(unit=d.pop("units")), 'Give "units"'),
        (lambda d, c: c.update(fx=float("nan")), "NaN"),
        (lambda d, c: c.update(fx=8.8), "cannot be in pixels"),
        (lambda d, c: c.update(cx=True), "must be a number"),
        (lambda d, c: c.update(size=[1000.5, 750]), "whole pixels"),
        (lambda d, c: c.update(model="pinhole"), "0 distortion coefficients"),
        (lambda d, c: c.update(distorsion=c.pop("distortion")), 'Give "distortion"'),
        (lambda d, c: c.update(translation=c.pop("position")), 'Give "position"'),
        (lambda d, c: c.update(rotation=np.diag([1, 1, -1]).tolist()), "not a rotation"),
        (lambda d, c: c.update(rotation=(1.01 * np.eye(3)).tolist()), "not a rotation"),
    ],
)
def test_a_faulty_rig_is_refused_with_its_cause(tmp_path, change, cause):
    with pytest.raises(ReliefError, match=cause) as refusal:
        calib.read_rig(edited(tmp_path, change))
    assert "rig.json" in str(refusal.value)


def test_keys_in_capitals_numbers_in_quotes_and_keys_of_ones_own_are_taken(tmp_path):
    def change(document, camera):
        camera.update(Distortion=camera.pop("distortion"), fx="1000", serial="A17")

    lens = calib.read_rig(edited(tmp_path, change)).cameras[0].lens
    assert lens == calib.read_rig(VERSION_1).cameras[0].lens


@pytest.mark.parametrize("text", ["id,x,y,z\n1,2,3,4\n", "[1, 2]", "a: 1\n", "<a><b>1</b></a>"])
def test_another_kind_of_file_is_not_taken_for_a_rig(tmp_path, text):
    (tmp_path / "file.txt").write_text(text)
    with pytest.raises(ReliefError, match="is not a rig file"):
        calib.read_rig(tmp_path / "file.txt")
