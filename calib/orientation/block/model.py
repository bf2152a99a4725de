"""A block as far as it is known: lenses, poses and points, with the geometry between them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.adjustment.problem import LensUnknown, Observations, PoseUnknown, Prior, Problem
from calib.cameras.frame import POSE_PARAMETERS, FrameCamera
from calib.cameras.pose import Pose
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.block.tracks import Tracks, best_of_each
from relief_core.arrays import Array

# Rays that meet at less than this give a point no depth to speak of.
LEAST_ANGLE = np.radians(1.0)
MOST_DROPPED = 3


@dataclass(frozen=True, eq=False)
class Model:
    """`poses` are camera_from_world, by image. `points` are NaN until they are triangulated.

    The `tracks` are in their lenses' pixels, and `lens_of` is each image's lens.
    """

    lenses: tuple[LensUnknown, ...]
    lens_of: Array
    poses: Mapping[int, Pose]
    tracks: Tracks
    points: Array
    places: Array | None = None
    """While it grows: K x 3 GPS positions, or NaN."""

    def camera(self, image: int) -> FrameCamera:
        return FrameCamera("", self.lenses[self.lens_of[image]].lens, self.poses.get(image))

    @cached_property
    def sizes(self) -> Array:
        return np.array([each.lens.size for each in self.lenses])[self.lens_of]

    @cached_property
    def posed(self) -> Array:
        return np.isin(np.arange(len(self.lens_of)), list(self.poses))

    @cached_property
    def rotations(self) -> Array:
        """K x 3 x 3, and NaN for an image with no pose; likewise `positions`."""
        return self._stacked([pose.rotation for pose in self.poses.values()])

    @cached_property
    def positions(self) -> Array:
        return self._stacked([pose.position for pose in self.poses.values()])

    def _stacked(self, values: Sequence[Array]) -> Array:
        stacked = np.full((len(self.lens_of), *values[0].shape), np.nan)
        stacked[list(self.poses)] = values
        return stacked

    def rays(self, images: Array, pixels: Array) -> Array:
        """Unit directions in the world."""
        local = np.empty((len(images), 3))
        for index, each in enumerate(self.lenses):
            own = self.lens_of[images] == index
            local[own] = each.lens.directions(pixels[own])
        return np.einsum("ni,nij->nj", local, self.rotations[images])

    def project(self, images: Array, points: Array) -> Array:
        local = np.einsum("nij,nj->ni", self.rotations[images], points - self.positions[images])
        pixels = np.empty((len(images), 2))
        for index, each in enumerate(self.lenses):
            own = self.lens_of[images] == index
            pixels[own] = each.lens.project(local[own])
        return pixels

    def errors(self, seen: Tracks, points: Array) -> Array:
        """Each observation's reprojection error, in its sigmas; infinite where there is none."""
        errors = np.hypot(*(self.project(seen.image, points[seen.point]) - seen.pixels).T)
        return np.nan_to_num(errors / seen.sigma, nan=np.inf, posinf=np.inf)

    def triangulated(self, seen: Tracks, limit: float) -> tuple[Array, Array]:
        """A point for each track of `seen`, or NaN; and which observations agree with theirs.

        It is the point nearest to the rays: sum (I - d d') (X - C) = 0. While one of them is over
        `limit` sigmas out, the worst is dropped.
        """
        points = np.full((seen.points, 3), np.nan)
        names, point = np.unique(seen.point, return_inverse=True)
        seen, rays = replace(seen, point=point), self.rays(seen.image, seen.pixels)
        kept, found = np.isfinite(rays[:, 0]), np.full((len(names), 3), np.nan)
        open_ = kept.copy()
        for _ in range(MOST_DROPPED + 1):
            rows = np.flatnonzero(open_)
            own = np.unique(point[rows])
            found[own] = _nearest(self.positions[seen.image[rows]], rays[rows], point[rows])
            errors = self.errors(seen[rows], found)
            worst = best_of_each(point[rows], -errors, 1) & (errors > limit)
            again = np.isin(point[rows], point[rows[worst]])
            found[point[rows[worst]]], kept[rows[worst]] = np.nan, False
            open_[rows[~again | worst]] = False
            if not open_.any():
                break
        points[names] = found
        return points, kept & np.isfinite(found[point, 0])

    def moved(self, world_from_model: Similarity) -> "Model":
        poses = {image: world_from_model.moved_pose(pose) for image, pose in self.poses.items()}
        return replace(self, poses=poses, points=world_from_model.apply(self.points))

    def problem(
        self,
        seen: Tracks,
        free: Collection[int],
        terms: Collection[str] | None = None,
        priors: Mapping[int, Prior] | None = None,
    ) -> tuple[Problem, Array, Array]:
        """The adjustment of the `free` images, of these lens `terms` or else all, and of the
        points of `seen`; with the image of each of its cameras, and the number of each point.

        If nothing is held and there are no `priors`, the first camera and a distance are held.
        """
        images, camera = np.unique(seen.image, return_inverse=True)
        points, point = np.unique(seen.point, return_inverse=True)
        cameras = [
            PoseUnknown(self.poses[n], POSE_PARAMETERS if n in free else (), (priors or {}).get(n))
            for n in images.tolist()
        ]
        if priors is None and sum(not each.free for each in cameras) < 2:
            first = next((n for n, each in enumerate(cameras) if not each.free), 0)
            offsets = np.abs(self.positions[images] - self.positions[images[first]])
            far, axis = np.unravel_index(offsets.argmax(), offsets.shape)
            cameras[first] = replace(cameras[first], free=())
            cameras[far] = replace(cameras[far], free={*POSE_PARAMETERS} - {"xyz"[axis]})
        lenses = tuple(
            each if terms is None else replace(each, free={*each.free} & {*terms})
            for each in self.lenses
        )
        observed = Observations(seen.pixels, camera, point, seen.sigma)
        lens_of = tuple(self.lens_of[images].tolist())
        problem = Problem(lenses, tuple(cameras), self.points[points], observed, lens_of, np.inf)
        return replace(problem, sparse=True), images, points

    def solved(self, problem: Problem, images: Array, points: Array) -> "Model":
        """With the values of a problem that `problem` made."""
        pairs = zip(self.lenses, problem.lenses, strict=True)
        lenses = tuple(replace(old, lens=new.lens) for old, new in pairs)
        poses = dict(zip(images.tolist(), (each.pose for each in problem.cameras), strict=True))
        places = self.points.copy()
        places[points] = problem.points[: len(points)]
        return replace(self, lenses=lenses, poses={**self.poses, **poses}, points=places)


def _nearest(origins: Array, rays: Array, point: Array) -> Array:
    """For each distinct `point`, in order; NaN if its rays are too nearly parallel."""
    _, first, own, counts = np.unique(
        point, return_index=True, return_inverse=True, return_counts=True
    )
    across, start = np.eye(3) - rays[:, :, None] * rays[:, None], origins[first]
    terms = np.concatenate([across, across @ (origins - start[own])[..., None]], axis=2)
    sums = np.stack([np.bincount(own, each) for each in terms.reshape(-1, 12).T], axis=1)
    normal, right = np.split(sums.reshape(-1, 3, 4), [3], axis=2)
    # The least eigenvalue, which is about the determinant over the others, is n (angle / 2)^2.
    wide = np.linalg.det(normal) > 2 * counts**2 * (LEAST_ANGLE / 2) ** 2
    normal[~wide] = np.eye(3)
    return np.where(wide[:, None], start + np.linalg.solve(normal, right)[..., 0], np.nan)


def seen_twice(seen: Tracks, kept: Array) -> Array:
    """Those of the `kept` observations whose point has another."""
    return kept & (np.bincount(seen.point[kept], minlength=seen.points)[seen.point] > 1)
