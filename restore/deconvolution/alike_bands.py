"""Which bands share a blur or a ghost, and so are better measured together.

One lens gives all its bands one transfer function, so the ratio of two bands' power spectra is
about level. Bands with lenses or exposures of their own, as a multispectral camera's, differ.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from restore.deconvolution.diagnosis import clear_pieces
from restore.deconvolution.spectrum import SMALLEST_SIDE, blocks, frequencies, periodograms
from restore.filters.noise import noise_floors
from restore.framework.bands import Bands, grouped, in_groups
from restore.framework.stage import Filter, Subject

BLOCK = 128
# A frequency tells something of a band whose power there is this many times its noise's.
ABOVE_NOISE = 4.0
FEWEST_BINS = 30
# Between the 5th and the 95th percentile, the ratio of two colours' power changes less than this.
UNLIKE = 20.0

Stage = TypeVar("Stage", bound=Callable[..., Filter])


def alike_bands(image: Subject) -> list[Bands]:
    if image.bands == 1 or min(image.size) < 2 * SMALLEST_SIDE:
        return [list(range(image.bands))]
    pieces, powers = clear_pieces(image, image.source, 2 * BLOCK, 4), []
    for band in range(image.bands):
        stack = blocks([piece[..., band] for piece in pieces], min(BLOCK, min(image.size) // 2))
        powers.append(periodograms(stack).mean(axis=0))
    radius = np.hypot(*frequencies(stack.shape[1:]))
    # The lowest frequencies hold the colours of things, and the window's own spectrum.
    power = np.array(powers)[:, radius > 3 / min(stack.shape[1:])]
    floor = np.maximum(noise_floors(image) ** 2, 1e-10 * power.max(axis=1))[:, None]
    clear = power > ABOVE_NOISE * floor

    def alike(first: int, second: int) -> bool:
        both = clear[first] & clear[second]
        if both.sum() < FEWEST_BINS:
            return True
        signals = (power - floor)[[first, second]][:, both]
        low, high = np.percentile(signals[0] / signals[1], [5, 95])
        return bool(high < UNLIKE * low)

    return grouped(image.bands, alike, np.argsort(-clear.sum(axis=1), kind="stable").tolist())


def on_alike_bands(estimates: Callable[[Mapping[str, Any]], bool]) -> Callable[[Stage], Stage]:
    """Run a stage on each group of `alike_bands`, if it `estimates` the blur at these values."""

    def decorate(stage: Stage) -> Stage:
        @functools.wraps(stage)
        def each_group(image: Subject, **values: Any) -> Filter:
            groups = alike_bands(image) if estimates(values) else [list(range(image.bands))]
            return in_groups(image, groups, lambda part: stage(part, **values))

        return cast(Stage, each_group)

    return decorate
