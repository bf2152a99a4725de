import math
from typing import Annotated, Literal

import numpy as np
from scipy import fft

from relief_core.arrays import Array
from restore.filters.spectra import convolved, kernel_of
from restore.framework.parameters import Above, Between, Only
from restore.framework.stage import Filter, Subject, each_band

FREQUENCY = Between(0.005, 0.5)
BAND = Only("method", "band-pass")
# A kernel reaches this many periods of its cutoff, which rounds off the edge of an ideal filter.
PERIODS = 4
LONGEST_REACH = 400


def fourier(
    image: Subject,
    method: Literal["low-pass", "high-pass", "band-pass"] = "low-pass",
    cutoff: Annotated[float, FREQUENCY, Only("method", "low-pass", "high-pass")] = 0.1,
    low: Annotated[float, FREQUENCY, BAND] = 0.02,
    high: Annotated[float, FREQUENCY, BAND, Above("low")] = 0.2,
    shape: Literal["butterworth", "gaussian", "ideal"] = "butterworth",
    order: Annotated[int, Between(1, 10), Only("shape", "butterworth")] = 2,
) -> Filter:
    """Keep a range of spatial frequencies. The mean brightness always stays.

    method: The range to keep.
    cutoff: Where the gain is one half, in cycles per pixel.
    low: The lower cutoff.
    high: The upper cutoff.
    shape: How the gain falls; an ideal filter rings.
    order: Higher is steeper.
    """
    lowest = low if method == "band-pass" else cutoff
    reach = min(max(math.ceil(PERIODS / lowest), 32), LONGEST_REACH)
    frequency = np.hypot.outer(*[fft.fftfreq(2 * reach)] * 2)

    def low_pass(edge: float) -> Array:
        ratio = frequency / edge
        gains = {
            "butterworth": 1 / (1 + ratio ** (2 * order)),
            "gaussian": 0.5 ** (ratio**2),
            "ideal": np.clip(0.5 + 2 * reach * (edge - frequency), 0, 1),
        }
        kernel = kernel_of(gains[shape])
        return kernel / kernel.sum()

    kernel = low_pass(high) - low_pass(low) if method == "band-pass" else low_pass(cutoff)
    if method == "high-pass":
        kernel = -kernel
        kernel[reach - 1, reach - 1] += 1
    means = image.sample.mean(axis=0, dtype=float)
    return Filter(each_band(lambda band, mean: convolved(band, kernel, mean), means), reach)
