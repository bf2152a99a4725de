"""The test of uniqueness: on a repeating pattern, does a match fit better than one a period away?

Each is scored by what is left of the reference after regression on the warped target and its
gradient, so that none gains by lying nearer to a whole pixel.
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from stereo.matching.repeats import TOO_FINE
from stereo.matching.warp import ImageWindows
from stereo.matching.windows import centred, mean

# The regression is made in the first window, and its residuals are pooled over the second.
WINDOW, POOLED = 7, 15
# One match is clearly the better if the other's residual variance is this many times its own.
CLEARLY = 1.5
# Two views never agree better than this share of their variance.
MODEL_NOISE = 0.003


def uniqueness(images: ImageWindows, disparities: Array, periods: Array) -> Array:
    """1 where the match is clearly the best, -1 where a rival is, and 0 where neither is."""
    own = _residuals(images, disparities)
    leads = []
    for sign in (1, -1):
        rival = _residuals(images, disparities + sign * periods)
        both = np.isfinite(own + rival) & (periods > 0)
        ours, theirs = (mean(np.where(both, each, 0), POOLED) for each in (own, rival))
        with np.errstate(all="ignore"):
            leads.append(np.where(both, theirs / ours, np.nan))
    lead = np.fmin(*leads)
    return ((lead > CLEARLY).astype(np.int8) - (lead < 1 / CLEARLY)) * (periods != TOO_FINE)


def _residuals(images: ImageWindows, disparities: Array) -> Array:
    warped = images.warped(disparities)
    slope = images.warped(disparities - 0.5) - images.warped(disparities + 0.5)
    a, b, both = centred(images.reference, warped + 0 * slope, WINDOW)
    g = cv2.patchNaNs(slope, 0) * both
    g -= mean(g, WINDOW) * both
    aa, ab, ag, bb, bg, gg = (
        mean(first * second, WINDOW) for first, second in ((a, a), (a, b), (a, g), (b, b), (b, g), (g, g))
    )
    bb, gg = bb + 1e-6, gg * 1.001 + 1e-6
    explained = (ab * ab * gg - 2 * ab * ag * bg + ag * ag * bb) / (bb * gg - bg * bg)
    return np.where(both > 0, np.maximum(aa - explained, 0) + MODEL_NOISE * aa, np.float32(np.nan))
