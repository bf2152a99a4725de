"""Whether a transform is the true one, where a pattern repeats and fits as well a period away.

With the period s, a(x) - a(x + s) is what does not repeat in the reference. The transform is the
true one if the warped image has the same: if that correlates with 2 b(x) - b(x + s) - b(x - s).
That is a second difference, so an error in s leaves nothing in it to correlate with.
"""

import math
from collections.abc import Iterator

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window, tile_windows
from restore.correspondence.seeds import Overview, scaled
from restore.registration.models import Transform
from restore.registration.spectra import detail_of, period
from restore.registration.tracking import LEVEL_STEP, smoothed
from restore.resampling.resample import sample, warped

# Tiles of this side are looked at: first the whole image as one, then so many at each finer level.
SIDE, MOST_TILES = 256, 12
# In pixels. It leaves little of the aliasing, which does not repeat with the pattern.
SMOOTHING = 1.2
# Correlations that tie the two images together: of a tile, or of what does not repeat in it.
SAME_TILE, SAME_REST = 0.5, 0.35
# As a share of the pattern's contrast: what does not repeat, if fainter, may be only aliasing.
FAINTEST = 0.03
# Over fewer pixels, chance gives as much.
FEWEST_PIXELS = 2000


def repeats(image: Overview) -> bool:
    """Whether half of the image or more is a pattern, at any scale."""
    for _, source, windows in _levels(image):
        found = [period(source.read(window)[..., 0]) is not None for window in windows]
        if np.mean(found) >= 0.5:
            return True
    return False


def ambiguous(reference: Overview, moving: Overview, transform: Transform) -> bool:
    """Whether the reference repeats, and nothing else in the two images bears the transform out."""
    steps: list[Array] = []  # the first that was found, and the latest
    for factor, first, windows in _levels(reference):
        own = moving.factor if factor >= moving.factor else 1

        def mapping(points: Array, factor: int = factor, own: int = own) -> Array:
            return scaled(transform(scaled(points, factor)), 1 / own)

        second = smoothed(warped(moving.reduced(own), first.size, mapping, "cubic"), SMOOTHING)
        for window in windows:
            a, b = (source.read(window)[..., 0] for source in (first, second))
            if (step := period(a)) is not None:
                steps[1:] = [step * factor]
            if not steps:
                if _correlation(detail_of(a) + 0 * a, detail_of(b)) > SAME_TILE:
                    return False
            # A tile may hold too few periods to measure one, and a coarse level only a moiré.
            elif all(_agreement(first, second, window, s / factor) > SAME_REST for s in steps):
                return False
    return bool(steps)


def _levels(image: Overview) -> Iterator[tuple[int, Source, list[Window]]]:
    """From the whole image as one tile down to its own pixels: the factor, the image and tiles."""
    factor = math.ceil(math.sqrt(math.prod(image.image.size)) / (1.5 * SIDE) / image.factor)
    factor *= image.factor
    source = smoothed(image.reduced(factor), SMOOTHING)
    yield factor, source, [Window.whole(source.size)]
    while factor > 1:
        factor = max(factor // LEVEL_STEP // image.factor * image.factor, 1)
        source = smoothed(image.reduced(factor), SMOOTHING)
        sides = (math.ceil(n / math.ceil(n / SIDE)) for n in source.size)
        windows = tile_windows(source.size, *sides)
        order = np.random.default_rng(0).permutation(len(windows))
        yield factor, source, [windows[index] for index in order[:MOST_TILES]]


def _agreement(first: Source, second: Source, window: Window, step: Array) -> float:
    y, x = np.indices(window.size[::-1]) + 3.0

    def moved(source: Source, shift: Array) -> Array:
        whole = np.floor(shift).astype(int)
        pixels = source.read(window.grown(3).moved(*whole.tolist()))[..., 0]
        return sample(pixels, x + shift[0] - whole[0], y + shift[1] - whole[1])

    here = first.read(window)[..., 0]
    rest = here - moved(first, step)
    other = 2 * second.read(window)[..., 0] - moved(second, step) - moved(second, -step)
    slopes = np.dstack([*np.gradient(here), here, np.ones(here.shape)])
    valid = np.isfinite(rest + other + slopes.sum(axis=2))
    if valid.sum() < FEWEST_PIXELS:
        return 0.0
    # Take out what a period that is slightly wrong, or a change of contrast, would leave.
    both = np.column_stack([rest[valid], other[valid]])
    rest, other = (both - slopes[valid] @ np.linalg.lstsq(slopes[valid], both)[0]).T
    return _correlation(rest, other) if rest.std() > FAINTEST * here[valid].std() else 0.0


def _correlation(a: Array, b: Array) -> float:
    valid = np.isfinite(a + b)
    if valid.sum() < FEWEST_PIXELS:
        return 0.0
    a, b = (each[valid] - each[valid].mean(dtype=float) for each in (a, b))
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))
