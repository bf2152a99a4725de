"""How well a lens predicts beyond its points: by holding the outermost out, and by its shape."""

import numpy as np

from calib.adjustment.solve import Adjustment, residuals_without
from calib.calibration.models import middle
from calib.calibration.statistics import distances
from relief_core.arrays import Array

# In turn, these shares of each camera's points are held out, the furthest from the middle first.
HELD_OUT = (0.15, 0.35)
# Points that come this near to the image's corners leave a lens next to nothing to extrapolate.
REACHED = 0.9
# Real lenses follow the division model to within this share of the angle, as far out as this many
# focal lengths.
ASTRAY, FURTHEST = 0.03, 1.4


def radii(fit: Adjustment) -> Array:
    """Each point's distance from the middle of its image, as a share of the corners'."""
    seen = fit.problem.observations
    middles = np.array([middle(each.lens) for each in fit.problem.lenses])[seen.camera]
    return np.hypot(*(seen.pixels - middles).T) / np.hypot(*middles.T)


def is_extrapolated(fit: Adjustment, camera: int) -> bool:
    own = fit.inliers & (fit.problem.observations.camera == camera)
    return bool(radii(fit)[own].max(initial=0) < REACHED)


def goes_astray(fit: Adjustment, camera: int) -> bool:
    """Whether the lens bends, between its last points and the corners, as no real lens does.

    The division model, r cot(angle) = c + a r^2, runs from a pinhole to a fisheye and keeps its
    shape when it is extrapolated. It is fitted as far as the points reach.
    """
    lens, seen = fit.problem.lens(camera), fit.problem.observations
    centre = np.array([lens.cx, lens.cy])
    reach = np.hypot(*(seen.pixels[fit.inliers & (seen.camera == camera)] - centre).T).max()
    outwards = np.where(centre < middle(lens), np.array(lens.size) - 1, 0) - centre
    corner = np.hypot(*outwards)
    radius = np.append(np.linspace(0.1, 0.95, 12) * reach, min(corner, FURTHEST * lens.fx))
    if radius[-1] <= reach:
        return False
    angles = np.arccos(lens.directions(centre + np.outer(radius, outwards / corner))[:, 2])
    if np.isnan(angles).any():
        return True
    design = (radius[:, None] / corner) ** [0, 2]
    forward = design[-1] @ np.linalg.lstsq(design[:-1], (radius / np.tan(angles))[:-1])[0]
    return bool(abs(angles[-1] / np.arctan2(radius[-1], forward) - 1) > ASTRAY)


def prediction_errors(fit: Adjustment) -> Array:
    """Rings x cameras: the mean distance, in pixels, by which the rest miss a held-out ring.

    A term that follows the lens carries on to the ring. One that follows a bend in the target,
    or the noise, leads away from it.
    """
    cameras, radius = fit.problem.observations.camera, radii(fit)
    count, errors = len(fit.problem.cameras), []
    for share in HELD_OUT:
        limits = np.array([np.quantile(radius[cameras == c], 1 - share) for c in range(count)])
        ring = (radius >= limits[cameras]) & fit.inliers
        missed = distances(residuals_without(fit, ring))[ring]
        sums, counts = (np.bincount(cameras[ring], w, count) for w in (missed, None))
        errors.append(sums / np.maximum(counts, 1))
    return np.array(errors)
