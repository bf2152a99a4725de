"""Real measurements, against figures that OpenCV and the sets' authors give."""

import json

import pytest

# target, cameras, size, and for each camera its RMS and focal length; then the baseline
SETS = {
    "heikkila": ("target.csv", ["view.csv"], "768x576", [(0.072, 1037.4)], None),
    "cern": (
        "target.csv",
        ["043_*", "671_*"],
        "2000x1333",
        [(0.026, 2095.9), (0.028, 2092.3)],
        591.3,
    ),
    "wuhan": (
        "GCP.txt",
        ["left.txt", "right.txt"],
        "4272x2848",
        [(0.234, 4924), (0.217, 4924)],
        1330,
    ),
    "corner2": (None, ["*L.csv", "*R.csv"], "3000x2250", [(2.206, 1739.7), (1.738, 1746.5)], 33.1),
    "zhang": ("target.csv", ["."], "640x480", [(0.337, 832.2)], None),
    "fisheye": ("target.csv", ["."], "1280x800", [(0.263, 350.3)], None),
}


def check(done, expected, base):
    assert done.exit_code == 0, done.stderr
    summary = json.loads(done.stdout)
    for camera, (rms, focal) in zip(summary["cameras"], expected, strict=True):
        assert camera["rms_px"] < 1.05 * rms
        assert camera["fx"] == pytest.approx(focal, rel=0.005)
    if base:
        assert summary["cameras"][1]["baseline"] == pytest.approx(base, rel=0.01)
    return summary


@pytest.fixture
def calibrate(relief, tmp_path, monkeypatch):
    monkeypatch.setattr("calib.pipeline.render", lambda _: "")  # for speed
    return lambda *words: relief("calibrate", *words, "--json", "-o", tmp_path / "rig.json")


@pytest.mark.parametrize("name", SETS)
def test_surveyed_sets_calibrate_with_no_guess(name, data, calibrate):
    (target, cameras, size, expected, base), folder = SETS[name], data / "calib" / name
    words = [word for camera in cameras for word in ("--camera", folder / camera)]
    words += ["--target", folder / target] if target else []
    summary = check(calibrate(*words, "--size", size), expected, base)
    assert summary["left_handed"] == (name in ("wuhan", "corner2"))


def test_a_real_corner_calibrates_from_its_photographs_alone(data, calibrate):
    left, right = (data / "calib" / "corner2" / f"3D_0006{side}.JPG" for side in "LR")
    done = calibrate("--target", "corner:30.1mm", "--camera", left, "--camera", right)
    check(done, [(0.886, 1742.5), (0.915, 1749.1)], 33.2)
