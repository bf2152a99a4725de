"""Measures the corners of an AprilGrid's tags, and follows the grid from tag to tag.

Lengths on the board are in sides of a tag, along the u and v of `tags.CORNERS`.
"""

from dataclasses import dataclass

import numpy as np

from calib.targets.grid import GridMap, Patch, square_widths
from calib.targets.photo import Photo
from calib.targets.subpixel import MOST_ASYMMETRY, local_map, measure, unspoilt
from calib.targets.tags import BITS, CORNERS, Tags
from relief_core.arrays import Array, unit

OUTWARDS = 2 * CORNERS - 1
# A window reaches this share of the way across the gap and the border, clear of what lies beyond.
CLEAR = 0.7
# A window in a wider gap than this would reach the tag's next corner.
WIDEST_GAP = 0.5
LEAST_LIKENESS = 0.4
# Where a lost junction is looked for, in gaps; and where its four sectors are read, in borders.
SEARCHED = np.mgrid[-6:7, -6:7].reshape(2, -1).T / 12
SECTORS = np.vstack([reach * OUTWARDS for reach in (0.1, 0.3, 0.6)])
# Of the gap. A corner that moves further, or is further out of true, may be the next one.
MOST_SHIFT, OUT_OF_TRUE = 0.6, 0.4
NARROWEST_GAP_PX = 2.0
FRAME_MARGIN_PX = 3
# Of the first tag's contrast. Vignetting leaves more than this, and blank paper less.
LEAST_CONTRAST = 0.1
# A tag that was found by itself is the predicted one if no corner is further off, in sides.
SAME_TAG = 0.5
# Where a plain tag's edges are crossed, along them, and how often.
ALONG, ACROSS, EDGE_ROUNDS = np.linspace(0.12, 0.88, 16), np.linspace(-1, 1, 25), 3

Cell = tuple[int, int]
"""A tag's place in the grid, counted along u and v from the first one found."""


@dataclass(frozen=True)
class Style:
    """`spacing` is the gap between tags, `border` is in bits, and `squares` says whether a small
    black square touches every corner.
    """

    spacing: float
    border: int
    squares: bool

    @property
    def rim(self) -> float:
        """The width of the border."""
        return self.border / (BITS + 2 * self.border)

    def places(self, cells: Array) -> Array:
        """The 4 x 2 corners of each cell's tag."""
        return (1 + self.spacing) * cells[..., None, :] + CORNERS

    def patch(self, tags: dict[Cell, Array]) -> Patch:
        """The corners that were measured."""
        pixels = np.vstack(list(tags.values()))
        patch = Patch(self.places(np.array(list(tags))).reshape(-1, 2), pixels)
        return patch.only(np.isfinite(pixels[:, 0]))


def style_of(photo: Photo, tags: Tags, spacing: float) -> Style:
    """There are squares if, just outside the corners, the board is more like border than gap."""
    plain = Style(spacing, tags.border, False)
    step = min(spacing, plain.rim) / 2
    places = CORNERS + step * OUTWARDS * np.array([(1, 1), (-1, -1), (1, -1), (-1, 1)])[:, None]
    pixels = [GridMap.fit(CORNERS, quad).to_pixels(places) for quad in tags.quads]
    diagonal, border, *gaps = photo.at(np.stack(pixels, axis=1))
    middle = (border + np.mean(gaps, axis=0)) / 2
    return Style(spacing, tags.border, bool((diagonal < middle).sum() > (diagonal > middle).sum()))


def grown(photo: Photo, style: Style, first: Array, quads: Array) -> dict[Cell, Array]:
    """The 4 x 2 corners, NaN where unseen, of each tag that joins on to the quad `first`.

    Tags are predicted from their neighbours, so they need not be legible, nor whole in the frame.
    """
    pixels, _, contrast = _corners(photo, style, GridMap.fit(CORNERS, first), (0, 0), first)
    if np.isnan(pixels).any():
        return {}
    tags, tries, least = {(0, 0): pixels}, dict[Cell, int](), LEAST_CONTRAST * contrast.mean()
    while cells := _frontier(tags, tries):
        patch = style.patch(tags)
        for cell in cells:
            places = style.places(np.array(cell))
            grid = local_map(patch, places.mean(axis=0))
            errors = np.nan_to_num(np.abs(grid.to_grid(quads) - places).max(axis=(1, 2)), nan=9)
            start = grid.to_pixels(places)
            if errors.min() < SAME_TAG:
                start = _mended(style, grid, places, quads[errors.argmin()])
            pixels, _, contrast = _corners(photo, style, grid, cell, start)
            pixels[~(contrast > least)] = np.nan
            if np.isfinite(pixels).any():
                tags[cell] = pixels
    return _measured_again(photo, style, tags, least)


def _mended(style: Style, grid: GridMap, places: Array, quad: Array) -> Array:
    """The quad, with corners that are missing or out of true put where the others have them.

    An outline that took in a square has one corner on the far side of it.
    """
    errors = grid.to_grid(quad) - places
    shift = np.nanmedian(errors, axis=0)
    sound = np.abs(errors - shift).max(axis=1, keepdims=True) < OUT_OF_TRUE * style.spacing
    return np.where(sound, quad, grid.to_pixels(places + shift))


