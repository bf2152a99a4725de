"""A small picture of what a job made, for the batch's page."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.frames.files import IMAGE_SUFFIXES
from relief_core.output import atomic_file
from relief_core.raster.images import colour, open_image
from relief_core.raster.sources import overview, sampled

LONGEST_SIDE = 320
SURFACES = ("dem.tif", "disparity.tif")
BACKGROUND = 244


def write_thumbnail(path: Path, files: Sequence[Path]) -> None:
    """Show a surface among `files` as shaded relief, or else the first image, if there is one."""
    images = [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES]
    if not images:
        return
    file = next((each for each in images if each.name in SURFACES), images[0])
    image = open_image(file)
    if file.name in SURFACES or (image.dtype.kind == "f" and image.bands == 2):  # a depth map
        pixels = _shaded(sampled(image, -(-max(image.size) // LONGEST_SIDE))[..., 0])
    else:
        pixels = overview(colour(image), LONGEST_SIDE)[0][..., ::-1]
    encoded = cv2.imencode(".jpg", np.nan_to_num(pixels, nan=BACKGROUND).astype(np.uint8))[1]
    with atomic_file(path, overwrite=True) as staged:
        staged.write_bytes(encoded.tobytes())


def _shaded(heights: Array) -> Array:
    """Blue, green and red: colour by height, lit from the top left."""
    known = np.isfinite(heights)
    if not known.any() or min(heights.shape) < 2:
        return np.full((*heights.shape, 3), np.nan)
    low, high = np.percentile(heights[known], [2, 98])
    levels = np.nan_to_num(np.clip((heights - low) / ((high - low) or 1), 0, 1))
    tints = cv2.applyColorMap((255 * levels).astype(np.uint8), cv2.COLORMAP_VIRIDIS)
    slopes = np.nan_to_num(sum(np.gradient(heights)))
    light = 0.85 + 0.2 * np.tanh(slopes / (np.percentile(np.abs(slopes[known]), 90) or 1))
    return np.where(known[..., None], np.clip(tints * light[..., None], 0, 255), np.nan)
