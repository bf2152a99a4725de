"""Surveys a printed target while calibrating with it.

Printers stretch a pattern by parts in a thousand, and boards bow. Taken as true, such a target
puts the focal length off by whole percents, and no number of views averages that away.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.adjustment.problem import Problem
from calib.adjustment.solve import adjust
from calib.calibration.sighting import Sighting
from relief_core.arrays import Array

# A point's own error can be told from the lens's if it is seen at two moments or more, and if
# there are this many in all.
LEAST_VIEWS = 3
# Freeing the points must take this share off the variance of the noise.
WORTHWHILE = 0.2
# The points' sigma is estimated again until it changes by less than this share.
SETTLED, MOST_ROUNDS = 0.15, 5


def shape_sigma(problem: Problem, sightings: Sequence[Sighting]) -> float:
    """How far the target's points are from true, by the evidence; 0 if they may as well be.

    The lenses of `problem` must have all their terms free, or the points would stand in for them.
    """
    point = _point_numbers(sightings)
    views = np.repeat([each.view for each in sightings], [len(each) for each in sightings])
    moments = np.bincount(np.unique(np.column_stack([point, views]), axis=0)[:, 0])
    if len(set(views)) < LEAST_VIEWS or np.median(moments[point]) < 2:
        return 0.0
    fit = adjust(problem)
    pixel = np.median([each.distance / fit.problem.lens(each.camera).fx for each in sightings])
    sigma = float(pixel * fit.rms_px)
    problem = with_free_points(fit.problem, sightings, sigma)
    for _ in range(MOST_ROUNDS):
        freed = adjust(problem)
        if freed.variance_factor > (1 - WORTHWHILE) * fit.variance_factor:
            return 0.0
        # MacKay's update: the squared moves, over as many coordinates as the pixels determine.
        moves = freed.problem.points - freed.problem.surveyed
        before, sigma = sigma, float(np.sqrt(np.sum(moves**2) / max(freed.absorbed, 1)))
        if abs(sigma / before - 1) < SETTLED:
            break
        problem = replace(freed.problem, point_sigma=sigma)
    return sigma


def with_free_points(problem: Problem, sightings: Sequence[Sighting], sigma: float) -> Problem:
    """Each physical point once, with a prior at its nominal place, which also keeps the scale."""
    point = _point_numbers(sightings)
    points = problem.points[np.unique(point, return_index=True)[1]]
    seen = replace(problem.observations, point=point)
    return replace(problem, points=points, surveyed=points, point_sigma=sigma, observations=seen)


def _point_numbers(sightings: Sequence[Sighting]) -> Array:
    return np.unique(
        [name for each in sightings for name in each.detection.ids], return_inverse=True
    )[1]
