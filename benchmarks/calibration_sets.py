"""Every real calibration set from the command line, beside a fit made once with OpenCV."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness import DATA, RELIEF, ROOT, run, table

CUBE = ROOT / "tests/calib/targets/charuco_cube.yaml"
BOARD = "charuco:20x20:4mm:3.2mm:DICT_4X4_1000"
# The target, the cameras, other words, and OpenCV's RMS and focal length for each camera.
SETS = {
    "heikkila": ("target.csv", "view.csv", "--size 768x576", [(0.072, 1037.4)]),
    "cern": ("target.csv", "043_* 671_*", "--size 2000x1333", [(0.026, 2095.9), (0.028, 2092.3)]),
    "wuhan": (
        "GCP.txt",
        "left.txt right.txt",
        "--size 4272x2848",
        [(0.234, 4924), (0.217, 4924.5)],
    ),
    "zhang": ("target.csv", ".", "--size 640x480", [(0.337, 832.2)]),
    "fisheye": ("target.csv", ".", "--size 1280x800", [(0.263, 350.3)]),
    "chessboard": (
        "chessboard:9x6:25mm",
        "left*.jpg right*.jpg",
        "",
        [(0.195, 532.8), (0.207, 537.5)],
    ),
    "aprilgrid": ("aprilgrid:6x6:88mm:0.3", "[!E]*.png", "", [(0.078, 381.8)]),
    "circles": ("circles:7x7:20mm", ".", "", [(0.179, 949.2)]),
    "corner2": ("corner:30.1mm", "3D_0006L.JPG 3D_0006R.JPG", "", [(0.94, 1743), (0.97, 1749)]),
    "corner3": ("corner:28mm", "left_calib.jpg right_calib.jpg", "", [(1.75, 1649), (1.63, 1685)]),
    "charuco_cube": (str(CUBE), "cam0 cam1 cam2", "", [(0.7, 5169), (0.95, 5017), (0.74, 5050)]),
    "charuco": (BOARD, "cam1 cam2", "", [(0.88, 2902), (0.61, 2925)]),
    "charuco, print taken as true": (
        BOARD,
        "cam1 cam2",
        "--fix points",
        [(0.88, 2902), (0.61, 2925)],
    ),
}


def main() -> None:
    rows = []
    for name, (target, cameras, others, expected) in SETS.items():
        folder = DATA / "calib" / name.partition(",")[0]
        words = ["--target", target if ":" in target else folder / target, *others.split()]
        words += [word for camera in cameras.split() for word in ("--camera", folder / camera)]
        with tempfile.TemporaryDirectory() as out:
            done = run(
                *RELIEF, "calibrate", *words, "-o", Path(out) / "rig.json", "--json", "--quiet"
            )
        pairs = list(zip(json.loads(done.stdout)["cameras"], expected, strict=True))
        columns = (
            [f"{ours['rms_px']:.3f}" for ours, _ in pairs],
            [f"{rms}" for _, (rms, _) in pairs],
            [f"{ours['fx']:.1f}" for ours, _ in pairs],
            [f"{ours['fx'] / focal - 1:+.2%}" for ours, (_, focal) in pairs],
        )
        rows.append([name, *(", ".join(column) for column in columns)])
    table("Real sets", ["set", "RMS px", "OpenCV's", "focal px", "off OpenCV's by"], rows)


if __name__ == "__main__":
    main()
