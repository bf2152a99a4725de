"""Points for the pixels that were not matched, with which `--fill` completes the mesh and cloud."""

from dataclasses import replace

import numpy as np

from calib.cameras.pair import CameraPair
from relief_core.arrays import Array
from relief_core.raster.sources import Source, Store, stored
from relief_core.raster.windows import tile_windows
from restore.resampling.resample import values_at
from stereo.matching.disparity import Disparity
from stereo.matching.fill import fill_all
from stereo.matching.pyramid import pyramid
from stereo.rectification.pair import RectifiedPair
from stereo.surface.dem import Dem, cells_under
from stereo.surface.points import TILE, MatchedPoints, points_from


def filled_disparity(disparity: Disparity, left: Source, memory: int) -> Disparity:
    """A copy with a value at every pixel of the rectified `left` image, as `match --fill` gives."""
    values, sigma = (
        stored(each, memory, "Filling") for each in (disparity.values, disparity.sigma)
    )
    flags = Store(values.size, 1, memory, np.uint8)
    for tile in tile_windows(flags.size, TILE):
        flags.write(tile, disparity.interpolated.read(tile))
    fill_all(values, sigma, flags, pyramid(left, 1, memory)[0], memory)
    share = 1 - disparity.matched_share
    return replace(
        disparity, values=values, sigma=sigma, interpolated=flags, interpolated_share=share
    )


def guessed_points(
    cameras: CameraPair,
    pair: RectifiedPair,
    filled: Disparity,
    measured: MatchedPoints,
    dem: Dem,
    memory: int,
) -> MatchedPoints:
    """The points of `filled`, less the guesses beyond the DEM's outline or its heights."""
    low, high = dem.height_range

    def within_dem(points: Array) -> Array:
        under = values_at(dem.sources["heights"], cells_under(dem, points), "nearest")[:, 0]
        return np.isfinite(under) & (points[:, 2] >= low) & (points[:, 2] <= high)

    return points_from(cameras, pair, filled, measured.samples, measured.geoid, memory, within_dem)
