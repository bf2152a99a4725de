from typing import Annotated, Literal

import numpy as np

from restore.filters.markov_field import MarkovField, corner_filter, memory_of, recursive
from restore.filters.masks import LARGEST_MASK, Mask, binomial_mask, centred, parse_mask
from restore.filters.noise import Noise, noise_levels
from restore.filters.spectra import convolved, optimal_mask, power_spectrum
from restore.framework.parameters import Between, Only
from restore.framework.stage import Filter, Subject, each_band

SIZED = Only("method", "box", "weighted", "optimal")
CENTRE_TWICE = ((1, 1, 1), (1, 2, 1), (1, 1, 1))


def smooth(
    image: Subject,
    method: Literal["weighted", "box", "given", "optimal", "recursive"] = "weighted",
    size: Annotated[int, Between(3, LARGEST_MASK, odd=True), SIZED] = 3,
    mask: Annotated[Mask, parse_mask, Only("method", "given")] | None = None,
    noise: Annotated[Noise, Only("method", "optimal", "recursive")] = None,
) -> Filter:
    """Linear smoothing.

    method: Binomial weights, equal weights, your own, the Wiener-Hopf mask for this image, or
        a 2D recursive filter, run from all four corners so that it has no delay.
    size: Pixels across the mask.
    mask: Rows of weights; else `1 1 1;1 2 1;1 1 1`. They are scaled to a sum of one, and
        centred on their centroid.
    noise: The standard deviation of the noise; else estimated.
    """
    if method in ("weighted", "box", "given"):
        weights = {
            "weighted": binomial_mask(size),
            "box": np.ones((size, size)),
            "given": mask or CENTRE_TWICE,
        }
        kernel = centred(np.array(weights[method]))
        return Filter(each_band(lambda band: convolved(band, kernel)), max(kernel.shape) // 2)
    levels = noise_levels(image, noise)
    bands = list(zip(image.band_pieces(), levels, strict=True))
    if method == "recursive":
        fields = [MarkovField.of(pieces, level) for pieces, level in bands]
        gains, poles = zip(*map(corner_filter, fields), strict=True)
        estimated = {"noise": levels, "gain": gains, "pole": poles}
        return Filter(each_band(recursive, fields), memory_of(max(poles)), estimated)
    means = [float(pieces.mean(dtype=float)) for pieces, _ in bands]
    masks = [
        optimal_mask(power_spectrum(pieces, mean), level, size)
        for (pieces, level), mean in zip(bands, means, strict=True)
    ]
    return Filter(each_band(convolved, masks, means), size // 2, {"noise": levels, "mask": masks})
