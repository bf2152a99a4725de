"""Real measurements, against OpenCV's fits of the same."""

import json

import pytest

# target, cameras, size
SETS = {
    "heikkila": ("target.csv", ["view.csv"], "768x576"),
    "cern": ("target.csv", ["043_*", "671_*"], "2000x1333"),
    "wuhan": ("GCP.txt", ["left.txt", "right.txt"], "4272x2848"),
    "corner2, as listed": (None, ["*L.csv", "*R.csv"], "3000x2250"),
    "zhang": ("target.csv", ["."], "640x480"),
    "fisheye": ("target.csv", ["."], "1280x800"),
}


def check(done, fit):
    assert done.exit_code == 0, done.stderr
    summary = json.loads(done.stdout)
    for ours, theirs in zip(summary["cameras"], fit["cameras"], strict=True):
        assert ours["rms_px"] < 1.05 * theirs["rms_px"]
        assert ours["fx"] == pytest.approx(theirs["fx"], rel=0.005)
    if len(fit["cameras"]) > 1:
        assert summary["cameras"][1]["baseline"] == pytest.approx(fit["baseline"], rel=0.01)
    return summary


@pytest.fixture
def calibrate(relief, tmp_path, monkeypatch):
    monkeypatch.setattr("calib.pipeline.render", lambda _: "")  # for speed
    return lambda *words: relief("calibrate", *words, "--json", "-o", tmp_path / "rig.json")


@pytest.mark.parametrize("name", SETS)
def test_surveyed_sets_calibrate_with_no_guess(name, data, calibrate, opencv_fits):
    (target, cameras, size), folder = SETS[name], data / "calib" / name.partition(",")[0]
    words = [word for camera in cameras for word in ("--camera", folder / camera)]
    words += ["--target", folder / target] if target else []
    summary = check(calibrate(*words, "--size", size), opencv_fits[name])
    assert summary["left_handed"] == (folder.name in ("wuhan", "corner2"))


def test_a_real_corner_calibrates_from_its_photographs_alone(data, calibrate, opencv_fits):
    left, right = (data / "calib" / "corner2" / f"3D_0006{side}.JPG" for side in "LR")
    done = calibrate("--target", "corner:30.1mm", "--camera", left, "--camera", right)
    check(done, opencv_fits["corner2"])
