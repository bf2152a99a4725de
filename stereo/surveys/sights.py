"""Prepares the images for the mosaic: how each is to be equalised, and where it is less welcome."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

import cv2
import numpy as np

from calib.cameras.frame import FrameCamera, pixel_grid
from calib.orientation.block.photos import Photo
from calib.orientation.block.posed import PosedBlock
from relief_core.arrays import Array, Size
from restore.filters.exposure import NODES, Samples, equalised
from restore.resampling.resample import sample
from stereo.surveys.mosaic import Sight
from stereo.surveys.plan import Plan
from stereo.surveys.shots import Thumbnail

# What a view costs: at the very edge of what it shows, which fades over this share of its side;
# where it may show a cloud; for each doubling of its GSD beyond the cell; and if no
# pair could be matched with it.
AT_EDGE, EDGE, DOUBTED, COARSER, UNMATCHED = 1.0, 0.08, 1.5, 0.4, 2.0
# A sample is a mean over about this many pixels of a thumbnail, so that relief barely moves it.
PATCH = 7
# A sample that is darker than the first share of the range, or has a part that is brighter than the
# second, may be clipped, and says nothing of the exposure.
DARKEST, BRIGHTEST = 0.02, 0.96
# Of 8-bit images. Deeper ones are taken to be linear.
GAMMA = 2.2


def sights_of(plan: Plan, thumbnails: Mapping[int, Path], matched: Collection[int]) -> list[Sight]:
    """Of each image that has a thumbnail."""
    samples, shown, ends, lenses = [], [], [], _lenses(plan.block)
    for image, path in thumbnails.items():
        thumbnail = Thumbnail.load(path)
        low, high = thumbnail.darkest, thumbnail.brightest
        zero = 0.0 if low >= 0 else low - (high - low) / 10  # temperatures, say
        samples.append(
            _samples(plan, image, thumbnail.pixels - zero, high - zero or 1, lenses[image])
        )
        shown.append(np.isfinite(thumbnail.pixels[..., 0]))
        ends.append((zero, low - zero, high - zero))
    exposures = equalised(samples)
    zeros, lows, highs = np.transpose(ends)
    black, white = 0.0, 255.0
    if any(plan.block.photos[image].dtype != np.uint8 for image in thumbnails):
        gains = np.array([np.median(each.gains) for each in exposures])
        black, white = np.percentile(lows * gains, 10), np.percentile(highs * gains, 90)
    stretch, found = 255 / (white - black or 1), []
    for image, exposure, valid, zero in zip(thumbnails, exposures, shown, zeros, strict=True):
        costs = AT_EDGE * (1 - _inwards(valid) / EDGE).clip(0)
        # In a low flight, what stands out is more often a tree, which the steepest view has right.
        if not isinstance(plan.block.cameras[image], FrameCamera):
            costs += DOUBTED * exposure.doubt
        footprint = plan.footprints[image]
        gsd = float(np.median(footprint.gsd))
        costs += _tangents(plan, image) + COARSER * np.log2(max(gsd / plan.grid.cell_size, 1))
        found.append(
            Sight(
                plan.shots[image],
                plan.block.cameras[image],
                gsd,
                stretch * exposure.gains,
                (float(zero), -stretch * float(black)),
                255 if plan.block.photos[image].dtype == np.uint8 else math.inf,
                costs + UNMATCHED * (image not in matched),
                valid,
                plan.window_around(footprint.nodes),
            )
        )
    return found


def _samples(plan: Plan, image: int, thumbnail: Array, white: float, lens: int) -> Samples:
    shot, footprint, photo = plan.shots[image], plan.footprints[image], plan.block.photos[image]
    x, y = ((footprint.pixels + 0.5 - shot.area[:2]) / shot.factor - 0.5).T
    colours = sample(_blurred(thumbnail), x, y, "bilinear")
    peaks = cv2.dilate(np.nan_to_num(thumbnail).max(axis=2), np.ones((PATCH, PATCH)))
    sound = sample(peaks, x, y, "nearest") < BRIGHTEST * white
    sound &= colours.min(axis=1) > DARKEST * white
    known = np.isfinite(colours[:, 0])
    nodes, pixels = footprint.nodes[known], footprint.pixels[known]
    grid = pixel_grid(shot.area.size, NODES).reshape(NODES, NODES, 2) + shot.area[:2]
    return Samples(
        nodes,
        colours[known].clip(DARKEST * white),
        sound[known],
        (pixels + 0.5 - shot.area[:2]) / shot.area.size,
        plan.lattice.plan(nodes),
        footprint.sights[known, :2],
        _radii(pixels, photo.size),
        _radii(grid, photo.size),
        lens,
        _stated_gain(photo),
    )


def _stated_gain(photo: Photo) -> float:
    power = 1 / GAMMA if photo.dtype == np.uint8 else 1
    return power * math.log(photo.tags.exposure or math.nan)


def _tangents(plan: Plan, image: int) -> Array:
    """At the nodes: of the angle between the ray and the vertical."""
    area = plan.shots[image].area
    rays = plan.block.cameras[image].rays(pixel_grid(area.size, NODES) + area[:2])
    down = np.fmax(-rays.directions @ plan.site.dem_from_world.rotation[2], 0.05).clip(max=1)
    return np.reshape(np.sqrt(1 - down**2) / down, (NODES, NODES))


def _lenses(block: PosedBlock) -> list[int]:
    """A number for each image's lens. A satellite's image has its own."""
    keys = [c.lens if isinstance(c, FrameCamera) else n for n, c in enumerate(block.cameras)]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return [numbers[key] for key in keys]


def _radii(pixels: Array, size: Size) -> Array:
    half = np.subtract(size, 1) / 2
    return np.linalg.norm(pixels - half, axis=-1) / np.linalg.norm(half)


def _blurred(pixels: Array) -> Array:
    known = np.isfinite(pixels)
    sums, shares = (
        cv2.blur(each, (PATCH, PATCH))
        for each in (np.where(known, pixels, 0), known.astype(np.float32))
    )
    return np.where(known, sums / shares.clip(1e-6), np.nan)


def _inwards(valid: Array) -> Array:
    """At the nodes: the distance from the edge of what is valid, as a share of the side."""
    distances = cv2.distanceTransform(np.pad(valid, 1).view(np.uint8), cv2.DIST_L2, 5)[1:-1, 1:-1]
    x, y = pixel_grid(valid.shape[::-1], NODES).T
    return (sample(distances, x, y, "bilinear") - 1).reshape(NODES, NODES) / max(valid.shape)
