"""Putative feature matches between two images of any size, with as little work as they need."""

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
    detect_affine_simulated,
    match,
)
from restore.resampling.resample import sample, warped

# An overview has at most this many pixels. SIFT needs about 250 bytes for each.
OVERVIEW_PIXELS = 1_300_000
# The first try is made on this many, which is enough for an ordinary pair.
QUICK_PIXELS = 200_000
# Affine-simulated views are made from this many.
SIMULATED_PIXELS = 500_000
# SIFT copes with a foreshortening of about 1.7 by itself; these views take that to about 4.
TILTS = [(2.2, degrees) for degrees in range(0, 180, 30)]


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


def rescaled(pairs: Pairs, reference: float, moving: float) -> Pairs:
    """The pairs in a reference and a moving image that are so many times as large."""
    shapes = pairs.shapes * moving / reference
    return Pairs(scaled(pairs.reference, reference), scaled(pairs.moving, moving), shapes)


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

    in_reference, in_moving = features(QUICK_PIXELS, 1500)
    pairs = match(in_reference, in_moving)
    yield sifted(pairs)
    in_reference, in_moving = features(OVERVIEW_PIXELS, 6000)
    pairs = Pairs.joined(pairs, match(in_reference, in_moving))
    yield sifted(pairs)

    def simulated(job: tuple[int, tuple[float, int]]) -> Pairs:
        side, tilt = job
        view = _detect(both[side], SIMULATED_PIXELS, 2000, tilt)
        return sifted(match(in_reference, view) if side else match(view, in_moving))

    jobs = [(side, tilt) for side in (0, 1) for tilt in TILTS]
    yield Pairs.joined(sifted(pairs), *in_parallel(simulated, jobs, "Simulating affine views"))


def _detect(
    overview: Overview, pixels: int, most: int, tilt: tuple[float, int] | None = None
) -> Features:
    scale = max(1.0, math.sqrt(overview.pixels.size / pixels))
    image = overview.shrunk(scale)
    found = detect_affine_simulated(image, *tilt, most) if tilt else detect(image, most)
    return Features(scaled(found.points, scale), found.frames * scale, found.descriptors)
