"""Both views in one file: the halves of a frame, or the two pictures of an MPO photograph."""

from pathlib import Path

import numpy as np

from relief_core.errors import ReliefError, UsageError
from relief_core.raster import gdal
from relief_core.raster.images import Image, open_image, with_pixels
from relief_core.raster.sources import cropped
from relief_core.raster.windows import Window

SIDES = ("left", "right")
# CIPA DC-007: the tag that lists the pictures, and the type of those that form a stereo image.
MP_ENTRY, DISPARITY_IMAGE = 0xB002, "Multi-Frame Image: (Disparity)"


def both_views(image: Image, split: str | None) -> tuple[Image, Image]:
    """The left view is the left or the top half, or an MPO's first picture."""
    if split:
        left, right = (with_pixels(image, cropped(image, half)) for half in _halves(image, split))
    elif image.path and (pictures := stereo_pictures(image.path)):
        left, right = (_picture(image, image.path, index) for index in pictures)
    else:
        raise UsageError(
            f"{image.name} is one image, and a pair needs two. Give the right image too or, if "
            "both views are in this one, --split side-by-side or --split top-bottom."
        )
    left.name, right.name = (f"{image.name} ({side})" for side in SIDES)
    return left, right


def _halves(image: Image, split: str) -> tuple[Window, Window]:
    """An odd line in the middle belongs to neither."""
    width, height = image.size
    if split == "side-by-side":
        first = Window(0, 0, width // 2, height)
    else:
        first = Window(0, 0, width, height // 2)
    if first.empty:
        raise ReliefError(f"{image.name} is {width} x {height}, which is too small to split.")
    return first, first.moved(width - first.width, height - first.height)


def stereo_pictures(path: Path) -> tuple[int, int] | None:
    """Which pictures of an MPO file are its outermost views. Previews and gain maps are none."""
    from PIL import JpegImagePlugin

    try:
        with JpegImagePlugin.JpegImageFile(path) as file:
            entries = (file._getmp() or {}).get(MP_ENTRY, [])
    except (OSError, SyntaxError, ValueError, TypeError, IndexError, KeyError):
        return None
    views = [n for n, each in enumerate(entries) if each["Attribute"]["MPType"] == DISPARITY_IMAGE]
    return (views[0], views[-1]) if len(views) > 1 else None


def _picture(whole: Image, path: Path, index: int) -> Image:
    from PIL import MpoImagePlugin

    try:
        with MpoImagePlugin.MpoImageFile(path) as file:
            file.seek(index)
            picture = open_image(np.asarray(file if file.mode == "L" else file.convert("RGB")))
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise gdal.damaged(path, error) from error
    picture.tags = whole.tags
    return picture
