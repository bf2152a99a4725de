"""The calibration that DJI's survey cameras write into each photograph, as DewarpData."""

import numpy as np

from calib.cameras.lens import Lens
from relief_core.raster.images import Image

# Its sigmas after some years in the field: the focal length and the principal point as shares of
# the focal length, and then k1, k2, p1, p2 and k3.
FACTORY_SIGMA = (0.003, 0.0015, 0.003, 0.003, 0.0002, 0.0002, 0.002)
# Sizes that differ by less than this share are one, as in `is_resized`.
SAME_SIZE = 0.02
# A focal length that is further than this share from the EXIF's is for another size, or zoom.
MOST_DISAGREEMENT = 0.15


def factory_lens(image: Image, exif_focal_px: float | None) -> Lens | None:
    """None if the tags have none, or if it is not that of these pixels.

    DewarpData is in pixels of the sensor, with the principal point counted from its middle. Each
    format of picture is cut from that middle, and keeps the sensor's width or its height.
    """
    tags, (width, height) = image.tags, image.size
    if not tags.dewarp or tags.dewarped or height > width:  # a turn by which quarter is unknown
        return None
    fx, fy, right, down, *distortion = tags.dewarp
    scale = width / max(tags.recorded_size or image.size)
    if tags.optical_centre:  # it survives editors that rewrite the recorded size
        by_sensor = float(np.max(np.divide(image.size, tags.optical_centre)) / 2)
        scale = scale if abs(by_sensor / scale - 1) < SAME_SIZE else by_sensor
    if min(fx, fy) <= 0 or not (exif_focal_px or tags.optical_centre or tags.recorded_size):
        return None
    if exif_focal_px and abs(scale * fx / exif_focal_px - 1) > MOST_DISAGREEMENT:
        return None
    centre = (width - 1) / 2 + scale * right, (height - 1) / 2 + scale * down
    return Lens("brown", image.size, scale * fx, scale * fy, *centre, tuple(distortion))
