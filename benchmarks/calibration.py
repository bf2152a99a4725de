"""Calibration beside OpenCV's on the chessboard set, and its accuracy on rendered corners.

Both sides get the same detected corners, no first guess, and one thread.
"""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

import calib
from benchmarks.harness import DATA, table
from calib.adjustment.problem import LensUnknown, PoseUnknown
from calib.adjustment.solve import adjust
from calib.calibration.observations import ObservedView, problem_of
from calib.calibration.precision import baseline
from calib.cameras.pose import looking_at, rotation_angle, rotation_from_vector
from calib.targets.spec import parse_target
from calib.targets.target import Detection
from relief_core.raster.images import open_image
from sample_data.targets import CheckeredCorner, photograph_corner

BOARD, SIZE = parse_target("chessboard:9x6:25mm"), (640, 480)
REPEATS = 5
Views = Sequence[Sequence[Detection]]


def fastest(work: Callable[[], Any], repeats: int = REPEATS) -> tuple[float, Any]:
    """The least CPU time in milliseconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(1000 * (time.process_time() - start))
    return min(times), result


def as_opencv(views: Views) -> tuple[list[Any], ...]:
    pixels = ([view.pixels.astype(np.float32) for view in each] for each in views)
    return [view.points.astype(np.float32) for view in views[0]], *pixels


def opencv_stereo(views: Views, lenses: Sequence[Any] = ()) -> tuple[float, ...]:
    """RMS, the two focal lengths and the baseline. Without `lenses`, each is calibrated first."""
    points, *pixels = as_opencv(views)
    lenses = lenses or [
        part for each in pixels for part in cv2.calibrateCamera(points, each, SIZE, None, None)[1:3]
    ]
    rms, left, _, right, _, _, shift, *_ = cv2.stereoCalibrate(
        points,
        *pixels,
        *(each.copy() for each in lenses),
        SIZE,
        flags=cv2.CALIB_USE_INTRINSIC_GUESS,
    )
    return rms, left[0, 0], right[0, 0], float(np.linalg.norm(shift))


def figures_of(rig: calib.Rig) -> tuple[Any, ...]:
    return rig.rms_px, *(camera.lens.fx for camera in rig.cameras), baseline(rig, 0, 1)[0]


def adjustment_alone(views: Views) -> list[tuple[Any, ...]]:
    """From one rough lens. Both sides find their starting poses by OpenCV's PnP, on the clock."""
    matrix = np.array([[560.0, 0, 320], [0, 560, 240], [0, 0, 1]])
    lens = calib.Lens("brown", SIZE, 560, 560, 320, 240, (0.0,) * 5)
    lenses = [LensUnknown(lens, lens.parameter_names)] * 2
    observations = [
        ObservedView(camera, view, "", SIZE, found)
        for camera, each in enumerate(views)
        for view, found in enumerate(each)
    ]

    def resected(found: Detection) -> calib.Pose:
        _, turn, shift = cv2.solvePnP(found.points, found.pixels, matrix, None)
        return calib.Pose.from_translation(rotation_from_vector(turn.ravel()), shift)

    def ours(robust: bool) -> tuple[Any, ...]:
        boards = {view: resected(found).inverse() for view, found in enumerate(views[0])}
        right = resected(views[1][0]) @ boards[0]
        cameras = PoseUnknown(calib.Pose.identity(), ()), PoseUnknown(right)
        fit = adjust(problem_of(observations, lenses, cameras, boards), robust=robust)
        return figures_of(fit.rig(["left", "right"]))

    return [
        (
            "OpenCV stereoCalibrate",
            *fastest(lambda: opencv_stereo(views, [matrix, np.zeros(5)] * 2)),
        ),
        ("relief, least squares", *fastest(lambda: ours(robust=False))),
        ("relief, robust", *fastest(lambda: ours(robust=True))),
    ]


def whole_calibration(views: Views) -> list[tuple[Any, ...]]:
    def ours(**options: Any) -> tuple[Any, ...]:
        return figures_of(calib.calibrate(target=BOARD, camera=views, size=SIZE, **options).rig)

    return [
        ("OpenCV calibrateCamera twice, stereoCalibrate", *fastest(lambda: opencv_stereo(views))),
        ("relief --model brown --fix points", *fastest(lambda: ours(model="brown", fix="points"))),
        ("relief, choosing models and surveying the board", *fastest(ours, repeats=2)),
    ]


def rendered_corner(faces: int, distance: float) -> tuple[Any, ...]:
    """The errors from one 1280 x 960 photograph for each of two cameras."""
    corner, size = CheckeredCorner(faces=faces), (1280, 960)
    left = looking_at(
        corner.centre + distance * np.array([0.65, 0.6, 0.45]), corner.centre, [0, 0, 1]
    )
    right_from_left = calib.Pose(
        rotation_from_vector(np.array([0, 0.1, 0.02])), np.array([60, 0, 0])
    )
    lenses = (
        calib.Lens("brown", size, 1100, 1100, 652, 470, (-0.11, 0.04, 0.0005, -0.0003, 0)),
        calib.Lens("brown", size, 1130, 1130, 630, 488, (-0.2, 0.08, -0.001, 0.0004, 0)),
    )
    poses = left, right_from_left @ left
    images = [
        photograph_corner(calib.FrameCamera("", lens, pose), corner, noise=3, seed=seed)
        for seed, (lens, pose) in enumerate(zip(lenses, poses, strict=True))
    ]
    rig = calib.calibrate(target="corner:25mm", camera=images).rig
    focal = max(abs(c.lens.fx / lens.fx - 1) for c, lens in zip(rig.cameras, lenses, strict=True))
    found = rig.cameras[1].camera_from_world @ rig.cameras[0].camera_from_world.inverse()
    turn = rotation_angle(found.rotation @ right_from_left.rotation.T)
    base = abs(baseline(rig, 0, 1)[0] / 60 - 1)
    return f"{faces} faces at {distance:.0f} mm", 100 * focal, 100 * base, turn


def main() -> None:
    logging.getLogger("relief").addHandler(logging.NullHandler())
    folder = DATA / "calib" / "chessboard"
    views = [
        [BOARD.detect(open_image(path)) for path in sorted(folder.glob(f"{side}*.jpg"))]
        for side in ("left", "right")
    ]
    cv2.setNumThreads(1)
    header = ("", "CPU ms", "time over OpenCV's", "RMS px", "left f", "right f", "baseline mm")
    for title, job in (("The adjustment", adjustment_alone), ("Corners to rig", whole_calibration)):
        with threadpool_limits(1):
            rows = job(views)
        rows = [(name, ms, ms / rows[0][1], *figures) for name, ms, figures in rows]
        table(f"{title}, on 13 chessboard pairs", header, rows)
    table(
        "Errors on rendered corners",
        ("target", "focal length %", "baseline %", "rotation degrees"),
        (rendered_corner(faces, distance) for faces in (3, 2) for distance in (400.0, 600.0)),
    )


if __name__ == "__main__":
    main()
