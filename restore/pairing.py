"""Rough pairs of points between two images of any size, with as little work as they need."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relief_core.arrays import Array
from relief_core.sources import Source, from_array, grey, read_all, reduced
from relief_core.tiles import in_parallel
from restore.features import Features, Pairs, consistent, detect, detect_slanted, match
from restore.resample import warped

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

    pixels: Array
    factor: int

    @staticmethod
    def of(source: Source) -> "Overview":
        factor = math.ceil(math.sqrt(math.prod(source.size) / OVERVIEW_PIXELS))
        return Overview(read_all(grey(reduced(source, factor))), factor)

    @cached_property
    def source(self) -> Source:
        return from_array(self.pixels)

    def halved(self) -> "Overview":
        return Overview(read_all(reduced(self.source, 2)), 2 * self.factor)


def overviews(*sources: Source) -> list[Overview]:
    return list(in_parallel(Overview.of, sources, "Reducing the images"))


def attempts(reference: Overview, moving: Overview) -> Iterator[Pairs]:
    """Consistent feature pairs in the overviews' pixels, from ever costlier searches.

    Each holds the earlier ones' finds too. Stop as soon as one is good enough.
    """
    both = (reference, moving)

    def features(pixels: int, most: int) -> list[Features]:
        return list(in_parallel(lambda each: _detect(each, pixels, most), both, "Finding features"))

    own, other = features(QUICK_PIXELS, 1500)
    pairs = match(own, other)
    yield consistent(pairs)
    own, other = features(OVERVIEW_PIXELS, 6000)
    pairs = Pairs.joined(pairs, match(own, other))
    yield consistent(pairs)

    def slanted(job: tuple[int, tuple[float, int]]) -> Pairs:
        side, slant = job
        view = _detect(both[side], SLANTED_PIXELS, 2000, slant)
        return consistent(match(own, view) if side else match(view, other))

    jobs = [(side, slant) for side in (0, 1) for slant in SLANTS]
    yield Pairs.joined(consistent(pairs), *in_parallel(slanted, jobs, "Trying slanted views"))


def _detect(
    overview: Overview, pixels: int, most: int, slant: tuple[float, int] | None = None
) -> Features:
    image = overview.pixels
    scale = max(1.0, math.sqrt(image.size / pixels))

    def in_overview(points: Array) -> Array:
        return (points + 0.5) * scale - 0.5

    if scale > 1:
        width, height = np.maximum(np.array(overview.source.size) // scale, 1).astype(int)
        image = read_all(warped(overview.source, (width, height), in_overview, "bilinear"))
    found = detect_slanted(image, *slant, most) if slant else detect(image, most)
    return Features(in_overview(found.points), found.frames * scale, found.descriptors)
