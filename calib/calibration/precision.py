"""What a rig's covariance means for those who use it: in pixels, in baselines and in depth."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from calib.cameras.frame import FrameCamera, pixel_grid, triangulate
from calib.cameras.pose import cross_matrix, rotation_angle
from calib.cameras.rig import Rig
from relief_core.arrays import Array, Size

# What dense matching reaches on good texture, in pixels of disparity.
MATCHING_SIGMA_PX = 0.2
# Derivatives are taken over this share of a sigma.
STEP = 0.01


def outline(pixels: Array) -> Array:
    """The corners of the points' convex hull, in order."""
    try:
        return pixels[ConvexHull(pixels).vertices]
    except (QhullError, ValueError):
        return pixels[:0]


def coverage(pixels: Array, size: Size) -> float:
    """The share of the frame inside the points' outline."""
    x, y = outline(pixels).T
    return float(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / (2 * size[0] * size[1]))


def extent(pixels: Array) -> list[int]:
    """Left, top, right and bottom of the pixels that the points lie in."""
    return np.rint([*pixels.min(axis=0), *pixels.max(axis=0)]).astype(int).tolist()


def baseline(rig: Rig, first: int, second: int) -> tuple[float, float]:
    """The distance between two cameras, and its sigma."""
    a, b = (rig.cameras[index].camera_from_world.position for index in (first, second))
    length = float(np.linalg.norm(b - a))
    if rig.covariance is None or not length:
        return length, 0.0
    rows = np.concatenate([rig.span(index)[-3:] for index in (first, second)])
    slope = np.concatenate([a - b, b - a]) / length
    return length, float(np.sqrt(max(slope @ rig.covariance[np.ix_(rows, rows)] @ slope, 0)))


def turn_between(rig: Rig, first: int, second: int) -> tuple[float, float]:
    """The rotation between two cameras, and the RMS size of its error, in degrees."""
    a, b = (rig.cameras[index].camera_from_world.rotation for index in (first, second))
    if rig.covariance is None:
        return rotation_angle(b @ a.T), 0.0
    rows = np.concatenate([rig.span(index)[-6:-3] for index in (first, second)])
    slope = np.hstack([-b @ a.T, np.eye(3)])
    variance = np.trace(slope @ rig.covariance[np.ix_(rows, rows)] @ slope.T)
    return rotation_angle(b @ a.T), float(np.degrees(np.sqrt(max(variance, 0))))


def projection_sigma(rig: Rig, camera: int, pixels: Array, measured: Array) -> Array:
    """The RMS error, in pixels, with which the lens places the rays of `pixels`.

    Whatever a turn of the whole camera would undo, at the `measured` pixels, is not counted:
    it belongs to the pose. Without that, the principal point would swamp all else.
    """
    lens = rig.cameras[camera].lens
    if rig.covariance is None:
        return np.full(len(pixels), np.nan)
    rays = lens.directions(np.vstack([pixels, measured]))
    _, by_ray, by_lens = lens.project_with_derivatives(rays)
    by_turn = by_ray @ cross_matrix(rays)
    known = len(pixels) + np.flatnonzero(np.isfinite(rays[len(pixels) :, 0]))
    wanted = by_lens[known].reshape(2 * len(known), -1)
    turn = np.linalg.lstsq(by_turn[known].reshape(-1, 3), wanted)[0]
    slope, own = (by_lens - by_turn @ turn)[: len(pixels)], rig.span(camera)[: by_lens.shape[2]]
    variance = np.einsum("nai,nai->n", slope @ rig.covariance[np.ix_(own, own)], slope)
    return np.sqrt(np.maximum(variance, 0))


@dataclass(frozen=True, eq=False)
class DepthPrecision:
    """Sigmas of the distance from the first camera; NaN where the pair shares no view.

    Each is the median over the part of the frame that both cameras see.
    """

    distances: Array
    matching: Array
    calibration: Array

    @property
    def total(self) -> Array:
        return np.hypot(self.matching, self.calibration)


def depth_precision(rig: Rig, distances: Array) -> DepthPrecision:
    """For the first two cameras, with matches good to MATCHING_SIGMA_PX."""
    pair = rig.selected([0, 1])
    left, right = pair.cameras
    grid = (pixel_grid(left.size, 11) + np.array(left.size) / 20) / 1.1
    rays = left.rays(grid)
    points = (rays.origins + distances[:, None, None] * rays.directions).reshape(-1, 3)
    pixels = np.tile(grid, (len(distances), 1)), right.project(points)
    pixels[1][((pixels[1] < 0) | (pixels[1] > right.size)).any(axis=1)] = np.nan

    def ranges(a: FrameCamera, b: FrameCamera, shift: Array | float = 0.0) -> Array:
        found = triangulate(a.rays(pixels[0]), b.rays(pixels[1] + shift)).points
        return np.linalg.norm(found - a.camera_from_world.position, axis=1)

    here, count = ranges(left, right), len(left.parameter_names)
    nudges = STEP * MATCHING_SIGMA_PX * np.eye(2)
    matching = np.hypot(*(ranges(left, right, nudge) - here for nudge in nudges)) / STEP
    variance = 0 * here
    if pair.covariance is not None:
        sigmas = np.sqrt(np.diag(pair.covariance))
        loose = np.flatnonzero(sigmas > 0)
        slopes = np.zeros((len(here), len(sigmas)))
        for index, change in zip(loose, STEP * np.diag(sigmas)[loose], strict=True):
            a, b = left.perturbed(change[:count]), right.perturbed(change[count:])
            slopes[:, index] = (ranges(a, b) - here) / change[index]
        variance = np.maximum(np.einsum("ni,ni->n", slopes @ pair.covariance, slopes), 0)
    medians = (_medians(sigmas, len(distances)) for sigmas in (matching, variance**0.5))
    return DepthPrecision(distances, *medians)


def _medians(values: Array, count: int) -> Array:
    rows = (row[np.isfinite(row)] for row in values.reshape(count, -1))
    return np.array([np.median(row) if len(row) else np.nan for row in rows])
