"""Orientation against surveyed cameras, beside SIFT with PoseLib, which `.[bench]` installs."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import DATA, RELIEF, run, table
from calib.cameras.frame import FrameCamera
from calib.cameras.pose import Pose, nearest_rotation, rotation_angle
from calib.formats.files import read_rig
from calib.orientation.relative.five_point import Pair, difference, pair_at, right_from_left

FOUNTAIN = DATA / "twoview" / "fountain"
PAIRS = (("0004", "0005"), ("0005", "0006"))

# What people write: SIFT at full size, Lowe's ratio test, and PoseLib's robust five-point solver.
PEER = """
import json, sys
import cv2, numpy as np, poselib
lens = json.load(open(sys.argv[3]))["cameras"][0]
camera = {"model": "PINHOLE", "width": lens["size"][0], "height": lens["size"][1],
          "params": [lens[key] for key in ("fx", "fy", "cx", "cy")]}
sift = cv2.SIFT_create()
(left, a), (right, b) = (sift.detectAndCompute(cv2.imread(f, 0), None) for f in sys.argv[1:3])
good = [m for m, n in cv2.BFMatcher().knnMatch(a, b, 2) if m.distance < 0.8 * n.distance]
x = np.array([left[m.queryIdx].pt for m in good])
y = np.array([right[m.trainIdx].pt for m in good])
pose, _ = poselib.estimate_relative_pose(x, y, camera, camera, {"max_epipolar_error": 1.0})
print(*pose.R.ravel(), *pose.t)
"""


def surveyed(names: tuple[str, str]) -> Pair:
    lens, cameras = read_rig(FOUNTAIN / "camera.json").cameras[0].lens, []
    for name in names:
        values = np.array((FOUNTAIN / f"{name}.jpg.camera").read_text().split(), float)
        pose = Pose(nearest_rotation(values[12:21].reshape(3, 3).T), values[21:24])
        cameras.append(FrameCamera(name, lens, pose))
    return cameras[0], cameras[1]


def ours(images: list[Path], folder: Path) -> tuple[Pair, list[float]]:
    words = ["--rig", FOUNTAIN / "camera.json", "--baseline", "1", "--quiet", "--overwrite"]
    done = run(*RELIEF, "orient", *images, *words, "-o", folder / "rig.json", repeats=2)
    left, right = read_rig(folder / "rig.json").cameras
    return (left, right), [done.seconds, done.cpu_seconds, done.peak_bytes / 1e6]


def peer(images: list[Path], folder: Path) -> tuple[Pair, list[float]]:
    done = run(sys.executable, "-c", PEER, *images, FOUNTAIN / "camera.json", repeats=2)
    values = np.array(done.stdout.split(), float)
    lens = read_rig(FOUNTAIN / "camera.json").cameras[0].lens
    pair = pair_at((lens, lens), Pose.from_translation(values[:9].reshape(3, 3), values[9:]))
    return pair, [done.seconds, done.cpu_seconds, done.peak_bytes / 1e6]


def main() -> None:
    means, closures = {}, []
    with tempfile.TemporaryDirectory() as folder:
        for name, method in (("relief orient", ours), ("SIFT and PoseLib", peer)):
            rows, turns = [], []
            for names in PAIRS:
                pair, costs = method([FOUNTAIN / f"{each}.jpg" for each in names], Path(folder))
                rows.append([*difference(pair, surveyed(names)), *costs])
                turns.append(right_from_left(pair).rotation)
            means[name] = np.mean(rows, axis=0)
            pair, _ = method([FOUNTAIN / "0004.jpg", FOUNTAIN / "0006.jpg"], Path(folder))
            closures.append(rotation_angle(turns[1] @ turns[0] @ right_from_left(pair).rotation.T))
    rows = [[name, *row, loop] for (name, row), loop in zip(means.items(), closures, strict=True)]
    rows.append(["ratio", *np.divide(rows[0][1:], rows[1][1:])])
    table(
        "Fountain, mean of two pairs, whole processes. Angles are in degrees from the survey; "
        "the loop 4-5-6-4 needs no survey",
        ["method", "rotation", "base direction", "seconds", "CPU seconds", "peak MB", "loop"],
        rows,
    )


if __name__ == "__main__":
    main()
