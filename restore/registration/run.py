"""`register`: the transform between two images, how far it can be trusted, and the result."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.options import takes
from relief_core.output import attributes, plain
from relief_core.progress import Notice
from relief_core.raster.geotiff import as_type
from relief_core.raster.image_output import check_image_output, write_image
from relief_core.raster.images import Image, open_image
from relief_core.raster.sources import Source, read_all
from restore.correspondence.seeds import Overview, overviews
from restore.registration import models
from restore.registration.models import Matrix, Polynomial, Transform, TransformModel
from restore.registration.options import DEFAULT_DEGREE, RegisterOptions
from restore.registration.repeats import ambiguous, repeats
from restore.registration.starts import starts
from restore.registration.tracking import OVERLAP_GRID, RADIUS, Track, overlap, track
from restore.resampling.resample import warped


@dataclass(frozen=True, eq=False)
class TransformEstimate:
    """A transform and its quality. Distances are in the moving image's pixels."""

    model: str
    method: str
    """Which method gave the start."""
    residual_px: float
    """The root mean square distance between the patches and where the transform puts them."""
    sigma_px: float
    """The transform's own standard error, where it is worst in the overlap."""
    patches: int
    overlap: float
    """The share of the reference that the moving image covers."""
    _transform: Transform = field(repr=False)


@dataclass(frozen=True, eq=False)
class Registration(TransformEstimate):
    """What `register` found, and the moving image on the reference's grid."""

    output: Path | None
    warnings: tuple[Notice, ...]
    timings: dict[str, float]
    _source: Source = field(repr=False)
    _like: Image = field(repr=False)

    @property
    def moving_from_reference(self) -> Array | None:
        """3 x 3, from reference pixels to moving pixels; None for the polynomial model."""
        return self._transform.matrix.copy() if isinstance(self._transform, Matrix) else None

    def to_moving(self, points: ArrayLike) -> Array:
        """Where pixels (x, y) of the reference lie in the moving image, for any model."""
        given = np.asarray(points, np.float64)
        return self._transform(given.reshape(-1, 2)).reshape(given.shape)

    @cached_property
    def image(self) -> Array:
        """The moving image on the reference's grid, in its own type.

        Where it has no data, floats are NaN and integers are masked.
        """
        values, kind = read_all(self._source), self._like.dtype
        values = values[..., 0] if self._source.bands == 1 else values
        if kind.kind == "f":
            return values.astype(kind)
        pixels = values > 0.5 if kind.kind == "b" else as_type(values, kind, None)
        return np.ma.masked_array(pixels, np.isnan(values))

    def summary(self) -> dict[str, Any]:
        shown = ("model", "method", "moving_from_reference", "residual_px", "sigma_px", "patches")
        found = attributes(self, *shown, "overlap", "output", "warnings", "timings")
        if isinstance(curve := self._transform, Polynomial):
            (x, y), terms = curve.coefficients.T, models.powers(curve.degree)
            found["polynomial"] = {"size": curve.size, "terms": terms, "x": x, "y": y}
        return plain(found)


@takes(RegisterOptions)
def register(options: RegisterOptions) -> Registration:
    """Find the transform from `reference` to `moving`; resample `moving` if `output` is given.

    >>> restore.register(before, after, model="translation").moving_from_reference[:2, 2]
    """
    memory = options.budget
    with progress.listening(progress.Journal()) as journal:
        reference = open_image(options.reference, memory, "the reference")
        moving = open_image(options.moving, memory, "the moving image")
        output = None if options.output is None else Path(options.output)
        if output:
            check_image_output(output, moving, options.overwrite, reference)
        curved = models.polynomial_model(reference.size, options.degree or DEFAULT_DEGREE)
        model = models.MATRIX_MODELS.get(options.model, curved)
        with progress.step("Registering"):
            found = estimate(reference, moving, model, options.method)
        source = warped(moving, reference.size, found._transform, options.kernel)
        if output:
            write_image(
                output, source, moving, grid=reference, overwrite=options.overwrite, memory=memory
            )
    return Registration(
        **vars(found),
        output=output,
        warnings=journal.warnings,
        timings=journal.timings,
        _source=source,
        _like=moving,
    )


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


def estimate(
    reference: Image, moving: Image, model: TransformModel, method: str
) -> TransformEstimate:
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
            f"The {model.name} model leaves {residual:.1f} px (RMS) between {names}.",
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
            "A simpler --model extrapolates better.",
        )
    covered = (len(shared) - 1) / OVERLAP_GRID**2
    return TransformEstimate(model.name, used, residual, sigma, len(points), covered, transform)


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
    reference: Overview, moving: Overview, model: TransformModel, method: str, names: str
) -> tuple[str, Track]:
    tracks, doubted = [], False
    for count, (used, start) in enumerate(starts(method, reference, moving), 1):
        found = track(reference, moving, start, model)
        if found and ambiguous(reference, moving, found.guide):
            doubted = True
        elif found:
            tracks.append((used, found))
            if found.share >= CLEAR_SHARE:
                break
        if (tracks or doubted) and count >= STARTS_COMPARED:
            break
    if tracks:
        return max(tracks, key=lambda each: each[1].agreeing)
    if doubted or (repeats(reference) and repeats(moving)):
        advice = "Use images" if method == "auto" else "Try --method auto, or images"
        raise ReliefError(
            f"The pattern repeats in {names}, and nothing tells one period from the next. "
            f"{advice} that also show its edge, or a mark that does not repeat."
        )
    remedy = "Check that they overlap" + ("." if method == "auto" else ", or try --method auto.")
    raise ReliefError(
        f"{names} seem unrelated: no transform makes enough of their detail agree. {remedy}"
    )


def _fitted(found: Track, model: TransformModel) -> tuple[Transform, Array]:
    """The model's own robust fit, or if that holds too little, its fit to all that agrees."""
    pairs = found.reference, found.moving
    plain = model.fit(*pairs, found.weights)
    robust, weights = models.robust_fit(model, plain, *pairs, found.sigma, found.pixel)
    if np.count_nonzero(weights) >= SUITED_SHARE * found.agreeing:
        return robust, weights
    alike = (found.weights > 0) * 1.0
    return model.fit(*pairs, alike), alike


def _worst_sigma(
    model: TransformModel,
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
