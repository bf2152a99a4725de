"""Every real calibration set from the command line, beside the fit that `opencv_fits` recorded."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness import DATA, RELIEF, run, table
from benchmarks.opencv_fits import BOARD, CUBE, RECORD

# The target, the cameras, and other words.
SETS = {
    "heikkila": ("target.csv", "view.csv", "--size 768x576"),
    "cern": ("target.csv", "043_* 671_*", "--size 2000x1333"),
    "wuhan": ("GCP.txt", "left.txt right.txt", "--size 4272x2848"),
    "zhang": ("target.csv", ".", "--size 640x480"),
    "fisheye": ("target.csv", ".", "--size 1280x800"),
    "chessboard": ("chessboard:9x6:25mm", "left*.jpg right*.jpg", ""),
    "aprilgrid": ("aprilgrid:6x6:88mm:0.3", "[!E]*.png", ""),
    "circles": ("circles:7x7:20mm", ".", ""),
    "corner2": ("corner:30.1mm", "3D_0006L.JPG 3D_0006R.JPG", ""),
    "corner3": ("corner:28mm", "left_calib.jpg right_calib.jpg", ""),
    "charuco_cube": (str(CUBE), "cam0 cam1 cam2", ""),
    "charuco": (BOARD, "cam1 cam2", ""),
    "charuco, print taken as true": (BOARD, "cam1 cam2", "--fix points"),
}


def main() -> None:
    rows, record = [], json.loads(RECORD.read_text())
    for name, (target, cameras, others) in SETS.items():
        folder = DATA / "calib" / name.partition(",")[0]
        words = ["--target", target if ":" in target else folder / target, *others.split()]
        words += [word for camera in cameras.split() for word in ("--camera", folder / camera)]
        with tempfile.TemporaryDirectory() as out:
            done = run(
                *RELIEF, "calibrate", *words, "-o", Path(out) / "rig.json", "--json", "--quiet"
            )
        expected = record["sets"][folder.name]["cameras"]
        pairs = list(zip(json.loads(done.stdout)["cameras"], expected, strict=True))
        columns = (
            [f"{ours['rms_px']:.3f}" for ours, _ in pairs],
            [f"{theirs['rms_px']:.3f}" for _, theirs in pairs],
            [f"{ours['fx']:.1f}" for ours, _ in pairs],
            [f"{ours['fx'] / theirs['fx'] - 1:+.2%}" for ours, theirs in pairs],
        )
        rows.append([name, *(", ".join(column) for column in columns)])
    title = f"Real sets, beside OpenCV {record['opencv']}"
    table(title, ["set", "RMS px", "OpenCV's", "focal px", "off OpenCV's by"], rows)


if __name__ == "__main__":
    main()
