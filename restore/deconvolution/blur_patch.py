"""A blur from a part of the image whose sharp look is known: a target, or a point of light."""

import math

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import Source, read_all
from relief_core.raster.windows import Window, tile_windows
from restore.deconvolution.psf import centred
from restore.framework.nodata import filled

LARGEST_PATCH = 1024
# Equations for each unknown tap: the fewest that will do, and the most that are of use.
FEWEST_EQUATIONS, MOST_EQUATIONS = 2, 8
# The blurred patch must explain this share of the variance of the image there.
EXPLAINED = 0.8


def located(image: Source, sharp: Array) -> tuple[int, int]:
    """(x, y) of the top-left pixel of the place that is most like `sharp`."""
    template = cv2.GaussianBlur(sharp, (0, 0), 1.5)
    height, width = sharp.shape
    best = (-math.inf, 0, 0)
    for core in tile_windows((image.size[0] - width + 1, image.size[1] - height + 1), 1024):
        window = Window(core.x, core.y, core.width + width - 1, core.height + height - 1)
        pixels = filled(image.read(window))[..., 0]
        scores = cv2.matchTemplate(
            pixels - pixels.mean(), template - template.mean(), cv2.TM_CCOEFF_NORMED
        )
        _, score, _, (x, y) = cv2.minMaxLoc(np.nan_to_num(scores))
        best = max(best, (score, core.x + x, core.y + y))
    return best[1], best[2]


def checked_patch(sharp: Source, name: str, image: Source, size: int) -> Array:
    """The pixels of a known patch, if a PSF of `size` can be found from it."""
    least = size + math.ceil(size * math.sqrt(FEWEST_EQUATIONS))
    most = [min(LARGEST_PATCH, n) for n in image.size]
    if min(sharp.size) < least or sharp.size[0] > most[0] or sharp.size[1] > most[1]:
        raise ReliefError(
            f"{name} is {sharp.size[0]} x {sharp.size[1]}. For size={size}, a known patch is at "
            f"least {least} pixels a side, and at most {most[0]} x {most[1]}."
        )
    return filled(read_all(sharp))[..., 0]


def patch_psf(blurred: Array, sharp: Array, size: int, name: str) -> Array:
    """The centred PSF that best turns `sharp` into `blurred`, at any brightness and contrast."""
    half = size // 2
    seen = blurred[half : blurred.shape[0] - half, half : blurred.shape[1] - half]
    at = np.flatnonzero(np.isfinite(seen))
    at = np.random.default_rng(0).permutation(at)[: max(MOST_EQUATIONS * size**2, 10_000)]
    rows, columns = np.unravel_index(at, seen.shape)
    if len(at) >= FEWEST_EQUATIONS * size**2 and np.ptp(sharp) and np.ptp(seen[rows, columns]):
        design = sliding_window_view(sharp, (size, size))[rows, columns, ::-1, ::-1]
        design = design.reshape(len(at), -1).astype(float)
        design -= design.mean(axis=0)
        target = seen[rows, columns] - seen[rows, columns].mean(dtype=float)
        normal, right = design.T @ design, design.T @ target
        normal += np.eye(size**2) * 1e-7 * normal.diagonal().mean()
        taps = _positive_solution(normal, right)
        if ((target - design @ taps) ** 2).sum() < (1 - EXPLAINED) * (target**2).sum():
            return centred(taps.reshape(size, size))
    raise ReliefError(
        f"No blur turns {name} into the image at that place. Check x and y, or give a larger size."
    )


def point_psf(blurred: Array, name: str) -> Array:
    """The centred image of a point, less the background that its rim shows."""
    rim = np.concatenate([blurred[0], blurred[-1], blurred[:, 0], blurred[:, -1]])
    light = blurred.astype(float) - np.median(rim)
    if not np.isfinite(light).all() or light.max() <= 8 * rim.std():
        raise ReliefError(
            f"{name} has no lone point of light there, with size pixels of even ground around it."
        )
    return centred(np.where(light > 2 * rim.std(), light, 0))


def _positive_solution(normal: Array, right: Array) -> Array:
    """Least squares with no negative tap: those that come out negative are dropped, and so on."""
    free = np.ones(len(right), bool)
    while True:
        taps = np.zeros(len(right))
        taps[free] = np.linalg.solve(normal[np.ix_(free, free)], right[free])
        if (taps >= 0).all():
            return taps
        free &= taps > 0
