"""From the search at full size to the result: check, refine, close gaps, and count."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.pairs import refuse_same_picture
from relief_core.raster.sources import Store
from relief_core.raster.windows import Window, even_tiles
from relief_core.threads import for_each, in_parallel, threads_within
from stereo.matching.cells import cell_surface, interpolated, per_pixel, pooled, whole_cells
from stereo.matching.disparity import MOSTLY_REPEATING, Disparity, no_match
from stereo.matching.fill import fill_all
from stereo.matching.gaps import SMALL_GAP, bridge_small_gaps
from stereo.matching.levels import Searched
from stereo.matching.quality import Quality
from stereo.matching.refine import Fit, refined
from stereo.matching.shadows import discount_shadows
from stereo.matching.sigma import evidence, stated_sigma
from stereo.matching.strays import Strays
from stereo.matching.warp import ImageWindows

TILE = (768, 512)
# The refinement's widest window gives next to no weight to what lies further.
MARGIN = 24
TILE_BYTES = 70_000_000
FRACTION_BINS = 20
# About this many pixels are kept for the medians.
SAMPLE = 50_000
# A result may pass the given range by this many pixels.
RANGE_TOLERANCE = 1.0
# Less of the left image than this is no surface to speak of.
LEAST_SHARE = 0.01
# With no ties, a pattern was matched by chance if under this share is kept, or more is at odds.
CHANCE_SHARE = 0.25


@dataclass(frozen=True)
class _Tally:
    """One tile's counts of pixels, and figures of the measured ones."""

    valid: int
    measured: int
    bridged: int
    low: float
    high: float
    fractions: Array
    sample: Array
    """N x (disparity, sigma)."""


@dataclass(frozen=True)
class Refined:
    """The matches of a window, at full size."""

    image: Array
    disparities: Array
    fit: Fit
    evidence: Array


def refined_matches(searched: Searched, window: Window, quality: Quality) -> Refined:
    """The matches that pass the checks. A search at half size gives the cells themselves."""
    pixel = 1 if searched.side.reference.size == searched.left.size else 2
    if pixel == 1:
        match = searched.side.checked(window)
        images, rough, cells = match.images, match.disparities, cell_surface(match.disparities)
        margins, discord = pooled(match.margins), pooled(match.discord)
    else:
        half = Window(*(n // 2 for n in window))
        match, inside = searched.side.checked(whole_cells(half)), half.within(whole_cells(half))
        cells = match.disparities[inside] * np.float32(2)
        images = ImageWindows.read(searched.left, searched.right, window, cells)
        rough = per_pixel(cells) + 0 * images.reference
        margins, discord = match.margins[inside].copy(), match.discord[inside]
    fit = refined(images, rough, cells, quality.rounds)
    logs = evidence(fit, cells, margins, discord, pixel, searched.parallax.rms)
    return Refined(images.reference, interpolated(fit.surface, rough), fit, logs)


def finished(
    searched: Searched,
    limits: tuple[float, float],
    ties: Array,
    quality: Quality,
    fill: bool,
    memory: int,
) -> Disparity:
    side, size = searched.side, searched.left.size
    values, sigma = Store(size, 1, memory), Store(size, 1, memory)
    guessed = Store(size, 1, memory, np.uint8)
    stride = size[0] * size[1] // SAMPLE | 1

    def refine(tile: Window) -> None:
        around = tile.grown(MARGIN).clipped(size).grown(SMALL_GAP)
        window = whole_cells(around)
        inside = tile.within(window)
        match = refined_matches(searched, window, quality)
        disparities = match.disparities
        sigmas = per_pixel(stated_sigma(match.evidence)) + 0 * disparities
        if np.isfinite(limits).all():
            beyond = (disparities < limits[0] - RANGE_TOLERANCE) | (
                disparities > limits[1] + RANGE_TOLERANCE
            )
            disparities[beyond] = sigmas[beyond] = np.nan
        discount_shadows(match.image, match.fit, disparities, sigmas)
        bridged, sigmas = bridge_small_gaps(disparities, sigmas, match.image)
        values.write(tile, bridged[inside])
        sigma.write(tile, sigmas[inside])
        guessed.write(tile, np.isfinite(bridged[inside]) & np.isnan(disparities[inside]))

    def weed(tile: Window) -> _Tally:
        disparities, sigmas = values.read(tile)[..., 0], sigma.read(tile)[..., 0]
        gaps = guessed.read_raw(tile)[..., 0] > 0
        if (stray := strays.within(tile, disparities)).any():
            disparities[stray], sigmas[stray], gaps[stray] = np.nan, np.nan, False
            for store, kept in ((values, disparities), (sigma, sigmas), (guessed, gaps)):
                store.write(tile, kept)
        measured = np.isfinite(disparities) & ~gaps
        found = disparities[measured]
        bins = ((found - np.floor(found)) * (FRACTION_BINS * 0.99999)).astype(np.intp)
        return _Tally(
            int(np.count_nonzero(np.isfinite(searched.left.brightness.read(tile)))),
            found.size,
            int(np.count_nonzero(gaps)),
            float(found.min(initial=np.inf)),
            float(found.max(initial=-np.inf)),
            np.bincount(bins, minlength=FRACTION_BINS),
            np.column_stack([found[::stride], sigmas[measured][::stride]]),
        )

    threads, tiles = threads_within(memory // 2, TILE_BYTES), even_tiles(size, *TILE, 4)
    for_each(refine, tiles, "Refining", threads)
    repeating = side.reference.repeating_share > MOSTLY_REPEATING
    strays = Strays(values, ties, repeating, side.reference)
    tallies = list(in_parallel(weed, tiles, "Checking surfaces", threads))
    valid, measured = sum(each.valid for each in tallies), sum(each.measured for each in tallies)
    by_chance = measured < CHANCE_SHARE * valid or strays.share > CHANCE_SHARE
    if measured <= LEAST_SHARE * valid or (repeating and by_chance and not len(ties)):
        raise no_match(limits, side.reference.repeating_share)
    sample = np.concatenate([each.sample for each in tallies])
    refuse_same_picture(sample[:, 0])
    if fill:
        fill_all(values, sigma, guessed, searched.left, memory)
    return Disparity(
        values,
        sigma,
        guessed,
        searched.parallax,
        range=(min(each.low for each in tallies), max(each.high for each in tallies)),
        matched_share=measured / valid,
        interpolated_share=(valid - measured if fill else sum(t.bridged for t in tallies)) / valid,
        median_sigma=float(np.median(sample[:, 1])),
        quartile_sigma=float(np.percentile(sample[:, 1], 25)),
        fractions=tuple(np.sum([each.fractions for each in tallies], axis=0).tolist()),
    )
