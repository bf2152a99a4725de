"""Sharpens a block's tie points by least-squares matching, and follows them into further images.

Each point is defined by a patch of one image. The poses say where else it should show, and in what
shape, so it is found in images where no feature was, or where the pair was never matched.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from calib.orientation.block.lenses import BlockLenses
from calib.orientation.block.model import Model, seen_twice
from calib.orientation.block.photos import Pixels
from calib.orientation.block.tracks import Tracks, best_of_each, rows_by, well_spread
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError
from relief_core.raster.sources import Source, read_all, reduced
from restore.correspondence.correlation import located, templates_at
from restore.correspondence.seeds import scaled

CELLS, TRACKS_PER_CELL = 12, 2
# A point is sought in at most this many images, those whose view is most like its own first.
MOST_VIEWS = 12
# Beyond this angle and this ratio of scales, two views of a patch are too unlike.
WIDEST, MOST_ZOOM = np.radians(50), 1.8
RADIUS, SEARCH, THRESHOLD, PRECISION = 8, 2, 0.7, 0.01
# Each level of matching is at most this many times finer than the last.
LEVEL_STEP = 3
# The error of interpolation and of a patch that is not flat, which no residual shows, in pixels.
LEAST_SIGMA = 0.06
# A fit that is less sure than this, in its level's pixels, is no gain.
WORST_SIGMA = 0.4
# The plane of a patch is that of so many points around it, if they are this flat and face the
# camera to within this angle.
NEIGHBOURS, FLAT, STEEPEST = 16, 0.25, np.radians(65)


@dataclass(frozen=True, eq=False)
class _Patches:
    """By point: its image, its pixel there, and the world's step for a pixel along each axis."""

    image: Array
    pixels: Array
    steps: Array


