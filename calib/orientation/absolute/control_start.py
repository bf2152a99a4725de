"""A robust first similarity from a model to its control points, by minimal solvers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from calib.cameras.frame import triangulate
from calib.control.points import Control
from calib.orientation.absolute.control_checks import is_scant, off_the_scene
from calib.orientation.absolute.four_rays import through_points
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.five_point import Pair
from relief_core.arrays import Array, unit

# Angles between a ray and its point, in radians: what a rough lens explains, and a gross error.
USUAL_ANGLE, GROSS_ANGLE = 0.005, 0.1
MOST_SAMPLES = 150
# Scant control fits several similarities. Each point that one leaves off the ties' surface costs as
# much as one that is out by four usual angles.
OFF_THE_SCENE_COST = 3.0
# Cameras that look up at their control more steeply than this are under the ground.
STEEPEST_UPWARD = np.sin(np.radians(45))


@dataclass(frozen=True, eq=False)
class ControlStart:
    """`angles` are the N angles between each point and its rays; `cost` grows slowly with them."""

    pair: Pair
    control: Control
    angles: Array
    cost: float

    @property
    def sound(self) -> Array:
        """The control points that are not grossly wrong."""
        usual = np.median(self.angles[~self.control.check & self.control.has_height])
        used = ~self.control.check & np.isfinite(self.control.points[:, 2])
        return used & (self.angles < max(GROSS_ANGLE, 5 * usual))

    @property
    def from_below(self) -> bool:
        sights = self.control.points[self.sound] - self.pair[0].camera_from_world.position
        return bool(unit(sights)[:, 2].mean() > STEEPEST_UPWARD)


def mirrored(control: Control) -> Control:
    return replace(control, points=control.points[:, [1, 0, 2]])


def first_similarity(model: StereoModel, control: Control) -> ControlStart | None:
    """The best of the similarities that minimal sets of points give."""
    pair, pixels = model.pair, np.stack([control.left, control.right])
    side, point = np.nonzero(np.isfinite(pixels[..., 0]))
    rays = [camera.rays(each) for camera, each in zip(pair, pixels, strict=True)]
    origins = np.stack([each.origins for each in rays])[side, point]
    directions = np.stack([each.directions for each in rays])[side, point]
    centre, used = np.nanmedian(control.points, axis=0), ~control.check & control.has_height
    world, met = control.points - centre, triangulate(*rays).points
    usable = used[point] & np.isfinite(directions[:, 0])
    similarities = [
        Similarity.fitted(met[three], world[three])
        for three in samples(np.flatnonzero(used & np.isfinite(met[:, 0])), 3)
        if np.ptp(met[three], axis=0).any()
    ]
    fours = [
        four
        for four in samples(np.flatnonzero(usable), 4)
        if len(set(side[four])) == 2 and len(set(point[four])) >= 3
    ]
    if fours:
        similarities += through_points(origins[fours], directions[fours], world[point[fours]])
    best = None
    for similarity in similarities:
        in_model = (world - similarity.shift) @ similarity.rotation / similarity.scale
        sights = in_model[point] - origins
        angles = np.zeros(len(control))
        by_ray = np.linalg.norm(unit(sights) - directions, axis=1)
        np.maximum.at(angles, point, np.nan_to_num(by_ray, nan=2))
        cost = float(np.log1p((angles[used] / USUAL_ANGLE) ** 2).sum())
        if is_scant(control, used):
            cost += OFF_THE_SCENE_COST * off_the_scene(model, in_model[used]).sum()
        if best is None or cost < best[0]:
            best = cost, similarity, angles
    if best is None:
        return None
    cost, similarity, angles = best
    return ControlStart(
        replace(similarity, shift=similarity.shift + centre).moved(pair), control, angles, cost
    )


def samples(items: Array, size: int) -> Iterator[Array]:
    if len(items) <= 9:
        yield from (np.array(each) for each in combinations(items, size))
        return
    random = np.random.default_rng(0)
    yield from (random.choice(items, size, replace=False) for _ in range(MOST_SAMPLES))
