"""Equalises exposure, colour and vignetting across a block of overlapping images.

A radiometric block adjustment, in logarithms. Image i shows place j, at a radius r from its centre:

    log I(i, j) = log A(j) + gain(i) + v1 r² + v2 r⁴ + b(s)

for each band, with v1 and v2 those of its lens. The ground looks brighter from some directions
than from others, and b is a cubic in the line of sight s. What then remains, smoothly over an
image, is a hot spot or the shadow of a cloud, and is taken from it too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander2d
from scipy.ndimage import maximum_filter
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
# In each round, a sample counts for half if it differs by this much. So a broad shadow is removed,
# and a tree that only one image has there leaves no halo.
TOLERANCES = (0.3, 0.15, 0.08, 0.08)
# The direction of view begins to matter where b varies by the first, and fully at the second.
LOPSIDED = (0.005, 0.01)


@dataclass(frozen=True, eq=False)
class Samples:
    """N positive `colours` of one image, at `places` that others may show too."""

    places: Array
    colours: Array
    sound: Array
    """False for those that are too dark or too bright to tell of the exposure."""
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
    stated_gain: float = math.nan
    """The logarithm of the gain that its tags give, if they do."""


@dataclass(frozen=True, eq=False)
class Exposure:
    """At NODES x NODES places over an image."""

    gains: Array
    """What each band is to be multiplied by."""
    doubt: Array
    """From 0 to 1: how far the image shows something there that the others do not."""


def equalised(images: Sequence[Samples]) -> list[Exposure]:
    counts = [len(each.places) for each in images]
    owner = np.repeat(np.arange(len(images)), counts)
    rows = np.split(np.arange(len(owner)), np.cumsum(counts)[:-1])
    fields, logs = _modelled(images, owner, rows)
    places, at, sound = (_joined(images, name) for name in ("places", "at", "sound"))
    place, grey = np.unique(places, return_inverse=True)[1], logs.mean(axis=1)
    errors = grey - _medians(place, grey)[place]
    outlying = (np.bincount(place)[place] > 2) & (np.abs(errors) > STANDS_OUT)
    # An image counts for little at its edge, so that the mean of them all has no step there.
    central = np.prod(4 * at * (1 - at), axis=1).clip(1e-3)
    for tolerance in TOLERANCES:
        trust = np.where(sound, 1 / (1 + (errors / tolerance) ** 4), 1e-6)
        weights = trust * central
        means = np.column_stack([np.bincount(place, weights * band) for band in logs.T])
        rest = logs - (means / np.bincount(place, weights)[:, None])[place]
        for field, own in zip(fields, rows, strict=True):
            field += (smooth := _smoothed(at[own], rest[own], trust[own], SMOOTH))
            column, row = np.rint(at[own].clip(0, 1) * (NODES - 1)).astype(int).T
            logs[own] -= smooth[row, column]
            errors[own] = np.abs(rest[own] - smooth[row, column]).max(axis=1)
    return [
        Exposure(np.exp(-field).astype(np.float32), _doubt(at[own], outlying[own]))
        for field, own in zip(fields, rows, strict=True)
    ]


def _joined(images: Sequence[Samples], name: str) -> Array:
    return np.concatenate([getattr(each, name) for each in images])


def _modelled(
    images: Sequence[Samples], owner: Array, rows: Sequence[Array]
) -> tuple[list[Array], Array]:
    """The model's terms but log A, on each image's grid; and the samples' logarithms less those."""
    logs, sound = np.log(_joined(images, "colours").astype(np.float64)), _joined(images, "sound")
    lenses, turned = np.array([each.lens for each in images]), _lopsided(_joined(images, "sights"))
    parts = [
        blocks(owner, np.ones((len(owner), 1)), len(images)),
        blocks(lenses[owner], _powers(_joined(images, "radii")), lenses.max() + 1),
        csr_array(turned),
    ]
    design, widths = hstack(parts, "csr"), [part.shape[1] for part in parts]
    priors = np.repeat([GAIN_SIGMA, VIGNETTING_SIGMA, VIGNETTING_SIGMA], widths)
    fitted = _joined(images, "places")[sound], logs[sound], np.full(sound.sum(), SAMPLE_SIGMA)
    terms = agreeing_terms(*fitted, design[np.flatnonzero(sound)], priors)
    gains, vignetting, by_sight = np.split(terms, np.cumsum(widths)[:-1])
    logs, rest = logs - design @ terms, turned @ by_sight
    if len(logs):
        lopsided = float(rest.mean(axis=1).std())
        stated = np.array([[each.stated_gain] for each in images])
        unexplained = gains - stated if np.isfinite(stated).all() else gains
        rest += _false_trend(_joined(images, "plan"), owner, unexplained, logs, lopsided)
    fields = [
        gain
        + _powers(each.grid_radii) @ vignetting[2 * each.lens : 2 * each.lens + 2]
        + _cubic(each.at, rest[own])
        for gain, each, own in zip(gains, images, rows, strict=True)
    ]
    return fields, logs


def _doubt(at: Array, outlying: Array) -> Array:
    """Only broad patches count, with their rims: scattered samples stand out at any tree."""
    share = _smoothed(at, outlying[:, None], np.ones(len(at)), PATCH)[..., 0]
    return np.asarray(maximum_filter((4 * share - 2).clip(0, 1), 5))


def _powers(radii: Array) -> Array:
    return np.stack([radii**2, radii**4], axis=-1)


def _lopsided(sights: Array) -> Array:
    """The terms of a cubic that neither a gain nor the vignetting can stand in for."""
    x, y = sights.T
    return np.column_stack([x * x - y * y, 2 * x * y, x**3, x * x * y, x * y * y, y**3])


def _false_trend(
    plan: Array, owner: Array, gains: Array, corrected: Array, lopsided: float
) -> Array:
    """At each sample, the slope of brightness across the block that these gains have made.

    If every image is brighter on its side away from the sun, the overlaps fit gains that drift
    just as well, and the mosaic would burn out at one end. The drift is given back as far as it
    puts a slope into the mosaic, and only if the direction of view shows in other terms too.
    """
    plan = plan - plan.mean(axis=0)
    sums = np.column_stack([np.bincount(owner, axis) for axis in plan.T])
    centres = sums[owner] / np.bincount(owner)[owner, None]
    spread = plan.T @ plan
    # Across a single strip the centres tell no drift, so a little of the spread damps it.
    drift = -np.linalg.lstsq(centres.T @ centres + 0.02 * spread, centres.T @ gains[owner])[0]
    along, whole = (np.sum(drift * each, axis=0) for each in (plan.T @ corrected, spread @ drift))
    share = np.clip(along.sum() / max(whole.sum(), 1e-12), 0, 1)
    return plan @ drift * share * np.interp(lopsided, LOPSIDED, (0, 1))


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
