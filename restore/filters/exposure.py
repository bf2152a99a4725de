"""Equalises exposure, colour and vignetting across a block of overlapping images.

A radiometric block adjustment, in logarithms. Image i shows place j, at a radius r from its centre:

    log I(i, j) = log A(j) + gain(i) + v1 r² + v2 r⁴ + b(s)

for each band, with v1 and v2 those of its lens. The ground looks brighter from some directions
than from others, and b is a cubic in the line of sight s. What then remains, smoothly over an
image, is a hot spot or the shadow of a cloud, and is taken from it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander2d
from scipy.sparse import csr_array, hstack

from relief_core.arrays import Array
from restore.filters.overlaps import agreeing_terms, blocks

# Sigmas of the logarithms: of a sample, an image's gain, and a term of the vignetting.
SAMPLE_SIGMA, GAIN_SIGMA, VIGNETTING_SIGMA = 0.05, 1.0, 0.5
# An image's corrections are kept on a grid of this many nodes a side.
NODES = 25
# What remains is smoothed over this share of a side, and so are the places that stand out.
SMOOTH, PATCH = 0.07, 0.05
# A sample that differs from the others by this much stands out: glare, a cloud, or a moving thing.
STANDS_OUT = 0.25
ROUNDS = 3
# The direction of view begins to matter where b varies by the first, and fully at the second.
LOPSIDED = (0.005, 0.01)


@dataclass(frozen=True, eq=False)
class Samples:
    """N positive `colours` of one image, at `places` that others may show too."""

    places: Array
    colours: Array
    at: Array
    """N x 2, from (0, 0) at the top left of the part that is used to (1, 1)."""
    plan: Array
    """N x 2: where the places lie."""
    sights: Array
    """N x 2: the level part of the unit direction from each to the camera."""
    radii: Array
    """From the centre of the whole image, where its corners have 1."""
    grid_radii: Array
    """The same at NODES x NODES places over that part."""
    lens: int


@dataclass(frozen=True, eq=False)
class Exposure:
    """At NODES x NODES places over an image."""

    gains: Array
    """What each band is to be multiplied by."""
    doubt: Array
    """From 0 to 1: how far the image shows something there that the others do not."""


def equalised(images: Sequence[Samples]) -> list[Exposure]:
    counts, lenses = [len(each.places) for each in images], np.array([e.lens for e in images])
    owner = np.repeat(np.arange(len(images)), counts)
    places, radii, colours, at, plan, sights = (
        np.concatenate([getattr(each, name) for each in images])
        for name in ("places", "radii", "colours", "at", "plan", "sights")
    )
    logs, kinds = np.log(colours.astype(np.float64)), int(lenses.max()) + 1
    gains, turned = blocks(owner, np.ones((len(owner), 1)), len(images)), _lopsided(sights)
    design = hstack([gains, blocks(lenses[owner], _powers(radii), kinds), csr_array(turned)], "csr")
    widths = [len(images), 2 * kinds, turned.shape[1]]
    priors = np.repeat([GAIN_SIGMA, VIGNETTING_SIGMA, VIGNETTING_SIGMA], widths)
    terms = agreeing_terms(places, logs, np.full(len(logs), SAMPLE_SIGMA), design, priors)
    own_gains, vignetting, by_sight = np.split(terms, np.cumsum(widths)[:-1])
    logs -= design @ terms
    rest = turned @ by_sight
    if len(logs):
        rest += _false_trend(plan, owner, own_gains, logs, float(rest.mean(axis=1).std()))
    rows = np.split(np.arange(len(owner)), np.cumsum(counts)[:-1])
    fields = [
        gain
        + _powers(each.grid_radii) @ vignetting.reshape(kinds, 2, -1)[each.lens]
        + _cubic(at[own], rest[own])
        for gain, each, own in zip(own_gains, images, rows, strict=True)
    ]
    place = np.unique(places, return_inverse=True)[1]
    # An image counts for little at its edge, so that the others' mean has no step there.
    central = np.prod(4 * at * (1 - at), axis=1).clip(1e-3)
    errors = logs.mean(axis=1) - _medians(place, logs.mean(axis=1))[place]
    outlying = np.where(np.bincount(place)[place] > 2, np.abs(errors) > STANDS_OUT, False)
    doubts = [_smoothed(at[own], outlying[own, None], 1 + 0 * central[own], PATCH) for own in rows]
    trust = 1 / (1 + (errors / STANDS_OUT) ** 4)
    for _ in range(ROUNDS):
        weights = central * trust
        means = np.column_stack([np.bincount(place, weights * band) for band in logs.T])
        rest = logs - (means / np.bincount(place, weights)[:, None])[place]
        for field, own in zip(fields, rows, strict=True):
            field += (smooth := _smoothed(at[own], rest[own], trust[own], SMOOTH))
            column, row = np.rint(at[own].clip(0, 1) * (NODES - 1)).astype(int).T
            logs[own] -= smooth[row, column]
    # Scattered samples stand out wherever there are trees, and a steep view is still best there.
    return [
        Exposure(np.exp(-field).astype(np.float32), (4 * doubt[..., 0] - 2).clip(0, 1))
        for field, doubt in zip(fields, doubts, strict=True)
    ]


def _powers(radii: Array) -> Array:
    return np.stack([radii**2, radii**4], axis=-1)


def _lopsided(sights: Array) -> Array:
    """The terms of a cubic that neither a gain nor the vignetting can stand in for."""
    x, y = sights.T
    return np.column_stack([x * x - y * y, 2 * x * y, x**3, x * x * y, x * y * y, y**3])


def _false_trend(
    plan: Array, owner: Array, gains: Array, corrected: Array, lopsided: float
) -> Array:
    """At each sample, the slope of brightness across the block that the gains have made.

    If every image is brighter on its side away from the sun, the overlaps fit gains that drift
    just as well, and the mosaic would burn out at one end. The drift is given back as far as it
    puts a slope into the mosaic, and only if the direction of view shows in other terms too.
    """
    plan = plan - plan.mean(axis=0)
    centres = np.column_stack([np.bincount(owner, axis)[owner] for axis in plan.T])
    centres /= np.bincount(owner)[owner, None]
    spread = plan.T @ plan
    # Across a single strip the centres tell no drift, so a little of the spread damps it.
    drift = -np.linalg.lstsq(centres.T @ centres + 0.02 * spread, centres.T @ gains[owner])[0]
    along, whole = (np.sum(drift * each, axis=0) for each in (plan.T @ corrected, spread @ drift))
    shares = (along / whole.clip(1e-12)).clip(0, 1)
    return plan @ drift * shares * np.interp(lopsided, LOPSIDED, (0, 1))


def _cubic(at: Array, values: Array) -> Array:
    """On the grid, of smooth values at scattered places. It goes no further than they do."""
    if not len(at):
        return np.zeros(1)
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, NODES)] * 2))
    design, grid = (polyvander2d(2 * x - 1, 2 * y - 1, (3, 3)) for x, y in (at.T, nodes))
    fitted = grid @ np.linalg.lstsq(design, values, rcond=1e-3)[0]
    return np.asarray(fitted.clip(values.min(axis=0), values.max(axis=0)))


def _medians(groups: Array, values: Array) -> Array:
    ordered, counts = values[np.lexsort([values, groups])], np.bincount(groups)
    starts = np.cumsum(counts) - counts
    return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2


def _smoothed(at: Array, values: Array, weights: Array, width: float) -> Array:
    """Gaussian means of scattered values on the grid. They fade to 0 where there are none."""
    across, down = (
        np.exp(-0.5 * ((np.linspace(0, 1, NODES)[:, None] - each) / width) ** 2) for each in at.T
    )
    sums = [(down * each) @ across.T for each in (weights, *(weights * values.T))]
    return np.dstack(sums[1:]) / (sums[0][..., None] + 0.05)
