from pathlib import Path

import numpy as np

from relief_core.errors import UsageError
from relief_core.raster.images import open_image
from restore.filters.histograms import Distribution, curve
from restore.framework.stage import Filter, Subject, each_band


def match_histogram(image: Subject, to: Path | None = None) -> Filter:
    """Give the image the histogram of another. On a pair, the right takes that of the left.

    to: The image to match; else the other one of the pair.
    """
    if to is not None:
        model = Subject.of(open_image(to), image.memory)
    elif image.other is None:
        raise UsageError("With one image, match-histogram needs a model: match-histogram:to=FILE.")
    elif image.leads:
        return Filter()
    else:
        model = image.other
    # Each image stays in its own units, so 8 bits can be matched to 16.
    scale = image.white / model.white if image.whole_numbers or model.whole_numbers else 1.0
    if model.bands == image.bands:
        pairs = list(zip(image.sample.T, model.sample.T, strict=True))
    else:
        pairs = [(image.grey_sample, model.grey_sample)]
    curves = []
    for own, wanted in pairs:
        found = Distribution.of(own)
        curves.append(curve(found.values, scale * Distribution.of(wanted).quantiles(found.ranks)))
    estimated = {
        "to": model.name,
        "median_before": float(np.median(image.grey_sample)),
        "median_after": scale * float(np.median(model.grey_sample)),
    }
    run = each_band(lambda band, own: own(band), curves * (image.bands // len(curves)))
    return Filter(run, estimated=estimated)
