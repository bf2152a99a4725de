"""The dense matcher: pyramid, search from coarse to fine, checks, refinement and gaps."""

import math
from dataclasses import dataclass

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.sources import Source, Store, from_array, read_all
from relief_core.tiles import Window, in_parallel, threads_within, tile_windows
from stereo.matching.checks import checked
from stereo.matching.disparity import Disparity
from stereo.matching.fill import filled
from stereo.matching.gaps import bridge_small_gaps
from stereo.matching.levels import (
    COARSEST_EVIDENCE,
    descend,
    level_count,
    no_match,
    search_everything,
)
from stereo.matching.pyramid import pyramid
from stereo.matching.quality import QUALITIES, Quality
from stereo.matching.refine import refined
from stereo.matching.search import Side

TILE = 512
MARGIN = 48
TILE_BYTES = 80_000_000
FRACTION_BINS = 20
EVERYTHING = (-math.inf, math.inf)


def match_rectified(
    left: Source,
    right: Source,
    *,
    quality: str = "balanced",
    search: tuple[float, float] | None = None,
    fill: bool = False,
    memory: int,
) -> Disparity:
    """Match two images whose rows correspond. NaN pixels are never matched."""
    settings = QUALITIES[quality]
    limits = EVERYTHING if search is None else (-search[1], -search[0])
    with progress.step("Matching"):
        levels = level_count(left.size, right.size)
        lefts, rights = (pyramid(each, levels, settings.colour, memory) for each in (left, right))
        sides, vertical = descend(lefts, rights, limits, settings, memory)
        values, sigma = Store(left.size, 1, memory), Store(left.size, 1, memory)
        interpolated = Store(left.size, 1, memory, np.uint8)

        def work(tile):
            window = tile.grown(MARGIN)
            inside = tile.within(window)
            match = checked(*sides, window)
            shifts, sigmas = refined(match.patch, match.shifts, settings.rounds)
            bridged, sigmas = bridge_small_gaps(shifts, sigmas, match.patch.own)
            values.write(tile, -bridged[inside])
            sigma.write(tile, sigmas[inside])
            interpolated.write(tile, (np.isnan(shifts) & np.isfinite(bridged))[inside])
            d = -shifts[inside]
            known = np.isfinite(d)
            d = d[known]
            return (
                d.size,
                np.isfinite(match.patch.own[inside]).sum(),
                np.isfinite(bridged[inside]).sum(),
                d.min(initial=np.inf),
                d.max(initial=-np.inf),
                np.histogram(d[::7] % 1, FRACTION_BINS, (0, 1))[0],
                sigmas[inside][known][::97],
            )

        threads = threads_within(memory // 2, TILE_BYTES)
        n, valid, total, low, high, fractions, sigmas = zip(
            *in_parallel(work, tile_windows(left.size, TILE), "Refining", threads)
        )
        if not sum(n):
            raise no_match(limits)
        if max(-min(low), max(high)) < 0.05:
            raise ReliefError("The two images are the same, so they show no depth. Give two views.")
        if fill:
            values = from_array(-filled(-read_all(values)[..., 0], None))
    return Disparity(
        values,
        sigma,
        interpolated,
        vertical,
        (float(min(low)), float(max(high))),
        float(sum(n) / sum(valid)),
        float((sum(total) - sum(n)) / sum(valid)),
        float(np.median(np.concatenate(sigmas))),
        tuple(sum(fractions).tolist()),
    )


def survey(left: Array, right: Array) -> Array:
    """A quick, strictly checked disparity of two small grey images, over every possible shift."""
    memory = 2**31
    views = (pyramid(from_array(each), 1, False, memory)[0] for each in (left, right))
    sides = search_everything(*views, EVERYTHING, QUALITIES["balanced"].radius, memory)
    return -checked(*sides, Window.whole(sides[0].shifts.size), COARSEST_EVIDENCE).shifts
