"""Which parts of two satellite scenes show the ground that is wanted."""

import numpy as np

from calib.camera import pixel_grid
from calib.rpc import RpcCamera
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.images import Image
from relief_core.tiles import Window
from stereo.options import LONLAT
from stereo.pictures import LEAST_SIDE, area_in_pixels, common_part

# Room for the models' pointing error, in pixels.
MARGIN = 64
# A model means nothing this many times as far from its centre as it was fitted.
FARTHEST = 3.0


def common_areas(
    left: RpcCamera, right: RpcCamera, images: tuple[Image, Image], roi: str | None
) -> tuple[Window, Window]:
    """The windows that overlap at any height that the models allow, within `roi` if given."""
    if roi and roi.startswith(LONLAT):
        wanted = area_in_degrees(roi, left, images[0])
    else:
        wanted = area_in_pixels(roi, images[0])
    in_right = _seen_in(right, left, wanted)
    in_left = in_right if in_right.empty else common_part(_seen_in(left, right, in_right), wanted)
    if min(*in_left.size, *in_right.size) < LEAST_SIDE:
        raise ReliefError(
            f"By their RPC models, {images[0].name} and {images[1].name} show different places"
            f"{' within --roi' if roi else ''}. Give two images of the same ground."
        )
    return in_left, in_right


def area_in_degrees(roi: str, camera: RpcCamera, image: Image) -> Window:
    """The window that holds a box of longitudes and latitudes at any of the camera's heights."""
    west, south, east, north = map(float, roi.removeprefix(LONLAT).split(","))
    places = (west, south) + pixel_grid((2, 2), 5) * ((east - west) % 360, north - south)
    heights = [np.column_stack([places, np.full(len(places), h)]) for h in camera.heights]
    area = _around(camera, np.concatenate(heights), 0)
    if min(area.size) < LEAST_SIDE:
        raise ReliefError(f"--roi {roi} lies outside {image.name}, or is too small to match.")
    return area


def _seen_in(camera: RpcCamera, other: RpcCamera, area: Window) -> Window:
    pixels = pixel_grid(area.size, 9) + area[:2]
    places = [other.rpc.locate(pixels, height) for height in other.heights]
    return _around(camera, np.concatenate(places), MARGIN)


def _around(camera: RpcCamera, places: Array, margin: int) -> Window:
    rpc = camera.rpc
    away = (places[:, :2] - rpc.ground_offset[:2] + 180) % 360 - 180
    reach = FARTHEST * np.abs(rpc.ground_scale[:2])
    near = np.column_stack([np.clip(away, -reach, reach) + rpc.ground_offset[:2], places[:, 2]])
    pixels = rpc.project(near)
    pixels = np.clip(pixels[np.isfinite(pixels).all(axis=1)], -1e7, 1e7)
    if not len(pixels):
        return Window(0, 0, 0, 0)
    low, high = np.floor(pixels.min(axis=0)), np.ceil(pixels.max(axis=0))
    return Window(*map(int, (*low, *(high - low + 1)))).grown(margin).clipped(camera.size)
