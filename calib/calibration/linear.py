"""Closed-form starts: a lens from one view of a 3D target, and a pose for a known lens."""

import numpy as np
import poselib

from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, looking_at, nearest_rotation
from relief_core.arrays import Array, Size, unit

# A start needs only to be near, so a pose is found from this many of a view's points.
POINTS_FOR_A_POSE = 40
# A lens that is only a guess misplaces good points by up to this share of their spread.
POSE_TOLERANCE = 0.1


def linear_lens(points: Array, pixels: Array, size: Size) -> Lens | None:
    """The normalised direct linear transform, factored into a pinhole lens.

    None if the points do not fix it, as when they lie in one plane.
    """
    (world, _, _), (image, centre, scale) = _normalised(points), _normalised(pixels)
    world = np.column_stack([world, np.ones(len(world))])
    rows = np.zeros((len(world), 2, 12))
    rows[:, 0, :4] = rows[:, 1, 4:8] = world
    rows[:, :, 8:] = -image[:, :, None] * world[:, None, :]
    values, vectors = np.linalg.eigh(np.einsum("nai,naj->ij", rows, rows))
    if values[1] < 10 * values[0] + 1e-10 * values[-1]:  # a second solution fits about as well
        return None
    across, down, ahead = vectors[:, 0].reshape(3, 4)[:, :3]
    length = ahead @ ahead
    if length < 1e-12:
        return None
    # The rows are fx r1 + cx r3, fy r2 + cy r3 and r3, for the orthonormal rows r of a rotation.
    cx, cy = np.array([across @ ahead, down @ ahead]) / length * scale + centre
    fx, fy = (np.linalg.norm(np.cross(row, ahead)) / length * scale for row in (across, down))
    if not 0.25 * fy < fx < 4 * fy:
        return None
    return Lens("pinhole", size, float(fx), float(fy), float(cx), float(cy))


def resect(lens: Lens, points: Array, pixels: Array) -> Pose | None:
    """camera_from_target, in spite of wrong points. The target may be flat, and the lens wide."""
    some = np.random.default_rng(0).permutation(len(points))[:POINTS_FOR_A_POSE]
    rays, points = lens.directions(pixels[some]), points[some]
    seen = np.isfinite(rays[:, 0])
    if seen.sum() < 4:
        return None
    # The solver wants a pinhole, so one is turned to face the points.
    forward = unit(rays[seen].mean(axis=0))
    facing = looking_at(np.zeros(3), forward, np.eye(3)[np.abs(forward).argmin()])
    rays = facing.apply(rays)
    ahead = rays[:, 2] > 0.2
    if ahead.sum() < 4:
        return None
    image, (world, centre, scale) = rays[ahead, :2] / rays[ahead, 2:], _normalised(points[ahead])
    tolerance = POSE_TOLERANCE * _normalised(image)[2]
    found, outcome = poselib.estimate_absolute_pose(
        1000 * image,
        world,
        {"model": "SIMPLE_PINHOLE", "width": 0, "height": 0, "params": [1000, 0, 0]},
        {"max_reproj_error": 1000 * tolerance, "min_iterations": 12, "max_iterations": 200},
        {"max_iterations": 8},
    )
    if outcome["num_inliers"] < 4 or not np.isfinite(found.Rt).all():
        return None
    pose = Pose.from_translation(found.R, found.t)
    return facing.inverse() @ Pose(pose.rotation, pose.position * scale + centre)


def rigid_fit(a: Array, b: Array) -> Pose:
    """The b_from_a that best takes N points of `a` to those of `b`."""
    rotation = nearest_rotation((b - b.mean(axis=0)).T @ (a - a.mean(axis=0)))
    return Pose(rotation, a.mean(axis=0) - b.mean(axis=0) @ rotation)


def _normalised(values: Array) -> tuple[Array, Array, float]:
    centre = values.mean(axis=0)
    scale = float(np.sqrt(np.mean(np.sum((values - centre) ** 2, axis=1)))) or 1.0
    return (values - centre) / scale, centre, scale
