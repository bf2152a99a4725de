from typing import Annotated, Literal

import numpy as np

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import from_array, grey, read_all
from restore.filters.histograms import valley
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
        top = max(float(image.sample.max()), 1e-30)
        return Filter(
            lambda tile: 4 * white * np.maximum(tile.pixels / top * (1 - tile.pixels / top), 0),
            estimated={"brightest": top},
        )
    if method == "sawtooth":

        def saw(tile: Tile) -> Array:
            climb = np.clip(tile.pixels / white, 0, 1) * teeth
            return white * (climb - np.minimum(np.floor(climb), teeth - 1))

        return Filter(saw)
    quartiles = np.percentile(image.grey_sample, [25, 75])
    start = float(quartiles[0] if low is None else low)
    end = float(quartiles[1] if high is None else high)
    if end <= start:
        raise ReliefError(f"{image.name}: the range {start:g} to {end:g} is empty. Give both ends.")

    def ranged(tile: Tile) -> Array:
        values = _brightness(tile) if method == "slice" else tile.pixels
        inside = (values >= start) & (values <= end)
        return white * inside * (1 if method == "slice" else (values - start) / (end - start))

    return Filter(ranged, estimated={"low": start, "high": end})


def _brightness(tile: Tile) -> Array:
    return np.broadcast_to(read_all(grey(from_array(tile.pixels))), tile.pixels.shape)
