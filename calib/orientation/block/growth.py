"""A robust start for the adjustment: from one pair, images join by resection, a wave at a time.

Each wave is adjusted with its neighbours held, and the whole block each time that it has grown by
half, so the work stays near linear in the images.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from calib.adjustment.solve import roughly_adjusted
from calib.cameras.pose import Pose
from calib.cameras.resection import resection
from calib.orientation.block.first_pair import relative_poses
from calib.orientation.block.model import Model, seen_twice
from calib.orientation.block.tracks import Tracks, well_spread
from relief_core import progress
from relief_core.arrays import Array

# An observation is out beyond this many sigmas of a feature, and an image joins on this many.
LIMIT, LEAST_POINTS = 8.0, 12
# Of its points that are known, or its matches with placed images, this share must agree with it.
LEAST_AGREEING = 0.3
# A wave takes the images that see this share as many known points as the best.
WAVE_SHARE = 0.35
# An image that failed is tried again once it sees this many times as many.
RETRY = 1.3
GROWTH = 1.5
# While it grows, a block is adjusted on so many tracks in each of so many cells a side.
CELLS, TRACKS_PER_CELL = 8, 3
GROWING_TERMS = ("fx", "fy", "k1", "k2")
LOCAL_STEPS, GLOBAL_STEPS = 4, 12
PAIRS_TRIED = 6
# Depths that are borrowed from neighbouring points put a match this many times further out.
BORROWED = 4.0
# A pattern that recurs can give an image up to this many false matches. With no more, it waits if
# its distances from so many neighbours are this many times as far from those by GPS as theirs are.
FALSE_MATCHES, NEIGHBOURS, CONTRADICTION = 100, 10, 8.0


def grown_parts(empty: Model, seeds: list[tuple[int, int]]) -> list[Model]:
    """The parts that the images fall into, largest first, each in a frame of its own.

    `seeds` are the pairs to start from, the best first.
    """
    parts: list[Model] = []
    left = np.isin(np.arange(len(empty.lens_of)), empty.tracks.image)
    with progress.step("Joining the images", int(left.sum())) as step:
        while usable := [pair for pair in seeds if left[list(pair)].all()]:
            rest = replace(
                empty, tracks=empty.tracks[seen_twice(empty.tracks, left[empty.tracks.image])]
            )
            if parts:
                rest = replace(rest, lenses=max(parts, key=lambda part: len(part.poses)).lenses)
            if not (start := _started(rest, usable[:PAIRS_TRIED])):
                seeds = usable[PAIRS_TRIED:]
                continue
            parts.append(_grown(start, step))
            left &= ~parts[-1].posed
        # An image that waited, and has joined no other part, is likelier to have a wrong position.
        for place, part in enumerate(parts if empty.places is not None else ()):
            if left.any():
                own = part.tracks[seen_twice(part.tracks, (left | part.posed)[part.tracks.image])]
                step.advance(-len(part.poses))
                parts[place] = _grown(replace(part, tracks=own, places=None), step)
                left &= ~parts[place].posed
    return sorted(parts, key=lambda part: -len(part.poses))


def _started(empty: Model, seeds: list[tuple[int, int]]) -> Model | None:
    """Flat ground fits two relative orientations equally well, so a third image decides."""
    lone = None
    for first, second in seeds:
        trials = []
        for pose in relative_poses(empty, first, second, LIMIT):
            pair = _with_points(
                replace(empty, poses={first: Pose.identity(), second: pose}), [second]
            )
            if np.isfinite(pair.points[:, 0]).sum() < 2 * LEAST_POINTS:
                continue
            pair = _adjusted(pair, pair.poses, (), LOCAL_STEPS)
            counts = _known_points(pair)
            third = int(counts.argmax())
            if counts[third] >= LEAST_POINTS and (found := _resected(pair, third)):
                trio = _with_points(replace(pair, poses={**pair.poses, third: found}), [third])
                trials.append(_adjusted(trio, trio.poses, GROWING_TERMS, GLOBAL_STEPS))
            lone = lone or pair
        if trials:
            return max(trials, key=_support)
    return lone


def _support(model: Model) -> float:
    """How many observations fit, counting each by how well."""
    errors = model.errors(model.tracks[model.posed[model.tracks.image]], model.points)
    return float(np.sum(1 / (1 + errors**2)))


def _grown(model: Model, step: progress.Step) -> Model:
    failed, whole = np.zeros((2, len(model.lens_of))), len(model.poses)
    step.advance(whole)
    while True:
        wave = dict(_wave(model, failed[0])) or dict(_bridges(model, failed[1]))
        if wave:
            model = _with_points(replace(model, poses={**model.poses, **wave}), wave)
            model = _adjusted(model, wave, (), LOCAL_STEPS)
            step.advance(len(wave))
        if len(model.poses) >= (GROWTH * whole if wave else whole + 1):
            model = _adjusted(model, model.poses, GROWING_TERMS, GLOBAL_STEPS)
            model, whole = _with_points(model, model.poses), len(model.poses)
            failed *= bool(wave)  # with a better lens, any image may join
        elif not wave:
            return model


def _known_points(model: Model) -> Array:
    seen = model.tracks
    known = np.isfinite(model.points[seen.point, 0]) & ~model.posed[seen.image]
    return np.bincount(seen.image[known], minlength=len(model.lens_of))


def _wave(model: Model, failed: Array) -> Iterator[tuple[int, Pose]]:
    """`failed` has, for each image, how many known points it saw when it last failed."""
    counts, joined = _known_points(model), False
    while (
        not joined
        and (ready := counts * (counts >= np.maximum(RETRY * failed, LEAST_POINTS))).any()
    ):
        for image in np.flatnonzero(ready >= WAVE_SHARE * ready.max()).tolist():
            failed[image] = counts[image]
            if pose := _resected(model, image):
                joined = True
                yield image, pose


def _bridges(model: Model, failed: Array) -> Iterator[tuple[int, Pose]]:
    """Images that overlap only one placed image at a time see no known point. Their matches take
    the depth of the points beside them in that image, which is near enough for a start."""
    seen = model.tracks
    anchors = np.full(len(model.points), -1)
    placed = np.flatnonzero(model.posed[seen.image])
    anchors[seen.point[placed]] = placed
    waiting = ~model.posed[seen.image] & (anchors[seen.point] >= 0)
    counts = np.bincount(seen.image[waiting], minlength=len(failed))
    for image in np.flatnonzero(counts >= np.maximum(RETRY * failed, LEAST_POINTS)).tolist():
        failed[image], own = counts[image], seen[waiting & (seen.image == image)]
        points = model.points.copy()
        open_ = own.point[np.isnan(points[own.point, 0])]
        points[open_] = _on_the_ground(model, seen[anchors[open_]])
        if pose := _resected(replace(model, points=points), image, BORROWED):
            yield image, pose


def _on_the_ground(model: Model, seen: Tracks) -> Array:
    """Where each ray meets the plane of its image's points, moved to those nearest to it."""
    places, rays = np.full((len(seen), 3), np.nan), model.rays(seen.image, seen.pixels)
    for image in np.unique(seen.image):
        known = model.tracks[model.tracks.image == image]
        known, own = known[np.isfinite(model.points[known.point, 0])], seen.image == image
        if len(known) >= LEAST_POINTS:
            offsets = model.points[known.point] - model.positions[image]
            normal = np.linalg.svd(offsets - np.median(offsets, axis=0), full_matrices=False)[2][2]
            near = KDTree(known.pixels).query(seen.pixels[own], LEAST_POINTS)[1]
            ranges = np.median((offsets @ normal)[near], axis=1) / (rays[own] @ normal)
            places[own] = (
                model.positions[image] + np.where(ranges > 0, ranges, np.nan)[:, None] * rays[own]
            )
    return places


