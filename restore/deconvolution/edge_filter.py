"""A separable sharpening filter, identified on the image's own edges.

Fragments across lone edges are paired with the clean steps that they should be. A recursive
filter B(z) / A(z) is fitted between them, for it has few coefficients. It usually has a pole
outside the unit circle, so what runs is a finite expansion of it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import least_squares
from scipy.special import ndtr

from relief_core.arrays import Array
from restore.deconvolution.psf import centred

FEWEST_FRAGMENTS, MOST_FRAGMENTS = 20, 400
# The sigma of the cleanest edges in a sharp photograph.
STEP_SIGMA = 0.7
# An expansion stops once the terms that are left out weigh less than this.
REMAINDER = 0.01
LONGEST = 129
# A pole nearer the unit circle than this share would ring beyond the end of a fragment.
STABILITY = 0.02


@dataclass(frozen=True)
class Recursive:
    """Coefficients of 1, z^-1 and z^-2."""

    numerator: Array
    denominator: Array

    @property
    def poles(self) -> Array:
        return np.roots(self.denominator)


def fragments(pieces: Sequence[Array], axis: int, reach: int) -> tuple[Array, Array]:
    """Profiles along `axis` across the cleanest edges, rising from 0 to 1, and their steps.

    Both are N x (2 reach + 1).
    """
    offsets, found = np.arange(-reach, reach + 1), []
    for piece in pieces:
        lines = (piece if axis else piece.T).astype(float)
        along, across = (
            np.abs(ndimage.gaussian_filter(lines, reach / 5, order)) for order in ((0, 1), (1, 0))
        )
        crest = along == ndimage.maximum_filter1d(along, 2 * reach + 1, 1)
        crest &= across < 0.3 * along
        crest[:, :reach] = crest[:, -reach:] = False
        rows, columns = np.nonzero(crest)
        found.append(lines[rows[:, None], columns[:, None] + offsets])
    profiles, end = np.concatenate(found), max(reach // 3, 2)
    before, after = profiles[:, :end].mean(axis=1), profiles[:, -end:].mean(axis=1)
    if len(profiles) < FEWEST_FRAGMENTS:
        return profiles[:0], profiles[:0]
    strong = np.abs(after - before) > np.median(np.abs(after - before))
    profiles = (profiles - before[:, None])[strong] / (after - before)[strong, None]
    # A lone edge is level at both ends and nowhere turns back.
    flaws = (profiles[:, :end] ** 2 + (profiles[:, -end:] - 1) ** 2).sum(axis=1)
    flaws += (np.diff(profiles).clip(max=0) ** 2).sum(axis=1)
    count = int(np.clip(len(profiles) // 5, FEWEST_FRAGMENTS, MOST_FRAGMENTS))
    profiles = profiles[np.argsort(flaws, kind="stable")[:count]]
    rise = np.diff(profiles).clip(0) ** 3
    middles = rise @ (offsets[1:] - 0.5) / rise.sum(axis=1)
    return profiles, ndtr((offsets - middles[:, None]) / STEP_SIGMA)


def identified(blurred: Array, sharp: Array) -> Recursive:
    """The filter whose two-sided expansion best turns the `blurred` rows into the `sharp` ones.

    It is symmetric and has gain 1 at zero frequency, so it moves and brightens nothing.
    """
    # A row and its mirror image make a period with no jump.
    seen, wanted = (fft.dct(rows, norm="ortho") for rows in (blurred, sharp))
    curve = 2 - 2 * np.cos(np.pi * np.arange(seen.shape[1]) / seen.shape[1])
    size = np.sqrt((seen**2).sum(axis=0)) + 1e-12
    target = (seen * wanted).sum(axis=0) / size

    def errors(values: Array) -> Array:
        return size * (1 + values[0] * curve) / (1 + values[1] * curve) - target

    b, a = least_squares(errors, [0.5, 0.1], bounds=([0, STABILITY - 0.25], [1e3, 1e3])).x
    if b < a:  # the edges are sharper than the steps already
        b = a = 0.0
    return Recursive(np.array([-b, 1 + 2 * b, -b]), np.array([-a, 1 + 2 * a, -a]))


def two_sided(recursive: Recursive) -> Array:
    """The taps of the stable expansion, in which poles outside the unit circle run backwards."""
    length = 8 * LONGEST
    response = fft.rfft(recursive.numerator, length) / fft.rfft(recursive.denominator, length)
    taps = fft.fftshift(fft.irfft(response, length))
    middle = length // 2
    for half in range(LONGEST // 2 + 1):
        kept = taps[middle - half : middle + half + 1]
        if np.abs(taps).sum() - np.abs(kept).sum() < REMAINDER:
            break
    return kept / kept.sum()


def causal(recursive: Recursive) -> Array:
    """The first terms of the series in z^-1, scaled to sum 1, whether or not it converges.

    There are as many as the filter's own series needs if it is stable, or else as many as the
    series of the blur, its inverse, needs to reach its sum.
    """
    from scipy.signal import lfilter

    b, a = recursive.numerator, recursive.denominator
    if not a[0]:
        return np.ones(1)
    impulse = np.eye(1, LONGEST)[0]
    with np.errstate(all="ignore"):
        series = lfilter(b, a, impulse)
        gain = b.sum() / a.sum()
        if np.abs(recursive.poles).max() < 1:
            settled = np.flatnonzero(np.abs(np.cumsum(series) / gain - 1) > REMAINDER)[-1:] + 2
        else:
            sums = np.cumsum(lfilter(a, b, impulse)) / gain**-1
            settled = np.flatnonzero(np.abs(sums) >= 1 - REMAINDER)[:1] + 1
    kept = series[: max(len(b), *settled, 0)]
    return kept / kept.sum()


def without_delay(taps: Array) -> Array:
    """Odd in length, with the centre of mass in the middle."""
    delay = math.floor(np.arange(len(taps)) @ taps / taps.sum() + 0.5)
    half = max(abs(delay), abs(len(taps) - 1 - delay))
    return centred(np.pad(taps, (half - delay, half + delay + 1 - len(taps)))[None])[0]
