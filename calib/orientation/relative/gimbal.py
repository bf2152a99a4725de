"""Which way is up in each camera, from its gimbal's pitch and roll. The yaw is never read."""

import numpy as np

from calib.adjustment.problem import Prior
from calib.cameras.pose import Pose, rotation_angle, rotation_from_vector
from calib.orientation.relative.five_point import Pair, degrees_between, right_from_left
from relief_core.arrays import Array, unit
from relief_core.raster.images import Image

# In degrees. A gimbal holds its attitude far better than it knows it: the mounting and the
# horizon are out by about one degree, but by the same in both images unless the camera turned.
MOUNTING_SIGMA = 1.0
# It wanders by the first of these in steady flight, and by the second for a while after a turn.
STEADINESS_SIGMAS = (0.15, 0.6)
# Tags that disagree with the images by more than this, in degrees, are of something else.
MOST_DISAGREEMENT = 8.0

Ups = tuple[Array, Array]
"""The zenith, as a unit vector in each camera's own frame."""


def gimbal_ups(left: Image, right: Image) -> list[Ups]:
    """What the tags may mean, likeliest first; nothing if either image has none.

    They describe the picture the right way up. That is how the orientation tag shows it, unless
    the tag was set later or the pixels were turned, so the other quarter turns follow.
    """
    if left.tags.gimbal_pitch is None or right.tags.gimbal_pitch is None:
        return []
    shown = tuple({6: 1, 3: 2, 8: 3}.get(image.tags.orientation, 0) for image in (left, right))
    turns = dict.fromkeys([shown, (0, 0), (2, 2), (1, 1), (3, 3)])
    return [(_up(left, first), _up(right, second)) for first, second in turns]


def _up(image: Image, turns: int) -> Array:
    pitch, roll = np.radians([image.tags.gimbal_pitch or 0, image.tags.gimbal_roll or 0])
    roll += turns * np.pi / 2
    return np.array([-np.cos(pitch) * np.sin(roll), -np.cos(pitch) * np.cos(roll), np.sin(pitch)])


def disagreement(pair: Pair, ups: Ups) -> float:
    """Between the two cameras' zeniths, in degrees."""
    return degrees_between(right_from_left(pair).rotation @ ups[0], ups[1])


def common_up(pair: Pair, ups: Ups) -> Array:
    """The mean zenith, in the pair's world."""
    left, right = (camera.camera_from_world.rotation for camera in pair)
    return unit(ups[0] @ left + ups[1] @ right)


def turning_between(start: Array, end: Array) -> Array:
    """The least rotation that takes one direction to another."""
    axis = np.cross(start, end)
    if np.linalg.norm(axis) < 1e-12:
        axis = np.linalg.svd(start[None])[2][1]
    return rotation_from_vector(unit(axis) * np.radians(degrees_between(start, end)))


def attitude_priors(pair: Pair, readings: list[Ups]) -> list[Prior]:
    """On the right camera of a pair in the left one's frame: that both have one zenith.

    Over flat ground the ties cannot tell distortion from cameras that lean towards each other,
    and a wrong share of each makes a dome. This tells the lean. There is a prior for each of
    STEADINESS_SIGMAS, or none if no reading is near.
    """
    apart = [disagreement(pair, ups) for ups in readings]
    if min(apart, default=np.inf) > 2 * MOST_DISAGREEMENT:
        return []
    ups = next(u for u, a in zip(readings, apart, strict=True) if a < min(apart) + MOUNTING_SIGMA)
    pose = pair[1].camera_from_world
    turned = 2 * np.sin(np.radians(rotation_angle(pose.rotation)) / 2)
    levelled = Pose(turning_between(pose.rotation @ ups[0], ups[1]) @ pose.rotation, pose.position)
    priors = []
    for steadiness in STEADINESS_SIGMAS:
        sigma = np.radians(np.hypot(np.sqrt(2) * steadiness, turned * MOUNTING_SIGMA))
        spread = np.diag([sigma**2] * 3 + [np.inf] * 3)
        spread[:3, :3] += np.outer(ups[1], ups[1])  # a radian about the zenith: the yaw is unknown
        priors.append(Prior(levelled, spread))
    return priors
