"""Takes off the bands with which a photograph was padded or framed.

They would pass for the pattern's margin where it runs under them, set the range of greys, and
move the middle of the frame. Only flat rows and columns go, with any caption among them;
`restore.masking` would also take a plain backdrop, and the pattern's outline with it.
"""

import numpy as np

from calib.targets.photo import SMALLEST_SIDE, Photo
from relief_core.arrays import Array
from relief_core.raster.windows import Window

# A band's rows have this share of their pixels this near its level. The photograph spans 0 to 1.
FLAT_SHARE, FLAT = 0.98, 0.01
# A caption leaves this share of a row flat, and is at most this share of the frame high.
CAPTION_SHARE, CAPTION_HEIGHT = 0.5, 0.06
# JPEG rings as far as a block into a band, and resampling mixes it into this many more pixels.
RINGING, FRINGE = 16, 1
# A band ends in a step: within three rows, by this share of all that follows. A sky fades out.
STEP = 0.5
# The step runs along this share of the row. A plain backdrop ends only where the target begins.
SPAN = 0.6
# Padding, a mount and a line round the picture.
MOST_BANDS = 3


def without_padding(photo: Photo) -> tuple[Photo, Array]:
    """The picture within the bands, and the (x, y) in `photo` of its first pixel."""
    cuts = np.zeros(4, int)
    for _ in range(MOST_BANDS):
        inner = photo.values[_inside(photo, cuts).slices]
        more = np.array([_band(rows) for rows in (inner.T, inner, inner.T[::-1], inner[::-1])])
        if not more.any() or min(_inside(photo, cuts + more)[2:]) < SMALLEST_SIDE:
            break
        cuts += more
    if not cuts.any():
        return photo, np.zeros(2)
    window = _inside(photo, cuts + FRINGE * (cuts > 0))
    return photo.cropped(window), np.array([window.x, window.y], float)


def _inside(photo: Photo, cuts: Array) -> Window:
    """`cuts` are the left, top, right and bottom."""
    return Window(*cuts[:2].tolist(), *(photo.size - cuts[:2] - cuts[2:]).tolist())


def _band(rows: Array) -> int:
    """How many of the first rows are a band."""
    level = np.median(rows[0])
    depth = lettered = 0
    for n, row in enumerate(rows):
        share = np.mean(np.abs(row - level) < FLAT)
        if share >= FLAT_SHARE:
            depth = n + 1
        elif share < CAPTION_SHARE or (lettered := lettered + 1) > CAPTION_HEIGHT * len(rows):
            break
    if not depth:
        return 0
    apart = np.abs(rows[depth : depth + RINGING + 2] - level)
    unlike = apart.mean(axis=1)
    edge = int(np.argmax(unlike >= STEP * unlike.max())) if len(unlike) else 0
    rise = unlike[edge : edge + 2].max(initial=0) - (unlike[edge - 2] if edge >= 2 else 0)
    if rise > STEP * unlike.max(initial=0) and np.mean(apart[edge : edge + 2] > FLAT) > SPAN:
        return depth + edge
    return 0
