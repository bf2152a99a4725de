"""The pairs that a block may start from, their relative orientations, and a lens with no tags."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import cv2
import numpy as np

from calib.cameras.pose import Pose
from calib.orientation.block.lenses import with_focal
from calib.orientation.block.model import Model
from calib.orientation.block.pairs import Link, Pair
from calib.orientation.relative.essential import essential_pose
from calib.orientation.relative.homography import plane_poses
from relief_core.arrays import Array
from restore.correspondence.features import estimated

# The median angle of intersection that a first pair should have, and the least that it may.
GOOD_ANGLE, LEAST_ANGLE = np.radians(6), np.radians(1.5)
ENOUGH_MATCHES, PAIRS_RANKED = 300, 60
# Pairs that are less planar than this tell the focal length, if there are so many.
SOLID, LEAST_SOLID = 0.7, 3
FOCALS = np.geomspace(0.35, 4, 60)


def ranked_pairs(model: Model, links: Mapping[Pair, Link]) -> list[Pair]:
    """Those first that have many matches, a wide base and well-linked images."""
    degrees = np.bincount(
        np.ravel(list(links)), np.repeat([len(k.indexes) for k in links.values()], 2)
    )

    def strength(pair: Pair) -> float:
        return float(
            min(len(links[pair].indexes), ENOUGH_MATCHES) * np.sqrt(degrees[list(pair)].min())
        )

    pairs = sorted(links, key=lambda pair: -strength(pair))
    angles = {pair: _parallax(*shared_rays(model, *pair)) for pair in pairs[:PAIRS_RANKED]}
    best = sorted(angles, key=lambda pair: -strength(pair) * min(angles[pair] / GOOD_ANGLE, 1) ** 2)
    return best + pairs[PAIRS_RANKED:]


def shared_pixels(model: Model, first: int, second: int) -> tuple[Array, Array]:
    a, b = (model.tracks[model.tracks.image == image] for image in (first, second))
    _, rows, others = np.intersect1d(a.point, b.point, return_indices=True)
    return a.pixels[rows], b.pixels[others]


def shared_rays(model: Model, first: int, second: int) -> tuple[Array, Array]:
    """In each camera's own frame."""
    ends = zip((first, second), shared_pixels(model, first, second), strict=True)
    a, b = (model.camera(image).lens.directions(pixels) for image, pixels in ends)
    ahead = (a[:, 2] > 0.1) & (b[:, 2] > 0.1)
    return a[ahead], b[ahead]


def _parallax(first: Array, second: Array) -> float:
    """Ten times what no rotation explains, which over flat ground is of second order."""
    if len(first) < 5:
        return 0.0
    u, _, vt = np.linalg.svd(second.T @ first)
    return 10 * float(np.median(np.linalg.norm(first @ (u @ vt).T - second, axis=1)))


def relative_poses(model: Model, first: int, second: int, limit: float) -> Iterator[Pose]:
    """second_from_first with a unit base: by the essential matrix, and both ways by a homography.

    `limit` is in sigmas of the observations.
    """
    a, b = (rays[:, :2] / rays[:, 2:] for rays in shared_rays(model, first, second))
    if len(a) < 8:
        return
    sigma = np.median(model.tracks.sigma[model.tracks.image == first]) / model.camera(first).lens.fx
    found = [
        essential_pose(a, b, limit * sigma / 2),
        *plane_poses(a, b, limit * sigma, LEAST_ANGLE),
    ]
    poses: list[Pose] = []
    for pose in found:
        if pose and all(pose.position @ other.position < 0.995 for other in poses):
            poses.append(pose)
            yield pose


def with_focals_found(model: Model, links: Mapping[Pair, Link], unknown: list[int]) -> Model:
    """For the `unknown` lenses, the focal length at which the fundamental matrices are most nearly
    essential, with two equal singular values (Mendonca and Cipolla). Flat ground tells nothing."""
    lenses = list(model.lenses)
    for index in unknown:
        lens, costs = lenses[index].lens, []
        solid = [
            p
            for p, link in links.items()
            if link.planar < SOLID and (model.lens_of[list(p)] == index).all()
        ]
        for pair in sorted(solid, key=lambda pair: -len(links[pair].indexes))[:PAIRS_RANKED]:
            a, b = (
                (pixels - (lens.cx, lens.cy)) / max(lens.size)
                for pixels in shared_pixels(model, *pair)
            )
            matrix = (
                estimated(cv2.findFundamentalMat, a, b, cv2.USAC_ACCURATE, 1e-3, 0.999)[0]
                if len(a) > 20
                else None
            )
            if matrix is not None:
                scales = np.column_stack([FOCALS, FOCALS, np.ones(len(FOCALS))])
                values = np.linalg.svd(
                    matrix[:3] * scales[:, None] * scales[..., None], compute_uv=False
                )
                costs.append(1 - values[:, 1] / values[:, 0])
        if (
            len(costs) >= LEAST_SOLID
            and 0 < (best := np.median(costs, axis=0).argmin()) < len(FOCALS) - 1
        ):
            lenses[index] = with_focal(lenses[index], float(FOCALS[best] * max(lens.size)))
    return replace(model, lenses=tuple(lenses))
