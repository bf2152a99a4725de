"""Finding targets: speed, accuracy and generality, beside OpenCV where it has a detector."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import DATA, ROOT, table
from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.cameras.pose import looking_at
from calib.targets.charuco import Charuco
from calib.targets.circles import CircleGrid
from calib.targets.spec import parse_target
from calib.targets.target import Target, TargetNotFound
from relief_core.arrays import Array
from relief_core.raster.sources import from_array
from sample_data.corner_trials import corner_trial
from sample_data.targets import CheckeredCorner, circles_panel, photograph_panels

TRIAL_SEEDS = range(1000, 1040)
CORNER = parse_target("corner:25mm")

Boards = list[tuple[Array, Array]]
"""The flat coordinates and the pixels of each face in a photograph."""


def _grey(path: Path) -> Array:
    return cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)


def _ours(target: Target, image: Array) -> Boards:
    found = target.detect(from_array(image))
    faces = [found.faces == face for face in set(found.faces)]
    return [
        (found.points[f][:, np.ptp(found.points[f], axis=0) > 0], found.pixels[f]) for f in faces
    ]


def opencv_chessboard(image: Array) -> Boards:
    corners = cv2.findChessboardCorners(image, (9, 6))[1]
    corners = cv2.cornerSubPix(image, corners, (5, 5), (-1, -1), (3, 50, 0.001))
    return [(np.indices((9, 6)).T.reshape(-1, 2), corners.reshape(-1, 2))]


def opencv_charuco(target: Charuco, image: Array) -> Boards:
    quads, ids, _ = cv2.aruco.ArucoDetector(target.codes).detectMarkers(image)
    boards = []
    for face in target.faces:
        own = face.first_id + np.arange(face.marker_count)
        counts = face.columns, face.rows
        board = cv2.aruco.CharucoBoard(counts, face.square, face.marker, target.codes, own)
        pixels, found, *_ = cv2.aruco.CharucoDetector(board).detectBoard(
            image, markerCorners=quads, markerIds=ids
        )
        if found is not None and len(found) >= 12:
            boards.append((board.getChessboardCorners()[found.ravel(), :2], pixels.reshape(-1, 2)))
    return boards


def _opencv_circles(image: Array) -> Boards:
    flags = cv2.CALIB_CB_SYMMETRIC_GRID | cv2.CALIB_CB_CLUSTERING  # the default fails when tilted
    centres = cv2.findCirclesGrid(image, (7, 7), flags=flags)[1]
    return [(np.indices((7, 7)).T.reshape(-1, 2), centres.reshape(-1, 2))]


def _opencv_aprilgrid(image: Array) -> Boards:
    settings = cv2.aruco.DetectorParameters()
    settings.markerBorderBits, settings.cornerRefinementMethod = 2, cv2.aruco.CORNER_REFINE_SUBPIX
    family = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    quads, ids, _ = cv2.aruco.ArucoDetector(family, settings).detectMarkers(image)
    if ids is None:
        return []
    origins = 1.3 * np.column_stack(np.divmod(ids.ravel(), 6)[::-1])
    flat = origins[:, None] + [(1, 0), (0, 0), (0, 1), (1, 1)]
    return [(flat.reshape(-1, 2), np.reshape(quads, (-1, 2)))]


def _rms(boards: Boards, image: Array) -> float:
    points = [np.pad(flat, ((0, 0), (0, 1))).astype(np.float32) for flat, _ in boards]
    pixels = [each.astype(np.float32) for _, each in boards]
    return cv2.calibrateCamera(points, pixels, image.shape[::-1], None, None)[0]


def _timed(find: Callable[[Array], Boards], images: Sequence[Array]) -> tuple[list[Boards], float]:
    start = time.process_time()
    return [find(image) for image in images], (time.process_time() - start) / len(images)


def _shared(ours: list[Boards], theirs: list[Boards]) -> tuple[Boards, Boards]:
    """Both detectors' measurements of the corners that both found."""
    own, other = [], []
    for mine, peers in zip(ours, theirs, strict=True):
        pixels = np.vstack([each for _, each in mine])
        for flat, peer in peers:
            gaps = np.linalg.norm(peer[:, None] - pixels, axis=2)
            both = gaps.min(axis=1) < 8
            if both.sum() >= 12:
                own.append((flat[both], pixels[gaps.argmin(axis=1)[both]]))
                other.append((flat[both], peer[both]))
    return own, other


