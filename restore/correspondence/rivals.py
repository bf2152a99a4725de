"""The test of uniqueness for tie points. On a lattice, false ones agree as well as true ones do."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from relief_core.arrays import Array
from relief_core.raster.sources import from_array
from restore.correspondence.correlation import correlate
from restore.correspondence.features import Pairs

# A patch of this radius has a rival if another, within REACH pixels, correlates with it this well.
RADIUS, REACH, ALIKE = 10, 48, 0.8
# So many points are tried first. Unless this share of them has a rival, the rest are not.
TRIED, COMMON = 40, 0.25
# Among so many neighbours, the rival's 1 - ZNCC must typically be this many times the match's.
NEIGHBOURS, CLEARLY = 15, 1.25
# No two views agree better than this.
BEST_SCORE = 0.998


def unique(pairs: Pairs, reference: Array, moving: Array) -> Array:
    """Which pairs between two grey images fit clearly better than the look-alikes beside them."""
    kept = np.ones(len(pairs), bool)
    tried = look_alikes(moving, pairs.moving[:: len(pairs) // TRIED + 1])
    if len(pairs) < NEIGHBOURS or np.isfinite(tried[:, 0]).mean() < COMMON:
        return kept
    steps = look_alikes(moving, pairs.moving)
    doubted = np.flatnonzero(np.isfinite(steps[:, 0]))
    some, images = pairs[doubted], (from_array(reference), from_array(moving))
    own, rival = (
        correlate(*images, some.reference, at, some.shapes, radius=RADIUS, threshold=0).scores
        for at in (some.moving, some.moving + steps[doubted])
    )
    leads = np.full(len(pairs), np.inf)
    leads[doubted] = (1 - np.minimum(rival, BEST_SCORE)) / (1 - np.minimum(own, BEST_SCORE))
    near = KDTree(pairs.reference).query(some.reference, NEIGHBOURS)[1]
    kept[doubted] = np.median(np.nan_to_num(leads, nan=1.0, posinf=1e9)[near], axis=1) > CLEARLY
    return kept


def look_alikes(image: Array, points: Array) -> Array:
    """N x 2: the step from each point to the likest other peak of its patch's ZNCC, or NaN."""
    padded, steps = np.pad(np.nan_to_num(image), RADIUS + REACH), np.full(points.shape, np.nan)
    padded -= padded.mean()
    side, square = 2 * (RADIUS + REACH) + 1, np.ones((3, 3), np.uint8)
    for n, (x, y) in enumerate(points.round().astype(int).clip(0, np.array(image.shape[::-1]) - 1)):
        area = padded[y : y + side, x : x + side]
        scores = cv2.matchTemplate(area, area[REACH:-REACH, REACH:-REACH], cv2.TM_CCOEFF_NORMED)
        # An edge is like itself all along, which makes a ridge and no other peak.
        hills = cv2.connectedComponents((scores > ALIKE).view(np.uint8))[1]
        peaks = (
            (hills > 0) & (hills != hills[REACH, REACH]) & (scores == cv2.dilate(scores, square))
        )
        if peaks.any():
            steps[n] = np.subtract(cv2.minMaxLoc(scores, peaks.view(np.uint8))[3], REACH)
    return steps
