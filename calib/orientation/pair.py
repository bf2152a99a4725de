"""The cameras of any pair: given poses are checked by the tie points, or found or corrected."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calib.cameras.pair import FramePair, SatellitePair
from calib.cameras.rig import Rig
from calib.control.geoid import Heights, wanted_heights
from calib.control.points import read_control
from calib.control.positions import Positions
from calib.control.ties import Ties
from calib.orientation.absolute.earth import (
    FlatError,
    flat_caveats,
    flat_error_of_poses,
    warn_if_unused,
)
from calib.orientation.absolute.pose_table import at_heights_of
from calib.orientation.frames import orient_pair
from calib.orientation.given import checked_cameras, fits_ties
from calib.orientation.known import Known
from calib.orientation.satellite.control_heights import ellipsoidal
from calib.orientation.satellite.pointing import Pointing, on_control, tied_together
from relief_core import progress
from relief_core.arrays import Array
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.crs import is_on_earth, same_crs
from relief_core.geodesy.units import converted
from relief_core.geodesy.vertical import ELLIPSOID, is_named_geoid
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
    flat_error: FlatError = field(default_factory=FlatError)
    """That of given poses. Found ones have had theirs told."""
    control_datum: str | None = None
    """The named geoid that control was given above, if it was brought to the cameras' datum."""

    @property
    def epipolar_errors(self) -> Array:
        return self.cameras.reprojection_errors(self.ties.left, self.ties.right)

    def warn_if_flat(self, sigma: float) -> None:
        """`sigma` is that of the heights that these cameras have given."""
        for caveat in flat_caveats(self.flat_error, sigma, self.cameras.units):
            progress.warn(caveat.message, caveat.remedy)

    def heights(self, known: Known) -> Heights | None:
        """The datum that the result is to have, and the way to it; None if it is on no map."""
        cameras = self.cameras
        warn_if_unused(known.earth, cameras.crs)
        if not cameras.crs or not is_on_earth(cameras.crs):
            if known.geoid is not None:
                raise ReliefError("--geoid needs a result on the map. Give --crs or --gcp as well.")
            return None
        points = cameras.points(self.ties.left, self.ties.right)
        points = points[np.isfinite(points[:, 0])]
        points = points if len(points) else cameras.left.rays(np.zeros((1, 2))).origins
        place = cameras.to_map(np.median(points, axis=0, keepdims=True))[0]
        by_gps = isinstance(cameras, FramePair) and cameras.rig.provenance.get("placed_by") == "gps"
        wishes = known.result_crs, known.geoid, self.control_datum
        return wanted_heights(cameras.crs, cameras.height_datum, place, *wishes, by_gps)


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
            return _pointed(tied_together(given, ties, names), (left, right), known, gcp)
        positions = known.positions
        if given and given.posed and positions:
            given, positions = _poses_or_positions(given, positions, ties, reorient)
        keeps_datum = given and given.posed and gcp is None
        if keeps_datum and not reorient and baseline is None:
            return as_given(known, ties, names)
        if given and keeps_datum and known.original:
            given = at_heights_of(given, known.original, ties)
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
            positions=positions,
            earth=None if keeps_datum else known.earth,
        )
    details = {key: value for key, value in found.summary().items() if key not in TOLD_ELSEWHERE}
    return OrientedPair(FramePair.of(found.rig), found.ties, "oriented", details)


def as_given(known: Known, ties: Ties, names: str) -> OrientedPair:
    """The known rig with its own poses, once the ties have borne them out."""
    rig = known.cameras
    assert isinstance(rig, Rig)
    flat_error = flat_error_of_poses(known.original or rig, ties)
    if known.original:
        size = converted(flat_error.size, known.original.units or "m", rig.units or "m")
        flat_error = flat_error._replace(size=size)
        rig = at_heights_of(rig, known.original, ties)
    return OrientedPair(*checked_cameras(FramePair.of(rig), ties, names), "given", {}, flat_error)


def _poses_or_positions(
    rig: Rig, listed: Positions, ties: Ties, reorient: bool
) -> tuple[Rig, Positions | None]:
    """Angles that have no names are omega, phi and kappa if the images bear that out."""
    if reorient or fits_ties(rig, ties):
        progress.note(f"The angles in {listed.name} are taken as omega, phi and kappa.")
        return rig, None
    progress.warn(
        f"The angles in {listed.name} do not fit the images as omega, phi and kappa.",
        "They may be yaw, pitch and roll, so only the positions are used. A header would tell.",
    )
    return rig.with_poses([None, None]), listed


def _pointed(
    pointing: Pointing, images: tuple[Image, Image], known: Known, gcp: PathLike | None
) -> OrientedPair:
    cameras, given_above = pointing.cameras, None
    if gcp is None and not known.controlled:
        progress.note(
            "With no control, the whole surface may be shifted by the satellite's pointing "
            "error, usually some metres. The sigma allows for it; --gcp removes it."
        )
    elif gcp is not None:
        as_given = known.crs and cameras.crs and same_crs(known.crs, cameras.crs)
        surveyed = read_control(gcp, *images, crs=known.crs if as_given else cameras.crs)
        control = ellipsoidal(cameras, surveyed, known.geoid)
        pointing = on_control(pointing, control)
        if control.height_datum == ELLIPSOID and is_named_geoid(surveyed.height_datum):
            given_above = surveyed.height_datum
    return OrientedPair(
        pointing.cameras, pointing.ties, "rpc", pointing.summary(), control_datum=given_above
    )
