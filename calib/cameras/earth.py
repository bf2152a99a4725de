"""A rig on the curved Earth: between its poses on the map, and those in a Cartesian world.

On the map, a camera's position is its east, north and height, and its rotation is from its own
level frame: grid east, grid north and the vertical where it stands. So the poses of a rig of any
size need no common origin, and any two of them can be taken into a frame of their own.
"""

from dataclasses import replace

import numpy as np

from calib.cameras.pose import Pose
from calib.cameras.rig import CURVED, HEIGHT_DATUMS, Rig
from relief_core.arrays import Array
from relief_core.geodesy.crs import is_on_earth
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.geodesy.vertical import datum_of, labelled


def frame_for(points: Array, crs: str | None, earth: str | None) -> TopocentricFrame | None:
    """The world to work in amid N points of a map; None if the map itself is to serve."""
    return (
        TopocentricFrame.amid(points, crs) if crs and earth == CURVED and is_on_earth(crs) else None
    )


def cartesian(rig: Rig) -> tuple[Rig, TopocentricFrame | None]:
    """The rig in a world where rays are straight, and that world if it is not the rig's own."""
    places = _positions(rig)
    if not len(places) or not (frame := frame_for(places, rig.crs, rig.earth)):
        return rig, None
    turns, slopes = frame.world_from_level(places), frame.world_by_map(places)
    return replace(carried(rig, frame.from_map(places), turns, slopes), earth=None), frame


def on_the_earth(rig: Rig, frame: TopocentricFrame) -> Rig:
    """The inverse of `cartesian`."""
    places = frame.to_map(_positions(rig))
    turns, slopes = frame.world_from_level(places).mT, np.linalg.inv(frame.world_by_map(places))
    return replace(carried(rig, places, turns, slopes), earth=CURVED)


def carried(rig: Rig, positions: Array, new_from_old: Array, new_by_old: Array) -> Rig:
    """Each posed camera at its new position, given the rotation and the derivative there."""
    cameras = list(rig.cameras)
    covariance = None if rig.covariance is None else rig.covariance.copy()
    ends = np.cumsum([len(camera.parameter_names) for camera in cameras])
    posed = [index for index, camera in enumerate(cameras) if camera.pose]
    for index, at, turn, slope in zip(posed, positions, new_from_old, new_by_old, strict=True):
        rotation = cameras[index].camera_from_world.rotation @ turn.T
        cameras[index] = replace(cameras[index], pose=Pose(rotation, at))
        if covariance is not None:
            rows = slice(ends[index] - 3, ends[index])
            covariance[rows] = slope @ covariance[rows]
            covariance[:, rows] = covariance[:, rows] @ slope.T
    block = rig.block
    if block:  # all its cameras are posed
        slopes = [np.eye(len(camera.parameter_names)) for camera in cameras]
        for whole, slope in zip(slopes, new_by_old, strict=True):
            whole[-3:, -3:] = slope
        block = block.transformed(slopes)
    return replace(rig, cameras=tuple(cameras), covariance=covariance, block=block)


def lifted(rig: Rig, height: float) -> Rig:
    places = _positions(rig) + np.array([0, 0, height])
    same = np.tile(np.eye(3), (len(places), 1, 1))
    return carried(rig, places, same, same)


def height_datum_of(rig: Rig) -> str | None:
    return rig.height_datum or datum_of(rig.crs)


def with_height_datum(rig: Rig, datum: str | None, wanted: str | None = None) -> Rig:
    """The rig, stating the datum that its heights have. `wanted` is the CRS that was asked for."""
    crs = rig.crs and labelled(rig.crs, datum, wanted)
    beside = datum if crs and datum in HEIGHT_DATUMS and not datum_of(crs) else None
    return replace(rig, crs=crs, height_datum=beside)


def _positions(rig: Rig) -> Array:
    return np.array([camera.pose.position for camera in rig.cameras if camera.pose])
