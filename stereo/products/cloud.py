"""The point cloud, as LAZ 1.4 with colour and a CRS."""

import errno
import itertools
import math
from pathlib import Path

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr
from pyproj import CRS

from relief_core import progress
from relief_core.geodesy.units import METRES_IN
from relief_core.raster.crs_encoding import wkt1
from stereo.surface.point_kernels import INTERPOLATED
from stereo.surface.points import PointGrid


def write_cloud(path: Path, grid: PointGrid, crs: str | None, units: str | None) -> None:
    """A point that fills a gap, and was not measured, is flagged as synthetic."""
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.generating_software = "relief"
    bounds = grid.bounds.reshape(-1, 3)
    box = itertools.product(*zip(np.nanmin(bounds, axis=0), np.nanmax(bounds, axis=0), strict=True))
    corners = grid.in_world(np.array(list(box)))
    header.offsets = np.round((corners.min(axis=0) + corners.max(axis=0)) / 2)
    # A millimetre, or finer for a small object, as far as 32 bits reach.
    wanted = min(0.001 / METRES_IN.get(units or "m", 1), grid.gsd / 5)
    finest = np.abs(corners - header.offsets).max() / 2**31
    scale = 10.0 ** max(math.floor(math.log10(wanted) + 1e-9), math.ceil(math.log10(finest)))
    header.scales = np.full(3, scale)
    header.global_encoding.wkt = True  # required of this point format, even with no CRS
    if crs:
        header.vlrs.append(WktCoordinateSystemVlr(_stated(crs, path)))
    try:
        with laspy.open(path, "w", header=header, do_compress=True) as writer:
            for points, colours in grid.tiles():
                record = laspy.PackedPointRecord.zeros(len(points), header.point_format)
                fields = record.array
                for axis, name in enumerate("XYZ"):
                    fields[name] = np.rint((points[:, axis] - header.offsets[axis]) / scale)
                for band, name in enumerate(("red", "green", "blue")):
                    fields[name] = colours[:, band] * np.uint16(257)
                fields["bit_fields"] = 0x11  # the first return of one
                fields["classification_flags"] = colours[:, 3] & INTERPOLATED > 0
                writer.write_points(record)
    except lazrs.LazrsError as error:  # how the compressor passes on a failed write
        raise OSError(errno.ENOSPC, str(error)) from error


def _stated(crs: str, path: Path) -> str:
    """LAS 1.4 requires WKT1."""
    if text := wkt1(crs):
        return text
    progress.warn(
        f"This CRS has no form in WKT1, which LAS 1.4 requires, so {path.name} states it in WKT2.",
        "If a program does not read it, assign the CRS there.",
    )
    return CRS(crs).to_wkt()
