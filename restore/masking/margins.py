"""Finds the parts of a frame that hold no picture: undeclared fill, and borders.

Fill is one exact value, in any shape. A border may be grainy and hold fiducials and captions, but
leaves a convex picture. Sky, shadow and burnt-out highlights can be as flat as either, and are
told from them by their edges, which have passed through a lens and are seldom straight.
"""

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.raster.images import Image
from relief_core.raster.sources import grey
from relief_core.raster.windows import Window

# Resampling has mixed a margin into this many more pixels, and JPEG rings as far as a block.
FRINGE, RINGING = 2, 8
# A pixel is like a margin if it is nearer to it than this share of the picture's usual distance.
LIKE = 0.15
# Fill covers at least this many pixels that lie in flat 5 x 5 squares.
LEAST_FILL, MOST_FILLS = 150, 8
# Paint has a digital edge: the first pixel beyond it is this share as unlike it as the fourth.
# A lens gives about half. So many places along the edge are looked at.
DIGITAL, PROBES = 0.85, 24
# An edge is regular if this share of it runs in straight pieces of this many pixels.
REGULAR, STRAIGHT = 0.7, 20
# A border takes this share of the frame's outline, and varies by under this share of its distance
# from the picture, whose edge follows its own convex hull for this share of the way.
LEAST_OUTLINE, GRAIN, CONVEX = 0.15, 0.04, 0.8
# An edge that is out of focus, as a lens hood's, has faded within this many pixels.
SOFTEST = 14
# A scan may have the scanner's own background round the film's border.
MOST_BORDERS = 2
# About so many pixels are enough for a median.
SAMPLE = 5000


def margins(whole: Image, image: Array, other: Array, factor: int) -> Array:
    """True at the fill and borders of `image`, which is `whole` in grey, reduced by `factor`.

    `other` is the pair's other image, reduced likewise.
    """
    void = np.isnan(image)
    if min(image.shape) < 2 * SOFTEST or void.all():
        return np.zeros_like(void)
    found = _fill(whole, image, other, factor)
    for _ in range(MOST_BORDERS):
        border = _border(image, void | found)
        if border is None:
            break
        found |= border
    return found & ~void


def grown(mask: Array, reach: int) -> Array:
    return cv2.dilate(mask.view(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8)).view(bool)


def _opened(mask: Array, reach: int) -> Array:
    return grown(~grown(~mask, reach), reach)


