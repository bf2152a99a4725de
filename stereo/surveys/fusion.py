"""Fuses the pairs' DEMs over one region: at each cell, the weighted mean of those that agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from relief_core.arrays import Array
from relief_core.raster.images import open_image
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window
from relief_core.threads import for_each, threads_within
from stereo.inputs.areas import common_part
from stereo.matching.speckles import surfaces
from stereo.surveys.fusion_kernel import fuse
from stereo.surveys.levelling import Bend

FUSED = "fused.npy"
TILE = 364
# A pair's say fades within this many cells of its edges and holes, where it errs most, to this.
FADE, LEAST_SAY = 10, 0.15
# Its weight in the mean fades over this many too, to next to nothing, so that no seam shows.
FEATHER = 40
# A region is worked with this margin, so that a small patch is seen whole.
MARGIN = 32
# A patch of fewer cells than this that no second pair bears out is dropped.
LEAST_PATCH = 400
# A brink is this many cells wide. A hole beside it is an occlusion if, within the second figure's
# cells, the surface falls by the third's steps: each a cell and a pixel of disparity.
BRINK, ACROSS, DROP = 3, 24, 4


@dataclass(frozen=True, eq=False)
class Layer:
    """A pair's file of heights, with their shared and local sigma."""

    path: Path
    bend: Bend
    height_per_pixel: float
    sigma_factor: float = 1.0
    """What its local sigma is to be multiplied by."""


@dataclass(frozen=True, eq=False)
class FusionJob:
    """Writes FUSED: the height, sigma, local sigma and count of pairs of each cell of `region`."""

    region: Window
    layers: Sequence[Layer]
    cell_size: float
    reads: tuple[Path, ...] = ()

    @property
    def subject(self) -> str:
        return f"the region at column {self.region.x}, row {self.region.y}"

    def __call__(self, folder: Path, memory: int) -> dict[str, Any]:
        sources = [open_image(layer.path, memory=1) for layer in self.layers]  # read in place
        whole = self.region.grown(MARGIN)
        fused = np.full((whole.height, whole.width, 5), np.nan, np.float32)

        def work(tile: Window) -> None:
            fused[tile.within(whole)] = fused_tile(tile, self.layers, sources, self.cell_size)

        threads = threads_within(memory // 2, 70 * TILE**2 * len(sources))
        for_each(work, whole.tiles(TILE), "Fusing", threads)
        step = self.cell_size + float(np.median([each.height_per_pixel for each in self.layers]))
        fused[_lone_at_brinks(fused[..., 0], fused[..., 3], step), :4] = np.nan
        fused[_lone_patches(fused[..., 0], fused[..., 3], step), :4] = np.nan
        own = fused[self.region.within(whole)]
        np.save(folder / FUSED, own[..., :4])
        known = np.isfinite(own[..., 0])
        x, y, width, height = cv2.boundingRect(known.view(np.uint8))
        return {
            "window": Window(x, y, width, height).moved(*self.region[:2]),
            "cells": known.sum(),
            "histogram": np.bincount(own[known, 3].astype(int))[1:],
            "contradicted": np.count_nonzero(~known & (own[..., 4] > 1)),
        }


def fused_tile(
    tile: Window, layers: Sequence[Layer], sources: Sequence[Source], cell_size: float
) -> Array:
    """The bands of FUSED, and how many pairs gave a height, whether they agree or not."""
    window = tile.grown(FEATHER)
    stack, scales = [], []
    for layer, source in zip(layers, sources, strict=True):
        if common_part(tile, layer.bend.window).empty:
            continue
        values = source.read(window.moved(*(-n for n in layer.bend.window[:2])))
        if (known := np.isfinite(values[..., 0]))[tile.within(window)].any():
            near, far = (
                2 * cv2.blur(known.astype(np.float32), (2 * n + 1,) * 2)[tile.within(window)] - 1
                for n in (FADE, FEATHER)
            )
            say = near.clip(LEAST_SAY)
            values, bend = values[tile.within(window)], layer.bend.over(tile).astype(np.float32)
            values[..., 0] -= bend
            values[..., 2] *= layer.sigma_factor
            stack.append(np.dstack([values, bend, say, say * far.clip(0.02)]))
            scales.append(layer.height_per_pixel)
    out = np.full((tile.height, tile.width, 5), np.nan, np.float32)
    if stack:
        fuse(np.stack(stack, axis=2), np.array(scales), cell_size, out)
    return out


def _lone_at_brinks(heights: Array, counts: Array, step: float) -> Array:
    """Cells of which only one pair tells, at the top of a step or above an occlusion. There a
    match carries the nearer surface out over the farther."""
    known, disc = (
        np.isfinite(heights),
        cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * BRINK + 1,) * 2),
    )
    raised = np.where(known, heights, np.inf)
    on_step = heights > cv2.erode(raised, disc) + BRINK * step
    by_hole = cv2.dilate((~known).view(np.uint8), disc) > 0
    below = cv2.erode(raised, np.ones((2 * ACROSS + 1,) * 2, np.uint8))
    return (counts == 1) & (on_step | (by_hole & (heights > below + DROP * step)))


def _lone_patches(heights: Array, counts: Array, step: float) -> Array:
    """Cells on small surfaces of which only one pair tells. A surface ends at a greater `step`."""
    labels, known = surfaces(heights, step), np.isfinite(heights)
    sizes, confirmed = (
        np.bincount(labels[each], minlength=labels.size) for each in (known, counts > 1)
    )
    return known & ((sizes < LEAST_PATCH) & (confirmed == 0))[labels]
