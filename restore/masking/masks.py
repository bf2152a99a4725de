"""Turns what is left out of an image into nodata, which no later step matches."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.images import Image, ImageLike, open_image, with_pixels
from relief_core.raster.sources import TILE, Computed, grey, read_all, reduced
from relief_core.raster.windows import Window, tile_windows
from relief_core.threads import in_parallel
from restore.masking.margins import margins
from restore.masking.overlays import overlays

ImagePair = tuple[Image, Image]

# Fixed content is sought in a copy of at most this many pixels.
OVERVIEW_PIXELS = 1_300_000
# An overlay covers at most this share of a frame. More that stands still is the scene itself.
MOST_OVERLAID = 0.3


def with_masks(
    images: ImagePair, masks: tuple[Sequence[ImageLike], Sequence[ImageLike]], memory: int
) -> ImagePair:
    """Each image with nodata wherever one of its masks is 0."""
    masked = list(images)
    for side, own in enumerate(masks):
        for mask in own:
            masked[side] = with_mask(masked[side], open_image(mask, memory, "the mask"))
    return masked[0], masked[1]


def without_fixed_content(images: ImagePair, most_overlaid: float = MOST_OVERLAID) -> ImagePair:
    """Both images with nodata for borders, undeclared fill, and what is overlaid on both alike."""
    factor = math.ceil(math.sqrt(max(math.prod(each.size) for each in images) / OVERVIEW_PIXELS))

    def overview(image: Image) -> Array:
        return read_all(grey(reduced(image, factor)))[..., 0]

    with progress.step("Masking"):
        small = list(in_parallel(overview, images, "Reducing the images"))
        fixed = list(
            in_parallel(
                lambda n: margins(images[n], small[n], small[1 - n], factor),
                (0, 1),
                "Finding borders",
            )
        )
        if most_overlaid and images[0].size == images[1].size:
            rest = (np.where(out, np.nan, each) for out, each in zip(fixed, small, strict=True))
            overlaid = overlays(*rest)
            if overlaid.mean() < most_overlaid:
                fixed = [each | overlaid for each in fixed]
    return _without(images[0], fixed[0], factor), _without(images[1], fixed[1], factor)


def shown(image: Image, points: Array) -> Array:
    """Whether the pixel nearest to each of N points is other than nodata. Outside, it counts."""
    pixels, result = np.rint(points).astype(int), np.ones(len(points), bool)
    for tile in tile_windows(image.size, TILE):
        x, y = (pixels - tile[:2]).T
        inside = (x >= 0) & (x < tile.width) & (y >= 0) & (y < tile.height)
        if inside.any():
            result[inside] = np.isfinite(image.read(tile)[y[inside], x[inside], 0])
    return result


def with_mask(image: Image, mask: Image) -> Image:
    if mask.size != image.size:
        raise ReliefError(
            f"{mask.name} is {mask.size[0]} x {mask.size[1]}, but {image.name} is {image.size[0]} "
            f"x {image.size[1]}. A mask has its image's size, and 0 where it is to be left out."
        )
    # JPEG's ringing lifts the zeros near an edge.
    least = 127 if mask.path and mask.path.suffix.lower() in (".jpg", ".jpeg") else 0

    def left_out(window: Window) -> Array:
        return ~(np.fmax.reduce(np.abs(mask.read(window)), axis=2) > least)

    if all(left_out(tile).all() for tile in tile_windows(mask.size, TILE)):
        raise ReliefError(
            f"{mask.name} leaves out all of {image.name}. A mask is 0 only where the image is to "
            "be left out."
        )
    return _voided(image, left_out)


def _without(image: Image, fixed: Array, factor: int) -> Image:
    """`fixed` is true at the pixels to leave out, in a copy that was reduced by `factor`."""
    if not fixed.any():
        return image
    progress.note(
        f"{fixed.mean():.1%} of {image.name} is border, fill or overlay, and is left out."
    )

    def left_out(window: Window) -> Array:
        rows, columns = (np.arange(part.start, part.stop) // factor for part in window.slices)
        return fixed.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")

    return _voided(image, left_out)


def _voided(image: Image, left_out: Callable[[Window], Array]) -> Image:
    def compute(window: Window) -> Array:
        pixels = image.read(window)
        pixels[left_out(window)] = np.nan
        return pixels

    return with_pixels(image, Computed(image.size, image.bands, compute))
