"""Measured points with exact truth: what cameras would see of a corner or of a board."""

import numpy as np

from calib import FrameCamera, Lens, Pose
from calib.cameras.pose import looking_at, rotation_angle, rotation_from_vector
from sample_data.targets import CheckeredCorner

SIZE = (1280, 960)
LEFT = Lens("brown", SIZE, 1100.0, 1100.0, 652.0, 470.0, (-0.2, 0.09, 0.0, 0.0, 0.0))
RIGHT = Lens("brown", SIZE, 1130.0, 1130.0, 630.0, 488.0, (-0.16, 0.07, 0.0, 0.0, 0.0))
CORNER, FACES = CheckeredCorner(squares=(9, 9, 9)).corners()
BOARD = 25.0 * np.array([(x, y, 0) for y in range(7) for x in range(9)])
RIGHT_FROM_LEFT = Pose(rotation_from_vector(np.array([0.01, 0.12, -0.02])), np.array([60.0, 1, 2]))


def corner_cameras(left=LEFT, right=RIGHT, distance=210.0):
    pose = looking_at(70 + distance * np.array([1.0, 0.9, 0.8]), [70, 70, 60], [0, 0, 1])
    return FrameCamera("left", left, pose), FrameCamera("right", right, RIGHT_FROM_LEFT @ pose)


def board_poses(rng, count, tilt=0.5, distance=330.0):
    """left_from_board, for boards in front of both cameras."""
    poses = []
    for index in range(count):
        way = 2 * np.pi * index / count
        turn = rotation_from_vector(np.array([tilt * np.cos(way), tilt * np.sin(way), 0]))
        turn = turn @ rotation_from_vector(np.array([0, 0, rng.uniform(-1, 1)]))
        middle = distance * (np.array([0.05, 0, 1]) + rng.uniform(-0.15, 0.15, 3))
        poses.append(Pose.from_translation(turn, middle - turn @ BOARD.mean(axis=0)))
    return poses


def seen(lens, pose, points, rng, noise=0.1):
    """N x 2 noisy pixels; NaN outside the frame."""
    pixels = lens.project(pose.apply(points)) + rng.normal(0, noise, (len(points), 2))
    pixels[((pixels < 0) | (pixels > np.array(lens.size) - 1)).any(axis=1)] = np.nan
    return pixels


def corner_views(cameras, rng, noise=0.1, points=CORNER):
    return [seen(camera.lens, camera.pose, points, rng, noise) for camera in cameras]


def board_views(poses, rng, noise=0.1, points=BOARD):
    """For the left and the right camera, a list of views."""
    left = [seen(LEFT, pose, points, rng, noise) for pose in poses]
    return [left, [seen(RIGHT, RIGHT_FROM_LEFT @ pose, points, rng, noise) for pose in poses]]


def rig_errors(rig, truth=RIGHT_FROM_LEFT):
    """Of the second camera against the first: the base's relative error, and degrees of turn."""
    found = rig.cameras[1].pose @ rig.cameras[0].pose.inverse()
    base = np.linalg.norm(found.position - truth.position) / np.linalg.norm(truth.position)
    return base, rotation_angle(found.rotation @ truth.rotation.T)
