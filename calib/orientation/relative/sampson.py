"""A relative orientation refined on Sampson's error, which needs no points in space."""

import numpy as np

from calib.cameras.pose import Pose, cross_matrix, rotation_from_vector
from relief_core.arrays import Array, unit

ITERATIONS = 25
# A start needs no more once a step gains less than this share of the cost.
LEAST_GAIN = 1e-4
# Ties that start more than this many scales off are left out: with a short base, one far mismatch
# outweighs all the others, even under Cauchy's loss.
FURTHEST = 6.0
_TURNS = cross_matrix(np.eye(3))


def sampson_refined(pose: Pose, left: Array, right: Array, scale: float) -> Pose:
    """The right_from_left near `pose`, with a base of 1, that minimises Cauchy's loss.

    That is `sum log(1 + (e / scale)^2)`, by Levenberg-Marquardt. With E = [t] R and the ties l and
    r on each camera's plane z = 1, Sampson's error is `e = r . E l / |(E l)_xy, (E' r)_xy|`.
    """
    ties = np.ones((2, 3, len(left)))
    ties[:, :2] = left.T, right.T
    rotation, base, damping = pose.rotation, unit(pose.translation), 1e-6
    ties = ties[..., np.abs(_linearised(rotation, base, ties)[0]) < FURTHEST * scale]
    errors, slopes, sideways = _linearised(rotation, base, ties)
    cost = np.log1p((errors / scale) ** 2).sum()
    for _ in range(ITERATIONS):
        weighted = slopes / (1 + (errors / scale) ** 2)
        normal = weighted @ slopes.T
        step = np.linalg.solve(normal + damping * np.eye(5), -weighted @ errors)
        moved = rotation_from_vector(step[:3]) @ rotation, unit(base + step[3:] @ sideways)
        trial = _linearised(*moved, ties)
        gain = cost - np.log1p((trial[0] / scale) ** 2).sum()
        if gain > 0:
            (rotation, base), (errors, slopes, sideways), cost = moved, trial, cost - gain
        if abs(gain) <= LEAST_GAIN * cost:
            break
        damping = max(damping / 10, 1e-9) if gain > 0 else damping * 10
    return Pose.from_translation(rotation, base)


def _linearised(rotation: Array, base: Array, ties: Array) -> tuple[Array, Array, Array]:
    """The N errors; their 5 x N derivatives, by three turns and two steps of the base; and the
    directions of those steps."""
    sideways = np.linalg.svd(base[None])[2][1:]
    crossed = cross_matrix(np.vstack([base, sideways]))
    # E, and then its five derivatives.
    matrices = np.concatenate([crossed[:1], crossed[0] @ _TURNS, crossed[1:]]) @ rotation
    lines = matrices @ ties[0]
    gradients = np.hstack([lines[:, :2], matrices.transpose(0, 2, 1)[:, :2] @ ties[1]])
    products, squares = (lines * ties[1]).sum(axis=1), (gradients * gradients[0]).sum(axis=1)
    length = np.sqrt(squares[0]) + 1e-12  # a tie may lie on both epipoles
    errors = products[0] / length
    return errors, (products[1:] - errors * squares[1:] / length) / length, sideways
