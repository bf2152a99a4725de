"""From a rough transform to precise pairs of points: match patches, refit, and again, finer.

The fit that guides the search is always a flexible one. So a model that is too stiff for the
images shows as a large residual, and not as a good fit to one corner of them.
"""

import math
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from relief_core.arrays import Array, Size
from relief_core.raster.sources import Computed, Source, cropped, read_all
from relief_core.raster.windows import Window
from restore.correspondence.correlation import Outcome, correlate
from restore.correspondence.interest_points import detailed_points
from restore.correspondence.seeds import OVERVIEW_PIXELS, Overview, scaled
from restore.registration.models import (
    MATRIX_MODELS,
    Transform,
    TransformModel,
    local_shapes,
    robust_fit,
)

# The side of the overlap, as a geometric mean, at the level where the search starts.
FIRST_SIDE = 300
LEVEL_STEP = 4
PATCHES, RADIUS = 1000, 10
FIRST_SEARCH, LATER_SEARCH = 8, 3
# An image with a shorter side than this has room only for small patches.
SMALL_SIDE, SMALL_RADIUS = 128, 6
# Low, because agreement on one transform is what confirms a patch.
THRESHOLD = 0.5
# In pixels. It removes the frequencies at which aliasing and interpolation bias a shift.
SMOOTHING = 0.9
MOST_ROUNDS = 6
OVERLAP_GRID = 96
# Images are related if this many patches agree, and this share of those that could be tried.
LEAST_PATCHES, LEAST_SHARE = 12, 0.1