def _fill(whole: Image, image: Array, other: Array, factor: int) -> Array:
    square, found = np.ones((5, 5), np.uint8), np.zeros(image.shape, bool)
    flat = cv2.dilate(image, square) == cv2.erode(image, square)
    flat &= ~grown(np.isnan(image), 2)
    if np.count_nonzero(flat) < LEAST_FILL:
        return found
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(flat[::2, ::2].astype(np.uint8))
    picture = image[::3, ::3][~flat[::3, ::3] & np.isfinite(image[::3, ::3])]
    areas = 4 * boxes[1:, cv2.CC_STAT_AREA]
    for label in 1 + np.argsort(-areas)[: min(MOST_FILLS, np.sum(areas >= LEAST_FILL))]:
        x, y, width = boxes[label, :3].tolist()
        x, y = 2 * (x + int(np.argmax(labels[y, x : x + width] == label))), 2 * y
        if not picture.size or found[y, x]:
            continue
        value, (exact, box) = float(image[y, x]), _flooded(image, x, y)
        at = box.grown(RINGING + 2 * FRINGE + 4).clipped(image.shape[::-1]).slices
        distance = np.abs(image[at] - value)
        like = distance <= LIKE * np.median(np.abs(picture[:: picture.size // SAMPLE + 1] - value))
        near = grown(flat[at] & exact[at], 2)
        region = np.zeros_like(found)
        region[at] = near | (_opened(like, 1) & grown(near, RINGING))
        rim = grown(region[at], 2) & ~grown(region[at], 1) & np.isfinite(distance)
        if not rim.any() or np.median(distance[rim]) < whole.white / 50:
            continue  # compression has flattened a smooth area
        if (
            not 0 <= value <= whole.white
            or (other.shape == image.shape and _same_in(other[at], value, near, rim))
            or _has_digital_edge(whole, factor, exact, box, value)
            # Resampling softens the edge. White is left to `_border`, as highlights burn out.
            or (
                (value == 0 or picture.min() < value < picture.max()) and _is_regular_margin(region)
            )
        ):
            found |= grown(region | exact, FRINGE)
    return found


def _flooded(image: Array, x: int, y: int) -> tuple[Array, Window]:
    """The pixels of one value that are joined to this one, and their box."""
    mask = np.zeros(np.add(image.shape, 2), np.uint8)
    flags = 4 | cv2.FLOODFILL_MASK_ONLY | cv2.FLOODFILL_FIXED_RANGE
    box = cv2.floodFill(image, mask, (x, y), (0,), (0,), (0,), flags)[3]
    return mask[1:-1, 1:-1] > 0, Window(*box)


def _has_digital_edge(whole: Image, factor: int, region: Array, box: Window, value: float) -> bool:
    around, source = box.grown(1).clipped(region.shape[::-1]), grey(whole)
    part = region[around.slices]
    rim = np.flatnonzero(grown(part, 1) & ~part)
    rows, columns = np.divmod(rim[:: len(rim) // PROBES + 1], around.width)
    area, reach = Window(*(factor * n for n in around)), factor + 8
    # A small area is read at once, and a large one only round the places that are looked at.
    once = source.read(area.grown(reach)) if factor == 1 else None
    patches = []
    for y, x in zip(rows.tolist(), columns.tolist(), strict=True):
        window = Window(area.x + x * factor, area.y + y * factor, factor, factor).grown(reach)
        patch = source.read(window) if once is None else once[window.within(area.grown(reach))]
        patches += [patch[..., 0], np.full((4, window.width), np.nan, np.float32)]
    distance = np.abs(np.concatenate(patches) - value)
    inside = _opened(distance <= 1e-5 * abs(value), 1)
    steps = cv2.distanceTransform((~inside).view(np.uint8), cv2.DIST_L1, 3)
    rings = (distance[(steps == step) & np.isfinite(distance)] for step in (1, 4))
    first, fourth = (np.median(ring) if ring.size else np.nan for ring in rings)
    return bool(first > max(DIGITAL * fourth, whole.white / 50))


def _same_in(other: Array, value: float, region: Array, rim: Array) -> bool:
    return np.mean(other[region] == value) > 0.97 and np.mean(other[rim] == value) < 0.03


def _is_regular_margin(region: Array) -> bool:
    """Whether it reaches the frame's outline, and its other edges are straight or gently curved."""
    last = np.array(region.shape[::-1]) - 1
    lengths, reaches = [], False
    for contour in cv2.findContours(region.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
        starts = cv2.approxPolyDP(contour, 1.5, closed=True)[:, 0]
        ends = np.roll(starts, 1, axis=0)
        outer = ((np.maximum(starts, ends) <= 1) | (np.minimum(starts, ends) >= last - 1)).any(1)
        lengths.append(np.hypot(*(ends - starts)[~outer].T))
        reaches |= outer.any()
    inner = np.concatenate(lengths)
    straight = inner[inner >= STRAIGHT].sum()
    return reaches and straight > max(REGULAR * inner.sum(), last.min() / 3)


def _border(image: Array, outside: Array) -> Array | None:
    """What lies between `outside` and a convex picture, if that is of one dark or bright level."""
    beyond = grown(np.pad(outside, 1, constant_values=True), 1)[1:-1, 1:-1]
    outline, inner = image[beyond & ~outside], image[::3, ::3][~outside[::3, ::3]]
    if not outline.size or not inner.size:
        return None
    low, high = np.percentile(inner[:: inner.size // SAMPLE + 1], [25, 75])
    for level in np.percentile(outline, [50 * LEAST_OUTLINE, 100 - 50 * LEAST_OUTLINE]):
        contrast = max(high - level, level - low)
        alike = outline[np.abs(outline - level) < LIKE * contrast]
        if alike.size < LEAST_OUTLINE * outline.size:
            continue
        level = np.median(alike)
        if np.median(np.abs(alike - level)) < GRAIN * contrast:
            border = _round_picture(np.abs(image - level) / contrast, outside, beyond)
            if border is not None:
                return border
    return None


def _round_picture(distance: Array, outside: Array, beyond: Array) -> Array | None:
    """`distance` is each pixel's from the border's level, as a share of the picture's."""
    unlike = _opened((distance > LIKE) & ~outside, 2)
    contours = cv2.findContours(unlike.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[
        0
    ]
    if not contours:
        return None
    hull = np.zeros(distance.shape, np.uint8)
    cv2.fillConvexPoly(hull, cv2.convexHull(max(contours, key=cv2.contourArea)), 1)
    border = ~hull.view(bool) & ~outside
    if not border.any() or np.median(distance[border]) > GRAIN or unlike[border].mean() > 0.25:
        return None
    depth = cv2.distanceTransform((~border).view(np.uint8), cv2.DIST_L2, 3).round()
    near = (depth <= 2 * SOFTEST) & ~border & ~beyond
    depths, distances = depth[near], distance[near]
    edge = unlike[near][depths == 3]
    if edge.size < min(distance.shape) / 2 or edge.mean() < CONVEX:
        return None
    profile = [np.median(distances[depths == n]) for n in range(1, int(depths.max()) + 1)]
    faded = np.flatnonzero(np.array(profile[:SOFTEST]) > 0.9 * profile[-1])
    if not faded.size:
        return None
    # Fiducial marks may be notches in the picture's edge.
    notches = _opened(distance < 2 * GRAIN, 1) & near
    return grown(border | notches, int(faded[0]) + FRINGE + 1)
