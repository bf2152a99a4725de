"""Each image's features, found once, and how alike the images look."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from relief_core.arrays import Array, unit
from relief_core.raster.sources import Source, read_all, reduced
from restore.correspondence.features import Features, detect

# Features are found in a copy of about this many pixels. Least-squares matching refines them.
PIXELS, MOST = 900_000, 3500
LEVELS = 512
# The vocabulary of the images' signatures, and the features that it is learnt from.
WORDS, TRAINING, ROUNDS = 24, 20_000, 8


@dataclass(frozen=True, eq=False)
class ImageFeatures:
    """In the image's own pixels, of which `pixel` make one of the copy that they were found in."""

    points: Array
    frames: Array
    descriptors: Array
    """In bytes, which is a quarter of the memory."""
    pixel: float

    @property
    def reduced(self) -> Features:
        """In the copy's pixels, for which the matching's tolerances are set."""
        descriptors = self.descriptors * np.float32(1 / LEVELS)
        return Features(self.points / self.pixel, self.frames / self.pixel, descriptors)


def features_of(image: Source) -> ImageFeatures:
    scale = max(math.sqrt(math.prod(image.size) / PIXELS), 1.0)
    whole = read_all(reduced(image, factor := int(scale)))[..., 0]
    rest = scale / factor if scale > 1.15 * factor else 1.0
    small = cv2.resize(whole, None, fx=1 / rest, fy=1 / rest, interpolation=cv2.INTER_AREA)
    found, pixel = detect(small, MOST), factor * rest
    descriptors = np.rint(LEVELS * found.descriptors).clip(0, 255).astype(np.uint8)
    return ImageFeatures(
        (found.points + 0.5) * pixel - 0.5, found.frames * pixel, descriptors, pixel
    )


def signatures(features: Sequence[ImageFeatures]) -> Array:
    """A unit vector for each image, whose products measure likeness: the vector of locally
    aggregated descriptors (VLAD), over a vocabulary that k-means learns from these images."""
    step = max(sum(len(each.points) for each in features) // TRAINING, 1)
    sample = np.vstack([each.descriptors[::step] for each in features]).astype(np.float32)
    words = sample[:: max(len(sample) // WORDS, 1)][:WORDS].round()

    def by_word(descriptors: Array) -> tuple[Array, Array]:
        """Whole numbers multiply exactly, so the order of the sums cannot change the result."""
        nearest = (descriptors @ words.T - (words**2).sum(axis=1) / 2).argmax(axis=1)
        member = (nearest == np.arange(len(words))[:, None]).astype(np.float32)
        return member @ descriptors, member.sum(axis=1, keepdims=True)

    for _ in range(ROUNDS):
        sums, counts = by_word(sample)
        words = np.where(counts > 0, sums / np.maximum(counts, 1), words).round()
    found = []
    for each in features:
        sums, counts = by_word(each.descriptors.astype(np.float32))
        found.append(np.nan_to_num(unit(sums - counts * words + 1e-6)).ravel())
    return unit(np.array(found) - np.mean(found, axis=0) + 1e-9).astype(np.float32)
