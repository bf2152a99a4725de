"""Rough pairs of points between two images of any size, with as little work as they need."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import Source, from_array, grey, read_all, reduced
from relief_core.threads import in_parallel, meanwhile
from restore.correspondence.features import (
    Features,
    Pairs,
    consistent,
    detect,
    detect_slanted,
    match,
)
from restore.resampling.resample import sample, warped

# An overview has at most this many pixels. SIFT needs about 250 bytes for each.
OVERVIEW_PIXELS = 1_300_000
# The first try is made on this many, which is enough for an ordinary pair.
QUICK_PIXELS = 200_000
# Slanted views are made from this many.
SLANTED_PIXELS = 500_000
# SIFT copes with a foreshortening of about 1.7 by itself; these views take that to about 4.
SLANTS = [(2.2, degrees) for degrees in range(0, 180, 30)]


@dataclass(frozen=True)
class Overview:
    """A whole image in grey, reduced by a whole factor."""

    image: Source
    pixels: Array
    factor: int

    @staticmethod
    def of(image: Source) -> "Overview":
        factor = math.ceil(math.sqrt(math.prod(image.size) / OVERVIEW_PIXELS))
        return Overview(image, read_all(grey(reduced(image, factor))), factor)

    @cached_property
    def source(self) -> Source:
        return from_array(self.pixels)

    def reduced(self, factor: int) -> Source:
        """The image in grey at any level, made from the overview where that can be done."""
        if factor % self.factor:
            return grey(reduced(self.image, factor))
        return reduced(self.source, factor // self.factor)

    def halved(self) -> "Overview":
        return Overview(self.image, read_all(self.reduced(2 * self.factor)), 2 * self.factor)

    def shrunk(self, scale: float) -> Array:
        """The overview, made `scale` times smaller again, as height x width."""
        width, height = np.maximum(np.array(self.source.size) // scale, 1).astype(int)
        small = warped(self.source, (width, height), lambda p: scaled(p, scale), "bilinear")
        return (self.pixels if scale == 1 else read_all(small))[..., 0]


def scaled(points: Array, factor: float) -> Array:
    """The same places in an image that is `factor` times as large."""
    return (points + 0.5) * factor - 0.5


def rescaled(pairs: Pairs, own: float, other: float) -> Pairs:
    """The pairs in a reference and a moving image that are so many times as large."""
    return Pairs(
        scaled(pairs.reference, own), scaled(pairs.moving, other), pairs.shapes * other / own
    )


def overviews(*sources: Source) -> list[Overview]:
    # The first call of any kernel sets up the compiler's tables, which takes as long as this.
    with meanwhile(lambda: sample(np.zeros((1, 1), np.float32), np.zeros(1), np.zeros(1))):
        return list(in_parallel(Overview.of, sources, "Reducing the images"))


def attempts(reference: Overview, moving: Overview) -> Iterator[Pairs]:
    """Consistent feature pairs in the full images' pixels, from ever costlier searches.

    Each holds the earlier ones' finds too. Stop as soon as one is good enough.
    """
    both = (reference, moving)

    def features(pixels: int, most: int) -> list[Features]:
        return list(in_parallel(lambda each: _detect(each, pixels, most), both, "Finding features"))

    def sifted(pairs: Pairs) -> Pairs:
        return rescaled(consistent(pairs), reference.factor, moving.factor)

    own, other = features(QUICK_PIXELS, 1500)
    pairs = match(own, other)
    yield sifted(pairs)
    own, other = features(OVERVIEW_PIXELS, 6000)
    pairs = Pairs.joined(pairs, match(own, other))
    yield sifted(pairs)

    def slanted(job: tuple[int, tuple[float, int]]) -> Pairs:
        side, slant = job
        view = _detect(both[side], SLANTED_PIXELS, 2000, slant)
        return sifted(match(own, view) if side else match(view, other))

    jobs = [(side, slant) for side in (0, 1) for slant in SLANTS]
    yield Pairs.joined(sifted(pairs), *in_parallel(slanted, jobs, "Trying slanted views"))


def _detect(
    overview: Overview, pixels: int, most: int, slant: tuple[float, int] | None = None
) -> Features:
    scale = max(1.0, math.sqrt(overview.pixels.size / pixels))
    image = overview.shrunk(scale)
    found = detect_slanted(image, *slant, most) if slant else detect(image, most)
    return Features(scaled(found.points, scale), found.frames * scale, found.descriptors)