@dataclass(frozen=True)
class Track:
    """The patches that were found, in full-size pixels, and the guide that was fitted to them."""

    guide: Transform
    reference: Array
    moving: Array
    sigma: Array
    weights: Array
    """0 for a patch that does not agree with the guide."""
    tried: int
    pixel: float
    """The size, in the moving image, of a pixel at the level where this was found."""

    @property
    def agreeing(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def share(self) -> float:
        return self.agreeing / max(self.tried, 1)

    @property
    def convincing(self) -> bool:
        return self.agreeing >= LEAST_PATCHES and self.share >= LEAST_SHARE


def overlap(transform: Transform, reference: Size, moving: Size) -> Array:
    """Those of a grid of the reference's pixels that fall in the moving image."""
    axes = (np.linspace(0, side - 1, OVERLAP_GRID) for side in reference)
    grid = np.stack(np.meshgrid(*axes), axis=2).reshape(-1, 2)
    return grid[(np.abs((transform(grid) + 0.5) / moving - 0.5) <= 0.5).all(axis=1)]


def track(
    reference: Overview, moving: Overview, start: Transform, model: TransformModel
) -> Track | None:
    """Patches that follow one transform near `start`; None if there is no such transform."""
    shared = overlap(start, reference.image.size, moving.image.size)
    if len(shared) < 4:
        return None
    zoom = math.sqrt(np.nanmedian(np.abs(np.linalg.det(local_shapes(start, shared)))))
    if not 1 / 100 < zoom < 100:
        return None
    margin = 0.1 * np.ptp(shared, axis=0) + np.array(reference.image.size) / OVERLAP_GRID
    low, high = shared.min(axis=0) - margin, shared.max(axis=0) + margin
    area = Window(*low.astype(int).tolist(), *(high - low).astype(int).tolist())
    area = area.clipped(reference.image.size)

    best, points = None, np.empty((0, 2))
    for factor in _factors(area, reference.factor, zoom):
        if math.prod(area.size) <= OVERVIEW_PIXELS * factor**2 or not len(points):
            points = _points(reference, area, factor)
        level = _TrackingLevel(reference, moving, factor, zoom, points, model)
        found = level.matched(best.guide, LATER_SEARCH) if best else level.grown(start)
        if not found.convincing or (best and found.share < best.share / 2):
            break  # noise or blur hides the finer detail
        best = found
    return best


@dataclass(frozen=True)
class _TrackingLevel:
    reference: Overview
    moving: Overview
    factor: int
    zoom: float
    points: Array
    model: TransformModel

    def grown(self, start: Transform) -> Track:
        """A start may fit only part of the overlap; each refit then brings more within reach."""
        best = self.matched(start, FIRST_SEARCH)
        for _ in range(MOST_ROUNDS):
            if best.agreeing < LEAST_PATCHES / 2 or best.share > 0.9:
                break
            before, again = best, self.matched(best.guide, FIRST_SEARCH)
            best = max(again, before, key=lambda each: each.agreeing)
            if again.agreeing < 1.03 * before.agreeing:
                break
        return best

    def matched(self, guide: Transform, search: int) -> Track:
        own, other = self.factor, max(1, int(self.factor * self.zoom + 0.25))
        ratio = self.zoom * own / other
        small = min(self.reference.image.size + self.moving.image.size) < SMALL_SIDE
        match = partial(
            correlate,
            smoothed(self.reference.reduced(own), SMOOTHING * max(1, 1 / ratio)),
            smoothed(self.moving.reduced(other), SMOOTHING * max(1, ratio)),
            scaled(self.points, 1 / own),
            radius=SMALL_RADIUS if small else RADIUS,
            threshold=THRESHOLD,
        )
        guesses = scaled(guide(self.points), 1 / other)
        shapes = local_shapes(guide, self.points) * own / other
        found = match(
            guesses, shapes, search=min(search, LATER_SEARCH) if small else search, precision=0.03
        )
        tried = int(np.count_nonzero(found.outcomes != Outcome.OUTSIDE))
        if min(own, other) == 1:
            guesses = np.where(found.found[:, None], found.positions, np.nan)
            found = match(guesses, found.shapes, kernel="spline")
        points, images = self.points[found.found], scaled(found.positions[found.found], other)
        sigma, pixel = found.sigma[found.found] * other, other * max(1, ratio)
        guide, weights = robust_fit(self._guide(len(points)), guide, points, images, sigma, pixel)
        return Track(guide, points, images, sigma, weights, tried, pixel)

    def _guide(self, count: int) -> TransformModel:
        """The most flexible model that so many patches can hold."""
        models = [MATRIX_MODELS["affine"], MATRIX_MODELS["projective"], self.model]
        held = [model for model in models if count >= 6 * model.least] or models[:1]
        return max(held, key=lambda model: model.least)


def _factors(area: Window, overview: int, zoom: float) -> list[int]:
    """Reductions of the reference, down to the resolution of the coarser image."""
    finest = max(1, int(1 / zoom + 0.25))
    factors = [max(finest, round(math.sqrt(math.prod(area.size)) / FIRST_SIDE))]
    while factors[-1] > finest:
        factors.append(max(finest, math.ceil(factors[-1] / LEVEL_STEP)))
    return list(
        dict.fromkeys(f - f % overview if f > max(overview, finest) else f for f in factors)
    )


def _points(reference: Overview, area: Window, factor: int) -> Array:
    window = Window(*(n // factor for n in area))
    pixels = read_all(cropped(smoothed(reference.reduced(factor), SMOOTHING), window))
    spacing = max(
        SMALL_RADIUS if min(window.size) < SMALL_SIDE else RADIUS,
        round(math.sqrt(pixels.size / PATCHES)),
    )
    return scaled(detailed_points(pixels, spacing, SMALL_RADIUS) + window[:2], factor)


def smoothed(source: Source, sigma: float) -> Source:
    reach = math.ceil(3 * sigma)

    def compute(window: Window) -> Array:
        around = window.grown(reach)
        pixels = cv2.GaussianBlur(source.read(around), (2 * reach + 1,) * 2, sigma)
        return np.atleast_3d(pixels[window.within(around)])

    return Computed(source.size, 1, compute)
