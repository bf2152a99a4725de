"""The classic noise filters on the random fields that they were designed for.

The textbook figures are for other images, so the order and the rough size are what should agree.
"""

import numpy as np
from scipy import ndimage, signal

import restore
from benchmarks.harness import table
from relief_core.arrays import Array
from restore.filters.markov_field import MarkovField, binary_odds, recursive
from restore.filters.noise import noise_level

# Between neighbours. The textbook does not give it, but its error for the box implies it.
CORRELATION = 0.95
ISLAND_SIZE = 8
NOISE_AT_MINUS_5_DB = 10**0.25
TEXTBOOK_ERRORS = {
    "Wiener": 0.186,
    "recursive, causal": 0.29,
    "optimal mask": 0.309,
    "box": 0.395,
    "median": 0.539,
}
TEXTBOOK_RATES = {"threshold": 0.23, "causal 1D": 0.086, "non-causal 1D": 0.041, "2D": 0.022}


def markov_field(side: int, correlation: float, noise: float) -> tuple[Array, Array]:
    """A Gaussian field of unit variance and exponential correlation, and that field in noise."""
    random, lead = np.random.default_rng(0), 100
    field = random.normal(size=(side + lead, side + lead))
    for axis in (0, 1):
        field = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], field, axis)
    field = field[lead:, lead:]
    return field, field + random.normal(0, noise, field.shape)


def relative_errors(side: int) -> dict[str, float]:
    """Each filter's mean square error over the field's variance, at -5 dB, told nothing."""
    field, noisy = markov_field(side, CORRELATION, NOISE_AT_MINUS_5_DB)
    stages = {
        "Wiener": "wiener",
        "Markov, row and column": "markov",
        "recursive, from four corners": "smooth:method=recursive",
        "optimal mask": "smooth:method=optimal",
        "box": "smooth:method=box",
        "median": "median",
    }
    results = {name: restore.apply(noisy, stage).image for name, stage in stages.items()}
    # The textbook's own form, whose delay the stage would not allow.
    results["recursive, causal"] = recursive(noisy, _model(noisy), steps=[1])
    return {
        name: float(np.mean((each - field) ** 2) / field.var()) for name, each in results.items()
    }


def binary_error_rates(side: int) -> dict[str, float]:
    """The share of wrong pixels on a map of islands at 0 dB: the noise has its mean square."""
    random = np.random.default_rng(0)
    islands = ndimage.gaussian_filter(random.normal(size=(side, side)), ISLAND_SIZE) > 0
    noisy = islands + random.normal(0, np.sqrt(islands.mean()), islands.shape)
    stages = {
        "causal 1D, delay taken out": "markov:method=binary,along=rows,causal=true",
        "non-causal 1D": "markov:method=binary,along=rows",
        "2D": "markov:method=binary",
    }
    found = {name: restore.apply(noisy, stage).image > 0.5 for name, stage in stages.items()}
    found["threshold"] = binary_odds(noisy, _model(noisy), []) > 0
    found["causal 1D"] = binary_odds(noisy, _model(noisy), [(1, 1)]) > 0
    return {name: float(np.mean(each != islands)) for name, each in found.items()}


def _model(noisy: Array) -> MarkovField:
    return MarkovField.of(noisy[None], noise_level([noisy]))


def main() -> None:
    for title, found, textbook in (
        ("Relative squared error at -5 dB", relative_errors(1024), TEXTBOOK_ERRORS),
        ("Error rate on a binary field at 0 dB", binary_error_rates(1024), TEXTBOOK_RATES),
    ):
        rows = [
            (name, found[name], textbook.get(name, "")) for name in sorted(found, key=found.get)
        ]
        table(title, ("filter", "relief", "textbook"), rows)


if __name__ == "__main__":
    main()
