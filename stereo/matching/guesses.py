"""Second chances for pixels on which the two directions disagree, as they do on steep slopes."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.windows import spread

# Gaps of up to so many rows are spanned, at up to so many pixels of shift to a row. The ground in
# front of a level camera is that steep, and the search finds it only in stripes.
MOST_ROWS, STEEPEST = 8, 1.5
# Shifts that differ by more than EDGE within EDGE_WIDTH columns mark a depth edge. What is
# missing there is hidden from the other image, so no guess could be right.
EDGE, EDGE_WIDTH = 3.0, 15


def add_guesses(shifts: Array, coarse: Array | None) -> Array:
    """Put the coarser level's answer in gaps, or else interpolate. Gives where the gaps were."""
    missed = np.isnan(shifts)
    if coarse is not None:
        np.copyto(shifts, coarse, where=missed)
    _span_rows(shifts, MOST_ROWS)
    shifts[missed & (spread(shifts, EDGE_WIDTH, 1) > EDGE)] = np.nan
    return missed


@kernel
def _span_rows(shifts: Array, most: int) -> None:
    """Interpolate down each column across gaps of up to `most` rows that a slope could explain."""
    for y in range(2, shifts.shape[0]):
        for x in range(shifts.shape[1]):
            if np.isnan(shifts[y - 1, x]) and not np.isnan(shifts[y, x]):
                rows = 2
                while rows <= most and rows < y and np.isnan(shifts[y - rows, x]):
                    rows += 1
                slope = (shifts[y, x] - shifts[y - rows, x]) / rows
                if abs(slope) <= STEEPEST:
                    for back in range(1, rows):
                        shifts[y - back, x] = shifts[y, x] - slope * back
