"""Fit every real calibration set with OpenCV, and record the figures for tests and benchmarks.

OpenCV has no detector for a plain corner or for Kalibr's AprilGrid, and numbers one view of the
circles wrongly, so there it starts from relief's points. Where it needs a first guess, it gets one.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.optimize import least_squares

from benchmarks.detection import Boards, opencv_charuco, opencv_chessboard
from benchmarks.harness import DATA, ROOT, table
from calib.targets.spec import parse_target
from relief_core.arrays import Array, Size
from relief_core.raster.images import open_image

RECORD = ROOT / "tests/calib/opencv_fits.json"
FOLDER = DATA / "calib"
CUBE = ROOT / "tests/calib/targets/charuco_cube.yaml"
BOARD = "charuco:20x20:4mm:3.2mm:DICT_4X4_1000"
UNTIL = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 200, 1e-10)
NO_K3, RADIAL = cv2.CALIB_FIX_K3, cv2.CALIB_FIX_K3 | cv2.CALIB_ZERO_TANGENT_DIST
# Of the half-windows 5, 7, 9, 11 and 15 for cv2.cornerSubPix, this one fits corner2 best.
BEST_WINDOW = 9


@dataclass(frozen=True)
class Fit:
    rms_px: float
    matrix: Array
    centres: Array
    """Where the camera stood for each view, in the target's frame."""


def _guess(size: Size, focal: float) -> Array:
    return np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]])


def _fit(rms: float, matrix: Array, _: Array, turns: Sequence[Array], shifts: Array) -> Fit:
    poses = zip(turns, shifts, strict=True)
    return Fit(rms, matrix, np.array([-cv2.Rodrigues(r)[0].T @ t.ravel() for r, t in poses]))


def brown(views: Boards, size: Size, focal: float = 0, flags: int = NO_K3) -> Fit:
    """cv2.calibrateCamera, which needs `focal` as a guess unless the target is flat."""
    points = [np.pad(each, ((0, 0), (0, 3 - each.shape[1]))).astype("f4") for each, _ in views]
    pixels = [each.astype("f4") for _, each in views]
    guess = _guess(size, focal) if focal else None
    flags |= cv2.CALIB_USE_INTRINSIC_GUESS if focal else 0
    return _fit(*cv2.calibrateCamera(points, pixels, size, guess, None, None, None, flags, UNTIL))


def fisheye(views: Boards, size: Size, focal: float) -> Fit:
    """cv2.fisheye.calibrate, less the points near 90 degrees off the axis, where it breaks down."""
    near = [np.hypot(*(uv - np.divide(size, 2)).T) < focal * np.radians(89) for _, uv in views]
    points, pixels = ([v[n][None, own] for v, own in zip(views, near, strict=True)] for n in (0, 1))
    flags = cv2.CALIB_USE_INTRINSIC_GUESS | cv2.CALIB_RECOMPUTE_EXTRINSIC | cv2.CALIB_FIX_SKEW
    guess = _guess(size, focal)
    return _fit(*cv2.fisheye.calibrate(points, pixels, size, guess, np.zeros(4), flags=flags))


def solid_fisheye(views: Boards, size: Size, focal: float) -> Fit:
    """cv2.fisheye.calibrate takes only flat targets, so SciPy fits cv2.fisheye.projectPoints."""

    def pose(points: Array, pixels: Array) -> Array:
        inner = np.hypot(*(pixels - np.divide(size, 2)).T) < focal
        seen = points[None, inner], pixels[None, inner], _guess(size, focal), np.zeros(4)
        return np.ravel(cv2.fisheye.solvePnP(*seen, flags=cv2.SOLVEPNP_SQPNP)[1:])

    def matrix(x: Array) -> Array:
        return np.array([[x[0], 0, x[2]], [0, x[1], x[3]], [0, 0, 1]])

    def residuals(x: Array) -> Array:
        errors = [
            cv2.fisheye.projectPoints(points[None], *motion, matrix(x), x[4:8])[0][0] - pixels
            for (points, pixels), motion in zip(views, x[8:].reshape(-1, 2, 3), strict=True)
        ]
        return np.vstack(errors).ravel()

    start = np.hstack([focal, focal, np.divide(size, 2), np.zeros(4), *(pose(*v) for v in views)])
    best = least_squares(residuals, start, x_scale="jac")
    poses = best.x[8:].reshape(-1, 2, 3).transpose(1, 0, 2)
    return _fit(np.sqrt(2 * np.mean(best.fun**2)), matrix(best.x), best.x[4:8], *poses)


def _rows(path: Path) -> dict[str, Array]:
    lines = (line.replace(",", " ").split() for line in path.read_text().splitlines()[1:])
    return {words[0]: np.array(words[1:4], float) for words in lines if words}


def measured(name: str, views: str, target: str = "target.csv") -> Boards:
    points = _rows(FOLDER / name / target)
    seen = map(_rows, sorted((FOLDER / name).glob(views)))
    return [(np.array([points[n] for n in view]), np.array([*view.values()])) for view in seen]


def _grey(path: Path) -> Array:
    return cv2.imread(str(path), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION)


def found(detect: Callable[[Array], Boards], files: Iterable[Path]) -> Boards:
    return [board for file in sorted(files) for board in detect(_grey(file))]


