"""Shadows that moved between the exposures. Their edges match each other, and not the ground.

Such a match shows as a band along a strong edge of brightness that stands off the textured ground
around it. A true step in depth does not: its edge has the disparity of one of its sides.
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from stereo.matching.speckles import drop_speckles
from stereo.matching.warp import ImageWindows
from stereo.matching.windows import correlation, extremes, known, mean, nearest_known

# An edge may be a shadow's if, within EDGE_SIDE pixels, brightness changes by this many mean steps
# and by this factor.
EDGE_SIDE, EDGE_STEPS, EDGE_FACTOR = 13, 7.0, 1.3
# The search carries an edge's disparity over a square of this side.
BAND = 25
# Ground is textured if it correlates this well in squares of this side, over so many pixels.
TEXTURED, TEXTURE_SIDE, LEAST_GROUND = 0.55, 7, 200
# A match stands off the ground if it is this many pixels beyond all the ground that is nearest to
# any pixel in a square of this side.
LEAST_OFFSET, AROUND = 0.75, 17
# Ground that is further off than this many pixels tells nothing.
FARTHEST = 56
# Where this share of the edges in a square of this side lie in trenches, they are surely shadows.
# Any other may be a ditch, a wall or a bush, so it stays, with this share of its offset as sigma.
WIDESPREAD, WIDE_SIDE, SIGMA_SHARE = 0.4, 161, 0.6


def discount_shadows(images: ImageWindows, disparities: Array, sigmas: Array) -> None:
    """Drop the matches of moved shadows, or widen their sigma where that is only a suspicion."""
    smooth, present = cv2.GaussianBlur(images.reference, (5, 5), 0), known(disparities)
    dark, bright = extremes(smooth, EDGE_SIDE, EDGE_SIDE)
    edges = (bright - dark > EDGE_STEPS) & (bright > EDGE_FACTOR * dark)
    if not present.any(where=edges):
        return
    ground = _textured(images, disparities, edges)
    if np.isnan(ground).all():
        return
    nearest, distances = nearest_known(np.dstack([ground, smooth]))
    level, light = nearest[..., 0], nearest[..., 1]
    low, high = extremes(level, AROUND, AROUND)
    # A pole that is brighter than all the ground around it is no shadow.
    edges &= (EDGE_FACTOR * dark < extremes(light, AROUND, AROUND)[1]) & (distances < FARTHEST)
    band = mean(edges.astype(np.float32), BAND) > 1e-4
    trench = band & (disparities < low - LEAST_OFFSET)
    suspect = trench | (band & (disparities > high + LEAST_OFFSET))
    np.hypot(sigmas, np.float32(SIGMA_SHARE) * (disparities - level), out=sigmas, where=suspect)
    excess = edges * (trench - np.float32(WIDESPREAD) * present)
    joined = disparities.copy()
    drop_speckles(joined, known(ground), 1)
    shadows = trench & np.isnan(joined) & (mean(excess, WIDE_SIDE) > 1e-3)
    disparities[shadows] = sigmas[shadows] = np.nan


def _textured(images: ImageWindows, disparities: Array, edges: Array) -> Array:
    """The disparities that rest on texture, away from the edges; NaN elsewhere."""
    plain = np.where(edges, np.float32(np.nan), disparities)
    alike = correlation(images.reference, images.warped(plain), TEXTURE_SIDE)[0]
    plain[~(alike > TEXTURED)] = np.nan
    drop_speckles(plain, np.ones_like(plain), LEAST_GROUND)
    return plain
