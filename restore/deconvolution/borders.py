"""What is taken to lie beyond the frame, where a blurred image has light from and no pixels.

Each treatment fills in a tile's margin outside the image, so it acts on the frame of the whole
image and not on the edges of tiles.
"""

import numpy as np
from scipy import fft

from relief_core.arrays import Array, Size
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window
from restore.deconvolution.spectrum import frequencies
from restore.framework.stage import Tile, filled

# Free pixels between the two sides of a periodic canvas, besides the blur's own size.
GAP = 16


def padded(
    band: Array, known: Array, blur: tuple[int, ...]
) -> tuple[Array, Array, tuple[slice, ...]]:
    """A canvas that is quick to transform, its known pixels, and where `band` lies in it.

    The new pixels fade to 0, as a first guess.
    """
    extra = [
        fft.next_fast_len(n + m + GAP, True) - n for n, m in zip(band.shape, blur, strict=True)
    ]
    pads = [(n // 2, n - n // 2) for n in extra]
    inside = tuple(slice(n // 2, n // 2 + m) for n, m in zip(extra, band.shape, strict=True))
    return np.pad(band, pads, mode="linear_ramp"), np.pad(known, pads), inside


def continued(
    tile: Tile, source: Source, border: str, mean: Array, blur: Size
) -> tuple[Array, Array]:
    """The tile's pixels less `mean`, with the outside as `border` has it, and which are known."""
    window, size = tile.window, source.size
    x, y = np.arange(window.width) + window.x, np.arange(window.height) + window.y
    beyond_x, beyond_y = (
        np.abs(at - at.clip(0, n - 1)) for at, n in zip((x, y), size, strict=True)
    )
    outside = ((beyond_y > 0)[:, None] | (beyond_x > 0))[..., None]
    pixels = tile.pixels - mean
    if border == "unknown":
        return pixels, tile.valid
    if border in ("periodic", "frame"):
        wrapped = _wrapped(source, x % size[0], y % size[1])
        return filled(wrapped) - mean, np.isfinite(wrapped)
    if border == "dark":
        pixels = np.where(outside, -mean, pixels)
    elif border == "window":
        weight = np.outer(_window(y, size[1], blur[1]), _window(x, size[0], blur[0]))
        pixels = np.where(outside, 0, pixels * weight[..., None])
    else:
        edge = np.ix_(y.clip(0, size[1] - 1) - window.y, x.clip(0, size[0] - 1) - window.x)
        weight = np.outer(_fade(beyond_y, blur[1]), _fade(beyond_x, blur[0]))
        pixels = pixels[edge] * weight[..., None]
    return pixels.astype(np.float32), tile.valid | outside


def fading_length(blur: int) -> int:
    """How far outside the frame an extrapolation reaches."""
    return 2 * blur + GAP


def frame_gain(
    response: Array, scene: Array, noise: float, shape: tuple[int, ...], frame: Size
) -> Array:
    """The Wiener filter for an image that was cut to `frame`.

    Cutting multiplies every correlation by a triangle, which spreads each spectrum a little and
    so fills the zeros at which the frame's edges would ring.
    """
    lags = [np.abs(fft.fftfreq(n, 1 / n)) for n in shape]
    triangle = np.outer(*((1 - lag / n).clip(0) for lag, n in zip(lags, frame[::-1], strict=True)))
    # A frame holds no wave much longer than itself.
    scene = np.minimum(scene, scene[np.hypot(*frequencies(shape)) >= 1 / max(frame)].max())

    def spread(spectrum: Array) -> Array:
        return fft.rfft2(fft.irfft2(spectrum, shape) * triangle)

    response = response.astype(complex)
    gain = spread(response.conj() * scene) / (spread(np.abs(response) ** 2 * scene).real + noise**2)
    return (gain / gain[0, 0]).astype(np.complex64)


def _window(at: Array, length: int, blur: int) -> Array:
    """Two hyperbolic tangents, which fall to 2% at the frame. An axis with no blur has none."""
    if blur == 1:
        return np.ones(len(at))
    slope = min(blur / 2, length / 10)
    return (np.tanh(at / slope - 2) - np.tanh((at - length + 1) / slope + 2)) / 2


def _fade(distance: Array, blur: int) -> Array:
    """The cubic that is level at the frame, and level at 0 further out."""
    t = (distance / fading_length(blur)).clip(0, 1)
    return 1 - t * t * (3 - 2 * t)


def _wrapped(source: Source, x: Array, y: Array) -> Array:
    def runs(at: Array) -> list[Array]:
        return np.split(at, np.flatnonzero(np.diff(at) != 1) + 1)

    def strip(rows: Array) -> Array:
        parts = (Window(int(c[0]), int(rows[0]), len(c), len(rows)) for c in runs(x))
        return np.hstack([source.read(part) for part in parts])

    return np.vstack([strip(rows) for rows in runs(y)])
