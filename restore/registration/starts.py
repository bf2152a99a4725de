"""First guesses at moving_from_reference, good to a few pixels of a small view."""

from collections.abc import Callable, Iterator

import cv2
import numpy as np

from relief_core.arrays import Array
from restore.correspondence.seeds import Overview, attempts
from restore.registration.models import Matrix
from restore.registration.spectra import correlation_shift, phase_shift, turn_and_scale
from restore.resampling.resample import linearly_warped

# The longest side of the views that are correlated whole.
VIEW_SIDE = 400
# With fewer feature pairs than this, a projective transform bends to fit their errors.
PAIRS_FOR_PROJECTIVE = 25


def by_features(reference: Overview, moving: Overview) -> Iterator[Matrix]:
    for pairs in attempts(reference, moving):
        if len(pairs) < 4:
            continue
        points = pairs.reference, pairs.moving
        tolerance = 3.0 * moving.factor
        if len(pairs) >= PAIRS_FOR_PROJECTIVE:
            matrix, inliers = cv2.findHomography(*points, cv2.USAC_MAGSAC, tolerance)
        else:
            matrix, inliers = cv2.estimateAffine2D(*points, ransacReprojThreshold=tolerance)
        if matrix is not None and inliers.any():
            matrix = np.vstack([matrix, [0, 0, 1]])[:3]
            seen = pairs.reference[inliers.argmax()]
            yield Matrix(matrix * np.sign(matrix[2] @ [*seen, 1]))


def by_phase(reference: Overview, moving: Overview) -> Iterator[Matrix]:
    """A plain shift, and the two turns that the spectra allow; the sharpest peak first."""
    first, second, scale = _views(reference, moving)
    angle, zoom = turn_and_scale(first, second)
    turn = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    found = []
    for linear in (np.eye(2), turn, -turn) if 1 / 4 < zoom < 4 else (np.eye(2),):
        upright, origin = linearly_warped(second, linear)
        shift, sharpness = phase_shift(first, upright)
        found.append((sharpness, _at_full_size(linear, linear @ (shift + origin), scale)))
    for _, matrix in sorted(found, key=lambda each: -each[0]):
        yield matrix


def by_correlation(reference: Overview, moving: Overview) -> Iterator[Matrix]:
    first, second, scale = _views(reference, moving)
    yield _at_full_size(np.eye(2), correlation_shift(first, second), scale)


STARTS: dict[str, Callable[[Overview, Overview], Iterator[Matrix]]] = {
    "features": by_features,
    "phase": by_phase,
    "correlation": by_correlation,
}


def starts(method: str, reference: Overview, moving: Overview) -> Iterator[tuple[str, Matrix]]:
    """Guesses, each with its method. For `auto` the cheap ones of every method come first."""
    waiting = {
        name: find(reference, moving) for name, find in STARTS.items() if method in (name, "auto")
    }
    while waiting:
        for name, guesses in list(waiting.items()):
            if guess := next(guesses, None):
                yield name, guess
            else:
                del waiting[name]


def _views(reference: Overview, moving: Overview) -> tuple[Array, Array, float]:
    """Both images reduced alike. A small one is kept at some size, if the other allows."""
    short, long = sorted(max(each.image.size) for each in (reference, moving))
    scale = max(min(long / VIEW_SIDE, 4 * short / VIEW_SIDE), long / VIEW_SIDE / 3, 1)
    return reference.shrunk(scale / reference.factor), moving.shrunk(scale / moving.factor), scale


def _at_full_size(linear: Array, shift: Array, scale: float) -> Matrix:
    matrix = np.eye(3)
    corner = np.full(2, (scale - 1) / 2)
    matrix[:2, :2], matrix[:2, 2] = linear, scale * shift + corner - linear @ corner
    return Matrix(matrix)
