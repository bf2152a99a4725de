"""The one renderer: what a camera sees of a scene, through optics and a noisy sensor."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from calib.cameras.frame import Camera, Rays
from relief_core.arrays import Array
from relief_core.raster.sources import LUMA
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import for_each

Scene = Callable[[Rays], Array]
"""Gives N x 1 or N x 3 brightnesses, from 0 to 255, for N rays. NaN is shown as black."""

RAYS_AT_ONCE = 100_000
# A tile's rays come from a series of this degree if its last terms are this small, in radians.
DEGREE, LAST_TERM = 10, 1e-9


def trace(scene: Scene, camera: Camera, supersample: int = 1) -> Array:
    """The scene's values as float32, height x width x bands, averaged over each pixel."""
    width, height = camera.size
    bands = scene(camera.rays(np.array([[width / 2, height / 2]]))).shape[1]
    image = np.empty((height, width, bands), np.float32)

    def fill(window: Window) -> None:
        x, y = (
            (np.arange(part.start * supersample, part.stop * supersample) + 0.5) / supersample - 0.5
            for part in window.slices[::-1]
        )
        values = scene(_rays_on_grid(camera, x, y))
        blocks = values.reshape(window.height, supersample, window.width, supersample, bands)
        image[window.slices] = blocks.mean(axis=(1, 3)) if supersample > 1 else blocks[:, 0, :, 0]

    for_each(fill, tile_windows(camera.size, int(RAYS_AT_ONCE**0.5) // supersample), "Rendering")
    return image


def _rays_on_grid(camera: Camera, x: Array, y: Array) -> Rays:
    """Row by row. Where a Chebyshev series gives them to rounding, it spares inverting the lens."""

    def exact(x: Array, y: Array) -> Rays:
        return camera.rays(np.stack(np.meshgrid(x, y), axis=2).reshape(-1, 2))

    if min(len(x), len(y)) < 2 * DEGREE:
        return exact(x, y)
    nodes = chebpts2(DEGREE + 1)
    known = exact(*(each[0] + (each[-1] - each[0]) * (nodes + 1) / 2 for each in (x, y)))
    fit = np.linalg.inv(chebvander(nodes, DEGREE))
    directions = known.directions.T.reshape(3, len(nodes), -1)
    series = fit @ directions @ fit.T
    converged = max(np.abs(series[:, -2:]).max(), np.abs(series[:, :, -2:]).max()) < LAST_TERM
    if not converged or np.ptp(known.origins, axis=0).any():
        return exact(x, y)
    across, down = (chebvander(np.linspace(-1, 1, len(each)), DEGREE) for each in (x, y))
    directions = cv2.merge([rows @ across.T for rows in down @ series]).reshape(-1, 3)
    return Rays(np.broadcast_to(known.origins[0], directions.shape), directions)


def photograph(
    scene: Scene,
    camera: Camera,
    *,
    supersample: int = 1,
    blur: float = 0.0,
    noise: float = 1.0,
    colour: bool = True,
    seed: int = 0,
) -> Array:
    """An 8-bit picture: height x width x 3 if the scene has colour, or else height x width.

    `blur` is the sigma of the optics in pixels, and `noise` that of the sensor in grey levels.
    A scene with sharp edges needs `supersample`, the number of rays along each side of a pixel.
    """
    image = np.nan_to_num(trace(scene, camera, supersample), copy=False)
    if image.shape[2] == 1 or not colour:
        image = image[..., 0] if image.shape[2] == 1 else image @ LUMA
    if blur:
        image = cv2.GaussianBlur(image, (0, 0), blur)
    image += noise * np.random.default_rng(seed).standard_normal(image.shape, np.float32)
    return np.clip(np.rint(image, out=image), 0, 255, out=image).astype(np.uint8)
