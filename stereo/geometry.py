"""Settles the cameras of a pair: checks given poses by the images, or finds or corrects them."""

from dataclasses import dataclass, replace
from typing import Any

from calib.control import read_control
from calib.formats.files import read_rig
from calib.orientation.pair import orient_pair
from calib.rig import Rig
from calib.rpc import RpcCamera
from calib.ties import Ties, find_ties, read_ties
from relief_core import progress
from relief_core.arrays import Array
from relief_core.crs import parse_crs
from relief_core.errors import UsageError
from relief_core.sources import grey
from stereo.cameras import CameraPair
from stereo.options import ReconstructOptions
from stereo.pictures import Picture
from stereo.satellite.pointing import on_control, tied_together
from stereo.verification import agreeing_ties

TOLD_ELSEWHERE = ("units", "crs", "ties", "output", "warnings", "timings")


@dataclass(frozen=True, eq=False)
class Geometry:
    """`ties` are those that agree with the cameras, and `misses` by how many pixels they fail to.

    `method` is "given", "oriented" or "rpc"; `details` is what that method has to tell.
    """

    cameras: CameraPair
    ties: Ties
    method: str
    details: dict[str, Any]

    @property
    def misses(self) -> Array:
        return self.cameras.misses(self.ties.left, self.ties.right)


def settle_geometry(
    given: CameraPair | Rig | None, left: Picture, right: Picture, options: ReconstructOptions
) -> Geometry:
    if options.ties is None:
        found = find_ties(grey(left.prepared), grey(right.prepared))
        ties = Ties(found.left + left.corner, found.right + right.corner, found.sigma)
    else:
        ties = options.ties if isinstance(options.ties, Ties) else read_ties(options.ties)
    with progress.step("Orienting"):
        if isinstance(given, CameraPair) and given.rig is None:
            return _pointed(given, left, right, ties, options)
        correct = options.reorient or options.gcp is not None or options.baseline is not None
        if isinstance(given, CameraPair) and not correct:
            return Geometry(given, agreeing_ties(given, left.image, right.image, ties), "given", {})
        rig = given.rig if isinstance(given, CameraPair) else given
        return _oriented(rig, left, right, ties, options)


def _oriented(
    rig: Rig | None, left: Picture, right: Picture, ties: Ties, options: ReconstructOptions
) -> Geometry:
    sizes = [left.image.size, right.image.size]
    found = orient_pair(
        left.image,
        right.image,
        rig,
        ties,
        gcp=options.gcp,
        baseline=options.baseline,
        crs=None if options.crs is None else parse_crs(options.crs),
        reorient=options.reorient,
        calibrated=None if options.rig is None else read_rig(options.rig, image_sizes=sizes),
    )
    details = {key: value for key, value in found.summary().items() if key not in TOLD_ELSEWHERE}
    return Geometry(CameraPair.of(found.rig), found.ties, "oriented", details)


def _pointed(
    given: CameraPair, left: Picture, right: Picture, ties: Ties, options: ReconstructOptions
) -> Geometry:
    assert isinstance(given.left, RpcCamera) and isinstance(given.right, RpcCamera)
    if options.baseline is not None:
        raise UsageError("--baseline does not apply to a satellite pair. Leave it out.")
    names = f"{left.image.name} and {right.image.name}"
    pointing = tied_together(given.left, given.right, ties, names)
    if options.gcp is None:
        progress.note(
            "With no control, the whole surface may be shifted by the satellite's pointing error, "
            "usually some metres. The sigma allows for it; --gcp removes it."
        )
    else:
        control = read_control(options.gcp, left.image, right.image, crs=given.crs)
        pointing = on_control(pointing, control, given.units or "m")
    cameras = replace(
        given, left=pointing.left, right=pointing.right, covariance=pointing.covariance
    )
    return Geometry(cameras, pointing.ties, "rpc", pointing.summary())
