"""Pieces of an image to take spectra of. A filled-in hole has sharp streaks, which would pass for
noise or hide a blur, so the pieces keep clear of nodata where they can."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from relief_core.arrays import Array
from relief_core.raster.sources import Computed, Source
from relief_core.raster.windows import Window
from restore.framework.stage import Subject

# With no clear square this large, the holes are many and small, and do less harm filled in.
SMALLEST_CLEAR = 48
# A hole narrower than this is a speck, and is filled in.
SPECK = 3


def clear_pieces(image: Subject, source: Source, side: int, count: int) -> list[Array]:
    """Pieces of `source`, which has the image's size; all alike, height x width x bands."""

    def marked(window: Window) -> Array:
        pixels = source.read(window)
        # The mark is NaN nowhere, so it is not filled in, and says where the rest was.
        return np.dstack([pixels, np.isfinite(pixels).all(axis=2)])

    with_marks = replace(image, source=Computed(source.size, source.bands + 1, marked))
    patches = with_marks.patches(side, count)
    holes = [ndimage.binary_erosion(p[..., -1] == 0, np.ones((SPECK, SPECK))) for p in patches]
    clear = [p[..., :-1] for p, hole in zip(patches, holes, strict=True) if not hole.any()]
    if clear:
        return clear
    rooms = [
        ndimage.distance_transform_cdt(np.pad(~ndimage.maximum_filter(hole, SPECK), 1))[1:-1, 1:-1]
        for hole in holes
    ]
    half = int(max(room.max() for room in rooms)) * 7 // 8
    if 2 * half < SMALLEST_CLEAR:
        return [patch[..., :-1] for patch in patches]
    for patch, room in zip(patches, rooms, strict=True):
        while room.max() > half:
            y, x = np.unravel_index(np.argmax(room > half), room.shape)
            clear.append(patch[y - half : y + half, x - half : x + half, :-1])
            room[y : y + half, max(x - half, 0) : x + half] = 0
    return clear
