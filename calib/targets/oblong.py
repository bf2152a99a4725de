"""Tells from the perspective which side of a flat grid's cells is the longer."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from relief_core.arrays import Array, Size

# All in half diagonals of the image. The focal lengths run from a fisheye to a long lens.
FOCALS = np.geomspace(0.25, 30, 60)
DIVISION = (-0.9, 0.3)
# What an ordinary camera is like. It decides only what the views leave open.
USUAL_FOCAL, LOG_FOCAL_SIGMA, CENTRE_SIGMA = 1.5, 1.0, 0.03
# How well a view gives the cells' right angle, in radians, and the ratio of their sides.
SHAPE_SIGMA = 0.003


def log_aspects(views: Sequence[tuple[Array, Array]], size: Size, stated: float) -> Array:
    """log(height / width) of the cells in each of one camera's views, given as (nodes, pixels).

    By Zhang's constraints: for a view's homography H, the first two columns of K^-1 H are the
    cell's sides. K, with square pixels, is fitted so that in every view they are at right angles
    and their log ratio is plus or minus `stated`. Distortion is first removed by a division model.
    """
    centred = [(nodes, (px - np.divide(size, 2)) / np.hypot(*size) * 2) for nodes, px in views]
    division = minimize_scalar(
        lambda k: sum(_homography(*view, k)[1] for view in centred),
        bounds=DIVISION,
        method="bounded",
    ).x
    columns = np.array([_homography(*view, division)[0][:, :2].T for view in centred])

    def shapes(camera: Array) -> tuple[Array, Array]:
        depth = columns[..., 2:]
        sides = np.dstack([(columns[..., :2] - camera[1:] * depth) / np.exp(camera[0]), depth])
        width, height = np.linalg.norm(sides, axis=2).T
        return sides.prod(axis=1).sum(axis=1) / (width * height), np.log(height / width)

    def misfits(camera: Array) -> Array:
        cosines, ratios = shapes(camera)
        prior = (camera[0] - np.log(USUAL_FOCAL)) / LOG_FOCAL_SIGMA, *camera[1:] / CENTRE_SIGMA
        return np.r_[cosines / SHAPE_SIGMA, (np.abs(ratios) - stated) / SHAPE_SIGMA, prior]

    starts = np.outer(np.log(FOCALS), (1, 0, 0))
    costs = np.array([np.abs(misfits(start)).sum() for start in starts])
    dips = costs <= np.minimum(np.r_[np.inf, costs[:-1]], np.r_[costs[1:], np.inf])
    fits = [least_squares(misfits, start, loss="soft_l1") for start in starts[dips]]
    return shapes(min(fits, key=lambda fit: fit.cost).x)[1]


def _homography(nodes: Array, image: Array, division: float) -> tuple[Array, float]:
    """From nodes to the undistorted image, and the sum of its squared errors in cells."""
    straight = image / (1 + division * (image**2).sum(axis=1, keepdims=True))
    back = cv2.findHomography(straight, nodes.astype(float))[0]
    errors = cv2.perspectiveTransform(straight[None], back)[0] - nodes
    return np.linalg.inv(back), float((errors**2).sum())
