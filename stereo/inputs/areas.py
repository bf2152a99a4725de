"""Which part of each image is worked on: `--roi`, and the ground that two scenes share."""

import numpy as np

from calib.cameras.frame import pixel_grid
from calib.cameras.pair import CameraPair, SatellitePair
from calib.cameras.rig import Rig
from calib.cameras.rpc import RpcCamera
from calib.orientation.satellite.overlap import around, seen_in
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.crs import HIGHEST_GEOID
from relief_core.geodesy.units import converted
from relief_core.options import Span
from relief_core.raster.images import Image
from relief_core.raster.windows import Window
from stereo.options import LONLAT

# No surface can be matched in an area with a shorter side than this.
LEAST_SIDE = 32


def working_areas(
    images: tuple[Image, Image],
    cameras: SatellitePair | Rig | None,
    roi: str | None,
    heights: Span | None,
) -> tuple[Window, Window]:
    """Frames stay whole, to be oriented. Of satellite scenes only the ground is kept that they
    share at any height that their models or `heights` allow, within `roi` if given."""
    if heights and isinstance(cameras, SatellitePair):
        low, high = (converted(each, cameras.units or "m", "m") for each in heights)
        cameras = cameras.between(low - HIGHEST_GEOID, high + HIGHEST_GEOID)
    wanted = roi_area(roi, images[0], cameras)
    if not isinstance(cameras, SatellitePair):
        return Window.whole(images[0].size), Window.whole(images[1].size)
    left, right = cameras.left, cameras.right
    in_right = seen_in(right, left, wanted)
    in_left = in_right if in_right.empty else common_part(seen_in(left, right, in_right), wanted)
    if min(*in_left.size, *in_right.size) < LEAST_SIDE:
        raise ReliefError(
            f"By their RPC models, {images[0].name} and {images[1].name} show different places"
            f"{' within --roi' if roi else ''}. Give two images of the same ground."
        )
    return in_left, in_right


def _area_in_degrees(roi: str, camera: RpcCamera, image: Image) -> Window:
    """The window that holds a box of longitudes and latitudes at any of the camera's heights."""
    west, south, east, north = map(float, roi.removeprefix(LONLAT).split(","))
    places = (west, south) + pixel_grid((2, 2), 5) * ((east - west) % 360, north - south)
    heights = [np.column_stack([places, np.full(len(places), h)]) for h in camera.heights]
    area = around(camera, np.concatenate(heights), 0)
    if min(area.size) < LEAST_SIDE:
        raise ReliefError(f"--roi {roi} lies outside {image.name}, or is too small to match.")
    return area


def roi_area(roi: str | None, image: Image, cameras: CameraPair | Rig | None) -> Window:
    """The part of the left image that `--roi` names."""
    if roi is None:
        return Window.whole(image.size)
    if roi.startswith(LONLAT):
        if isinstance(cameras, SatellitePair):
            return _area_in_degrees(roi, cameras.left, image)
        raise UsageError(f"--roi {LONLAT} is for satellite pairs. Give X,Y,WIDTH,HEIGHT in pixels.")
    area = Window(*(round(float(each)) for each in roi.split(","))).clipped(image.size)
    if min(area.size) < LEAST_SIDE:
        raise ReliefError(
            f"--roi {roi} has under {LEAST_SIDE} pixels a side within {image.name}, which is "
            f"{image.size[0]} x {image.size[1]}. Give X,Y,WIDTH,HEIGHT in its pixels."
        )
    return area


def common_part(first: Window, second: Window) -> Window:
    part = first._replace(x=first.x - second.x, y=first.y - second.y).clipped(second.size)
    return part._replace(x=part.x + second.x, y=part.y + second.y)
