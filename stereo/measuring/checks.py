"""Tests the cameras against the images' own tie points, before any point is measured by them."""

from dataclasses import replace

from calib.rpc import RpcCamera
from calib.ties import Ties, find_ties
from relief_core.errors import ReliefError
from relief_core.images import Image
from stereo.cameras import CameraPair
from stereo.satellite.pointing import tied_together
from stereo.verification import LEAST_TIES, agreeing_ties


def checked_cameras(cameras: CameraPair, left: Image, right: Image) -> tuple[CameraPair, Ties]:
    """The cameras, with a satellite's pointing corrected, and the ties that agree with them."""
    names = f"{left.name} and {right.name}"
    ties = find_ties(left, right)
    if len(ties) < LEAST_TIES:
        raise ReliefError(
            f"{names} have too little in common to measure: they are blank, or do not overlap. "
            "Check that they are a pair."
        )
    if isinstance(cameras.left, RpcCamera) and isinstance(cameras.right, RpcCamera):
        fixed = tied_together(cameras.left, cameras.right, ties, names)
        cameras = replace(cameras, left=fixed.left, right=fixed.right, covariance=fixed.covariance)
        return cameras, fixed.ties
    return cameras, agreeing_ties(cameras, left, right, ties)
