"""Tests the cameras against the images' own tie points, before any point is measured by them."""

from dataclasses import replace

import numpy as np

from calib.rpc import RpcCamera
from calib.ties import Ties, find_ties
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.images import Image
from stereo.cameras import CameraPair
from stereo.satellite.pointing import LEAST_TIES, tied_together

# The median distance of the ties from their epipolar lines, in pixels: noted, and refused.
NOTABLE_MISS, WORST_MISS = 1.0, 3.0
# Ties that move less than this between the images, in pixels, show no depth.
LEAST_MOTION = 0.05


def checked_cameras(cameras: CameraPair, left: Image, right: Image) -> tuple[CameraPair, Ties]:
    """The cameras, with a satellite's pointing corrected, and the ties that agree with them."""
    names = f"{left.name} and {right.name}"
    ties = find_ties(left, right)
    if len(ties) < LEAST_TIES:
        raise ReliefError(
            f"{names} have too little in common to measure: they are blank, or do not overlap. "
            "Check that they are a pair."
        )
    if np.percentile(np.hypot(*(ties.right - ties.left).T), 90) < LEAST_MOTION:
        raise ReliefError(f"{names} are the same view, so they show no depth. Give two views.")
    if isinstance(cameras.left, RpcCamera) and isinstance(cameras.right, RpcCamera):
        fixed = tied_together(cameras.left, cameras.right, ties, names)
        cameras = replace(cameras, left=fixed.left, right=fixed.right, covariance=fixed.covariance)
        ties = fixed.ties

    misses = cameras.misses(ties.left, ties.right)
    if np.isnan(misses).mean() > 0.8:
        raise ReliefError(
            f"By these cameras, what {names} show lies behind them. "
            "Left and right may be swapped, or the rig may be another pair's."
        )
    miss = float(np.nanmedian(misses))
    misfit = f"The cameras miss the tie points of {names} by {miss:.1f} px."
    remedy = "Check that the rig is theirs, or correct it with `relief orient --reorient`."
    agree = misses < max(4 * miss, 1)
    if miss > WORST_MISS or agree.sum() < LEAST_TIES:
        raise ReliefError(f"{misfit} {remedy}")
    if miss > NOTABLE_MISS:
        progress.warn(misfit, remedy)
    return cameras, ties[agree]