def ours(spec: str, files: str) -> Boards:
    views = [parse_target(spec).detect(open_image(file)) for file in sorted(FOLDER.glob(files))]
    return [(view.points, view.pixels) for view in views]


def _refined(path: Path, pixels: Array, half_window: int) -> Array:
    start, window = np.ascontiguousarray(pixels, "f4"), (half_window, half_window)
    return cv2.cornerSubPix(_grey(path), start, window, (-1, -1), (3, 50, 0.001)).reshape(-1, 2)


def cern(camera: str) -> Fit:
    """The panel is flat but for three points. OpenCV's start fails on a view of just one."""
    views = []
    for points, pixels in measured("cern", f"{camera}_*"):
        flat = np.abs(points[:, 2] - np.median(points[:, 2])) < 100
        views.append((points[flat], pixels[flat]) if np.sum(~flat) == 1 else (points, pixels))
    return brown(views, (2000, 1333), 2000, flags=0)


def wuhan(side: str) -> Fit:
    ((points, pixels),) = measured("wuhan", f"{side}.txt", "GCP.txt")
    return brown([(points * (1, -1, 1), pixels)], (4272, 2848), 5000)  # it is left-handed


def corner2(side: str, half_window: int = 0) -> Fit:
    """From its published whole pixels, whose v counts upwards; refined, if given a window."""
    rows = np.loadtxt(FOLDER / f"corner2/set3-3D_0006{side}.csv", delimiter=",")
    pixels = rows[:, 3:] * (1, -1) + (0, 2250)
    if half_window:
        pixels = _refined(FOLDER / f"corner2/3D_0006{side}.JPG", pixels, half_window)
    return brown([(rows[:, :3], pixels)], (3000, 2250), 1700)


def corner3(side: str) -> Fit:
    file = f"corner3/{side}_calib.jpg"
    ((points, pixels),) = ours("corner:28mm", file)
    return brown([(points, _refined(FOLDER / file, pixels, 5))], (1600, 1200), 1600)


def aprilgrid() -> Fit:
    return fisheye(ours("aprilgrid:6x6:88mm:0.3", "aprilgrid/[!E]*.png"), (1024, 1024), 380)


def chessboard(side: str) -> Fit:
    boards = found(opencv_chessboard, FOLDER.glob(f"chessboard/{side}*.jpg"))
    return brown([(25.0 * squares, pixels) for squares, pixels in boards], (640, 480), flags=0)


def charuco(camera: int) -> Fit:
    """On the five sharp moments."""
    files = [FOLDER / f"charuco/cam{camera}/cal{n}.jpg" for n in (1, 4, 7, 10, 19)]
    return brown(found(partial(opencv_charuco, parse_target(BOARD)), files), (1280, 1024))


def charuco_cube(camera: int) -> Fit:
    """With every face as a board of its own."""
    files = FOLDER.glob(f"charuco_cube/cam{camera}/*.jpg")
    return brown(found(partial(opencv_charuco, parse_target(CUBE)), files), (1920, 1080))


def circles() -> Fit:
    """Less the first view, which relief leaves out too."""
    return brown(ours("circles:7x7:20mm", "circles/circles[2-5].png"), (640, 480), flags=0)


def _record(fits: Sequence[Fit], rig: bool = False) -> dict[str, Any]:
    cameras = [{"rms_px": round(f.rms_px, 3), "fx": round(f.matrix[0, 0], 1)} for f in fits]
    if not rig:
        return {"cameras": cameras}
    baselines = np.linalg.norm(fits[0].centres - fits[1].centres, axis=1)
    return {"cameras": cameras, "baseline": round(np.median(baselines), 1)}


def main() -> None:
    sets = {
        "heikkila": _record([brown(measured("heikkila", "view.csv"), (768, 576), 1000)]),
        "cern": _record([cern("043"), cern("671")], rig=True),
        "wuhan": _record([wuhan("left"), wuhan("right")], rig=True),
        "zhang": _record([brown(measured("zhang", "view*"), (640, 480), flags=RADIAL)]),
        "fisheye": _record([solid_fisheye(measured("fisheye", "view*"), (1280, 800), 350)]),
        "chessboard": _record([chessboard("left"), chessboard("right")], rig=True),
        "aprilgrid": _record([aprilgrid()]),
        "circles": _record([circles()]),
        "corner2, as listed": _record([corner2(side) for side in "LR"], rig=True),
        "corner2": _record([corner2(side, BEST_WINDOW) for side in "LR"], rig=True),
        "corner3": _record([corner3("left"), corner3("right")]),
        "charuco_cube": _record([charuco_cube(n) for n in range(3)]),
        "charuco": _record([charuco(1), charuco(2)]),
    }
    record = {"written_by": "python -m benchmarks.opencv_fits", "opencv": cv2.__version__}
    RECORD.write_text(json.dumps(record | {"sets": sets}, indent=1) + "\n")
    rows = [
        (name, *map(str, each.values())) for name, fit in sets.items() for each in fit["cameras"]
    ]
    table(f"OpenCV {cv2.__version__}", ["set", "RMS px", "focal px"], rows)


if __name__ == "__main__":
    main()
