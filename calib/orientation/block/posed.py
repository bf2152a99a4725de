"""A block whose cameras are settled, whether they were adjusted or given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.cameras.earth import cartesian
from calib.cameras.frame import Camera
from calib.cameras.pair import FramePair, SatellitePair
from calib.cameras.rig import Rig
from calib.cameras.rpc import RpcCamera
from calib.cameras.satellite_rig import SatelliteRig
from calib.control.ties import Ties
from calib.formats.rpc import read_rpc
from calib.orientation.block.photos import Photo
from calib.orientation.block.tracks import Tracks
from calib.orientation.satellite.pointing import height_bounds
from relief_core.arrays import Array
from relief_core.geodesy.crs import crs_units
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.geodesy.units import converted

# `height_bounds` weighs each height against its neighbours'.
LEAST_HEIGHTS = 5


@dataclass(frozen=True, eq=False)
class PosedBlock:
    """`rig` has a camera for each of `photos`, in their order, and `ties.image` counts those."""

    photos: Sequence[Photo]
    rig: Rig | SatelliteRig
    ties: Tracks
    points: Array
    """Those of the ties, in the rig's coordinates; NaN where the rays do not meet."""

    @property
    def units(self) -> str | None:
        return self.rig.units if isinstance(self.rig, Rig) else crs_units(self.rig.crs)

    @property
    def cameras(self) -> Sequence[Camera]:
        """In one world, where rays are straight: `frame` if there is one, or else the rig's."""
        return self._world[0]

    @property
    def frame(self) -> TopocentricFrame | None:
        return self._world[1]

    def seen_by(self, image: int) -> Tracks:
        """The observations of one image that have a point."""
        own = self.ties[self._rows[image]]
        return own[np.isfinite(self.points[own.point, 0])]

    def shared(self, left: int, right: int) -> Ties:
        first, second = (self.ties[self._rows[image]] for image in (left, right))
        _, here, there = np.intersect1d(first.point, second.point, return_indices=True)
        sigma = np.hypot(first.sigma[here], second.sigma[there])
        return Ties(first.pixels[here], second.pixels[there], sigma)

    def pair(self, left: int, right: int) -> FramePair | SatellitePair:
        """Two of the cameras, with their joint covariance."""
        if isinstance(rig := self.rig, Rig):
            return FramePair.of(rig.selected([left, right]))
        first, second = self.cameras[left], self.cameras[right]
        assert isinstance(first, RpcCamera) and isinstance(second, RpcCamera)
        covariance, datum = rig.joint([left, right]), rig.height_datum
        pair = SatellitePair(first, second, self.units, rig.crs, covariance, height_datum=datum)
        lows, highs = zip(first.heights, second.heights, strict=True)
        return pair.between(min(lows), max(highs))

    @cached_property
    def _rows(self) -> list[Array]:
        counts = np.bincount(self.ties.image, minlength=len(self.photos))
        return np.split(np.argsort(self.ties.image, kind="stable"), np.cumsum(counts)[:-1])

    @cached_property
    def _world(self) -> tuple[Sequence[Camera], TopocentricFrame | None]:
        if isinstance(self.rig, Rig):
            world, frame = cartesian(replace(self.rig, covariance=None, block=None))
            return world.cameras, frame
        metre, cameras = converted(1, "m", crs_units(self.rig.crs)), []
        for image, camera in enumerate(corrected_cameras(self.photos, self.rig)):
            if len(own := self.seen_by(image)) >= LEAST_HEIGHTS:
                heights = height_bounds(self.points[own.point, 2] / metre, own.pixels)
                camera = replace(camera, heights=heights)
            cameras.append(camera)
        return cameras, None


def corrected_cameras(photos: Sequence[Photo], rig: SatelliteRig) -> list[RpcCamera]:
    cameras = []
    for photo, correction in zip(photos, rig.cameras, strict=True):
        rpc = read_rpc(photo)
        assert rpc
        cameras.append(RpcCamera(rpc.shifted(correction.shift), photo.size, rig.crs, rpc.heights))
    return cameras
