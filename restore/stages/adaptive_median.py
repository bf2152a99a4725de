from typing import Annotated, Literal

import numpy as np

from restore.filters.impulses import (
    THRESHOLD,
    ImpulseModel,
    classic_adaptive_median,
    reach_of,
    without_impulses,
)
from restore.framework.bands import by_band
from restore.framework.parameters import Between, Only
from restore.framework.stage import Filter, Subject, each_band


def adaptive_median(
    image: Subject,
    method: Literal["outliers", "extremes"] = "outliers",
    size: Annotated[int, Between(3, 15, odd=True)] = 7,
    threshold: Annotated[float, Between(1, 100), Only("method", "outliers")] = THRESHOLD,
) -> Filter:
    """Remove impulses (salt and pepper, hot pixels), and leave the other pixels as they are.

    method: Replace only the pixels that stand far from their median; or the classic rule, which
        replaces every extreme of a window, and so flattens fine texture too.
    size: The widest that a window may grow, where impulses crowd.
    threshold: How far an impulse stands out, in local median deviations.
    """
    if method == "extremes":
        return Filter(each_band(lambda band: classic_adaptive_median(band, size)), size // 2)
    bands = image.band_pieces()
    models = [ImpulseModel.of(pieces) for pieces in bands]
    shares = [
        np.mean([without_impulses(piece, model, size, threshold)[1] for piece in pieces])
        for pieces, model in zip(bands, models, strict=True)
    ]
    run = each_band(lambda band, model: without_impulses(band, model, size, threshold)[0], models)
    return Filter(run, reach_of(size), by_band("impulse_share", shares))
