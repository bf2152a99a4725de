"""A block's surveyed points: which marks agree, how to read the file, and a first similarity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from calib.cameras.frame import Rays, triangulate
from calib.control.blunders import STATED_WEIGHT
from calib.control.points import pickings
from calib.control.survey import Survey, in_other_unit
from calib.control.table import Listed
from calib.control.ties import PICKED_SIGMA
from calib.orientation.absolute.control_checks import LEAST_POINTS, is_collinear
from calib.orientation.absolute.control_start import samples
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.block.lenses import BlockLenses
from calib.orientation.block.model import Model
from calib.orientation.block.tracks import Tracks
from relief_core.arrays import Array, Size, unit
from relief_core.errors import ReliefError
from relief_core.progress import Notice
from relief_core.raster.images import Image

# A mark is wrong if it is this many of its sigmas from where the point's others meet, and this many
# times as far as the median mark is.
WRONG_SIGMAS, WRONG_MEDIANS = 8.0, 8.0
MOST_PAIRS = 60
# Another reading of the file must fit this many times better than the likelier one.
CLEARLY_BETTER = 3.0
LEAST_POINTS_FOR_UNIT = 5


@dataclass(frozen=True, eq=False)
class Marks:
    """`seen` are in their lenses' pixels, and `agree` tells which meet their point's others.

    A point whose marks all differ has none that agrees, until its survey has had a say.
    """

    seen: Tracks
    agree: Array
    assumed: tuple[Notice, ...]


def mark_readings(
    listed: Listed, images: Sequence[Image], lenses: BlockLenses, sizes: Sequence[Size]
) -> list[Marks]:
    """For each idea of what the marks were picked on, likeliest first."""
    name, marked = listed.table.name, np.flatnonzero(np.isfinite(listed.pixels[..., 0]).any(axis=1))
    each = [list(pickings(listed.pixels[n], images[n], sizes, name)) for n in marked.tolist()]
    found = []
    for idea in range(max(map(len, each))):
        outside, pixels, notices = zip(*(own[min(idea, len(own) - 1)] for own in each), strict=True)
        row, point = np.nonzero(np.isfinite(np.array(pixels)[..., 0]))
        image, sigma = marked[row], PICKED_SIGMA * lenses.scales[marked[row]].mean(axis=1)
        seen = Tracks(image, point, lenses.to_lens(image, np.array(pixels)[row, point]), sigma)
        if sum(outside) <= len(seen) // 5:  # one in five may be mistyped
            found.append(Marks(seen, np.ones(len(seen), bool), _of_all(notices, images, marked)))
    if not found:
        raise ReliefError(
            f"Many pixels in {name} lie outside their images. If those were resized or cropped "
            "since, give the originals, or the rig that was calibrated at their size."
        )
    return found


def _of_all(
    notices: Sequence[tuple[Notice, ...]], images: Sequence[Image], marked: Array
) -> tuple[Notice, ...]:
    """One notice for all the images that have one."""
    told = [(own[0], images[n].name) for own, n in zip(notices, marked, strict=True) if own]
    if len(told) < 2:
        return tuple(notice for notice, _ in told)
    notice, name = told[0]
    return (
        Notice(
            notice.message.replace(f"of {name}", f"of {name} and {len(told) - 1} more"),
            notice.remedy,
        ),
    )


def agreeing_marks(parts: Sequence[Model], readings: Sequence[Marks]) -> Marks:
    """The reading whose rays meet best, with its verdicts. Marks of other images are dropped."""
    posed = np.any([part.posed for part in parts], axis=0)
    best: tuple[float, Marks, list[tuple[Array, Array]]] | None = None
    for reading in readings:
        seen = reading.seen[posed[reading.seen.image]]
        groups = [
            (rows, _pair_errors(part, seen[rows]))
            for part in parts
            for point in np.unique(seen.point[part.posed[seen.image]])
            if len(rows := np.flatnonzero(part.posed[seen.image] & (seen.point == point))) > 1
        ]
        typical = float(np.median([np.median(e, axis=1).min() for _, e in groups] or [0]))
        if best is None or typical < best[0] / CLEARLY_BETTER:
            best = typical, replace(reading, seen=seen), groups
    assert best
    typical, marks, groups = best
    agree = np.ones(len(marks.seen), bool)
    limit = WRONG_SIGMAS if len(groups) < 3 else max(WRONG_SIGMAS, WRONG_MEDIANS * typical)
    for rows, errors in groups:
        near = errors < limit
        first = near[np.minimum(errors, limit).sum(axis=1).argmin()]
        rivals = near[near.sum(axis=1) >= first.sum()]
        agree[rows] = rivals.all(axis=0) if first.sum() > 1 else False
    marks = replace(marks, agree=agree)
    seen = replace(marks.seen, sigma=marks.seen.sigma * max(_spread(parts, marks), 1.0))
    return replace(marks, seen=seen)


def _spread(parts: Sequence[Model], marks: Marks) -> float:
    """Of the marks about where their rays meet, in their sigmas."""
    squares = freedom = STATED_WEIGHT
    for part in parts:
        own = marks.seen[marks.agree & part.posed[marks.seen.image]]
        errors = part.errors(own, met_points(part, marks, marks.seen.points))
        met = np.isfinite(errors)
        squares += np.sum(errors[met] ** 2)
        freedom += 2 * met.sum() - 3 * len(np.unique(own.point[met]))
    return float(np.sqrt(squares / freedom))


def _pair_errors(model: Model, seen: Tracks) -> Array:
    """For pairs of one point's marks: every mark's error, in sigmas, about where the two meet."""
    origins, rays = model.positions[seen.image], model.rays(seen.image, seen.pixels)
    order = sorted(combinations(range(len(seen)), 2), key=lambda pair: (pair[1] - pair[0]) % 7)
    ends = np.array(list(islice(order, MOST_PAIRS))).T
    met = triangulate(*(Rays(origins[end], rays[end]) for end in ends)).points
    rows = np.tile(np.arange(len(seen)), len(met))
    each = replace(seen[rows], point=np.repeat(np.arange(len(met)), len(seen)))
    return np.minimum(model.errors(each, met), 1e9).reshape(len(met), -1)


def met_points(model: Model, marks: Marks, count: int) -> Array:
    """Where the agreeing rays of each of `count` points meet; NaN where they do not."""
    points, seen = np.full((count, 3), np.nan), marks.seen
    if len(seen := seen[marks.agree & model.posed[seen.image]]):
        points[: seen.points] = model.triangulated(seen, np.finfo(float).max)[0]
    return points


def on_control(met: Array, survey: Survey) -> tuple[float, Similarity] | None:
    """The similarity of least error on most of the control, and that error; None for too little."""
    usable = np.flatnonzero(~survey.check & survey.has_height & np.isfinite(met[:, 0]))
    model, world = met[usable], survey.points[usable]
    if len(usable) < LEAST_POINTS or is_collinear(model):
        return None

    def errors(fit: Similarity) -> Array:
        return np.asarray(np.linalg.norm(fit.apply(model) - world, axis=1) / fit.scale)

    rank = min(len(usable) // 2 + 2, len(usable) - (len(usable) > LEAST_POINTS)) - 1
    trios = [t for t in samples(np.arange(len(usable)), 3) if np.ptp(world[t], axis=0).any()]
    fits = [Similarity.fitted(model[t], world[t]) for t in trios if np.ptp(model[t], axis=0).any()]
    if not fits:
        return None
    fit = min(fits, key=lambda each: np.sort(errors(each))[rank])
    near = errors(fit) <= 3 * np.sort(errors(fit))[rank] + 1e-12
    fit = Similarity.fitted(model[near], world[near])
    return float(np.sort(errors(fit))[rank]), fit


def best_survey(met: Array, readings: Sequence[Survey], near: Array | None) -> Survey:
    """Of the ways to read the coordinates: that by the GPS positions, or that which fits best.

    Heights are taken in the other unit only if that also fits far better than no relief at all,
    or errors in the heights of level ground would vote for the smaller unit.
    """

    def misfit(survey: Survey) -> float:
        return (on_control(met, survey) or (np.inf,))[0]

    best = readings[0]
    for other in readings[1:]:
        if near is not None and other.crs == best.crs:
            apart = [
                np.linalg.norm(np.median(s.points[:, :2], axis=0) - near) for s in (other, best)
            ]
            best = other if apart[0] < apart[1] else best
        elif misfit(other) < misfit(best) / CLEARLY_BETTER:
            best = other
    if best.assumed_unit and (np.isfinite(met[:, 0]) & ~best.check).sum() >= LEAST_POINTS_FOR_UNIT:
        level = replace(best, points=best.points * (1, 1, 0))
        if misfit(other := in_other_unit(best)) < min(misfit(best), misfit(level)) / CLEARLY_BETTER:
            return other
    return best


def settled_by_survey(model: Model, marks: Marks, surveyed: Array) -> Marks:
    """Where no mark of a point agrees, the one that is clearly nearest to its survey stands."""
    seen, agree = marks.seen, marks.agree.copy()
    sights = unit(surveyed[seen.point] - model.positions[seen.image])
    angles = np.linalg.norm(sights - model.rays(seen.image, seen.pixels), axis=1)
    for point in np.setdiff1d(seen.point, seen.point[agree]):
        rows = np.flatnonzero(seen.point == point)
        agree[rows] = ~(angles[rows] > CLEARLY_BETTER * np.fmin.reduce(angles[rows]))
    return replace(marks, agree=agree)


def nearest_places(model: Model, marks: Marks, surveyed: Array) -> Array:
    """Where the images put each point: where its rays meet, or else on one, nearest to its survey.

    One with no height is put on its ray, nearest to its plumb line.
    """
    places, seen = met_points(model, marks, len(surveyed)), marks.seen[marks.agree]
    seen = seen[np.isnan(places[seen.point, 0])]
    origins, rays = model.positions[seen.image], model.rays(seen.image, seen.pixels)
    offsets = surveyed[seen.point] - origins
    known = np.isfinite(offsets) * rays
    along = np.nansum(offsets * known, axis=1) / np.maximum(np.sum(known**2, axis=1), 1e-6)
    places[seen.point] = origins + along[:, None] * rays
    return places
