"""`relief match` on 12 megapixels beside OpenCV's fastest SGBM, each as a whole process."""

import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import RELIEF, Run, run, table
from relief_core.output import atomic_files
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from sample_data.pairs import rectified_pair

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


def main() -> None:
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
    main()
