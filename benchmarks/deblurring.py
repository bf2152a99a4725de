"""`deblur`, `blind-deblur` and `deghost`: real camera shake beside scikit-image, made blurs of
real photographs, and the classic experiments on borders and on a doubled image.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage, signal
from scipy.optimize import minimize

import restore
from benchmarks.denoise import psnr
from benchmarks.harness import DATA, table
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from restore.deconvolution import psf as psfs

BORDER = 15
INNER = np.s_[BORDER:-BORDER, BORDER:-BORDER]
PHOTOGRAPHS = (
    "restore/set12/01.png",
    "restore/oxford/bikes/img1.png",
    "terrain/brighton/DJI_0033.JPG",
    "middlebury/Motorcycle/im0.png",
)


def photograph(path: Path, side: int = 320) -> Array:
    """The middle of an image, in grey."""
    image = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    top, left = (max(n - side, 0) // 2 for n in image.shape)
    return image[top : top + side, left : left + side].astype(np.float32)


def blurred(sharp: Array, psf: Array, noise: float = 0) -> Array:
    """As a camera sees it: the frame has light from beyond it, here a mirror image."""
    wider = np.pad(sharp, [(n // 2, n // 2) for n in psf.shape], mode="reflect")
    seen = signal.fftconvolve(wider, psf, mode="valid")
    return (seen + np.random.default_rng(0).normal(0, noise, seen.shape)).astype(np.float32)


def in_bytes(image: Array) -> Array:
    return image.round().clip(0, 255).astype(np.uint8)


def aligned_psnr(found: Array, sharp: Array) -> float:
    """Less the border, at the best shift, to a fraction of a pixel."""
    found = found.astype(np.float32)
    scores = cv2.matchTemplate(found, sharp[INNER].astype(np.float32), cv2.TM_SQDIFF)
    start = BORDER - np.array(np.unravel_index(scores.argmin(), scores.shape), float)
    spline = ndimage.spline_filter(found)

    def loss(shift: Array) -> float:
        return -psnr(ndimage.shift(spline, shift, prefilter=False)[INNER], sharp[INNER])

    simplex = start + np.array([[0, 0], [0.3, 0], [0, 0.3]])
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 0.02}
    return -float(minimize(loss, start, method="Nelder-Mead", options=options).fun)


def levin(folder: Path) -> list[tuple[Array, Array, Path]]:
    """(sharp, shaken, PSF file) for two scenes under eight shakes."""
    return [
        (
            photograph(folder / f"gt/im{scene}.png"),
            in_bytes(photograph(folder / f"im{scene}_kernel{shake}_img.png")),
            folder / f"psf{shake}.txt",
        )
        for scene in (1, 2)
        for shake in range(1, 9)
    ]


def levin_rows() -> list[tuple[object, ...]]:
    from skimage.restoration import richardson_lucy

    def lucy(iterations: int) -> Callable[[Array, Path], Array]:
        def run(image: Array, file: Path) -> Array:
            wider = np.pad(image / np.float32(255), 30, mode="edge")
            return 255 * richardson_lucy(wider, np.loadtxt(file), iterations)[30:-30, 30:-30]

        return run

    def ours(stage: str) -> Callable[[Array, Path], Array]:
        return lambda image, file: restore.apply(image, stage.replace("FILE", str(file))).image

    methods = {f"scikit-image, padded Richardson-Lucy, {n} iterations": lucy(n) for n in (30, 50)}
    for stage in ("deblur:psf=FILE", "blind-deblur"):
        methods[f"`{stage}`"] = ours(stage)
    methods["as taken"] = lambda image, _: image
    cases, rows = levin(DATA / "restore/levin"), []
    for name, method in methods.items():
        start = time.perf_counter()
        results = [method(image, file) for _, image, file in cases]
        seconds = (time.perf_counter() - start) / len(cases)
        scores = [aligned_psnr(each, case[0]) for each, case in zip(results, cases, strict=True)]
        rows.append((name, float(np.mean(scores)), min(scores), seconds))
    return [(*row, row[-1] / rows[0][-1]) for row in rows]


def blind_rows() -> list[tuple[object, ...]]:
    blurs = {
        "none": np.ones((1, 1)),
        "Gaussian, sigma 1.8": psfs.gaussian(1.8),
        "defocus, radius 4": psfs.defocus(4),
        "motion, 13 px at 30 degrees": psfs.motion(13, 30),
    }
    stages = ["blind-deblur", "blind-deblur:method=blocks", "blind-deblur:method=edges"]
    rows = []
    for name, psf in blurs.items():
        scores = []
        for sharp in (photograph(DATA / each) for each in PHOTOGRAPHS):
            seen = in_bytes(blurred(sharp, psf, 1.5))
            results = [seen, *(restore.apply(seen, stage).image for stage in stages)]
            scores.append([psnr(each, sharp) for each in results])
        rows.append((name, *np.mean(scores, axis=0).tolist()))
    return rows


def iterative_errors(scene: Array, stops: tuple[int, ...] = (10, 30, 100, 250)) -> dict[str, float]:
    """NMSE in percent of the middle 150 pixels of 170, after 15 pixels of motion at 40 dB.

    As in the classic experiment, each iteration is stopped where its error is least.
    """
    sharp = scene[:170, 7:177]
    seen = blurred(scene[:170, :184], psfs.motion(15), sharp.std() / 100)[:, 7:177]
    variants = {
        "iterative": "border=periodic,limited=false",
        "with extrapolation": "border=extrapolate,limited=false",
        "with range limits": f"border=extrapolate,low={scene.min()},high={scene.max()}",
        "with an unknown margin too": f"low={scene.min()},high={scene.max()}",
    }

    def error(stage: str) -> float:
        wrong = (restore.apply(seen, stage).image - sharp)[10:-10, 10:-10]
        return float(100 * np.mean(wrong**2) / sharp[10:-10, 10:-10].var())

    stage = "deblur:psf=motion,length=15,method=landweber"
    return {
        name: min(error(f"{stage},{settings},iterations={n}") for n in stops)
        for name, settings in variants.items()
    }


def ghost_rows() -> list[tuple[object, ...]]:
    sharp = photograph(DATA / PHOTOGRAPHS[0])
    subject = np.pad(sharp[40:103, 100:136], [(0, 0), (14, 14)])
    doubled = (subject + 1.15 * np.roll(subject, 14, axis=1)) / np.float32(2.15)
    found = restore.apply(doubled, "deghost:shift=14,ratio=1.15,border=dark").image
    rows = [
        ("14, 1.15, dark borders, no noise", "given", psnr(doubled, subject), psnr(found, subject))
    ]
    for shift, ratio in (((9, 0), 0.8), ((-5.4, 3.3), 0.4)):
        given = f"deghost:shift={shift[0]},shift-y={shift[1]},ratio={ratio}"
        for how, stage in (("given", given), ("estimated", "deghost")):
            scores = []
            for sharp in (photograph(DATA / each) for each in PHOTOGRAPHS):
                seen = in_bytes(blurred(sharp, psfs.doubling(shift, ratio), 1.5))
                with suppress(ReliefError):  # the side could not be told
                    scores.append(
                        [psnr(x, sharp) for x in (seen, restore.apply(seen, stage).image)]
                    )
            how += f", {len(PHOTOGRAPHS) - len(scores)} of {len(PHOTOGRAPHS)} refused"
            rows.append((f"{shift}, {ratio}, noise 1.5", how, *np.mean(scores, axis=0).tolist()))
    return rows


def main() -> None:
    logging.disable(logging.WARNING)
    header = ("method", "mean PSNR, dB", "worst", "seconds an image", "time over the first")
    table("Camera shake, aligned, less a 15 px border", header, levin_rows())
    header = ("blur", "blurred", "default", "blocks", "edges")
    table("Blind deblurring of four photographs at noise 1.5, PSNR in dB", header, blind_rows())
    photo = photograph(DATA / PHOTOGRAPHS[0])[30:, 40:]
    text = np.full((170, 184), 255, np.uint8)
    for line in range(7):
        cv2.putText(text, "relief 0123456789"[line:], (0, 20 + 24 * line), 0, 0.8, 0, 2)
    errors = [iterative_errors(scene) for scene in (photo, text.astype(np.float32))]
    rows = [(name, *(each[name] for each in errors)) for name in errors[0]]
    table("Landweber on 15 px of motion, NMSE in %", ("variant", "photograph", "text"), rows)
    table("Doubled images, PSNR in dB", ("shift, ratio", "ghost", "before", "after"), ghost_rows())


if __name__ == "__main__":
    main()