def refined_tracks(
    model: Model, seen: Tracks, lenses: BlockLenses, pixels: Pixels, factors: Sequence[int]
) -> Tracks:
    """`seen` are the features that fit. They stay where no patch can be matched.

    `factors` say, for each image, how far it is reduced for the first and coarsest match.
    """
    seen = seen[well_spread(seen, model.sizes, CELLS, TRACKS_PER_CELL)]
    patches = _patches(model, seen)
    wanted = _views(model, seen, patches)
    levels = [int(np.median(factors))]
    while levels[-1] > 1:
        levels.append(-(-levels[-1] // LEVEL_STEP))
    sides = 2 * RADIUS + 3
    numbers, place = np.unique(seen.point), np.zeros(len(model.points), int)
    place[numbers] = np.arange(len(numbers))
    templates = np.full((len(levels), len(numbers), sides, sides), np.nan, np.float32)
    offsets = np.zeros((len(levels), len(numbers), 2))
    by_image, images = rows_by(wanted.image, len(model.lens_of)), sorted(model.poses)
    owned = rows_by(patches.image[numbers], len(model.lens_of))

    def cut(image: int, source: Source) -> None:
        rows = owned[image]
        at = lenses.to_image(image, patches.pixels[numbers[rows]])
        for level, factor in enumerate(levels):
            found = templates_at(
                read_all(reduced(source, factor))[..., 0], scaled(at, 1 / factor), RADIUS
            )
            templates[level, rows], offsets[level, rows] = found

    def find(image: int, source: Source) -> Tracks:
        own = wanted[by_image[image]]
        shapes = _shapes(model, own, patches) * lenses.scales[patches.image[own.point], None]
        shapes /= lenses.scales[image, :, None]
        at, sigma = lenses.to_image(image, own.pixels), np.full(len(own), np.nan)
        for level, factor in enumerate(levels):
            live = np.flatnonzero(np.isfinite(sigma) | (level == 0))
            rows, grey = place[own.point[live]], read_all(reduced(source, factor))[..., 0]
            guesses, search = scaled(at[live], 1 / factor), SEARCH * (level == 0)
            cuts = templates[level, rows], offsets[level, rows]
            found = located(*cuts, grey, guesses, shapes[live], search, THRESHOLD, PRECISION)
            good = found.found & (found.sigma < WORST_SIGMA)
            at[live[good]], shapes[live[good]] = (
                scaled(found.positions[good], factor),
                found.shapes[good],
            )
            sigma[live[good]] = factor * np.hypot(found.sigma[good], LEAST_SIGMA)
        scale = lenses.scales[image].mean()
        return Tracks(own.image, own.point, lenses.to_lens(image, at), sigma * scale)[
            np.isfinite(sigma)
        ]

    list(pixels.each(cut, images, "Cutting patches"))
    found = (each for each in pixels.each(find, images, "Refining tie points"))
    matched = Tracks.joined(
        seen[:0], *(each for each in found if not isinstance(each, ReliefError))
    )
    return _merged(seen, matched, patches)


def _patches(model: Model, seen: Tracks) -> _Patches:
    """A point's own image is the one whose view lies most nearly amid the others."""
    sights = unit(model.points[seen.point] - model.positions[seen.image])
    middles = unit(np.column_stack([np.bincount(seen.point, axis) for axis in sights.T]) + 1e-12)
    first = best_of_each(seen.point, -np.sum(sights * middles[seen.point], axis=1), 1)
    own, sight, points = seen[first], sights[first], model.points[seen.point[first]]
    known = model.points[np.isfinite(model.points[:, 0])]
    near = known[KDTree(known).query(points, min(NEIGHBOURS, len(known)))[1]]
    near -= near.mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(near.mT @ near)
    facing = np.abs(np.sum(axes[..., 0] * sight, axis=1)) > np.cos(STEEPEST)
    flat = facing & (spreads[:, 0] < FLAT**2 * spreads[:, 1])
    normals = np.where(flat[:, None], axes[..., 0], model.rotations[own.image, 2])
    heights = np.sum((points - model.positions[own.image]) * normals, axis=1, keepdims=True)
    rays = [model.rays(own.image, own.pixels + step) for step in np.eye(3, 2, k=-1)]
    here, right, below = (
        ray * heights / np.sum(ray * normals, axis=1, keepdims=True) for ray in rays
    )
    count = len(model.points)
    patches = _Patches(np.zeros(count, int), np.zeros((count, 2)), np.zeros((count, 2, 3)))
    patches.image[own.point], patches.pixels[own.point] = own.image, own.pixels
    patches.steps[own.point] = np.stack([right - here, below - here], axis=1)
    return patches


def _views(model: Model, seen: Tracks, patches: _Patches) -> Tracks:
    """Where each point should show in the images other than its own."""
    numbers, parts = np.unique(seen.point), []
    tree, by_image = KDTree(model.points[numbers]), rows_by(seen.image, len(model.lens_of))
    for image, pose in model.poses.items():
        own, lens = seen[by_image[image]], model.camera(image).lens
        if len(own):
            depth = np.median(pose.apply(model.points[own.point])[:, 2])
            reach = depth * max(np.hypot(*lens.size) / lens.fx / 2, 0.5) * 1.3
            near = numbers[tree.query_ball_point(pose.position + depth * pose.rotation[2], reach)]
            near = np.union1d(near, own.point)
            at = lens.project(pose.apply(model.points[near]))
            at[np.searchsorted(near, own.point)] = own.pixels
            inside = ((at > RADIUS) & (at < np.subtract(lens.size, RADIUS))).all(axis=1)
            found = Tracks(np.full(len(near), image), near, at, np.isin(near, own.point) * 1.0)
            parts.append(found[inside & (patches.image[near] != image)])
    wanted = Tracks.joined(*parts)
    points = model.points[wanted.point]
    sights = [
        unit(points - model.positions[n]) for n in (wanted.image, patches.image[wanted.point])
    ]
    angles = np.arccos(np.sum(sights[0] * sights[1], axis=1).clip(-1, 1))
    areas = np.linalg.det(np.nan_to_num(_shapes(model, wanted, patches)))
    alike = (angles < WIDEST) & (areas > MOST_ZOOM**-2) & (areas < MOST_ZOOM**2)
    # Those that a feature vouches for come first.
    ranks = np.where(alike, angles - np.pi * wanted.sigma, np.inf)
    return wanted[alike & best_of_each(wanted.point, ranks, MOST_VIEWS - 1)]


def _shapes(model: Model, wanted: Tracks, patches: _Patches) -> Array:
    points, steps = model.points[wanted.point], patches.steps[wanted.point]
    here = model.project(wanted.image, points)
    return np.stack(
        [model.project(wanted.image, points + steps[:, n]) - here for n in (0, 1)], axis=2
    )


def _merged(features: Tracks, matched: Tracks, patches: _Patches) -> Tracks:
    """The matches; the patches' own pixels, as sure as their matches; and the other features."""
    images = max(features.image.max(), matched.image.max(initial=0)) + 1
    keys = [each.point * images + each.image for each in (features, matched)]
    rest = features[~np.isin(*keys)]
    counts = np.bincount(matched.point, minlength=len(patches.image))
    sums = np.bincount(matched.point, matched.sigma, len(patches.image))
    is_own = (patches.image[rest.point] == rest.image) & (counts[rest.point] > 0)
    sigma = np.where(is_own, (sums / np.maximum(counts, 1))[rest.point], rest.sigma)
    merged = Tracks.joined(matched, replace(rest, sigma=sigma))
    return merged[seen_twice(merged, np.ones(len(merged), bool))]
