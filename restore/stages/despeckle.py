from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.sources import Computed
from relief_core.raster.windows import Window
from restore.framework.parameters import Between
from restore.framework.stage import Filter, Subject, Tile
from restore.stages.denoise import denoise
from restore.stages.wiener import wiener

# Zero has no logarithm, so values are held above this share of the mean.
FLOOR = 1e-3
MOST_NEGATIVE = 0.05


def despeckle(
    image: Subject,
    method: Literal["denoise", "wiener"] = "denoise",
    noise: Annotated[float, Between(0, 10)] | None = None,
) -> Filter:
    """Remove noise that grows with the brightness, by filtering the logarithm. The mean stays.

    method: What filters the logarithm: `denoise`, or the faster `wiener:method=block`.
    noise: The standard deviation of the logarithm, about 0.1 for 10% speckle; else estimated.
    """
    mean = image.sample.mean(axis=0, dtype=float)
    if np.mean(image.sample < 0, axis=0).max() > MOST_NEGATIVE or mean.min() < 0:
        raise ReliefError(
            f"{image.name} has negative values, so its noise is not multiplicative. "
            "If it is in decibels, use denoise."
        )
    floor = np.float32(0.5 if image.whole_numbers else np.maximum(FLOOR * mean, 1e-30))

    def logarithm(pixels: Array) -> Array:
        return np.log(np.maximum(pixels, floor))

    source = Computed(image.size, image.bands, lambda window: logarithm(image.source.read(window)))
    logged = replace(image, source=source, whole_numbers=False)
    inner = denoise(logged, noise) if method == "denoise" else wiener(logged, "block", noise=noise)
    smoothed = inner.run
    if smoothed is None:
        return inner

    def geometric_mean(tile: Tile) -> Array:
        return np.exp(smoothed(tile._replace(pixels=logarithm(tile.pixels))))

    # The mean of a logarithm lies below the logarithm of the mean, by a factor that is measured.
    patches = np.stack(image.patches(96, 9))
    window = Window(0, 0, patches.shape[2], patches.shape[1])
    found = np.stack([geometric_mean(Tile(patch, np.isfinite(patch), window)) for patch in patches])
    gain = np.maximum(patches, floor).sum((0, 1, 2), float) / found.sum((0, 1, 2), float)
    estimated = {**inner.estimated, "gain": gain}
    return replace(inner, run=lambda tile: gain * geometric_mean(tile), estimated=estimated)
