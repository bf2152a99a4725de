from typing import Annotated, Literal

import numpy as np

from relief_core.arrays import Array
from restore.filters.histograms import Distribution, lloyd_max_levels
from restore.framework.parameters import Between
from restore.framework.stage import Filter, Subject, Tile, each_band

DEFAULT_LEVELS = 16
SCREEN_SIDE = 5


def quantize(
    image: Subject,
    method: Literal["uniform", "lloyd-max", "companded", "dithered", "halftone"] = "uniform",
    levels: Annotated[int, Between(2, 4096)] | None = None,
) -> Filter:
    """Reduce each band to a few levels.

    method: Equal steps; the steps of least error; steps of equal shares of the pixels; equal
        steps after noise that breaks false contours; or a regular screen of dots.
    levels: How many; else 16, or 2 for a halftone.
    """
    count = levels or (2 if method == "halftone" else DEFAULT_LEVELS)
    if method == "halftone":
        gap = image.white / (count - 1)
        return Filter(
            lambda tile: gap * np.clip(np.floor(tile.pixels / gap + _screen(tile)), 0, count - 1),
            estimated={"levels": count},
        )
    if method in ("uniform", "dithered"):
        step = image.white / count

        def even(tile: Tile) -> Array:
            steps = tile.pixels / step + (_dither(tile) if method == "dithered" else 0)
            return step * (np.clip(np.floor(steps), 0, count - 1) + 0.5)

        return Filter(even, estimated={"levels": count, "step": step})
    found = [_fitted_levels(sample, count, method) for sample in image.sample.T]
    values = [each for each, _ in found]
    estimated = {"levels": max(map(len, values)), "values": np.unique(np.concatenate(values))}
    return Filter(
        each_band(lambda band, own: own[0][np.searchsorted(own[1], band)], found),
        estimated=estimated | ({"values_by_band": values} if image.bands > 1 else {}),
    )


def _fitted_levels(sample: Array, count: int, method: str) -> tuple[Array, Array]:
    """The levels of one band, and the thresholds between them."""
    if method == "lloyd-max":
        values = lloyd_max_levels(sample, count)
        return values, (values[:-1] + values[1:]) / 2
    marks = Distribution.of(sample).quantiles(np.arange(1, 2 * count) / (2 * count))
    return marks[::2], marks[1::2]


def _places(tile: Tile) -> tuple[Array, Array]:
    x, y, width, height = tile.window
    rows, columns = np.ogrid[y : y + height, x : x + width]
    return rows[..., None].astype(np.uint64), columns[..., None].astype(np.uint64)


def _screen(tile: Tile) -> Array:
    """Thresholds between 0 and 1, in the order that grows a round dot from a cell's middle."""
    y, x = np.indices((SCREEN_SIDE, SCREEN_SIDE)).reshape(2, -1) - SCREEN_SIDE // 2
    # Opposite pixels follow each other, which keeps the dot centred.
    order = np.lexsort((np.arctan2(y, x) % np.pi // 1e-6, x * x + y * y))
    screen = np.argsort(order[::-1]).reshape(SCREEN_SIDE, SCREEN_SIDE)
    rows, columns = _places(tile)
    return (screen[rows % SCREEN_SIDE, columns % SCREEN_SIDE] + 0.5) / screen.size


def _dither(tile: Tile) -> Array:
    """Even noise from -0.5 to 0.5. It is a hash of the place, so tiles have no say in it."""
    rows, columns = _places(tile)
    state = (rows << np.uint64(32)) + columns + np.uint64(1)
    for _ in range(3):
        state *= np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
        state ^= state >> np.uint64(29)
    return (state >> np.uint64(40)) / 2**24 - 0.5
