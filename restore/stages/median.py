from typing import Annotated, Literal

from restore.filters.impulses import ranked, window_of
from restore.framework.parameters import Between, Only
from restore.framework.stage import Filter, Subject, each_band


def median(
    image: Subject,
    method: Literal["rank", "erosion", "dilation", "vector"] = "rank",
    size: Annotated[int, Between(3, 15, odd=True)] = 3,
    window: Literal["square", "cross"] = "square",
    rank: Annotated[float, Between(0, 100), Only("method", "rank")] = 50.0,
) -> Filter:
    """Replace each pixel by the median of its window, or by another rank.

    method: A rank in each band; the least; the greatest; or the window's most central colour,
        which makes no new colours.
    size: Pixels across the window.
    window: A cross keeps thin vertical and horizontal lines.
    rank: As a percentile; 50 is the median.
    """
    shape = window_of(size, cross=window == "cross")
    if method == "vector":
        from restore.filters.vector_median import vector_median  # Numba takes a second to load

        return Filter(lambda tile: vector_median(tile.pixels, shape), size // 2)
    percentile = {"erosion": 0, "dilation": 100}.get(method, rank)
    return Filter(each_band(lambda band: ranked(band, shape, percentile)), size // 2)
