"""Second chances for pixels that fail the left-right check, as they do on steep slopes."""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from stereo.matching.windows import spread

# Gaps of up to so many rows are spanned, at up to so much disparity to a row. The ground in
# front of a level camera is that steep, and the search finds it only in stripes.
MOST_ROWS, STEEPEST = 8, 1.5
# Disparities that differ by more than EDGE within EDGE_WIDTH columns mark a depth edge. What is
# missing there is occluded in the target, so no guess could be right.
EDGE, EDGE_WIDTH = 3.0, 15


def add_guesses(disparities: Array, coarse: Array) -> Array:
    """A copy with the coarser level's answer in the gaps, or else an interpolated one."""
    guessed = cv2.copyTo(coarse, np.isnan(disparities).view(np.uint8), disparities.copy())
    _span_rows(guessed, MOST_ROWS)
    return cv2.copyTo(disparities, (spread(guessed, EDGE_WIDTH, 1) > EDGE).view(np.uint8), guessed)


@kernel
def _span_rows(disparities: Array, most: int) -> None:
    """Interpolate down each column across gaps of up to `most` rows that a slope could explain."""
    for y in range(2, disparities.shape[0]):
        for x in range(disparities.shape[1]):
            if np.isnan(disparities[y - 1, x]) and not np.isnan(disparities[y, x]):
                rows = 2
                while rows <= most and rows < y and np.isnan(disparities[y - rows, x]):
                    rows += 1
                slope = (disparities[y, x] - disparities[y - rows, x]) / rows
                if abs(slope) <= STEEPEST:
                    for back in range(1, rows):
                        disparities[y - back, x] = disparities[y, x] - slope * back