def _resected(model: Model, image: int, slack: float = 1.0) -> Pose | None:
    """By RANSAC on three-point poses, if the image's other matches bear that out."""
    lens, own = model.camera(image).lens, model.tracks[model.tracks.image == image]
    rays, points = lens.directions(own.pixels), model.points[own.point]
    known = np.isfinite(points[:, 0]) & (rays[:, 2] > 0.1)
    if known.sum() < LEAST_POINTS:
        return None
    limit = slack * LIMIT * float(np.median(own.sigma)) / lens.fx
    least = max(LEAST_POINTS, LEAST_AGREEING * known.sum())
    pose = resection(points[known], rays[known, :2] / rays[known, 2:], limit, 500, least)
    if pose is None:
        return None
    trial = replace(model, poses={**model.poses, image: pose})
    shared = model.tracks[np.isin(model.tracks.point, own.point) & trial.posed[model.tracks.image]]
    shared = shared[seen_twice(shared, np.ones(len(shared), bool))]
    agreeing = trial.triangulated(shared, slack * LIMIT)[1][shared.image == image]
    agreeing |= trial.errors(shared[shared.image == image], model.points) < LIMIT
    if agreeing.sum() < max(LEAST_POINTS, LEAST_AGREEING * len(agreeing)):
        return None
    return None if agreeing.sum() < FALSE_MATCHES and _against_gps(model, image, pose) else pose


