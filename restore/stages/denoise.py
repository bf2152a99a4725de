from dataclasses import dataclass
from typing import Annotated

import cv2
import numpy as np
from scipy.ndimage import uniform_filter

from relief_core.arrays import Array
from restore.filters.collaborative import PATCH, REACH, STEP, collaborative
from restore.filters.noise import Noise, noise_level, noise_of_bands, noise_pieces, warn_if_drowned
from restore.framework.bands import Bands, by_band, grouped
from restore.framework.parameters import Between
from restore.framework.stage import Filter, Subject, Tile, each_band

# All that one pass can reach. What the first pass hands on from further off is below rounding.
MARGIN = 2 * REACH + PATCH + STEP
FLAT_SIDE = 5
# Bands are filtered together if their detail correlates this well.
ALIKE = 0.3


def denoise(
    image: Subject,
    noise: Noise = None,
    strength: Annotated[float, Between(0.1, 10)] = 1.0,
) -> Filter:
    """Remove noise and keep detail, by filtering stacks of like patches together (BM3D).

    noise: The standard deviation of the noise; else estimated.
    strength: A factor on the noise. Raise it for the coarse grain of a JPEG or a colour sensor.
    """
    warn_if_drowned(image)
    pieces = np.stack(noise_pieces(image))
    levels, own = noise_of_bands(pieces) if noise is None else (np.full(image.bands, noise), True)
    whole = float(np.sqrt(np.mean(levels**2)))
    estimated = by_band("noise", levels, whole)
    if not levels.any():
        return Filter(estimated=estimated)

    groups = [_Components.of(pieces, bands, levels, own) for bands in _alike(pieces, levels)]

    def run(tile: Tile) -> Array:
        # A mirror image repeats its noise, so only true pixels are matched; and patches keep to
        # the image's own grid, so that neighbouring tiles agree.
        inside = tile.window.clipped(image.size)
        x, y = -inside.x % STEP, -inside.y % STEP
        rows, columns = inside.within(tile.window)
        used = slice(rows.start + y, rows.stop), slice(columns.start + x, columns.stop)
        result = tile.pixels.copy()
        for group in groups:
            planes = np.einsum("cb,yxb->cyx", group.from_bands, tile.pixels[used][..., group.bands])
            planes = collaborative(planes, strength * group.noise)
            result[used][..., group.bands] = np.einsum("bc,cyx->yxb", group.to_bands, planes)
        return np.where(each_band(_flat)(tile), tile.pixels, result)

    return Filter(run, MARGIN, estimated)


@dataclass(frozen=True)
class _Components:
    """The principal components of some bands, each in units of its noise; the strongest first.

    The later ones hold little but noise. Since the noise is made even first, none of a noisy
    band's leaks into a clean one.
    """

    bands: Bands
    from_bands: Array
    to_bands: Array
    noise: Array

    @staticmethod
    def of(pieces: Array, bands: Bands, levels: Array, own: bool) -> "_Components":
        units = levels[bands]
        even = pieces[..., bands] / np.float32(units)
        axes = np.linalg.eigh(_detail_covariance(even, 2))[1][:, ::-1]
        noise = np.ones(len(bands))
        if not own and len(bands) > 1:  # the colours of one sensor share some of their noise
            noise = np.array([noise_level(list(even @ np.float32(axis))) for axis in axes.T])
        mixes = axes.T / units, units[:, None] * axes
        return _Components(bands, mixes[0].astype(np.float32), mixes[1].astype(np.float32), noise)


def _alike(pieces: Array, levels: Array) -> list[Bands]:
    """The noisy bands, in groups that show the same things: a group shares its like patches."""
    noisy = np.flatnonzero(levels > 0)
    covariance = _detail_covariance(pieces[..., noisy] / np.float32(levels[noisy]), 4)
    spread = np.sqrt(np.diag(covariance))
    alike = np.abs(covariance) >= ALIKE * np.outer(spread, spread)
    groups = grouped(len(noisy), lambda a, b: alike[a, b], np.argsort(-spread).tolist())
    return [noisy[group].tolist() for group in groups]


def _detail_covariance(pieces: Array, side: int) -> Array:
    """Between bands, of the steps between the means of neighbouring squares."""
    means = uniform_filter(pieces.astype(float), (1, side, side, 1))[:, ::side, ::side]
    steps = np.concatenate([np.diff(means, axis=n).reshape(-1, pieces.shape[3]) for n in (1, 2)])
    return steps.T @ steps


def _flat(band: Array) -> Array:
    """Constant areas, such as burnt-out ones. Ripples there would pass for texture."""
    square = np.ones((FLAT_SIDE, FLAT_SIDE), np.uint8)
    level = cv2.erode(band, square) == cv2.dilate(band, square)
    return cv2.dilate(level.astype(np.uint8), square) > 0
