"""SIFT features of a grey image of any depth, and the pairs that two images have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from scipy.spatial import KDTree

from relief_core.arrays import Array
from restore.correspondence.least_squares import inverse
from restore.resampling.resample import linearly_warped

# Contrast is evened out over this many pixels, so that shadow and sand get features too.
CONTRAST_SPAN = 48
# The nearest descriptor must be nearer than this share of the second. Lax, for `consistent` sifts.
RATIO = 0.9
# A pair is kept if this many of its nearest pairs lie where its own shape puts them, to within
# this share of their distance. By chance, about one neighbour in a thousand does.
NEIGHBOURS, AGREEING, LEEWAY = 24, 3, 0.35


@dataclass(frozen=True)
class Features:
    points: Array
    frames: Array
    """N x 2 x 2: the feature's own two axes, as columns, in pixels."""
    descriptors: Array
    """N x 128, of length 1."""


@dataclass(frozen=True)
class Pairs:
    """Points of two images that seem to be the same."""

    reference: Array
    moving: Array
    shapes: Array
    """N x 2 x 2: a step in the moving image for a step in the reference."""

    def __len__(self) -> int:
        return len(self.reference)

    def __getitem__(self, chosen: Array) -> "Pairs":
        return Pairs(self.reference[chosen], self.moving[chosen], self.shapes[chosen])

    @staticmethod
    def joined(*parts: "Pairs") -> "Pairs":
        return Pairs(
            np.concatenate([np.empty((0, 2)), *(part.reference for part in parts)]),
            np.concatenate([np.empty((0, 2)), *(part.moving for part in parts)]),
            np.concatenate([np.empty((0, 2, 2)), *(part.shapes for part in parts)]),
        )


def detect(pixels: Array, most: int = 3000) -> Features:
    """The strongest RootSIFT features of a small grey image, away from its nodata."""
    image = pixels.reshape(pixels.shape[:2])
    valid = np.isfinite(image)
    keypoints, descriptors = (), None
    if min(image.shape) >= 16 and valid.any():
        sift = cv2.SIFT_create(most, contrastThreshold=0.03, enable_precise_upscale=True)
        clear = cv2.erode(valid.astype(np.uint8), np.ones((7, 7), np.uint8))
        keypoints, descriptors = sift.detectAndCompute(_even_bytes(image, valid), clear)
    if descriptors is None or not keypoints:
        return Features(np.empty((0, 2)), np.empty((0, 2, 2)), np.empty((0, 128), np.float32))
    table = np.array([(*each.pt, each.size, each.angle) for each in keypoints])
    order = np.lexsort(table.T)
    x, y, size, degrees = table[order].T
    cos, sin = size * np.cos(np.radians(degrees)), size * np.sin(np.radians(degrees))
    frames = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    roots = np.sqrt(descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1))
    return Features(np.column_stack([x, y]), frames, roots[order])


def detect_affine_simulated(pixels: Array, tilt: float, degrees: float, most: int) -> Features:
    """Affine-simulated features (ASIFT): those of the image foreshortened along one direction.

    `tilt` is the factor of the foreshortening. The features come back in the image's own pixels.
    """
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    image_from_view = np.array([[cos, -sin], [sin, cos]]) * [tilt, 1]
    view, origin = linearly_warped(pixels, image_from_view)
    seen = detect(view, most)
    points = (seen.points + origin) @ image_from_view.T
    return Features(points, image_from_view @ seen.frames, seen.descriptors)


