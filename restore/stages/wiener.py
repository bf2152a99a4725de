from typing import Annotated, Literal

import numpy as np

from relief_core.arrays import Array
from restore.filters import spectra
from restore.filters.histograms import local_moments
from restore.filters.noise import Noise, noise_levels
from restore.framework.parameters import Between, Only
from restore.framework.stage import Filter, Subject, Tile, each_band

SIZES = {"local": 5, "block": 16}


def wiener(
    image: Subject,
    method: Literal["frequency", "power", "local", "block"] = "frequency",
    size: Annotated[int, Between(3, 128), Only("method", "local", "block")] | None = None,
    alpha: Annotated[float, Between(0.01, 100)] = 1.0,
    beta: Annotated[float, Between(0.1, 10), Only("method", "frequency", "local", "block")] = 1.0,
    noise: Noise = None,
) -> Filter:
    """Wiener filter against white noise, with the gain (signal / (signal + alpha noise)) ^ beta.

    method: One filter from the image's spectrum; its square root, which restores the power
        spectrum; a gain for each pixel from the local variance; or a filter for each block.
    size: Pixels across a neighbourhood, made odd (else 5), or a block, made even (else 16).
    alpha: The weight of the noise.
    beta: The power of the gain.
    noise: The standard deviation of the noise; else estimated.
    """
    levels = noise_levels(image, noise)
    estimated = {"noise": levels}
    if method == "local":
        side = (size or SIZES[method]) | 1

        def local(band: Array, level: float) -> Array:
            mean, variance = local_moments(band, side)
            return mean + spectra.wiener_gain(variance, level, alpha, beta) * (band - mean)

        return Filter(each_band(local, levels), side // 2, estimated, bytes_per_value=96)
    if method == "block":
        side = ((size or SIZES[method]) + 1) // 2 * 2

        def blocks(tile: Tile) -> Array:
            bands = zip(np.moveaxis(tile.pixels, 2, 0), levels, strict=True)
            origin = tile.window.x, tile.window.y
            cleaned = [
                spectra.block_wiener(b, origin, side, float(n), alpha, beta) for b, n in bands
            ]
            return np.dstack(cleaned)

        return Filter(blocks, side, estimated, bytes_per_value=256)
    means, kernels = [], []
    for pieces, level in zip(image.band_pieces(), levels, strict=True):
        means.append(float(pieces.mean(dtype=float)))
        power = spectra.power_spectrum(pieces, means[-1])
        gain = spectra.wiener_gain(power, level, alpha, 0.5 if method == "power" else beta)
        kernels.append(spectra.kernel_of(gain))
    return Filter(each_band(spectra.convolved, kernels, means), spectra.SEGMENT // 2, estimated)
