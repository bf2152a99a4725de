"""Where a satellite image lies, and which of its pixels show the ground that another does."""

import numpy as np

from calib.cameras.frame import pixel_grid
from calib.cameras.rpc import Rpc, RpcCamera
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.images import Image
from relief_core.raster.windows import Window

# Room for the models' pointing error, in pixels.
MARGIN = 64
# A model means nothing this many times as far from its centre as it was fitted.
FARTHEST = 3.0


def centre_of(rpc: Rpc, image: Image) -> Array:
    """The longitude, latitude and height amid the image."""
    place = rpc.locate(np.array([image.size]) / 2, float(np.mean(rpc.heights)))[0]
    if not (np.abs(place - rpc.ground_offset) < FARTHEST * np.abs(rpc.ground_scale)).all():
        raise ReliefError(f"The RPC model of {image.name} does not cover it. Use its own model.")
    return place


def seen_in(camera: RpcCamera, other: RpcCamera, area: Window) -> Window:
    """The window of `camera` that holds an `area` of the `other`, at any of that one's heights."""
    pixels = pixel_grid(area.size, 9) + area[:2]
    places = [other.rpc.locate(pixels, height) for height in np.linspace(*other.heights, 5)]
    return around(camera, np.concatenate(places), MARGIN)


def around(camera: RpcCamera, places: Array, margin: int) -> Window:
    """The window that holds these longitudes, latitudes and heights."""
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
