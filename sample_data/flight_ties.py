"""Tie points of a flight with no rendering, for blocks too large or too many to photograph."""

import numpy as np
from scipy.spatial import KDTree

from calib.orientation.block.tracks import Tracks
from relief_core.arrays import Array
from sample_data.flights import FLYING_HEIGHT, Flight

# The share of the other images showing a point in which a matcher would find it.
FOUND = 0.5


def exact_ties(flown: Flight, per_image: int, sigma: float) -> tuple[Tracks, Array]:
    """Tracks that state `sigma` but have no noise, and their points in the flight's frame.

    `per_image` of them start in each image. Occlusion is ignored.
    """
    random = np.random.default_rng([flown.terrain.seed, 2])
    starts = [
        camera.rays(random.uniform(0, np.subtract(camera.size, 1), (per_image, 2)))
        for camera in flown.cameras
    ]
    points = np.vstack([flown.terrain.meet(rays) for rays in starts])
    tree, parts = KDTree(points[:, :2]), []
    for index, camera in enumerate(flown.cameras):
        reach = FLYING_HEIGHT * np.hypot(*camera.size) / camera.lens.fx
        near = np.array(tree.query_ball_point(camera.camera_from_world.position[:2], reach), int)
        near = near[(near // per_image == index) | (random.random(len(near)) < FOUND)]
        pixels = camera.project(points[near])
        inside = ((pixels >= 0) & (pixels <= np.subtract(camera.size, 1))).all(axis=1)
        image = np.full(len(near), index)
        parts.append(Tracks(image, near, pixels, np.full(len(near), sigma))[inside])
    seen = Tracks.joined(*parts)
    seen = seen[np.bincount(seen.point)[seen.point] > 1]
    used, point = np.unique(seen.point, return_inverse=True)
    return Tracks(seen.image, point, seen.pixels, seen.sigma), points[used]
