"""`denoise` and the other noise stages beside their peers, on the photographs of set12.

relief is not told the level of the noise; the peers are. The bm3d package is timed if it can be
imported. Its licence keeps it out of every extra, so install it by hand.
"""

import time
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import cv2
import numpy as np

import restore
from benchmarks.harness import DATA, table
from relief_core.arrays import Array

NOISE = 25
STAGES = ("denoise", "wiener:method=block", "wiener:method=local", "sigma", "wiener", "median")


def noisy_set(folder: Path, noise: float) -> list[tuple[Array, Array]]:
    """(clean, noisy) for each photograph. As is usual, the noise is not clipped or rounded."""
    random = np.random.default_rng(0)
    images = [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in sorted(folder.glob("*.png"))]
    return [(each, (each + random.normal(0, noise, each.shape)).astype("f4")) for each in images]


def psnr(found: Array, clean: Array) -> float:
    return float(10 * np.log10(255**2 / np.mean((found.astype(float) - clean) ** 2)))


def methods() -> dict[str, Callable[[Array], Array]]:
    from skimage.restoration import denoise_nl_means

    found = {f"`{text}`": lambda x, text=text: restore.apply(x, text).image for text in STAGES}
    found["`denoise`, rounded and clipped to 8 bits"] = lambda x: (
        restore.apply(x.round().clip(0, 255).astype(np.uint8), "denoise").image
    )
    found["scikit-image, non-local means"] = lambda x: denoise_nl_means(
        x, patch_size=5, patch_distance=6, h=0.6 * NOISE, sigma=NOISE, preserve_range=True
    )
    if find_spec("bm3d"):
        found["bm3d"] = lambda x: import_module("bm3d").bm3d(x, NOISE)
    return found


def main() -> None:
    pairs = noisy_set(DATA / "restore" / "set12", NOISE)
    megapixels = sum(clean.size for clean, _ in pairs) / 1e6
    rows = []
    for name, method in methods().items():
        method(pairs[0][1][:64, :64])  # imports and compiles
        start = time.perf_counter(), time.process_time()
        results = [method(noisy) for _, noisy in pairs]
        wall, cpu = time.perf_counter() - start[0], time.process_time() - start[1]
        scores = [psnr(found, clean) for found, (clean, _) in zip(results, pairs, strict=True)]
        rows.append((name, float(np.mean(scores)), wall / megapixels, cpu / megapixels))
    header = ("method", "PSNR, dB", "s per megapixel", "CPU s per megapixel", "time over denoise")
    table(f"Noise of sigma {NOISE}", header, [(*row, row[2] / rows[0][2]) for row in rows])


if __name__ == "__main__":
    main()
