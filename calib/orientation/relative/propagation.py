"""Carries the cameras' error into whatever is computed from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from calib.adjustment.problem import pose_change
from calib.cameras.pair import STEP, root
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import Pair, base_of, thinned, tie_points
from relief_core.arrays import Array, unit


def perturbed(pair: Pair, change: Array) -> Pair:
    count = len(pair[0].parameter_names)
    return pair[0].perturbed(change[:count]), pair[1].perturbed(change[count:])


def pair_change(start: Pair, end: Pair) -> Array:
    """The change for which `perturbed(start, change)` is `end`."""
    parts = []
    for first, second in zip(start, end, strict=True):
        parts.append(second.lens.parameters - first.lens.parameters)
        parts.append(pose_change(first.camera_from_world, second.camera_from_world))
    return np.concatenate(parts)


def effects(model: StereoModel, compute: Callable[[Pair], Array]) -> Array:
    """What each of the model's independent errors does to `compute`'s result, along axis 0."""
    here = compute(model.pair)
    moved = [compute(perturbed(model.pair, STEP * error)) for error in root(model.covariance)]
    return (np.array(moved) - here) / STEP


@dataclass(frozen=True)
class SurfaceError:
    """Sigmas at the tie points that come from the cameras alone, in the model's units."""

    distance: float
    """From the cameras to the surface; what the others compare with."""
    position: float
    """Of a point in the world."""
    range: float
    """Of its distance from the cameras, at a given length of the base."""
    bending: float
    """Of a dome's depth, from its top to its rim: the largest difference between two points, in
    height on a map or else along the line of sight, without a shift, a tilt and a stretch."""


def surface_error(model: StereoModel, on_map: bool = False) -> SurfaceError:
    ties = thinned(model.ties, 200)
    points, centre = tie_points(model.pair, ties), model.pair[0].camera_from_world.position

    def measures(pair: Pair) -> Array:
        moved = tie_points(pair, ties)
        ranges = np.linalg.norm(moved - pair[0].camera_from_world.position, axis=1)
        return np.column_stack([moved, ranges / np.linalg.norm(base_of(pair))])

    errors = effects(model, measures)
    finite = np.isfinite(errors).all(axis=(0, 2))
    if finite.sum() < len(ties) / 2:
        return SurfaceError(1.0, np.inf, np.inf, np.inf)
    errors, offsets = errors[:, finite], points[finite] - centre
    along = (errors[..., :3] @ ((0, 0, 1) if on_map else unit(unit(offsets).mean(axis=0)))).T
    affine = np.column_stack([offsets, np.ones(len(offsets))])
    bent = along - affine @ np.linalg.lstsq(affine, along)[0]
    sizes = np.linalg.norm(bent, axis=1)
    bent = bent[sizes <= np.percentile(sizes, 99)]  # a stray far point is no rim
    return SurfaceError(
        float(np.median(np.linalg.norm(offsets, axis=1))),
        float(np.median(np.linalg.norm(errors[..., :3], axis=(0, 2)))),
        float(
            np.median(np.linalg.norm(errors[..., 3], axis=0)) * np.linalg.norm(base_of(model.pair))
        ),
        float(pdist(bent).max()),
    )
