"""The test of uniqueness: on a repeating pattern, does a match fit better than one a period away?

Each is scored by what is left of the reference after regression on the warped target and its
gradient, so that none gains by lying nearer to a whole pixel.
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.raster.windows import Window
from stereo.matching.repeats import CELL, TOO_FINE
from stereo.matching.speckles import drop_speckles
from stereo.matching.warp import ImageWindows
from stereo.matching.windows import centred, known, mean, nearest_known, spread

# The regression is made in the first window, and its residuals are pooled over the second.
WINDOW, POOLED = 7, 15
# One match is clearly the better if the other's residual variance is this many times its own.
CLEARLY = 1.5
# Two views never agree better than this share of their variance.
MODEL_NOISE = 0.003
# Two disparities are on the same period of a pattern if they are within this share of it.
SAME_PERIOD = 0.4
# Chance makes a few ambiguous matches seem unique, so each of the rest counts this much against.
DOUBT = 0.1
# A surface is sure with this much support for each match in the window.
SURE = 0.02
# The support that the coarser level's agreement gives an ambiguous match.
GUIDED = 0.03
# A surface within BESIDE pixels of another is whole periods off it, to within this share of one.
BESIDE, WHOLE = 32, 0.17
# A pattern is judged with so many pixels around it.
SURROUNDINGS = 48


def drop_false_periods(
    images: ImageWindows,
    disparities: Array,
    rivals: list[Array],
    periods: Array,
    coarse: Array,
    support: Array,
) -> None:
    """Drop the matches on a wrong period, and take `support` from those that may be on one."""
    verdict = np.zeros(periods.shape, np.int8)
    for box in _patterns(periods, POOLED + WINDOW):
        at, own = box.slices, [each[box.slices] for each in rivals]
        verdict[at] |= uniqueness(images.part(box), disparities[at], own, periods[at])
    periods = periods * (verdict < 1)
    for box in _patterns(periods * known(disparities), SURROUNDINGS):
        at = box.slices
        kept = disparities[at].copy()
        _settle(kept, verdict[at], periods[at], coarse[at], support[at])
        disparities[at] = kept


def _patterns(periods: Array, reach: int) -> list[Window]:
    """Boxes round what repeats, with at least so many pixels beside it."""
    cells = (periods[:: CELL // 2, :: CELL // 2] > 0).view(np.uint8)
    side = 4 * reach // CELL + 3 | 1
    contours = cv2.findContours(
        cv2.dilate(cells, np.ones((side, side), np.uint8)),
        cv2.RETR_EXTERNAL,
        cv2.CHAIN_APPROX_SIMPLE,
    )[0]
    boxes = (Window(*(CELL // 2 * n for n in cv2.boundingRect(each))) for each in contours)
    return [box.clipped(periods.shape[::-1]) for box in boxes]


def _settle(
    disparities: Array, verdict: Array, periods: Array, coarse: Array, support: Array
) -> None:
    """`periods` are those of the matches that are not unique.

    An ambiguous match stands if it is joined to a surface with evidence of its own. Failing that,
    the coarser level must agree, and it must not lie whole periods off a surface that is sure.
    """
    ambiguous, periods = periods > 0, np.maximum(periods, 1)
    apart = np.abs(disparities - coarse) / periods
    # A ramp from one period to the next would join a false surface to a true one.
    ramp = spread(disparities, 5, 5) > np.maximum((1 - SAME_PERIOD) * periods, 2)
    disparities[ambiguous & ((verdict < 0) | (apart > 1 - SAME_PERIOD) | ramp)] = np.nan
    sure = _sure(disparities, np.where(ambiguous, np.float32(-DOUBT), support))
    np.minimum(support, np.where(apart < SAME_PERIOD, GUIDED, 0), out=support, where=ambiguous)
    unsure = np.isfinite(disparities) & np.isnan(sure) & ambiguous
    if unsure.any() and np.isfinite(sure).any():
        beside, distances = nearest_known(sure)
        steps = np.abs(disparities - beside) / periods
        whole = (steps > 0.5) & (np.abs(steps - steps.round()) < WHOLE)
        votes = np.where(whole, np.float32(-1), np.float32(1)) * (unsure & (distances < BESIDE))
        drop_speckles(disparities, votes, 0)


def _sure(disparities: Array, support: Array) -> Array:
    """The surfaces with ample support, or else the one that has most of the matches."""
    present = known(disparities)
    for worth, share in ((support, SURE), (present, 0.5)):
        sure = disparities.copy()
        drop_speckles(sure, worth, share * present.sum())
        if np.isfinite(sure).any():
            break
    return sure


def uniqueness(
    images: ImageWindows, disparities: Array, rivals: list[Array], periods: Array
) -> Array:
    """1 where the match is clearly the best, -1 where a rival is, and 0 where neither is."""
    own = _residuals(images, disparities)
    leads = []
    for rival in (_residuals(images, each) for each in rivals):
        both = np.isfinite(own + rival) & (periods > 0)
        ours, theirs = (mean(np.where(both, each, 0), POOLED) for each in (own, rival))
        with np.errstate(all="ignore"):
            leads.append(np.where(both, theirs / ours, np.nan))
    lead = np.fmin.reduce(leads)
    return ((lead > CLEARLY).astype(np.int8) - (lead < 1 / CLEARLY)) * (periods != TOO_FINE)


def _residuals(images: ImageWindows, disparities: Array) -> Array:
    warped = images.warped(disparities)
    slope = images.warped(disparities - 0.5) - images.warped(disparities + 0.5)
    a, b, both = centred(images.reference, warped + 0 * slope, WINDOW)
    g = cv2.patchNaNs(slope, 0) * both
    g -= mean(g, WINDOW) * both
    aa, ab, ag, bb, bg, gg = (
        mean(first * second, WINDOW)
        for first, second in ((a, a), (a, b), (a, g), (b, b), (b, g), (g, g))
    )
    bb, gg = bb + 1e-6, gg * 1.001 + 1e-6
    explained = (ab * ab * gg - 2 * ab * ag * bg + ag * ag * bb) / (bb * gg - bg * bg)
    return np.where(both > 0, np.maximum(aa - explained, 0) + MODEL_NOISE * aa, np.float32(np.nan))
