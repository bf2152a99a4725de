import math
from typing import Literal

import numpy as np

from relief_core.arrays import Array
from restore.filters import markov_field
from restore.filters.markov_field import MarkovField, kalman, memory_of, moved_back
from restore.filters.noise import Noise, noise_levels
from restore.framework.stage import Filter, Subject, each_band

AXES = {"both": (0, 1), "rows": (1,), "columns": (0,)}


def markov(
    image: Subject,
    method: Literal["gaussian", "binary"] = "gaussian",
    along: Literal["both", "rows", "columns"] = "both",
    causal: bool = False,
    noise: Noise = None,
) -> Filter:
    """Bayesian filter: each pixel from recursions along its row and its column.

    method: A scene of continuous tones, or of two levels.
    along: The lines that are used.
    causal: Use only what lies to the left and above; the mean delay is then taken out.
    noise: The standard deviation of the noise; else estimated.
    """
    rays = [(axis, step) for axis in AXES[along] for step in ((1,) if causal else (1, -1))]
    levels = noise_levels(image, noise)
    fields = [MarkovField.of(*each) for each in zip(image.band_pieces(), levels, strict=True)]
    binary = method == "binary"
    delay_of = markov_field.binary_delay if binary else markov_field.gaussian_delay
    delays = [[delay_of(field, rays, axis) if causal else 0 for axis in (0, 1)] for field in fields]

    def run(band: Array, field: MarkovField, delay: list[float]) -> Array:
        posterior = markov_field.binary_odds if binary else markov_field.gaussian_posterior
        result = posterior(band, field, rays)
        if causal:
            result = moved_back(moved_back(result, 0, delay[0]), 1, delay[1])
        dark, bright, _ = field.two_levels()
        return np.where(result > 0, bright, dark) if binary else result

    estimated = {"noise": levels, "correlation": [np.mean(field.correlation) for field in fields]}
    if binary:
        estimated["dark"], estimated["bright"], _ = np.transpose([f.two_levels() for f in fields])
    reach = max(memory_of(kalman(field, axis)[2]) for field in fields for axis in AXES[along])
    # A binary filter holds on to a belief for longer than a linear one.
    margin = (2 * reach + 16 if binary else reach) + math.ceil(np.max(delays)) + 1
    return Filter(each_band(run, fields, delays), margin, estimated, bytes_per_value=96)
