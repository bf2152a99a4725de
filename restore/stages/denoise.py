from typing import Annotated

import cv2
import numpy as np
from scipy.fft import dct

from relief_core.arrays import Array
from restore.filters.collaborative import PATCH, REACH, STEP, collaborative
from restore.filters.noise import Noise, noise_level, noise_pieces, warn_if_drowned
from restore.framework.parameters import Between
from restore.framework.stage import Filter, Subject, Tile, each_band

# All that one pass can reach. What the first pass hands on from further off is below rounding.
MARGIN = 2 * REACH + PATCH + STEP
FLAT_SIDE = 5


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
    # Brightness first, then the differences between bands, which hold little but noise.
    mix = dct(np.eye(image.bands, dtype=np.float32), axis=0, norm="ortho")
    if noise is None:
        pieces = np.einsum("cb,nyxb->cnyx", mix, np.stack(noise_pieces(image)))
        levels = np.array([noise_level(list(component)) for component in pieces])
    else:
        levels = np.full(image.bands, noise)
    estimated = {"noise": float(np.sqrt(np.mean(levels**2)))}
    if not levels.any():
        return Filter(estimated=estimated)

    def run(tile: Tile) -> Array:
        # A mirror image repeats its noise, so only true pixels are matched; and patches keep to
        # the image's own grid, so that neighbouring tiles agree.
        inside = tile.window.clipped(image.size)
        x, y = -inside.x % STEP, -inside.y % STEP
        rows, columns = inside.within(tile.window)
        used = slice(rows.start + y, rows.stop), slice(columns.start + x, columns.stop)
        planes = collaborative(np.einsum("cb,yxb->cyx", mix, tile.pixels[used]), strength * levels)
        result = tile.pixels.copy()
        result[used] = np.einsum("cb,cyx->yxb", mix, planes)
        return np.where(each_band(_flat)(tile), tile.pixels, result)

    return Filter(run, MARGIN, estimated)


def _flat(band: Array) -> Array:
    """Constant areas, such as burnt-out ones. Ripples there would pass for texture."""
    square = np.ones((FLAT_SIDE, FLAT_SIDE), np.uint8)
    level = cv2.erode(band, square) == cv2.dilate(band, square)
    return cv2.dilate(level.astype(np.uint8), square) > 0