def _frontier(tags: dict[Cell, Array], tries: dict[Cell, int]) -> list[Cell]:
    """The cells to try next. One that failed is tried again once more neighbours predict it."""
    support: dict[Cell, int] = {}
    for (u, v), pixels in tags.items():
        if np.isfinite(pixels[:, 0]).sum() >= 3:
            for cell in ((u + 1, v), (u - 1, v), (u, v + 1), (u, v - 1)):
                support[cell] = support.get(cell, 0) + 1
    cells = [cell for cell, n in support.items() if cell not in tags and n > tries.get(cell, 0)]
    tries.update({cell: support[cell] for cell in cells})
    return cells


def _measured_again(
    photo: Photo, style: Style, tags: dict[Cell, Array], least: float
) -> dict[Cell, Array]:
    """Once more, now that neighbours on all sides tell the shape of each window."""
    patch, seen = style.patch(tags), []
    places = style.places(np.array(list(tags)))
    for (cell, pixels), own in zip(tags.items(), places, strict=True):
        grid = local_map(patch, own.mean(axis=0))
        seen.append(_corners(photo, style, grid, cell, _mended(style, grid, own, pixels)))
    pixels, flaws, contrast = (np.concatenate(each) for each in zip(*seen, strict=True))
    flaws[np.isnan(pixels[:, 0]) | ~(contrast > least)] = np.inf
    pixels[~unspoilt(places.reshape(-1, 2), flaws)] = np.nan
    pairs = zip(tags, pixels.reshape(-1, 4, 2), strict=True)
    return {cell: quad for cell, quad in pairs if np.isfinite(quad).any()}


def _corners(
    photo: Photo, style: Style, grid: GridMap, cell: Cell, start: Array
) -> tuple[Array, Array, Array]:
    """One tag's corners or NaN, and the asymmetry and contrast of each."""
    shape = grid.local_shape(style.places(np.array(cell)))
    if style.squares:
        pixels, flaws, contrast = _junctions(photo, style, shape, start)
        if (lost := ~(flaws < MOST_ASYMMETRY)).any():
            nearby = np.where(lost[:, None], _searched(photo, style, shape, start), start)
            pixels, flaws, contrast = _junctions(photo, style, shape, nearby)
    else:
        pixels, flaws, contrast = _edge_crossings(photo, style, grid, start)
    moved = np.abs(grid.to_grid(pixels) - grid.to_grid(start)).max(axis=1)
    good = (flaws < MOST_ASYMMETRY) & (moved < MOST_SHIFT * style.spacing)
    good &= style.spacing * square_widths(shape) > NARROWEST_GAP_PX
    good &= photo.holds(pixels, FRAME_MARGIN_PX)
    return np.where(good[:, None], pixels, np.nan), flaws, contrast


def _junctions(
    photo: Photo, style: Style, shape: Array, start: Array
) -> tuple[Array, Array, Array]:
    """As `_corners`, where a tag meets its squares: each is a centre of point symmetry."""
    seen = measure(photo, start, shape, CLEAR * min(style.spacing, WIDEST_GAP), CLEAR * style.rim)
    like = seen.likeness * OUTWARDS.prod(axis=1) > LEAST_LIKENESS
    return seen.pixels, np.where(like, seen.asymmetry, np.inf), seen.contrast


def _searched(photo: Photo, style: Style, shape: Array, start: Array) -> Array:
    """Near each start, the place most like a junction. From afar, `measure` slides off an edge."""
    tried = start[:, None] + style.spacing * SEARCHED @ shape[:, :2]
    sectors = min(style.spacing, style.rim) * SECTORS @ shape[:, :2]
    values = photo.at(tried[:, :, None] + sectors[:, None])
    scores = values @ -np.sign(SECTORS.prod(axis=1)) * OUTWARDS.prod(axis=1)[:, None]
    return tried[range(4), np.nan_to_num(scores, nan=-np.inf).argmax(axis=1)]


def _edge_crossings(
    photo: Photo, style: Style, grid: GridMap, start: Array
) -> tuple[Array, Array, Array]:
    """As `_corners`, for a tag with no squares, whose corners have no symmetry to measure.

    Each is where two edges cross. An edge is a line on the board's plane, fitted to the centroids
    of the squared gradient across it; its flaw is their scatter, over the window's reach.
    """
    corners, reach = grid.to_grid(start), min(style.spacing, style.rim)
    ends = np.column_stack([1 - ALONG, ALONG])
    with np.errstate(all="ignore"):
        for _ in range(EDGE_ROUNDS):
            edges = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
            out = reach * unit(edges[:, 1] - edges[:, 0])[:, None, ::-1] * (1, -1)
            places = (ends @ edges)[:, :, None] + ACROSS[:, None] * out[:, None]
            rises = np.maximum(np.diff(photo.at(grid.to_pixels(places)), axis=2), 0)
            offsets = rises**2 @ (ACROSS[1:] + ACROSS[:-1]) / 2 / (rises**2).sum(axis=2)
            shifts = offsets @ np.linalg.pinv(ends).T
            moved = edges + np.nan_to_num(shifts)[..., None] * out
            lines = np.cross(*np.dstack([moved, np.ones((4, 2))]).swapaxes(0, 1))
            crossings = np.cross(np.roll(lines, 1, axis=0), lines)
            corners = crossings[:, :2] / crossings[:, 2:]
        steps = rises.sum(axis=2)
        uneven = steps.std(axis=1) / steps.mean(axis=1)
        flaws = np.maximum(np.abs(offsets - shifts @ ends.T).max(axis=1), uneven)
    contrast = steps.min(axis=1) / 2
    return (
        grid.to_pixels(corners),
        np.maximum(flaws, np.roll(flaws, 1)),
        np.minimum(contrast, np.roll(contrast, 1)),
    )
