"""Pairs that cannot be oriented, and the true cause of each."""

from dataclasses import replace

import numpy as np

from calib.adjustment.problem import PoseUnknown
from calib.adjustment.solve import adjust
from calib.cameras.frame import FrameCamera
from calib.cameras.pose import Pose, nearest_rotation
from calib.control.ties import LEAST_TIES, Ties
from calib.orientation.relative.bundle import tie_problem
from calib.orientation.relative.five_point import thinned
from calib.orientation.relative.lenses import Lenses
from relief_core.errors import ReliefError
from relief_core.raster.pairs import refuse_same_picture

# Parallax counts from this many times the noise. A turn alone leaves three in four under 1.7.
LEAST_PARALLAX = 4.0
# What an unknown lens can add to a pure turn, as a share of the image's side.
MOST_LENS_EFFECT = 0.03


def refuse_without_ties(names: str, ties: Ties) -> None:
    if len(ties) >= LEAST_TIES:
        return refuse_same_picture(np.linalg.norm(ties.left - ties.right, axis=1), names)
    raise ReliefError(
        f"{names} have {len(ties) or 'no'} tie points, and at least "
        f"{LEAST_TIES} are needed. They do not overlap, or their views or light differ too much. "
        "Use photographs that share half of their ground, or give more points with --ties."
    )


def refuse_pure_rotation(names: str, lenses: Lenses, ties: Ties, noise_px: float) -> None:
    """Refuse if a camera that only turned explains the ties about as well as `noise_px`."""
    ties = thinned(ties, 150)
    left, right = lenses.pair[0].directions(ties.left), lenses.pair[1].directions(ties.right)
    seen = np.isfinite(left[:, 0] + right[:, 0])
    if seen.sum() < LEAST_TIES:
        return
    ties, left, right, weights = ties[seen], left[seen], right[seen], np.ones(seen.sum())
    for _ in range(10):
        rotation = nearest_rotation((right.T * weights) @ left)
        parallax = np.linalg.norm(left @ rotation.T - right, axis=1) * lenses.pair[1].fx
        weights = 1 / (parallax**2 + np.median(parallax) ** 2 + 1e-12)
    if not lenses.calibrated and np.median(parallax) < MOST_LENS_EFFECT * max(lenses.pair[1].size):
        poses = (Pose.identity(), Pose(rotation, np.zeros(3)))
        first, second = (FrameCamera("", *each) for each in zip(lenses.pair, poses, strict=True))
        # Weighed lightly, so that the lens stays a likely one: a very long one mimics any shift.
        loose = replace(ties, sigma=np.full(len(ties), 2 * LEAST_PARALLAX * noise_px))
        problem = tie_problem((first, second), lenses, loose, left)
        cameras = (PoseUnknown(poses[0], ()), PoseUnknown(poses[1], ("rx", "ry", "rz")))
        turned = adjust(replace(problem, cameras=cameras), rescale=False, iterations=10)
        parallax = np.linalg.norm(turned.residuals, axis=1).reshape(2, -1).sum(axis=0)
    if np.mean(parallax < LEAST_PARALLAX * noise_px) > 0.75:
        raise ReliefError(
            f"{names} show no parallax: the camera only turned, or moved too little for so "
            "distant a scene. Move it sideways by a tenth of the distance or more."
        )
