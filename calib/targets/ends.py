"""Tells where a checkered pattern ends, as against where its corners ceased to be measurable."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calib.targets.completion import foretold
from calib.targets.grid import Patch, square_widths
from calib.targets.photo import Photo

# Where each grid line is read, in squares past the last corners. Tape or glare may hide some.
STEP = 0.05
PLACES = np.arange(-2 + STEP / 2, 3, STEP)
# The pattern has ended where it has less than this share of its contrast for so many squares.
LEAST_CONTRAST, BLANK = 0.5, 0.6
# An end runs along the grid: this share of the lines end within so many squares of the median.
# The outline of something in the way seldom does.
AGREEING, STRAIGHT = 0.75, 0.12
# Narrower squares, in pixels, may merely have faded into blur.
NARROWEST_PX = 6.0
LEAST_LINES = 2


def ends_at(photo: Photo, patch: Patch, axis: int, sign: int) -> float | None:
    """The grid coordinate at which the squares stop, in one direction; None unless it is seen."""
    step, sideways = sign * np.eye(2, dtype=int)[axis], np.eye(2, dtype=int)[1 - axis]
    last = int((patch.nodes @ step).max())
    starts = np.unique(patch.nodes @ sideways)[:, None] * sideways + last * step
    places = starts[:, None] + PLACES[:, None] * step
    beside = np.array([0.4, -0.4])[:, None, None, None] * sideways
    one, other = photo.at(foretold(patch, places + beside))
    contrast = (other - one) * patch.darkness(np.floor(places).astype(int))
    judged = np.isfinite(contrast[:, PLACES < 0]).any(axis=1)
    judged &= square_widths(patch.map.local_shape(starts)) > NARROWEST_PX
    if judged.sum() < LEAST_LINES:
        return None
    contrast = contrast[judged]
    usual = np.median(np.nanmax(contrast[:, PLACES < 0], axis=1))
    faint = sliding_window_view(contrast < LEAST_CONTRAST * usual, round(BLANK / STEP), axis=1)
    blank = np.asarray(faint.all(axis=2))
    if blank.any(axis=1).sum() < LEAST_LINES:
        return None
    stops = np.where(blank.any(axis=1), PLACES[blank.argmax(axis=1)] - STEP / 2, np.inf)
    end = float(np.median(stops[np.isfinite(stops)]))
    # A line that leaves the frame before it could show the end has no say.
    heard = np.isfinite(contrast[:, np.abs(PLACES - end - BLANK).argmin()]) | np.isfinite(stops)
    agreeing = (np.abs(stops - end) <= STRAIGHT).sum()
    return sign * (last + end) if agreeing >= max(LEAST_LINES, AGREEING * heard.sum()) else None
