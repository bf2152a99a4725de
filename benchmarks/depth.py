"""`relief depth` on 200 frames of 640 x 480, beside the OpenCV script that it stands in for."""

import shutil
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

import calib
from benchmarks.harness import RELIEF, run, table
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from sample_data.pairs import aerial_pair

SIZE, FRAMES, SCENES = (640, 480), 200, 8
LENSES = tuple(
    calib.Lens("brown", SIZE, f, f, cx, cy, (-0.12, 0.04, 0.0, 0.0, 0.0))
    for f, cx, cy in ((600.0, 322.0, 238.0), (604.0, 316.0, 243.0))
)
# Hills and boxes with disparities from about 50 to 80, which the script's 96 just cover.
SCENE = {"base": 0.1, "relief": 160.0, "buildings": 25, "noise": 0.0, "colour": False}
NOISE = 2.0
CACHE = Path(tempfile.gettempdir()) / "relief-benchmarks" / "depth"

PEER = """
import sys, pathlib, cv2, numpy as np
folder, out = map(pathlib.Path, sys.argv[1:3])
out.mkdir(exist_ok=True)
rig = np.load(folder / "opencv.npz")
maps = [
    cv2.initUndistortRectifyMap(*(rig[k + n] for k in "KDRP"), (640, 480), cv2.CV_16SC2)
    for n in "12"
]
mode = cv2.STEREO_SGBM_MODE_SGBM_3WAY
matcher = cv2.StereoSGBM_create(0, 96, 5, 200, 800, 1, 0, 10, 100, 2, mode)
for file in sorted((folder / "left").iterdir()):
    images = (cv2.imread(str(folder / side / file.name), 0) for side in ("left", "right"))
    left, right = (cv2.remap(image, *own, cv2.INTER_LINEAR) for image, own in zip(images, maps))
    disparity = matcher.compute(left, right).astype("float32") / 16
    depth = cv2.reprojectImageTo3D(disparity, rig["Q"])[..., 2]
    depth[disparity <= 0] = np.nan
    cv2.imwrite(str(out / f"{file.stem}.tif"), depth, [cv2.IMWRITE_TIFF_COMPRESSION, 1])
"""


def _opencv_rig(rig: calib.Rig) -> tuple[dict[str, np.ndarray], calib.FrameCamera]:
    """OpenCV's rectification, and the left camera that it makes."""
    left, right = (camera.camera_from_world for camera in rig.cameras)
    values = {}
    for n, lens in zip("12", LENSES, strict=True):
        values[f"K{n}"] = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
        values[f"D{n}"] = np.array(lens.distortion)
    between = right @ left.inverse()
    found = cv2.stereoRectify(
        *values.values(), SIZE, between.rotation, between.translation[:, None], alpha=0
    )
    values |= dict(zip(("R1", "R2", "P1", "P2", "Q"), found, strict=False))
    (fx, _, cx, _), (_, fy, cy, _), _ = values["P1"]
    pose = calib.Pose(values["R1"] @ left.rotation, left.position)
    return values, calib.FrameCamera("left", calib.Lens("pinhole", SIZE, fx, fy, cx, cy), pose)


def sequence() -> Path:
    """A few scenes in turn, each frame with noise of its own. Rendering is done once."""
    if (CACHE / "truth.npy").exists():
        return CACHE
    truths, rng = [], np.random.default_rng(0)
    for scene in range(SCENES):
        pair = aerial_pair(SIZE, lenses=LENSES, seed=scene, **SCENE)
        values, rectified = _opencv_rig(pair.rig)
        truths.append([pair.depths(pair.rig.cameras[0]), pair.depths(rectified)])
        for side, image in (("left", pair.left), ("right", pair.right)):
            (CACHE / side).mkdir(parents=True, exist_ok=True)
            for frame in range(scene, FRAMES, SCENES):
                noisy = np.clip(np.rint(image + rng.normal(0, NOISE, image.shape)), 0, 255)
                cv2.imwrite(str(CACHE / side / f"{frame:03}.png"), noisy.astype(np.uint8))
    calib.write_rig(pair.rig, CACHE / "rig.json", overwrite=True)
    np.savez(CACHE / "opencv.npz", **values)
    np.save(CACHE / "truth.npy", truths)
    return CACHE


def wrong_shares(folder: Path, truths: np.ndarray, product: float) -> list[str]:
    """Of what both cameras see: missing or over 1 px of disparity out; and the latter alone."""
    missing = wrong = seen = 0
    for frame in range(FRAMES):
        truth = truths[frame % SCENES]
        depth = read_all(open_image(folder / f"{frame:03}.tif"))[..., 0]
        errors = np.abs(product / depth - product / truth)[np.isfinite(truth)]
        missing, wrong = missing + np.isnan(errors).sum(), wrong + np.sum(errors > 1)
        seen += errors.size
    return [f"{(missing + wrong) / seen:.2%}", f"{wrong / seen:.2%}"]


def main() -> None:
    folder, rows = sequence(), []
    truths, rig = np.load(folder / "truth.npy"), calib.read_rig(folder / "rig.json")
    left, right = (camera.camera_from_world.position for camera in rig.cameras)
    product = LENSES[0].fx * float(np.linalg.norm(right - left))
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "depth"
        sides = folder / "left", folder / "right", "--rig", folder / "rig.json"
        ours = (*RELIEF, "depth", *sides, "-o", output, "--quiet", "--overwrite", "--quality")
        commands = {
            "OpenCV script": ((sys.executable, "-c", PEER, folder, output), truths[:, 1]),
            "fast": ((*ours, "fast"), truths[:, 0]),
            "fast, every 10th frame": ((*ours, "fast", "--every", 10), None),
            "balanced": ((*ours, "balanced"), truths[:, 0]),
        }
        for name, (command, truth) in commands.items():
            timed = run(*command, repeats=1 if name == "balanced" else 2)
            ratio = timed.seconds / (rows[0][1] if rows else timed.seconds)
            shares = ["", ""] if truth is None else wrong_shares(output, truth, product)
            rows.append([name, timed.seconds, ratio, timed.peak_bytes // 10**6, *shares])
            shutil.rmtree(output)
    header = ["", "seconds", "of the script's", "peak MB", "wrong or missing", "wrong"]
    table(f"{FRAMES} frames of {SIZE[0]} x {SIZE[1]}", header, rows)


if __name__ == "__main__":
    main()
