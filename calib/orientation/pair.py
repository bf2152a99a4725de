"""The cameras of any pair: given poses are checked by the tie points, or found or corrected."""

from dataclasses import dataclass
from typing import Any

from calib.cameras.pair import FramePair, SatellitePair
from calib.control.points import read_control
from calib.control.ties import Ties
from calib.orientation.frames import orient_pair
from calib.orientation.given import checked_cameras
from calib.orientation.known import Known
from calib.orientation.satellite.pointing import on_control, tied_together
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import UsageError
from relief_core.output import PathLike
from relief_core.raster.images import Image

TOLD_ELSEWHERE = ("units", "crs", "ties", "output", "warnings", "timings")


@dataclass(frozen=True, eq=False)
class OrientedPair:
    """`ties` are those that agree with the cameras.

    `method` is "given", "oriented" or "rpc"; `details` is what that method has to tell.
    """

    cameras: FramePair | SatellitePair
    ties: Ties
    method: str
    details: dict[str, Any]

    @property
    def epipolar_errors(self) -> Array:
        return self.cameras.reprojection_errors(self.ties.left, self.ties.right)


def oriented(
    left: Image,
    right: Image,
    known: Known,
    ties: Ties,
    gcp: PathLike | None = None,
    baseline: str | float | None = None,
    reorient: bool = False,
) -> OrientedPair:
    given, names = known.cameras, f"{left.name} and {right.name}"
    with progress.step("Orienting"):
        if isinstance(given, SatellitePair):
            if baseline is not None:
                raise UsageError("--baseline does not apply to a satellite pair. Leave it out.")
            pointing = tied_together(given, ties, names)
            if gcp is None:
                progress.note(
                    "With no control, the whole surface may be shifted by the satellite's pointing "
                    "error, usually some metres. The sigma allows for it; --gcp removes it."
                )
            else:
                pointing = on_control(pointing, read_control(gcp, left, right, crs=given.crs))
            return OrientedPair(pointing.cameras, pointing.ties, "rpc", pointing.summary())
        if given and given.posed and not reorient and gcp is None and baseline is None:
            return OrientedPair(*checked_cameras(FramePair.of(given), ties, names), "given", {})
        found = orient_pair(
            left,
            right,
            given,
            ties,
            gcp=gcp,
            baseline=baseline,
            crs=known.crs,
            reorient=reorient,
            calibrated_sizes=known.calibrated_sizes,
        )
    details = {key: value for key, value in found.summary().items() if key not in TOLD_ELSEWHERE}
    return OrientedPair(FramePair.of(found.rig), found.ties, "oriented", details)
