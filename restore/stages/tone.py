from typing import Annotated, Literal

import numpy as np

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import from_array, grey, read_all
from restore.filters.histograms import valley
from restore.framework.bands import by_band
from restore.framework.parameters import LEVEL, Above, Between, Only
from restore.framework.stage import Filter, Subject, Tile

RANGED = Only("method", "slice", "window")


def tone(
    image: Subject,
    method: Literal["threshold", "solarize", "slice", "window", "sawtooth"] = "threshold",
    level: Annotated[float, LEVEL, Only("method", "threshold")] | None = None,
    low: Annotated[float, LEVEL, RANGED] | None = None,
    high: Annotated[float, LEVEL, RANGED, Above("low")] | None = None,
    teeth: Annotated[int, Between(1, 256), Only("method", "sawtooth")] = 4,
) -> Filter:
    """Curves of brightness for looking at an image, not for matching it.

    method: Black and white; mid-grey to white and both ends to black; a range to white, or
        stretched, on black; or several ranges stretched at once.
    level: Brighter pixels become white; else the valley of the histogram.
    low: The start of the range; else the lower quartile.
    high: The end of the range; else the upper quartile.
    teeth: The number of ranges.
    """
    white = image.white
    if method == "threshold":
        split = valley(image.grey_sample) if level is None else level
        return Filter(lambda tile: white * (_brightness(tile) > split), estimated={"level": split})
    if method == "solarize":
        top = np.maximum(image.sample.max(axis=0), np.float32(1e-30))
        return Filter(
            lambda tile: 4 * white * np.maximum(tile.pixels / top * (1 - tile.pixels / top), 0),
            estimated=by_band("brightest", top, float(top.max())),
        )
    if method == "sawtooth":

        def saw(tile: Tile) -> Array:
            climb = np.clip(tile.pixels / white, 0, 1) * teeth
            return white * (climb - np.minimum(np.floor(climb), teeth - 1))

        return Filter(saw)
    sample = image.grey_sample[:, None] if method == "slice" else image.sample
    quartiles = np.percentile(sample, [25, 75], axis=0)
    start, end = (
        found if given is None else np.full_like(found, given)
        for found, given in zip(quartiles, (low, high), strict=True)
    )
    if (end <= start).all():
        empty = f"the range {start[0]:g} to {end[0]:g} is empty"
        raise ReliefError(f"{image.name}: {empty}. Give both ends.")
    span = np.where(end > start, end - start, np.inf)

    def ranged(tile: Tile) -> Array:
        values = _brightness(tile) if method == "slice" else tile.pixels
        inside = (values >= start) & (values <= end)
        return white * inside * (1 if method == "slice" else (values - start) / span)

    return Filter(ranged, estimated=by_band("low", start) | by_band("high", end))


def _brightness(tile: Tile) -> Array:
    return np.broadcast_to(read_all(grey(from_array(tile.pixels))), tile.pixels.shape)