def boards() -> None:
    folder = DATA / "calib"
    flat = parse_target("charuco:20x20:4mm:3.2mm:DICT_4X4_1000")
    cube = parse_target(ROOT / "tests" / "calib" / "targets" / "charuco_cube.yaml")
    chessboard, circles, aprilgrid = map(
        parse_target, ("chessboard:9x6:25mm", "circles:7x7:20mm", "aprilgrid:6x6:88mm:0.3")
    )
    sharp = [folder / f"charuco/cam1/cal{n}.jpg" for n in (1, 4, 7, 10, 19)]
    sets = {
        "chessboard, left": (chessboard, folder.glob("chessboard/left*.jpg"), opencv_chessboard),
        "charuco, cam1": (flat, sharp, partial(opencv_charuco, flat)),
        "charuco_cube, cam0": (
            cube,
            folder.glob("charuco_cube/cam0/*.jpg"),
            partial(opencv_charuco, cube),
        ),
        "circles, 2 to 5": (circles, folder.glob("circles/circles[2-5].png"), _opencv_circles),
        "aprilgrid, EuRoC": (aprilgrid, [folder / "aprilgrid/EuRoC.png"], _opencv_aprilgrid),
    }
    rows = []
    for name, (target, files, peer) in sets.items():
        images = [_grey(file) for file in sorted(files)]
        (ours, our_time), (theirs, their_time) = (
            _timed(find, images) for find in (partial(_ours, target), peer)
        )
        counts = [sum(len(each) for view in views for _, each in view) for views in (ours, theirs)]
        errors = [_rms(each, images[0]) for each in _shared(ours, theirs)]
        rows.append([name, *counts, *errors, our_time, our_time / their_time])
    header = ["set", "corners", "OpenCV's", "RMS px on shared corners", "OpenCV's", "CPU s a view"]
    table("Boards", [*header, "time over OpenCV's"], rows)


def real_corners() -> None:
    large = cv2.resize(_grey(DATA / "calib/corner2/3D_0006L.JPG"), (3464, 2598), interpolation=2)
    images = {
        "corner2, enlarged to 9 MP": large,
        "corner3": _grey(DATA / "calib/corner3/left_calib.jpg"),
    }
    rows = []
    for name, image in images.items():
        (found,), seconds = _timed(partial(_ours, CORNER), [image])
        start = time.process_time()
        cv2.findChessboardCornersSB(image, (5, 5), flags=cv2.CALIB_CB_LARGER)
        peer = time.process_time() - start
        rows.append([name, sum(len(each) for _, each in found), seconds, seconds / peer])
    table("Real corners", ["photograph", "corners", "CPU s", "time over OpenCV's SB finder"], rows)


def focal_length() -> None:
    """Rendered with many rays a pixel. OpenCV's solver is given the true lens to start from."""
    lens = Lens("brown", (1280, 960), 1100, 1100, 645, 474, (-0.15, 0.06, 0, 0, 0))
    corner = CheckeredCorner()
    camera = FrameCamera(
        "", lens, looking_at(np.array([330, 300, 290]), corner.centre, np.eye(3)[2])
    )
    image = photograph_panels(camera, corner.panels(), supersample=2, noise=2)
    found = CORNER.detect(from_array(image))
    start = found.pixels.round().astype(np.float32)
    peer = cv2.cornerSubPix(image, start, (7, 7), (-1, -1), (3, 50, 0.001)).reshape(-1, 2)
    rows = []
    for name, pixels in (("relief", found.pixels), ("cornerSubPix", peer)):
        matrix = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]])
        fit = cv2.calibrateCamera(
            [found.points.astype(np.float32)], [pixels.astype(np.float32)], lens.size, matrix, None,
            flags=cv2.CALIB_USE_INTRINSIC_GUESS | cv2.CALIB_FIX_K3,
        )  # fmt: skip
        error = np.sqrt(((pixels - camera.project(found.points)) ** 2).sum(axis=1).mean())
        rows.append([name, error, 100 * abs(fit[1][0, 0] / lens.fx - 1)])
    table(
        "One rendered view, 1280 x 960",
        ["corners by", "RMS from truth, px", "focal error, %"],
        rows,
    )


def circle_bias() -> None:
    """Circles 0.6 of their spacing across, and about 38 pixels."""
    grid, middle, rows = CircleGrid(7, 7, 20, "mm"), np.array([60.0, 60, 0]), []
    lens = Lens("brown", (800, 600), 600, 600, 403, 297, (-0.2, 0.05, 0, 0, 0))
    for tilt in (0, 20, 35):
        position = middle - 190 * np.array([np.sin(np.radians(tilt)), 0, np.cos(np.radians(tilt))])
        camera = FrameCamera("", lens, looking_at(position, middle, -np.eye(3)[1]))
        image = photograph_panels(camera, [circles_panel(grid, 0.3)])
        true = camera.project(np.pad(grid.nodes * grid.cell, ((0, 0), (0, 1))))
        found = (find(image)[0][1] for find in (partial(_ours, grid), _opencv_circles))
        errors = (np.linalg.norm(each[:, None] - true, axis=2).min(axis=1) for each in found)
        rows.append([tilt, *(np.sqrt((each**2).mean()) for each in errors)])
    table("Rendered circles", ["tilt, degrees", "RMS from truth, px", "OpenCV's"], rows)


def rendered_corners() -> None:
    errors, wrong = [], 0
    for seed in TRIAL_SEEDS:
        trial = corner_trial(seed)
        with suppress(TargetNotFound):
            found = CORNER.detect(from_array(trial.image))
            if trial.is_right(found):
                errors.append(np.sqrt((trial.truth_of(found)[1] ** 2).mean()))
            else:
                wrong += 1
    row = [
        len(errors),
        len(TRIAL_SEEDS) - len(errors) - wrong,
        wrong,
        np.median(errors),
        max(errors),
    ]
    table("Random rendered corners", ["right", "refused", "wrong", "median RMS px", "worst"], [row])


if __name__ == "__main__":
    CORNER.detect(from_array(corner_trial(0).image))  # loads the compiled code
    real_corners()
    boards()
    focal_length()
    circle_bias()
    rendered_corners()
