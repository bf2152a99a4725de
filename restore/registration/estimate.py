"""The transform between two images, with how far it can be trusted, or the reason for none."""

import math
from dataclasses import dataclass

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.images import Image
from restore.correspondence.seeds import Overview, overviews
from restore.registration.models import Model, Transform, robust_fit
from restore.registration.starts import starts
from restore.registration.tracking import OVERLAP_GRID, RADIUS, Track, overlap, track

SMALLEST_SIDE = 48
# With this share of the patches in agreement, no other start could do better.
CLEAR_SHARE = 0.5
# Short of that, so many starts are compared. Later ones are costly.
STARTS_COMPARED = 4
# A model suits the images if it holds this share of the patches that the flexible guide holds.
SUITED_SHARE = 0.8
# A model that leaves this share of the overlap's size unexplained is no registration at all.
USELESS_RESIDUAL = 0.02
# Errors above this many pixels are warned of.
NOTABLE = 1.0


@dataclass(frozen=True)
class Estimate:
    transform: Transform
    method: str
    residual: float
    sigma: float
    patches: int
    overlap: float


def estimate(reference: Image, moving: Image, model: Model, method: str) -> Estimate:
    views = overviews(reference, moving)
    for image, view in zip((reference, moving), views, strict=True):
        _check(image, view)
    names = f"{reference.name} and {moving.name}"
    used, found = _best_track(views[0], views[1], model, method, names)
    if found.agreeing < 3 * model.least:
        raise ReliefError(
            f"{names} share only {found.agreeing} patches, too few for this {model.name} model. "
            "Choose a simpler --model or a lower --degree."
        )
    transform, weights = _fitted(found, model)
    kept = weights > 0
    points, images, weights = found.reference[kept], found.moving[kept], weights[kept]
    residual = math.sqrt(np.mean(np.sum((transform(points) - images) ** 2, axis=1)))
    if not residual < max(USELESS_RESIDUAL * math.hypot(*np.ptp(images, axis=0)), 2 * found.pixel):
        raise ReliefError(
            f"{names} show the same scene, but the best {model.name} model leaves them "
            f"{residual:.0f} px apart. Choose a more flexible --model, such as projective."
        )
    shared = np.concatenate([overlap(transform, reference.size, moving.size), points[:1]])
    sigma = _worst_sigma(model, transform, points, images, weights, shared, found.pixel)

    if residual > NOTABLE:
        progress.warn(
            f"The {model.name} model leaves {residual:.1f} px between {names}.",
            "A more flexible --model may fit better; none can remove the parallax of relief.",
        )
    if found.share < CLEAR_SHARE or found.agreeing < SUITED_SHARE * len(found.weights):
        progress.warn(
            f"Only {found.share:.0%} of the patches in the overlap agree with the transform.",
            "The rest is blank, changed, distorted or at another depth. Check the result there.",
        )
    if sigma > NOTABLE:
        progress.warn(
            f"Far from the matched patches the transform is uncertain by {sigma:.1f} px.",
            "A simpler --model is steadier.",
        )
    covered = (len(shared) - 1) / OVERLAP_GRID**2
    return Estimate(transform, used, residual, sigma, len(points), covered)


def _check(image: Image, view: Overview) -> None:
    if min(image.size) < SMALLEST_SIDE:
        raise ReliefError(
            f"{image.name} is {image.size[0]} x {image.size[1]}, too small to register. "
            f"Each side needs {SMALLEST_SIDE} pixels."
        )
    values = view.pixels[np.isfinite(view.pixels)]
    if not values.size or not np.ptp(values):
        raise ReliefError(f"{image.name} is blank, so it cannot be registered. Check the file.")


def _best_track(
    reference: Overview, moving: Overview, model: Model, method: str, names: str
) -> tuple[str, Track]:
    tracks = []
    for count, (used, start) in enumerate(starts(method, reference, moving), 1):
        if found := track(reference, moving, start, model):
            tracks.append((used, found))
            if found.share >= CLEAR_SHARE:
                break
        if tracks and count >= STARTS_COMPARED:
            break
    if tracks:
        return max(tracks, key=lambda each: each[1].agreeing)
    remedy = "Check that they overlap" + ("." if method == "auto" else ", or try --method auto.")
    raise ReliefError(
        f"{names} seem unrelated: no transform makes enough of their detail agree. {remedy}"
    )


def _fitted(found: Track, model: Model) -> tuple[Transform, Array]:
    """The model's own robust fit, or if that holds too little, its fit to all that agrees."""
    pairs = found.reference, found.moving
    plain = model.fit(*pairs, found.weights)
    robust, weights = robust_fit(model, plain, *pairs, found.sigma, found.pixel)
    if np.count_nonzero(weights) >= SUITED_SHARE * found.agreeing:
        return robust, weights
    alike = (found.weights > 0) * 1.0
    return model.fit(*pairs, alike), alike


def _worst_sigma(
    model: Model,
    transform: Transform,
    points: Array,
    images: Array,
    weights: Array,
    at: Array,
    pixel: float,
) -> float:
    """The largest scatter among `at` over refits in which the residuals change sign at random.

    Neighbouring patches overlap and so err alike: those in one square share a sign.
    """
    fitted = transform(points)
    _, square = np.unique(images // (4 * RADIUS * pixel), axis=0, return_inverse=True)
    signs = np.random.default_rng(0).choice([-1, 1], (24, len(points), 1))[:, square.ravel()]
    refits = (model.fit(points, fitted + each * (images - fitted), weights) for each in signs)
    moves = np.array([refit(at) for refit in refits]) - transform(at)
    return math.sqrt(np.nanmax(np.mean(np.sum(moves**2, axis=2), axis=0)))
