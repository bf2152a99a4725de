"""`relief match` on ten times the pixels, within the same memory."""

import tempfile
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import table
from benchmarks.matching_speed import match, scene, within_a_pixel

MEMORY = "1GB"


def strip(array: np.ndarray) -> np.ndarray:
    """The middle 1200 rows: 4.8 megapixels."""
    return array[900:2100]


def mosaic(array: np.ndarray) -> np.ndarray:
    """Four copies: 48 megapixels. Those side by side are upside down, so no row repeats itself."""
    return np.tile(np.hstack([array, array[::-1]]), (2, 1))


def main() -> None:
    *images, truth = scene()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        left, right, output = (Path(folder) / name for name in ("l.png", "r.png", "disparity.tif"))
        for cut, repeats in ((strip, 2), (mosaic, 1)):
            for source, path in zip(images, (left, right), strict=True):
                cv2.imwrite(str(path), cut(cv2.imread(str(source), cv2.IMREAD_GRAYSCALE)))
            timed = match(left, right, output, "--memory", MEMORY, repeats=repeats)
            known = cut(np.load(truth))
            ratio = timed.seconds / rows[0][1] if rows else 1.0
            costs = timed.seconds, ratio, timed.cpu_seconds, timed.peak_bytes // 10**6
            rows.append([known.size / 1e6, *costs, within_a_pixel(output, known)])
    header = ["megapixels", "seconds", "ratio", "CPU seconds", "peak MB", "within 1 px"]
    table(f"Balanced, with --memory {MEMORY}", header, rows)


if __name__ == "__main__":
    main()
