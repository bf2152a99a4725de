"""Registration beside SIFT with MAGSAC on the Oxford pairs, and on shifts that are known."""

import time
from collections.abc import Callable

import cv2
import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import restore
from benchmarks.harness import DATA, table
from relief_core.arrays import Array

PAIRS = [(scene, number) for scene in ("graf", "bikes") for number in (2, 4)]


def sift_magsac(reference: Array, moving: Array) -> Array:
    sift = cv2.SIFT_create()
    (own, a), (other, b) = (sift.detectAndCompute(each, None) for each in (reference, moving))
    nearest = cv2.BFMatcher().knnMatch(a, b, k=2)
    good = [first for first, second in nearest if first.distance < 0.75 * second.distance]
    points = np.array([own[each.queryIdx].pt for each in good])
    images = np.array([other[each.trainIdx].pt for each in good])
    return cv2.findHomography(points, images, cv2.USAC_MAGSAC, 3.0)[0]


def ours(reference: Array, moving: Array) -> Array:
    return restore.register(reference, moving, model="projective").moving_from_reference


def mean_error(found: Array, truth: Array, shape: tuple[int, ...]) -> float:
    """The mean distance from the published transform, over the pixels that both images show."""
    grid = np.mgrid[: shape[1] : 10, : shape[0] : 10].reshape(2, 1, -1).T.astype(float)
    wanted, got = (cv2.perspectiveTransform(grid, each)[:, 0] for each in (truth, found))
    seen = ((wanted >= 0) & (wanted < shape[::-1])).all(axis=1)
    return float(np.linalg.norm(got - wanted, axis=1)[seen].mean())


def oxford() -> None:
    rows = []
    for scene, number in PAIRS:
        folder = DATA / "restore" / "oxford" / scene
        images = [
            cv2.imread(str(folder / f"img{n}.png"), cv2.IMREAD_GRAYSCALE) for n in (1, number)
        ]
        stored = cv2.FileStorage(str(folder / f"H1to{number}p.xml"), cv2.FILE_STORAGE_READ)
        truth = stored.getFirstTopLevelNode().mat()
        if not rows:
            ours(*images)  # loads the compiled kernels
        row: list[object] = [f"{scene} 1 to {number}"]
        for method in (ours, sift_magsac):
            start = time.perf_counter()
            found = method(*images)
            seconds = time.perf_counter() - start
            row += [mean_error(found, truth, images[0].shape), seconds]
        rows.append(row)
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0).tolist()])
    header = ["pair", "relief, px", "relief, s", "SIFT and MAGSAC, px", "SIFT and MAGSAC, s"]
    table("Projective registration: mean error against the published transform", header, rows)


def by_fourier(scene: Array, quarters: Array) -> Array:
    spectrum = ndimage.fourier_shift(np.fft.fft2(scene), quarters[::-1] / 4)
    return np.fft.ifft2(spectrum).real[12:-12, 12:-12]


def by_spline(scene: Array, quarters: Array) -> Array:
    return ndimage.shift(scene, quarters[::-1] / 4)[12:-12, 12:-12]


def by_binning(scene: Array, quarters: Array) -> Array:
    """As a sensor would see it: no interpolation, and with aliasing."""
    moved = np.roll(scene, quarters, axis=(1, 0))[48:-48, 48:-48]
    return cv2.resize(moved, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)


def shifts() -> None:
    def grey(pattern: str) -> list[Array]:
        return [cv2.imread(str(p), cv2.IMREAD_GRAYSCALE) * 1.0 for p in sorted(DATA.glob(pattern))]

    small, large = grey("restore/set12/*.png"), grey("twoview/fountain/*.jpg")
    cases: list[tuple[str, Callable[[Array, Array], Array], list[Array], float]] = [
        ("Fourier", by_fourier, small, 0),
        ("spline", by_spline, small, 0),
        ("spline, noise 5", by_spline, small, 5),
        ("binned 4 x 4", by_binning, large, 0),
    ]
    random, rows = np.random.default_rng(0), []
    for name, shifted, scenes, noise in cases:
        errors = []
        for scene in scenes * 2:
            quarters = random.integers(-40, 40, 2)
            pair = [shifted(scene, each) for each in (0 * quarters, quarters)]
            pair = [each + random.normal(0, noise, each.shape) for each in pair]
            found = restore.register(*pair, model="translation").moving_from_reference[:2, 2]
            peer = -phase_cross_correlation(*pair, upsample_factor=200)[0][::-1]
            errors.append([np.linalg.norm(each - quarters / 4) for each in (found, peer)])
        rows.append([name, len(errors), *np.max(errors, axis=0).tolist()])
    header = ["shifted by", "trials", "relief, px", "scikit-image's phase correlation, px"]
    table("Known shifts: the worst error", header, rows)


if __name__ == "__main__":
    oxford()
    shifts()
