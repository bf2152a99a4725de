"""Stages on some bands of an image, and figures that differ from band to band."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relief_core.arrays import Array
from relief_core.raster.sources import Computed
from restore.framework.stage import Filter, Subject, Tile

Bands = list[int]


def by_band(name: str, values: ArrayLike, whole: float | None = None) -> dict[str, Any]:
    """For `Filter.estimated`: the mean or `whole` as `name`, and each one's if there are more."""
    each = np.asarray(values, float)
    figures = {name: float(each.mean()) if whole is None else whole}
    return figures | ({f"{name}_by_band": each} if len(each) > 1 else {})


def band_names(bands: Bands) -> str:
    """Counted from 1, as GDAL does."""
    return f"band{'s' * (len(bands) > 1)} {', '.join(str(band + 1) for band in bands)}"


def of_bands(image: Subject, bands: Bands) -> Subject:
    if len(bands) == image.bands:
        return image
    source = Computed(image.size, len(bands), lambda w: image.source.read(w).take(bands, axis=2))
    return replace(image, source=source, name=f"{image.name}, {band_names(bands)}")


def in_groups(
    image: Subject, groups: Sequence[Bands], stage: Callable[[Subject], Filter]
) -> Filter:
    """One filter of what `stage` makes of each group. Bands in no group are left as they are."""
    if [len(bands) for bands in groups] == [image.bands]:
        return stage(image)
    parts = [(bands, stage(of_bands(image, bands))) for bands in groups]
    each = [{"bands": np.add(bands, 1), **part.estimated} for bands, part in parts]
    estimated = {**max(parts, key=lambda part: len(part[0]))[1].estimated, "by_bands": each}
    working = [part for _, part in parts if part.run]
    if not working:
        return Filter(estimated=estimated)

    def run(tile: Tile) -> Array:
        result = tile.pixels.copy()
        for bands, part in parts:
            if part.run:
                own = Tile(tile.pixels.take(bands, 2), tile.valid.take(bands, 2), tile.window)
                result[..., bands] = np.atleast_3d(part.run(own))
        return result

    x, y = np.max([np.broadcast_to(part.margin, 2) for part in working], axis=0).tolist()
    needed = max(part.bytes_per_value * len(bands) for bands, part in parts) // image.bands
    return Filter(run, (x, y), estimated, max(part.tile for part in working), needed + 16)


def grouped(
    count: int, alike: Callable[[int, int], bool], order: Sequence[int] = ()
) -> list[Bands]:
    """Each band, in `order`, joins the first group whose first band it is like."""
    groups: list[Bands] = []
    for band in order or range(count):
        if home := next((group for group in groups if alike(group[0], band)), None):
            home.append(band)
        else:
            groups.append([band])
    return sorted(map(sorted, groups))
