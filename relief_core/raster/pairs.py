"""Opens the two images of a stereo pair, and refuses those that can hold no depth."""

import numpy as np

from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.images import Image, ImageLike, open_image
from relief_core.raster.sources import grey, overview
from relief_core.raster.stereo_files import both_views
from relief_core.threads import for_each, threads_within

# What decoding one image holds at a time.
DECODING_BYTES = 100_000_000
# An image is blank if it varies by less than this share of white, and then only as noise does.
FAINT = 0.005
# Two images are one picture if nine in ten of their points have moved by less than this many px.
NO_PARALLAX = 0.1


class BlankImage(ReliefError):
    """An image with no detail."""


def open_pair(
    left: ImageLike, right: ImageLike | None, memory: int, split: str | None = None
) -> tuple[Image, Image]:
    """With no `right`, both views are in `left`."""
    with progress.step("Reading"):
        first = open_image(left, memory, "the image" if right is None else "the left image")
        if right is None:
            first, second = both_views(first, split)
        else:
            second = open_image(right, memory, "the right image")
        threads = threads_within(memory // 2, DECODING_BYTES)
        for_each(_refuse_blank, (first, second), "Decoding", threads)
        if first.size == second.size and np.array_equal(first.sample, second.sample):
            refuse_same_picture(np.zeros(1), f"{first.name} and {second.name}")
    return first, second


def refuse_same_picture(parallaxes: Array, names: str = "The two images") -> None:
    """A copy that was saved again differs in every pixel, so matched points have to tell."""
    if np.percentile(np.abs(parallaxes), 90) < NO_PARALLAX:
        raise ReliefError(
            f"{names} are the same picture, and the same view twice holds no depth. Give two "
            "photographs that were taken from different places."
        )


def _refuse_blank(image: Image) -> None:
    if image.sample.size and image.sample.std(axis=0).max() >= FAINT * image.white:
        return
    pixels = overview(grey(image), 1024)[0]  # the sample may have missed a small subject
    near, far = (np.nansum(np.abs(pixels[:, n:] - pixels[:, :-n])) for n in (1, 8))
    if not far or (far < 1.1 * near and np.nanstd(pixels) < FAINT * image.white):
        raise BlankImage(f"{image.name} is blank: it has no detail to match. Check the file.")
