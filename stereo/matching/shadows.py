"""Shadows that moved between the exposures. Their edges match each other, and not the ground.

Such a match shows as a band along a strong edge of brightness that stands off the textured ground
around it. A true step in depth does not: its edge has the disparity of one of its sides.
"""

from dataclasses import replace

import cv2
import numpy as np

from relief_core.arrays import Array
from stereo.matching.cells import per_pixel, pooled
from stereo.matching.refine import Fit
from stereo.matching.speckles import drop_speckles, surfaces
from stereo.matching.windows import extremes, known, mean, mean_slope, nearest_known

# Lengths are in squares of this many pixels.
SQUARE = 4
# An edge may be a shadow's if, within EDGE_SIDE, brightness changes by this many mean steps and by
# this factor.
EDGE_SIDE, EDGE_STEPS, EDGE_FACTOR = 3, 7.0, 1.3
# The search carries an edge's disparity over a square of this side.
BAND = 7
# Ground is textured if it correlates this well, over an area of so many squares.
TEXTURED, LEAST_GROUND = 0.55, 12
# The disparities of neighbouring squares on one surface differ by no more than this.
STEP = 2.5
# The ground's slope is taken over a square of this side.
SLOPE_SIDE = 9
# A match stands off the ground if it is this many pixels beyond all the ground that is nearest to
# any place in a square of this side.
LEAST_OFFSET, AROUND = 0.75, 5
# Ground that is further off than this tells nothing.
FARTHEST = 14
# Where this share of the edges in a square of this side lie in trenches, they are surely shadows.
# Any other may be a ditch, a wall or a bush, so it stays, with this share of its offset as sigma.
WIDESPREAD, WIDE_SIDE, SIGMA_SHARE = 0.4, 41, 0.6


def discount_shadows(image: Array, fit: Fit, disparities: Array, sigmas: Array) -> None:
    """Drop the matches of moved shadows, or widen their sigma where that is only a suspicion."""
    smooth, surface = pooled(image), fit.surface[::2, ::2]
    dark, bright = (each[::2, ::2] for each in extremes(smooth, *[2 * EDGE_SIDE + 1] * 2))
    edges, present = (bright - dark > EDGE_STEPS) & (bright > EDGE_FACTOR * dark), known(surface)
    if not present.any(where=edges):
        return
    ground = _textured(fit, edges)
    if np.isnan(ground).all():
        return
    level, sloping, light, distances = _continued(ground, surface, smooth[::2, ::2])
    low, high = extremes(level, AROUND, AROUND)
    low, high = (
        np.minimum(low, extremes(sloping, 3, 3)[0]),
        np.maximum(high, extremes(sloping, 3, 3)[1]),
    )
    # A pole that is brighter than all the ground around it is no shadow.
    edges &= (EDGE_FACTOR * dark < extremes(light, AROUND, AROUND)[1]) & (distances < FARTHEST)
    band = cv2.dilate(edges.view(np.uint8), np.ones((BAND, BAND), np.uint8)).view(bool)
    low, high = (
        np.where(band, low - LEAST_OFFSET, -np.inf),
        np.where(band, high + LEAST_OFFSET, np.inf),
    )
    excess = edges * ((surface < low) - np.float32(WIDESPREAD) * present)
    widespread = mean(excess, WIDE_SIDE) > 1e-3
    # Only the pixels of squares that come near to standing off are looked at.
    least, greatest = extremes(surface, 3, 3)
    rows, columns = np.nonzero((least < low) | (greatest > high))
    within = np.arange(SQUARE)
    at = (
        np.minimum(SQUARE * rows[:, None, None] + within[:, None], len(image) - 1),
        SQUARE * columns[:, None, None] + within,
    )
    square, values = (rows[:, None, None], columns[:, None, None]), disparities[at]
    trench = values < low[square]
    offsets = np.minimum(*(np.abs(values - each[square]) for each in (level, sloping)))
    offsets *= trench | (values > high[square])
    sigmas[at] = np.hypot(sigmas[at], SIGMA_SHARE * offsets)
    if (trench := trench & widespread[square]).any():
        joined = disparities.copy()
        drop_speckles(joined, per_pixel(per_pixel(known(ground)))[: len(image)], 1)
        gone = np.where(trench & np.isnan(joined[at]), np.float32(np.nan), 0)
        disparities[at] += gone
        sigmas[at] += gone


def _continued(ground: Array, surface: Array, image: Array) -> tuple[Array, Array, Array, Array]:
    """Of the nearest ground: its disparity, that continued on its slope, brightness, distance."""
    places = np.indices(ground.shape, np.float32)
    slopes = [mean_slope(surface, axis, STEP, SLOPE_SIDE) for axis in (0, 1)]
    at_origin = ground - slopes[0] * places[0] - slopes[1] * places[1]
    nearest, distances = nearest_known(np.dstack([ground, image, at_origin, *slopes]))
    level, light, at_origin, down, across = np.moveaxis(nearest, 2, 0).copy()
    return level, at_origin + down * places[0] + across * places[1], light, distances


def _textured(fit: Fit, edges: Array) -> Array:
    """The disparities that rest on texture, away from the edges; NaN elsewhere."""
    plain = ~per_pixel(edges.view(np.uint8))[: len(fit.surface)].view(bool)
    alike = replace(fit.moments, products=fit.moments.products * plain).correlation(3.5)[::2, ::2]
    ground = np.where((alike > TEXTURED) & ~edges, fit.surface[::2, ::2], np.float32(np.nan))
    drop_speckles(ground, np.ones_like(ground), LEAST_GROUND, surfaces(ground, STEP))
    return ground
