"""Stand-in values for nodata, so that filters need not know of it."""

import numpy as np

from relief_core.arrays import Array


def filled(pixels: Array) -> Array:
    """Height x width x bands, with the nearest valid value of its band in place of each NaN."""
    missing = ~np.isfinite(pixels)
    if not missing.any():
        return pixels
    from scipy.ndimage import distance_transform_edt

    result = np.zeros_like(pixels)
    holes, nearest = None, ()
    for band in range(pixels.shape[2]):
        if missing[..., band].all():
            continue
        if holes is None or not np.array_equal(holes, missing[..., band]):
            holes = missing[..., band]
            found = distance_transform_edt(holes, return_distances=False, return_indices=True)
            nearest = tuple(found)
        result[..., band] = pixels[..., band][nearest]
    return result
