"""Tells real change from error, where nobody has marked the stable ground."""

import numpy as np
from scipy import ndimage

from relief_core.arrays import Array, nmad

# Ground has changed where the differences, smoothed over one of these many blocks, stand this
# many NMADs out; and so far around as they stand out by SKIRT.
SMOOTHINGS, CHANGED, SKIRT = (1, 2, 4, 8), 4.5, 1.5
# If more than this share seems changed, change cannot be told from error.
MOST_CHANGED = 0.7


def changed_blocks(sums: Array, counts: Array) -> Array:
    """Patches that stand out from the errors at their own scale, with their skirts.

    `sums` are of the standardised differences in each block, over `counts` cells.
    """
    known, changed = counts > 0, np.zeros(sums.shape, bool)
    for width in (each for each in SMOOTHINGS if 16 * each <= max(sums.shape)):
        rest = known & ~changed
        total, cover = (
            ndimage.gaussian_filter(a * rest, width, mode="constant") for a in (sums, counts)
        )
        # Beside a gap fewer cells are averaged, and their mean strays further.
        away = (total - np.median(total[rest] / cover[rest]) * cover) / np.sqrt(cover + 1e-12)
        usual = max(nmad(away[rest]), 1e-6)
        for side in (away, -away):
            found = rest & (side > CHANGED * usual)
            if found.any():
                found = ndimage.binary_propagation(found, mask=side > SKIRT * usual)
                wider = changed | ndimage.maximum_filter(found, 4 * width + 1)
                changed = wider if counts[wider].sum() < MOST_CHANGED * counts.sum() else changed
    return changed