def match(reference: Features, moving: Features) -> Pairs:
    """Mutual nearest neighbours among the descriptors, that pass the ratio test."""
    if len(reference.points) < 2 or len(moving.points) < 2:
        return Pairs.joined()
    # Whole numbers multiply exactly, so the order of the sums cannot change the result.
    a, b = (np.round(512 * each.descriptors) for each in (reference, moving))
    a_half, b_half = ((each**2).sum(axis=1) / 2 for each in (a, b))
    nearest, first, second = np.empty(len(a), int), np.empty(len(a)), np.empty(len(a))
    backward = np.full(len(b), np.inf, np.float32)
    for start in range(0, len(a), 256):
        part = slice(start, start + 256)
        distances = a[part] @ b.T
        np.subtract(b_half, distances, out=distances)
        distances += a_half[part, None]
        np.minimum(backward, distances.min(axis=0), out=backward)
        nearest[part] = distances.argmin(axis=1)
        best = np.arange(len(distances)), nearest[part]
        first[part], distances[best] = distances[best], np.inf
        second[part] = distances.min(axis=1)
    kept = np.flatnonzero((first < RATIO**2 * second) & (first == backward[nearest]))
    shapes = moving.frames[nearest[kept]] @ inverse(reference.frames[kept])
    return Pairs(reference.points[kept], moving.points[nearest[kept]], shapes)


def consistent(pairs: Pairs) -> Pairs:
    """The pairs that move like their neighbours, once each, with shapes fitted to those.

    It assumes no camera and no model of the whole image.
    """
    _, once = np.unique(np.round(pairs.reference / 2), axis=0, return_index=True)
    pairs = pairs[once]
    if len(pairs) <= AGREEING:
        return Pairs.joined()
    _, near = KDTree(pairs.reference).query(pairs.reference, min(NEIGHBOURS + 1, len(pairs)))
    steps = pairs.reference[near] - pairs.reference[:, None]
    moves = pairs.moving[near] - pairs.moving[:, None]
    relative = inverse(pairs.shapes)[:, None] @ pairs.shapes[near] - np.eye(2)
    alike = np.linalg.norm(relative, axis=(2, 3)) < 1
    lengths, shapes = np.linalg.norm(steps, axis=2), pairs.shapes
    for leeway in (1.5 * LEEWAY, LEEWAY, LEEWAY / 2):
        errors = np.linalg.norm(moves @ inverse(shapes).mT - steps, axis=2)
        agree = alike & (lengths > 3) & (errors < leeway * lengths + 1)
        # Weighted by direction alone, with the features' own shape as half a neighbour.
        weighted = steps * (agree / (lengths**2 + 25))[..., None]
        spread = weighted.mT @ steps + np.eye(2) / 4
        shapes = (moves.mT @ weighted + pairs.shapes / 4) @ inverse(spread)
    kept = agree.sum(axis=1) >= AGREEING
    kept &= (agree & kept[near]).sum(axis=1) >= AGREEING - 1
    return Pairs(pairs.reference, pairs.moving, shapes)[kept]


def _even_bytes(image: Array, valid: Array) -> Array:
    """Eight bits with the same local mean and nearly the same local contrast everywhere."""
    values = image[valid]
    low, high = np.percentile(values[:: max(1, len(values) // 50_000)], [0.05, 99.95])
    if high <= low:
        low, high = values.min(), values.max()
    if high <= low:
        return np.zeros(image.shape, np.uint8)
    level = np.where(valid, ((image - low) / (high - low)).clip(-0.2, 1.2), 0).astype(np.float32)

    def smoothed(plane: Array) -> Array:
        box = (CONTRAST_SPAN + 1,) * 2
        return cv2.blur(cv2.blur(plane, box), box)

    cover = np.maximum(smoothed(valid.astype(np.float32)), 1e-3)
    detail = (level - smoothed(level) / cover) * valid
    contrast = smoothed(np.abs(detail)) / cover
    contrast += 0.3 * contrast[valid].mean() + 1e-9  # or a clear sky would be all noise
    return (128 + 40 * detail / contrast).clip(0, 255).round().astype(np.uint8)


def estimated(estimator: Callable[..., Any], *arguments: Any) -> Any:
    """The model and the inliers of one of OpenCV's robust estimators, or None for both.

    On degenerate matches these may fail an assertion of their own, in place of finding nothing.
    """
    try:
        return estimator(*arguments)
    except cv2.error:
        return None, None
