"""Brings the poses of a reconstruction.json into UTM, from whichever frame they are in.

OpenSfM's world is topocentric: east, north and up at `reference_lla`. OpenDroneMap rewrites the
file in UTM less the reference's east and north, and leaves no key that says so. The two differ
by the grid convergence, which is up to 5 m in 100.
"""

from pathlib import Path

import numpy as np
from pyproj import Transformer

from calib.cameras.pose import Pose, nearest_rotation
from calib.cameras.rig import CURVED
from relief_core import progress
from relief_core.arrays import Array
from relief_core.geodesy.crs import WGS84, crs_name, reproject, utm_crs

# OpenDroneMap puts its reference on whole metres of UTM. Chance does so within this many metres
# once in 250,000 times.
WHOLE_METRE = 0.001
# The shots' GPS positions decide if one frame leaves this many times the other's squared misfit.
DECISIVE = 4.0
# No camera stands this many metres from its reference; map coordinates in full do.
FARTHEST = 100_000.0


def on_the_map(
    poses: list[Pose], fixes: Array, origin: Array, name: str
) -> tuple[list[Pose], str | None, str | None]:
    """The poses, their CRS and their Earth. `fixes` are N x 3 GPS positions, which stay topocentric
    in either kind of file; zeros are none. `origin` is longitude, latitude and altitude."""
    zones = [utm_crs(origin[0] + step, origin[1]) for step in (0, -6, 6)]
    corners = {zone: reproject(origin[None], WGS84, zone)[0] * (1, 1, 0) for zone in zones}
    whole = [z for z, at in corners.items() if np.abs(at - at.round()).max() < WHOLE_METRE]
    crs = (whole or zones)[0]
    positions = np.array([pose.position for pose in poses])
    if np.abs(positions.mean(axis=0)).max() > FARTHEST:
        progress.warn(
            f"{name} was exported to a map projection that it does not name.",
            f"State it with --crs. The UTM zone of its reference is {crs}.",
        )
        return poses, None, None
    shifted = positions + corners[crs]
    projected = _projected(positions, origin, crs)
    on_grid = bool(whole) and "topocentric" not in Path(name).name.lower()
    if (fixed := fixes.any(axis=1)).sum() > 2:
        by_gps = _projected(fixes[fixed], origin, crs)
        grid, local = ((p[fixed] - by_gps)[:, :2].var(axis=0).sum() for p in (shifted, projected))
        if max(grid, local) > DECISIVE * min(grid, local):
            on_grid = bool(grid < local)
    frame = "OpenDroneMap's offset UTM" if on_grid else "topocentric"
    progress.note(f"The poses of {name} are read as {frame}, and given in {crs_name(crs)}.")
    if on_grid:
        return [Pose(p.rotation, at) for p, at in zip(poses, shifted, strict=True)], crs, None
    # The map's axes at each camera: the columns of map_from_topocentric are unit steps, projected.
    steps = np.stack([_projected(positions + axis, origin, crs) for axis in np.eye(3)], axis=2)
    turns = map(nearest_rotation, steps - projected[:, :, None])
    rows = zip(poses, turns, projected, strict=True)
    return [Pose(pose.rotation @ turn.T, at) for pose, turn, at in rows], crs, CURVED


def _projected(points: Array, origin: Array, crs: str) -> Array:
    """N x 3 topocentric points on the map, with heights in the datum of the origin's altitude."""
    longitude, latitude, altitude = origin.tolist()
    geographic = Transformer.from_pipeline(
        f"+proj=pipeline +step +inv +proj=topocentric +ellps=WGS84 +lon_0={longitude!r} "
        f"+lat_0={latitude!r} +h_0={altitude!r} +step +inv +proj=cart +ellps=WGS84"
    )
    return reproject(np.column_stack(geographic.transform(*points.T)), WGS84, crs)
