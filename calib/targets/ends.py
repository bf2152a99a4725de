"""Tells where a checkered pattern ends, as against where its corners ceased to be measurable."""

import numpy as np

from calib.targets.completion import foretold
from calib.targets.grid import Patch, square_widths
from calib.targets.photo import Photo

# Each row of squares is read this far in, so that a last row which was cut short still counts.
READ_AT = 0.35
# Rows past the last measured corners that may still be checkered, as under tape or glare.
ROWS_BEYOND = 3
# A row with less than this share of the measured rows' contrast is not checkered.
LEAST_CONTRAST = 0.3
# An end runs along the grid: this share of the lines must agree. Something in the way does not.
AGREEING = 0.7
# Narrower squares, in pixels, may merely have faded into blur.
NARROWEST_PX = 6.0


def ends_at(photo: Photo, patch: Patch, axis: int, sign: int) -> int | None:
    """The last line of corners in one direction; None unless the pattern is seen to end there."""
    step, sideways = sign * np.eye(2, dtype=int)[axis], np.eye(2, dtype=int)[1 - axis]
    last = int((patch.nodes @ step).max())
    lines = np.unique(patch.nodes @ sideways)
    # Rows of squares, each by the line of corners on its inner side; the first two are measured.
    rows = last + np.arange(-2, ROWS_BEYOND)
    nodes = rows[:, None, None] * step + lines[:, None] * sideways
    beside = np.array([0.4, -0.4])[:, None, None, None] * sideways
    one, other = photo.at(foretold(patch, nodes + READ_AT * step + beside))
    contrast = sign * (other - one) * patch.darkness(nodes)
    usual = np.fmax(contrast[0], contrast[1])
    width = square_widths(patch.map.local_shape(nodes[2]))
    for row in range(2, len(rows)):
        judged = np.isfinite(contrast[row - 1] + contrast[row]) & (width > NARROWEST_PX)
        if judged.sum() < 2 or not np.isfinite(usual[judged]).all():
            return None
        before, here = contrast[row - 1 : row + 1, judged] > LEAST_CONTRAST * np.median(
            usual[judged]
        )
        if here.mean() < 0.5:
            # Where the rows are mixed, the one before must still be whole, or the end is ragged.
            inner = contrast[row - 2, judged] > LEAST_CONTRAST * np.median(usual[judged])
            straight = max((before & ~here).mean(), (inner & ~here).mean() - 0.15) >= AGREEING
            return sign * int(rows[row - 1]) if straight else None
    return None
