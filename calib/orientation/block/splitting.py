"""Finds images that were taken to share a lens, but whose residuals show another principal point.

An editor may have turned them upside down, or a second camera may have the same tags. With one lens
for both, the block bends by far more than its sigma says.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from calib.adjustment.linearize import Layout, linearize
from calib.adjustment.normal import NormalEquations, Weights
from calib.orientation.block.bundle import cleaned
from calib.orientation.block.lenses import BlockLenses, loosened
from calib.orientation.block.model import Model
from calib.orientation.block.tracks import rows_by
from calib.orientation.block.verdict import some
from relief_core import progress
from relief_core.arrays import Array

# The terms that change their sign when an image is turned half round.
ODD_TERMS = ("cx", "cy", "p1", "p2")
LEAST_IMAGES, MOST_SPLITS = 4, 3
# A second lens must take from the block's sum of squares this share of its own images' part. A
# rolling shutter or a stabiliser, which differ from image to image, give up to about half.
LEAST_GAIN = 0.9
# Chance gives no split this much, even of an image with few ties.
BEYOND_CHANCE = 50.0


def with_lenses_split(
    parts: Sequence[Model], lenses: BlockLenses, names: Sequence[str]
) -> tuple[list[Model], BlockLenses]:
    found = []
    for part in parts:
        for _ in range(MOST_SPLITS):
            part = _extended(part, lenses)
            if not (split := _split(part)):
                break
            part, images = split
            progress.note(
                f"The principal point of {some([names[n] for n in images])} is not that of the "
                "other images, as after turning them upside down. They get a lens of their own."
            )
            lenses = lenses.split(images)
        found.append(part)
    return [_extended(part, lenses) for part in found], lenses


def _extended(part: Model, lenses: BlockLenses) -> Model:
    every = part.lenses + lenses.unknowns[len(part.lenses) :]
    return replace(part, lenses=every, lens_of=lenses.of)


def _split(model: Model) -> tuple[Model, Array] | None:
    """Adjusted with one lens more, and the images of that lens; if any need one."""
    for index, shared in enumerate(model.lenses):
        images = np.flatnonzero(model.posed & (model.lens_of == index))
        if len(images) < LEAST_IMAGES:
            continue
        normals = _normals(model, images)
        few, lens_of = _odd_ones(normals), model.lens_of.copy()
        lens_of[images[few]] = len(model.lenses)
        both = [*model.lenses, loosened(shared)]
        both[index] = both[-1]  # either may be the one that was calibrated
        tried = replace(model, lenses=tuple(both), lens_of=lens_of)
        spare = _gain(tried) - max(LEAST_GAIN * normals[few, -1, -1].sum(), BEYOND_CHANCE)
        # A focal length that was held, or a prior that was tight, gains without any split.
        if spare > 0 and spare > _gain(replace(tried, lens_of=model.lens_of)):
            tried = cleaned(tried, model.tracks)
            if len(tried.poses) == len(model.poses):
                return tried, images[few]
    return None


def _normals(model: Model, images: Array) -> Array:
    """For each image, [J r]' [J r] of its lens's ODD_TERMS, once its pose is eliminated."""
    lens, rows = model.camera(images[0]).lens, rows_by(model.tracks.image, len(model.lens_of))
    odd, found = np.isin(lens.parameter_names, ODD_TERMS), []
    for image in images:
        seen = model.tracks[rows[image]]
        local = model.poses[image].apply(model.points[seen.point])
        pixels, by_point, by_lens = lens.project_with_derivatives(local)
        columns = by_point, np.cross(by_point, local[:, None]), by_lens[..., odd]
        design = np.dstack([*columns, pixels - seen.pixels]) / seen.sigma[:, None, None]
        root = np.asarray(np.linalg.qr(np.vstack(design), "r"))[6:, 6:]
        found.append(root.T @ root)
    return np.array(found)


def _odd_ones(normals: Array) -> Array:
    """The smaller of two clusters of the scores J' r, along their first principal component."""
    curvatures, scores = normals[:, :-1, :-1], normals[:, :-1, -1]
    total = curvatures.sum(axis=0)
    shares = np.einsum("nij,ji->n", curvatures, np.linalg.inv(total))
    direction = eigh(scores.T / shares @ scores, total)[1][:, -1]
    pulls, weights = scores @ direction, curvatures @ direction @ direction
    order = np.argsort(pulls / weights)
    pull, weight = np.cumsum(pulls[order])[:-1], np.cumsum(weights[order])[:-1]
    cut = np.argmax(pull**2 / weight / (weights.sum() - weight)) + 1
    return np.sort(min(order[:cut], order[cut:], key=len))


def _gain(model: Model) -> float:
    """What one Gauss-Newton step would take from the weighted sum of squares: a score test."""
    problem = model.problem(model.tracks, model.poses)[0]
    layout, weights = Layout(problem), Weights(model.tracks.sigma**-2, np.ones(len(problem.points)))
    return NormalEquations(linearize(problem, layout), layout, weights).step(1e-9)[2]
