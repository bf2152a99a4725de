"""Small copies of a reconstruction's rasters, for showing."""

import math
from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.raster.images import colour
from relief_core.raster.sources import grey, read_all, reduced, sampled
from relief_core.threads import in_parallel
from stereo.inputs.pictures import Picture
from stereo.rectification.pair import rectified_small
from stereo.report.maps import on_white
from stereo.result import Reconstruction
from stereo.surface.dem import Dem

PHOTOGRAPH_SIDE, MAP_SIDE = 1000, 1200


@dataclass(frozen=True, eq=False)
class Photograph:
    """8-bit pictures of one side. `after` its stages is None if it had none."""

    before: Array
    after: Array | None
    rectified: Array
    """Grey."""
    ties: Array
    """In the pixels of `before`."""


@dataclass(frozen=True, eq=False)
class Previews:
    left: Photograph
    right: Photograph
    anaglyph: Array
    disparity: Array


@dataclass(frozen=True, eq=False)
class DemPreview:
    """Every `stride`-th cell, from the DEM's own corner."""

    heights: Array
    local_sigma: Array
    ortho: Array
    """8-bit, and white where there is none."""
    filled: Array
    stride: int
    cell_size: float


def dem_preview(dem: Dem) -> DemPreview:
    stride = math.ceil(max(dem.size) / MAP_SIDE)
    layers = [dem.sources[name] for name in ("heights", "local_sigma", "ortho")]
    heights, sigma, ortho = in_parallel(lambda s: sampled(s, stride), layers, "Reducing the maps")
    filled = sampled(dem.sources["filled"], stride) if dem.filled_cells else 0 * heights
    colours = on_white(_bytes(ortho), np.isfinite(ortho[..., 0]))
    return DemPreview(
        heights[..., 0], sigma[..., 0], colours, filled[..., 0] > 0, stride, dem.cell_size * stride
    )


def make_previews(result: Reconstruction) -> Previews:
    evidence = result._evidence
    pictures = evidence.left, evidence.right
    factor = math.ceil(max(*pictures[0].area.size, *pictures[1].area.size) / PHOTOGRAPH_SIDE)

    def photograph(side: int) -> Photograph:
        picture, name = pictures[side], ("left", "right")[side]
        before = read_all(reduced(colour(picture.original), factor))
        after = _stretched(picture, factor) if evidence.stages[name] else None
        plain = before[..., 1:2] if after is None else after[..., None]
        rectified = rectified_small(evidence.pair.views[side], picture, plain, factor)[..., 0]
        ties = (getattr(evidence.orientation.ties, name) - picture.corner + 0.5) / factor
        shown = None if after is None else _bytes(after)
        return Photograph(_bytes(before), shown, _bytes(rectified), ties)

    left, right = in_parallel(photograph, (0, 1), "Reducing the pair")
    disparity = sampled(evidence.disparity.values, factor)[..., 0]
    shift = round(float(np.nanmedian(disparity)) / factor)
    return Previews(left, right, _anaglyph(left.rectified, right.rectified, shift), disparity)


def _stretched(picture: Picture, factor: int) -> Array:
    """What the matcher saw. Stages may change the units, so it is scaled to fit."""
    pixels = read_all(reduced(grey(picture.prepared), factor))[..., 0]
    low, high = np.nanpercentile(pixels[::3, ::3], [0.1, 99.9])
    return (pixels - low) * (255 / ((high - low) or 1))


def _anaglyph(left: Array, right: Array, shift: int) -> Array:
    """Red for the left eye, with the middle of the scene in the plane of the page."""
    columns = np.arange(left.shape[1]) - shift
    moved = right[:, columns.clip(0, right.shape[1] - 1)]
    both = (columns >= 0) & (columns < right.shape[1]) & (left > 0) & (moved > 0)
    if both.any():  # unequal exposure would tint the whole picture
        gain = left[both].std() / (moved[both].std() or 1)
        moved = _bytes((moved - moved[both].mean()) * gain + left[both].mean())
    return np.where(both[..., None], np.dstack([left, moved, moved]), np.uint8(255))


def _bytes(pixels: Array) -> Array:
    return np.fmin(np.fmax(pixels + 0.5, 0), 255).astype(np.uint8)
