"""Impulses (salt and pepper, hot and dead pixels): rank filters, and replacing them alone."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage
from scipy.special import bdtrc

from relief_core.arrays import Array

# In local median deviations. Gaussian noise passes it once in some 100,000 pixels.
THRESHOLD = 6.0
# Lone pixels at one end of the range, beyond this share, are salt or pepper and not the scene.
LEAST_PINNED = 5e-4
CHANCE = 1e-5
# As a share of the range, so that a flat image does not make impulses of its rounding.
SMOOTHEST = 2e-3
ROUNDING = 0.3
# A second look finds the impulses that hid behind their neighbours in the first.
ROUNDS = 2
# A pixel is far more like the four that share its sides than like those at its corners.
NEAREST = np.array([[0.02, 1, 0.02], [1, 0, 1], [0.02, 1, 0.02]], np.float32)


@dataclass(frozen=True)
class ImpulseModel:
    """`roughness` is how far a typical pixel lies from its local median. `pinned` has, for each
    end of the range that impulses are stuck at, that value and their share of the pixels.
    """

    roughness: float
    pinned: tuple[tuple[float, float], ...]

    @staticmethod
    def of(pieces: Array) -> "ImpulseModel":
        """From N x height x width of one band."""
        medians = np.array([cv2.medianBlur(piece, 5) for piece in pieces])
        ends = [float(pieces.min()), float(pieces.max())]
        ordinary = ~np.isin(pieces, ends)
        # The mean of the lower three quarters: unlike the median, it is seldom exactly zero.
        away = np.sort(np.abs(pieces - medians)[ordinary])
        roughness = float(away[: 3 * away.size // 4].mean()) if away.size > 1 else 0.0
        span = float(np.ptp(np.percentile(pieces, [5, 95])))
        roughness = max(roughness, SMOOTHEST * span, 0 if (pieces % 1).any() else ROUNDING)
        pinned = []
        for end in ends:
            # Count only where the scene itself is far from this end: highlights clip too.
            distance = np.abs(medians - end)
            far = distance >= max(
                np.percentile(distance, 75), min(2 * THRESHOLD * roughness, span / 4)
            )
            far &= distance > 0
            stuck = pieces == end
            share = float(stuck[far].mean()) if far.any() else 0.0
            lone = np.array([_counted(marks, 3) <= 2 for marks in stuck])
            if far.any() and (stuck & lone)[far].mean() > LEAST_PINNED:
                pinned.append((end, share))
        return ImpulseModel(roughness, tuple(pinned))


def reach_of(size: int) -> int:
    """How far the result of `without_impulses` depends on its neighbours."""
    return size // 2 + (ROUNDS + 1) * (size // 2 + 1) + 4 * ROUNDS


def without_impulses(
    band: Array, model: ImpulseModel, size: int, threshold: float = THRESHOLD
) -> tuple[Array, Array]:
    """The repaired band, and where it was repaired. `size` is the widest window that is used."""
    bad = np.zeros(band.shape, bool)
    for value, share in model.pinned:
        stuck = band == value
        # A true black or white area or line is a crowd that chance would hardly gather.
        chances = bdtrc(np.arange(size * size), size * size - 1, share)
        bad |= stuck & (_counted(stuck, size) <= 1 + np.argmax(chances < CHANCE))
    repaired = _repaired(band, bad, size)
    for _ in range(ROUNDS):
        more = _outliers(repaired, model.roughness, threshold) & ~bad
        if not more.any():
            break
        bad |= more
        repaired = _repaired(band, bad, size)
    return repaired, bad


def _outliers(band: Array, roughness: float, threshold: float) -> Array:
    """Pixels far from their median, for the texture about them, and not part of a line."""
    away = np.abs(band - cv2.medianBlur(band, 3))
    texture = cv2.medianBlur(np.abs(band - cv2.medianBlur(band, 5)), 5)
    rows, columns = np.nonzero(away > threshold * (np.maximum(texture, roughness) + roughness / 2))
    padded = np.pad(band, 1, mode="reflect")
    own, half = band[rows, columns], away[rows, columns] / 2
    alike = sum(np.abs(padded[rows + y, columns + x] - own) < half for y, x in np.ndindex(3, 3))
    found = np.zeros(band.shape, bool)
    found[rows, columns] = alike <= 2  # itself and one more
    return found


def _repaired(band: Array, bad: Array, size: int) -> Array:
    """Bad pixels from the good ones in the smallest window that has any."""
    result, left = band.copy(), bad.copy()
    good = (~bad).astype(np.float32)
    for weights in (NEAREST, *(np.ones((n, n), np.float32) for n in range(5, size + 1, 2))):
        if not left.any():
            break
        cover = _summed(good, weights)
        reached = left & (cover > 0.01)
        result[reached] = _summed(band * good, weights)[reached] / cover[reached]
        left &= ~reached
    return result


def _summed(values: Array, weights: Array) -> Array:
    if len(weights) > 3:
        return cv2.boxFilter(values, -1, weights.shape, normalize=False)
    return cv2.filter2D(values, -1, weights)


def _counted(marks: Array, size: int) -> Array:
    return cv2.boxFilter(marks.astype(np.float32), -1, (size, size), normalize=False)


def window_of(size: int, cross: bool = False) -> Array:
    window = np.full((size, size), not cross)
    window[size // 2] = window[:, size // 2] = True
    return window


def ranked(band: Array, window: Array, percentile: float) -> Array:
    """The value at a percentile of each window: 0 erodes, 50 is the median, 100 dilates."""
    if percentile in (0, 100):
        return (cv2.dilate if percentile else cv2.erode)(band, window.astype(np.uint8))
    if percentile == 50 and window.all():
        if len(window) <= 5:
            return cv2.medianBlur(band, len(window))
        if np.array_equal(small := np.clip(band, 0, 255).astype(np.uint8), band):
            return cv2.medianBlur(small, len(window)).astype(np.float32)
    rank = round(percentile / 100 * (int(window.sum()) - 1))
    return ndimage.rank_filter(band, rank, footprint=window)


def classic_adaptive_median(band: Array, largest: int) -> Array:
    """Each window grows until its median is not one of its extremes; then a pixel that is an
    extreme becomes that median. Where no window will do, the largest gives its median.
    """
    result, unsettled = band.copy(), np.ones(band.shape, bool)
    for size in range(3, largest + 1, 2):
        least, middle, most = (ranked(band, window_of(size), each) for each in (0, 50, 100))
        sound = (least < middle) & (middle < most)
        extreme = (band == least) | (band == most)
        replaced = unsettled & np.where(sound, extreme, size == largest)
        result[replaced] = middle[replaced]
        unsettled &= ~sound
        if not unsettled.any():
            break
    return result
