"""The coplanarity condition b . (r1 x r2) = 0: five-point starts, and epipolar errors."""

import numpy as np

from calib.cameras.frame import FrameCamera, triangulate
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, rotation_angle
from calib.control.ties import Ties
from calib.orientation.relative.essential import essential_pose
from calib.orientation.relative.homography import plane_poses
from calib.orientation.relative.sampson import sampson_refined
from relief_core.arrays import Array, unit

# The solvers work on an image plane, which rays further off the axis than this barely meet.
LEAST_FORWARD = np.cos(np.radians(80))
# Guesses whose bases differ by less than this, in degrees, adjust to the same solution.
SAME_BASE = 15.0
# A guess that explains this share of what the best one does is worth adjusting.
RIVAL_SHARE = 0.8
MOST_TIES, MOST_TRIALS = 500, 5000

Pair = tuple[FrameCamera, FrameCamera]


def guesses(lenses: tuple[Lens, Lens], ties: Ties, tolerance_px: float) -> list[Pair]:
    """Pairs with a base of 1 in the left camera's frame; most are wrong.

    A plane fits two poses equally well, and the five-point solver returns either. So both of
    the plane's own solutions are tried beside it.
    """
    ties = thinned(ties, MOST_TIES)
    rays = [lenses[0].directions(ties.left), lenses[1].directions(ties.right)]
    usable = (rays[0][:, 2] > LEAST_FORWARD) & (rays[1][:, 2] > LEAST_FORWARD)
    if usable.sum() < 5:
        return []
    left, right = (each[usable, :2] / each[usable, 2:] for each in rays)
    tolerance = tolerance_px / min(lens.fx for lens in lenses)
    found = [
        essential_pose(left, right, tolerance, MOST_TRIALS),
        *plane_poses(left, right, 3 * tolerance),
    ]
    refined = [sampson_refined(pose, left, right, tolerance / 2) for pose in found if pose]
    return [
        pair_at(lenses, Pose(pose.rotation, sign * pose.position))
        for pose in refined
        for sign in (1, -1)  # only one of them puts the points in front
    ]


def best_distinct(pairs: list[Pair], ties: Ties, tolerance_px: float) -> list[Pair]:
    """The guesses that are worth adjusting, best first."""
    ties = thinned(ties, MOST_TIES)
    scores = [support(pair, ties, tolerance_px) for pair in pairs]
    kept: list[Pair] = []
    for place in np.argsort(scores)[::-1]:
        rival = scores[place] > RIVAL_SHARE * max(scores)
        if rival and not any(alike(pairs[place], other) for other in kept):
            kept.append(pairs[place])
    return kept


def epipolar_errors(pair: Pair, ties: Ties) -> Array:
    """How far each right pixel is from its epipolar line, signed, in pixels."""
    left, right = pair[0].rays(ties.left).directions, pair[1].rays(ties.right).directions
    normals = unit(np.cross(base_of(pair), left))
    pose = pair[1].camera_from_world
    off_plane = np.einsum("ij,ij->i", normals, right)
    slopes = pair[1].lens.project_with_derivatives(right @ pose.rotation.T)[1]
    along = np.einsum("nij,nj->ni", slopes, np.cross(normals, right) @ pose.rotation.T)
    across = np.einsum("nij,nj->ni", slopes, normals @ pose.rotation.T)
    (a, b), (c, d) = along.T, across.T
    return off_plane * np.abs(a * d - b * c) / np.hypot(a, b)


def tie_points(pair: Pair, ties: Ties) -> Array:
    """N x 3; NaN for rays that do not meet in front of both cameras."""
    return triangulate(pair[0].rays(ties.left), pair[1].rays(ties.right)).points


def agreeing(pair: Pair, ties: Ties, tolerance_px: Array | float) -> Array:
    near = np.abs(epipolar_errors(pair, ties)) < tolerance_px
    return near & np.isfinite(tie_points(pair, ties)[:, 0])


def support(pair: Pair, ties: Ties, tolerance_px: float) -> float:
    """The number of ties in front of both cameras, each counting less the worse it fits."""
    merit = 1 - (epipolar_errors(pair, ties) / tolerance_px) ** 2
    return float(merit[agreeing(pair, ties, tolerance_px)].sum())


def base_of(pair: Pair) -> Array:
    return pair[1].camera_from_world.position - pair[0].camera_from_world.position


def right_from_left(pair: Pair) -> Pose:
    return pair[1].camera_from_world @ pair[0].camera_from_world.inverse()


def degrees_between(first: Array, second: Array) -> float:
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second)))


def difference(first: Pair, second: Pair) -> tuple[float, float]:
    """Between two relative orientations, in degrees: of rotation, and of base direction."""
    one, other = right_from_left(first), right_from_left(second)
    turn = rotation_angle(one.rotation @ other.rotation.T)
    return turn, degrees_between(one.position, other.position)


def alike(first: Pair, second: Pair) -> bool:
    return difference(first, second)[1] < SAME_BASE


def thinned(ties: Ties, most: int) -> Ties:
    if len(ties) <= most:
        return ties
    return ties[np.sort(np.random.default_rng(0).choice(len(ties), most, replace=False))]


def pair_at(lenses: tuple[Lens, Lens], pose: Pose) -> Pair:
    return FrameCamera("left", lenses[0], Pose.identity()), FrameCamera("right", lenses[1], pose)
