import math
from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.sources import from_array, grey, read_all
from restore.filters.histograms import BINS, Distribution, cell_curves, curve, local_moments, wallis
from restore.framework.bands import in_groups
from restore.framework.parameters import Between, Only
from restore.framework.stage import Filter, Subject, Tile, each_band

WALLIS_SIZE = 51
CELLS_ALONG = 8
# A hyperbola cannot start at zero; this is one level of 8 bits.
DARKEST = 1 / 255


def equalize(
    image: Subject,
    method: Literal["uniform", "hyperbolic", "local", "wallis"] = "uniform",
    size: Annotated[int, Between(8, 2000), Only("method", "local", "wallis")] | None = None,
    clip: Annotated[float, Between(1, 256), Only("method", "local")] = 3.0,
    contrast: Annotated[float, Between(0.01, 0.99), Only("method", "wallis")] = 0.8,
    brightness: Annotated[float, Between(0, 1), Only("method", "wallis")] = 0.9,
    linked: bool = True,
) -> Filter:
    """Spread the brightness over the whole range, for the image as a whole or place by place.

    method: Histogram equalization, histogram hyperbolization, CLAHE, or the Wallis filter.
    size: Pixels across a neighbourhood; else an eighth of the image, or 51 for Wallis.
    clip: The most that contrast is raised, roughly.
    contrast: How fully the local deviation is brought to a fifth of white.
    brightness: How fully the local mean is brought to half of white.
    linked: One curve for all bands, which keeps the colour balance.
    """
    if method == "wallis":
        return _wallis(image, (size or WALLIS_SIZE) | 1, contrast, brightness, linked)
    if method == "local":
        side = size or max(math.ceil(max(image.size) / CELLS_ALONG), 8)
        groups = [list(range(image.bands))] if linked else [[n] for n in range(image.bands)]
        return in_groups(image, groups, lambda part: _local(part, side, clip))

    def band_curve(sample: Array) -> Callable[[Array], Array]:
        found = Distribution.of(sample)
        shares = found.up_to if method == "uniform" else DARKEST ** (1 - found.up_to)
        return curve(found.values, image.white * shares)

    if linked:
        return Filter(each_band(band_curve(image.sample)))
    return Filter(each_band(lambda band, own: own(band), [band_curve(s) for s in image.sample.T]))


def _local(image: Subject, side: int, clip: float) -> Filter:
    low, high = (float(level) for level in np.percentile(image.sample, [0.01, 99.99]))
    if high <= low:
        return Filter()
    bins = BINS
    if np.array_equal(image.sample, np.rint(image.sample)) and high - low >= 2:
        low, high = math.floor(low) - 0.5, math.ceil(high) + 0.5
        bins = min(BINS, int(high - low))
    curves = cell_curves(grey(image.source), side, clip, low, high, bins)

    def run(tile: Tile) -> Array:
        bands = np.moveaxis(tile.pixels, 2, 0)
        return image.white * np.dstack([curves(band, tile.window) for band in bands])

    return Filter(run, estimated={"size": side})


def _wallis(image: Subject, size: int, contrast: float, brightness: float, linked: bool) -> Filter:
    def run(tile: Tile) -> Array:
        guides = read_all(grey(from_array(tile.pixels))) if linked else tile.pixels
        valid = np.atleast_3d(tile.valid.all(axis=2)) if linked else tile.valid
        found = [local_moments(guides[..., i], size, valid[..., i]) for i in range(valid.shape[2])]
        mean, variance = (np.dstack(each) for each in zip(*found, strict=True))
        evened = wallis(tile.pixels, (mean, variance), image.white, contrast, brightness)
        return np.clip(evened, 0, image.white)

    return Filter(run, size // 2, {"size": size}, bytes_per_value=96)
