"""Measures a patch's corners, and follows the grid outwards as far as it goes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from calib.targets.grid import Patch, square_widths
from calib.targets.photo import Photo
from calib.targets.subpixel import measure
from relief_core.arrays import Array

# Windows, in squares. The small one is for corners beside a trimmed square, dirt or a shadow.
RADII = (0.55, 0.28)
# Below the first a window is clean; above the second it shows no corner.
CLEAN_ASYMMETRY, MOST_ASYMMETRY = 0.1, 0.25
# How far a corner may lie from where its neighbours put it, in squares.
MOST_SURPRISE = 0.15
NARROWEST_SQUARE_PX = 3.5
# In a window with a smaller radius, blur can make a corner of anything.
SMALL_WINDOW_PX = 4.0
# Of the neighbours' contrast. A pattern that shows through tape or paper has less.
LEAST_CONTRAST = 0.25
# A stray is this many times as far off as the median corner, and at least so many squares.
STRAY, LEAST_STRAY = 8, 0.05
# Noise makes neighbours alike in asymmetry; this many times theirs is tape, dirt or a cut edge.
LOPSIDED = 2.5
# Of the line within it. Clutter beside a pattern can add a corner or two, but not a line.
LEAST_LINE_SHARE = 0.35
FRAME_MARGIN_PX = 6
LEAST_CORNERS = 4
AROUND = np.array([(u, v) for u in (-1, 0, 1) for v in (-1, 0, 1) if u or v])
UNBOUNDED = (-np.inf, -np.inf), (np.inf, np.inf)

Bounds = tuple[tuple[float, float], tuple[float, float]]
"""The lowest and the highest node that may be taken."""


@dataclass(frozen=True)
class Pattern:
    """What surrounds a corner: how far from the lines it is plain, and how like a chessboard."""

    clear: float = 1.0
    least_likeness: float = 0.6


PLAIN = Pattern()


def completed(
    photo: Photo, rough: Patch, bounds: Bounds = UNBOUNDED, pattern: Pattern = PLAIN
) -> Patch | None:
    """Every corner that joins on to `rough`, to a fraction of a pixel; None if it is no grid."""

    def allowed(nodes: Array) -> Array:
        return np.minimum(nodes - bounds[0], bounds[1] - nodes).min(axis=1) >= 0

    inside = rough.only(allowed(rough.nodes))
    patch, contrast, _ = _corners(photo, rough, inside.nodes, inside.pixels, pattern)
    tries: dict[tuple[int, int], int] = {}
    while _is_grid(patch):
        known = set(map(tuple, patch.nodes.tolist()))
        border, support = np.unique(
            (patch.nodes[:, None] + AROUND).reshape(-1, 2), axis=0, return_counts=True
        )
        # A corner that failed is tried again once it has more neighbours to predict it.
        fresh = [
            node not in known and count >= tries.get(node, 0) + 2
            for node, count in zip(map(tuple, border.tolist()), support, strict=True)
        ]
        chosen = np.array(fresh) & allowed(border)
        nodes = border[chosen]
        tries.update(zip(map(tuple, nodes.tolist()), support[chosen], strict=True))
        more, strength, _ = _corners(photo, patch, nodes, predicted(patch, nodes), pattern)
        near = KDTree(patch.nodes).query(more.nodes, 3)[1]
        kept = strength > LEAST_CONTRAST * np.median(contrast[near], axis=1)
        if not kept.any():
            # Once more, now that the whole grid tells the shape of each window.
            patch, _, asymmetry = _corners(photo, patch, patch.nodes, patch.pixels, pattern)
            patch = _without_strays(patch, asymmetry) if _is_grid(patch) else patch
            return patch if _is_grid(patch) else None
        nodes = np.vstack([patch.nodes, more.nodes[kept]])
        patch = Patch(nodes, np.vstack([patch.pixels, more.pixels[kept]]), patch.parity)
        contrast = np.append(contrast, strength[kept])
    return None


def predicted(patch: Patch, places: Array) -> Array:
    """The pixels of grid coordinates: by the patch's map, less its error at the nearest corners."""
    near = KDTree(patch.nodes).query(places, 3)[1]
    error = patch.map.to_grid(patch.pixels) - patch.nodes
    return patch.map.to_pixels(places + error[near].mean(axis=-2))


def _without_strays(patch: Patch, asymmetry: Array) -> Patch:
    """Less the corners that disagree with their neighbours, or nearly alone make an outer line."""
    error = patch.map.to_grid(patch.pixels) - patch.nodes
    near = KDTree(patch.nodes).query(patch.nodes, range(2, min(len(patch), 9) + 1))[1]
    surprise = np.hypot(*(error - np.median(error[near], axis=1)).T)
    kept = surprise < max(STRAY * np.median(surprise), LEAST_STRAY)
    kept &= asymmetry < np.maximum(LOPSIDED * np.median(asymmetry[near], axis=1), CLEAN_ASYMMETRY)
    for lines in (patch.nodes - patch.nodes.min(axis=0)).T:
        counts = np.bincount(lines)
        for outer, inner in ((0, 1), (len(counts) - 1, len(counts) - 2)):
            if counts[outer] < LEAST_LINE_SHARE * counts[inner]:
                kept &= lines != outer
    return patch.only(kept)


def _is_grid(patch: Patch) -> bool:
    if len(patch) < LEAST_CORNERS:
        return False
    lines = [np.unique(each, return_counts=True)[1] for each in patch.nodes.T]
    return all((counts >= 2).sum() >= 2 for counts in lines)


def _corners(
    photo: Photo, guide: Patch, nodes: Array, starts: Array, pattern: Pattern
) -> tuple[Patch, Array, Array]:
    """The nodes at which the photograph shows a corner; the contrast and asymmetry of each."""
    shape = guide.map.local_shape(nodes)
    usable = photo.holds(starts, FRAME_MARGIN_PX) & (square_widths(shape) > NARROWEST_SQUARE_PX)
    pixels, contrast = starts.copy(), np.zeros(len(nodes))
    asymmetry = np.full(len(nodes), np.inf)
    for radius in RADII:
        todo = np.flatnonzero(usable & (asymmetry > CLEAN_ASYMMETRY))
        if radius != RADII[0]:
            todo = todo[radius * square_widths(shape[todo]) > SMALL_WINDOW_PX]
        seen = measure(photo, starts[todo], shape[todo], radius, pattern.clear)
        moved = guide.map.to_grid(seen.pixels) - guide.map.to_grid(starts[todo])
        better = (
            (seen.asymmetry < np.minimum(0.6 * asymmetry[todo], MOST_ASYMMETRY))
            & (seen.likeness * guide.darkness(nodes[todo]) > pattern.least_likeness)
            & (np.hypot(*moved.T) < MOST_SURPRISE)
            & photo.holds(seen.pixels, FRAME_MARGIN_PX)
        )
        taken = todo[better]
        pixels[taken], asymmetry[taken] = seen.pixels[better], seen.asymmetry[better]
        contrast[taken] = seen.contrast[better]
    found = np.isfinite(asymmetry)
    return Patch(nodes[found], pixels[found], guide.parity), contrast[found], asymmetry[found]
