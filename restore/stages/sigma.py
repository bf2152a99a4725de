from typing import Annotated, Literal

import numpy as np

from relief_core.arrays import Array
from restore.filters.histograms import local_moments
from restore.filters.masks import binomial_mask
from restore.filters.noise import Noise, noise_levels
from restore.framework.parameters import Between, Only
from restore.framework.stage import Filter, Subject, each_band


def sigma(
    image: Subject,
    size: Annotated[int, Between(3, 31, odd=True)] = 5,
    within: Annotated[float, Between(0.1, 10)] = 2.0,
    of: Literal["noise", "window", "image"] = "noise",
    weights: Literal["box", "weighted"] = "box",
    noise: Annotated[Noise, Only("of", "noise")] = None,
) -> Filter:
    """Lee's sigma filter: the mean of the neighbours that are close in value, so edges stay.

    size: Pixels across the window.
    within: How many standard deviations count as close.
    of: Whose standard deviation that is.
    weights: Equal or binomial.
    noise: The standard deviation of the noise; else estimated.
    """
    mask = np.ones((size, size)) if weights == "box" else binomial_mask(size)
    deviations = noise_levels(image, noise) if of == "noise" else image.sample.std(axis=0)

    def run(band: Array, deviation: float) -> Array:
        spread = np.sqrt(local_moments(band, size)[1]) if of == "window" else np.float32(deviation)
        limit, padded = within * spread, np.pad(band, size // 2, mode="symmetric")
        total, count = np.zeros((2, *band.shape), np.float32)
        for (y, x), weight in np.ndenumerate(mask.astype(np.float32)):
            step = padded[y:, x:][: band.shape[0], : band.shape[1]] - band
            close = (np.abs(step) <= limit) * weight
            total += close * step
            count += close
        return band + total / count

    estimated = {} if of == "window" else {"noise" if of == "noise" else "deviation": deviations}
    return Filter(each_band(run, deviations), size // 2, estimated)
