"""The matcher beside OpenCV's fastest SGBM: street frames when warm, 12 megapixels as a process."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from timeit import timeit

import cv2
import numpy as np

import stereo
from benchmarks.harness import RELIEF, Run, run, table
from benchmarks.matching_scenes import scenes
from relief_core.output import atomic_files
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from sample_data.pairs import rectified_pair
from stereo.matching.quality import QUALITIES

# Hills and buildings with disparities from about 30 to 400.
SCENE = {"size": (4000, 3000), "span": 300, "middle": 170, "buildings": 30, "noise": 1.5}
LEAST, COUNT = 16, 384
CACHE = Path(tempfile.gettempdir()) / "relief-benchmarks" / "matching-12mp"
FILES = ("left.png", "right.png", "truth.npy")

PEER = f"""
import sys, cv2
left, right = (cv2.imread(path, cv2.IMREAD_GRAYSCALE) for path in sys.argv[1:3])
mode = cv2.STEREO_SGBM_MODE_SGBM_3WAY
matcher = cv2.StereoSGBM_create({LEAST}, {COUNT}, 3, 72, 288, 1, 0, 10, 100, 2, mode)
cv2.imwrite(sys.argv[3], matcher.compute(left, right).astype("float32") / 16)
"""


def scene() -> tuple[Path, ...]:
    """The images and the true disparity of what both show. Rendering takes a minute, once."""
    if not (CACHE / FILES[-1]).exists():
        pair = rectified_pair(**SCENE)
        with atomic_files(CACHE, FILES, overwrite=True) as folder:
            cv2.imwrite(str(folder / FILES[0]), pair.left)
            cv2.imwrite(str(folder / FILES[1]), pair.right)
            np.save(folder / FILES[2], np.where(pair.visible, pair.disparity, np.nan))
    return tuple(CACHE / name for name in FILES)


def match(left: Path, right: Path, output: Path, *options: str, repeats: int = 1) -> Run:
    words = ("match", left, right, "-o", output, "--overwrite", "--quiet", *options)
    return run(*RELIEF, *words, repeats=repeats)


def within_a_pixel(output: Path, truth: np.ndarray) -> str:
    """An unmatched pixel counts as wrong."""
    errors = np.abs(read_all(open_image(output))[..., 0] - truth)
    return f"{np.mean(errors[np.isfinite(truth)] <= 1):.1%}"


def street_frames() -> None:
    """Each is the least of several runs, taken in turn so that all meet the same load."""
    peer = cv2.StereoSGBM_create(
        0, 128, 3, 72, 288, 1, 0, 10, 100, 2, cv2.STEREO_SGBM_MODE_SGBM_3WAY
    )
    matchers = [peer.compute, *(partial(stereo.match, quality=each) for each in QUALITIES)]
    rows = []
    for frame in scenes("KITTI"):
        pair = [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in (frame.left, frame.right)]
        runs = [[timeit(partial(each, *pair), number=1) for each in matchers] for _ in range(12)]
        least = np.min(runs, axis=0)
        rows.append([frame.name, float(1000 * least[0]), *(least[1:] / least[0]).tolist()])
    table(
        "1242 x 375 pixels: time over SGBM's, which is given 128 disparities",
        ["frame", "SGBM, ms", *QUALITIES],
        rows,
    )


def twelve_megapixels() -> None:
    left, right, truth_file = scene()
    truth, rows = np.load(truth_file), []
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "disparity.tif"

        def record(name: str, timed: Run) -> None:
            costs = timed.seconds, timed.seconds / peer.seconds, timed.cpu_seconds
            rows.append([name, *costs, timed.peak_bytes // 10**6, within_a_pixel(output, truth)])

        peer = run(sys.executable, "-c", PEER, left, right, output, repeats=2)
        record("SGBM, 3-way, range given", peer)
        for quality, repeats in (("fast", 3), ("balanced", 2), ("best", 1)):
            record(quality, match(left, right, output, "--quality", quality, repeats=repeats))
    header = ["matcher", "seconds", "of SGBM's", "CPU seconds", "peak MB", "within 1 px"]
    table(f"4000 x 3000 pixels, {COUNT} disparities", header, rows)


if __name__ == "__main__":
    street_frames()
    twelve_megapixels()