def _against_gps(model: Model, image: int, pose: Pose) -> bool:
    """By distances alone, which need no rotation, and so hold along a single strip too."""
    if model.places is None:
        return False
    places = model.places[:, : 3 if np.isfinite(model.places[:, 2]).all() else 2]
    known = np.flatnonzero(model.posed & np.isfinite(places[:, 0]))
    if len(known) < 3 or np.isnan(places[image, 0]):
        return False
    apart = np.linalg.norm(model.positions[known] - pose.position, axis=1)
    near = known[np.argsort(apart)[:NEIGHBOURS]]
    in_model, by_gps = pdist(model.positions[near]), pdist(places[near])
    scale = np.median(by_gps) / np.median(in_model)
    usual = np.median(np.abs(scale * in_model - by_gps)) + 0.02 * np.median(by_gps)
    own = scale * np.sort(apart)[:NEIGHBOURS] - np.linalg.norm(places[near] - places[image], axis=1)
    return bool(np.median(np.abs(own)) > CONTRADICTION * usual)


def _with_points(model: Model, images: Collection[int]) -> Model:
    """With the tracks of these images triangulated afresh."""
    seen = model.tracks[_reaching(model, images) & model.posed[model.tracks.image]]
    points = np.full_like(model.points, np.nan)
    points[: seen.points] = model.triangulated(seen, LIMIT)[0]
    keeps = np.isnan(points[:, :1]) & (len(images) < len(model.poses))
    return replace(model, points=np.where(keeps, model.points, points))


def _reaching(model: Model, images: Collection[int]) -> Array:
    """Which observations are of points that any of these images shows."""
    seen, shown = model.tracks, np.zeros(len(model.points), bool)
    shown[seen.point[np.isin(seen.image, list(images))]] = True
    return shown[seen.point]


def agreeing(model: Model, among: Array | bool = True) -> Tracks:
    """The observations that fit their points."""
    seen = model.tracks
    seen = seen[among & model.posed[seen.image] & np.isfinite(model.points[seen.point, 0])]
    return seen[seen_twice(seen, model.errors(seen, model.points) < 2 * LIMIT)]


def _adjusted(model: Model, free: Mapping[int, Pose], terms: Collection[str], steps: int) -> Model:
    seen = agreeing(model, _reaching(model, free))
    if not len(seen):
        return model
    problem, images, points = model.problem(
        seen[well_spread(seen, model.sizes, CELLS, TRACKS_PER_CELL)], free, terms
    )
    model = model.solved(roughly_adjusted(problem, steps), images, points)
    return _with_points(model, free) if len(free) < len(model.poses) or len(free) < 4 else model
