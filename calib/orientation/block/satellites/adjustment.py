"""Bias-compensated RPC block adjustment (Grodecki and Dial), with a shift for each image.

    pixel = rpc_i(X_j) + shift_i + error,    shifts ~ N(0, P),    P = s^2 I + g^2 A A'

A stacks each image's derivative by the ground. Moving all the ground by d and the shifts by -A d
changes no tie, so without control those three directions rest on P alone. One derivative serves
for a whole image, which keeps that exact: the true ones differ by a little, and thousands of ties
would make a false datum out of that and of the models' small faults.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median
from scipy.sparse import bsr_array, coo_array

from calib.cameras.rpc import RpcCamera
from calib.control.ties import LEAST_TIES
from calib.orientation.block.pairs import parts_of
from calib.orientation.block.tracks import Tracks, best_of_each, cells_of
from calib.orientation.satellite.pointing import LEAST_POINTING_SIGMA
from relief_core.arrays import Array
from relief_core.geodesy.crs import crs_units
from relief_core.geodesy.units import converted

# g, in metres. Images of one pass or one satellite share an error that no tie shows and that their
# number does not reduce. Makers state 3 to 10 m as the radius that holds nine in ten.
SHARED_ERROR = 3.0
# Relief within a patch, which the matching's own sigma does not show, in pixels.
RELIEF_SIGMA = 0.1
# A tie is left out beyond this many robust sigmas, if that is over this many pixels.
REJECTED, LEAST_REJECTED, ROUNDS = 4.0, 0.3, 6
MOST_STEPS, SETTLED_PX = 20, 1e-3
# The precision of a coordinate that nothing else fixes, in pixels^-2 at the image's scale.
DAMPING = 1e-10
# What a shift cannot hold shows in the mean residuals of so many cells a side. It takes so many
# ties to tell what is usual in one.
CELLS, LEAST_NEIGHBOURS = 4, 5


@dataclass(frozen=True, eq=False)
class Network:
    """K uncorrected cameras, and M points with their observations."""

    cameras: Sequence[RpcCamera]
    slopes: Array
    """K x 2 x 3: A."""
    seen: Tracks
    points: Array
    weights: Array
    """M x 3: the precision with which `points` are known beforehand; 0 for a tie point."""

    @staticmethod
    def of_ties(cameras: Sequence[RpcCamera], seen: Tracks, points: Array) -> "Network":
        """Every camera must have some ties."""
        middles = (np.median(points[seen.point[seen.image == n]], 0) for n in range(len(cameras)))
        slopes = np.array([slopes_at(*each) for each in zip(cameras, middles, strict=True)])
        seen = replace(seen, sigma=np.hypot(seen.sigma, RELIEF_SIGMA))
        return Network(cameras, slopes, seen, points, np.zeros(points.shape))

    @property
    def metre(self) -> float:
        return converted(1, "m", crs_units(self.cameras[0].crs))


@dataclass(frozen=True, eq=False)
class Solution:
    shifts: Array
    """K x 2."""
    covariance: Array
    points: Array
    residuals: Array
    """N x 2: projected minus measured."""
    information: Array
    """2K x 2K: the shifts' precision from the observations alone."""


def slopes_at(camera: RpcCamera, point: Array) -> Array:
    """2 x 3: the pixels for a unit of each axis of the map."""
    pixels = camera.project(point + np.eye(4, 3, k=-1))
    return (pixels[1:] - pixels[0]).T


def projected(cameras: Sequence[RpcCamera], seen: Tracks, points: Array) -> Array:
    pixels = np.empty((len(seen), 2))
    for image in np.unique(seen.image):
        own = seen.image == image
        pixels[own] = cameras[image].project(points[seen.point[own]])
    return pixels


def parts_in(seen: Tracks, count: int) -> Array:
    """For each image, the number of the part that its ties hold it in."""
    shown = coo_array((np.ones(len(seen)), (seen.image, seen.point)), (count, seen.points)).tocsr()
    return parts_of(map(tuple, np.argwhere((shown @ shown.T).toarray() >= LEAST_TIES)), count)


def solved(network: Network) -> Solution:
    """By Gauss-Newton on the reduced normal equations, S = U - W V^-1 W'.

    s^2 is a variance component: the shifts' squares over the number of them that the data fix.
    """
    seen, count, total = network.seen, len(network.cameras), len(network.points)
    slopes, weight = network.slopes[seen.image], seen.sigma**-2
    rows = np.arange(len(seen) + 1)
    scale = (1 / seen.sigma)[:, None, None]
    by_shift = bsr_array((scale * np.eye(2), seen.image, rows), (2 * len(seen), 2 * count)).tocsr()
    by_point = bsr_array((scale * slopes, seen.point, rows), (2 * len(seen), 3 * total)).tocsr()
    own = (network.weights + DAMPING * np.mean(network.slopes**2))[:, None] * np.eye(3)
    np.add.at(own, seen.point, weight[:, None, None] * slopes.mT @ slopes)
    own_inverse = bsr_array((np.linalg.inv(own), np.arange(total), np.arange(total + 1))).tocsr()
    coupling = by_shift.T @ by_point
    carried = coupling @ own_inverse
    information = (by_shift.T @ by_shift - carried @ coupling.T).toarray()
    part = np.repeat(parts_in(seen, count), 2)
    ground = SHARED_ERROR * network.metre * network.slopes.reshape(-1, 3)
    shared = ground @ ground.T * (part[:, None] == part)
    shifts, points, variance = np.zeros(2 * count), network.points, LEAST_POINTING_SIGMA**2

    def residuals() -> Array:
        moved = shifts.reshape(-1, 2)[seen.image]
        return projected(network.cameras, seen, points) + moved - seen.pixels

    for _ in range(MOST_STEPS):
        errors = -(residuals() / seen.sigma[:, None]).ravel()
        of_points = by_point.T @ errors + (network.weights * (network.points - points)).ravel()
        pull = by_shift.T @ errors - carried @ of_points + information @ shifts
        for _ in range(MOST_STEPS):
            prior = np.linalg.inv(variance * np.eye(2 * count) + shared)
            covariance = np.linalg.inv(information + prior)
            new, fixed, last = covariance @ pull, np.sum(covariance * information), variance
            variance = max(LEAST_POINTING_SIGMA**2, float(new @ new / max(fixed, 1)))
            if abs(variance / last - 1) < 0.01:
                break
        step = (own_inverse @ (of_points - coupling.T @ (new - shifts))).reshape(-1, 3)
        shifts, points = new, points + step
        if np.abs(slopes @ step[seen.point, :, None]).max() < SETTLED_PX:
            break
    covariance = (covariance + covariance.T) / 2
    return Solution(shifts.reshape(-1, 2), covariance, points, residuals(), information)


def without_outliers(network: Network) -> Network:
    """The network less its false ties, with the sigmas that the residuals bear out.

    A tie that errs as its neighbours do is not false: it shows a model's drift.
    """
    for round in range(ROUNDS + 1):
        seen, solution = network.seen, solved(network)
        errors, cells = _standardised(network, solution.residuals)
        lengths = np.hypot(*errors.T)
        # The matching's sigmas are never taken to be too large: RELIEF_SIGMA is a floor.
        factor = max(float(np.median(lengths / seen.sigma)) / 0.7, 1.0)
        _, cell, ties = np.unique(cells, return_inverse=True, return_counts=True)
        usual = np.column_stack([median(axis, cell, np.arange(len(ties))) for axis in errors.T])
        usual[ties < LEAST_NEIGHBOURS] = 0
        lengths = np.minimum(lengths, np.hypot(*(errors - usual[cell]).T))
        scores = lengths / seen.sigma
        false = (scores > REJECTED * factor) & (lengths > LEAST_REJECTED)
        kept = ~(false & best_of_each(seen.point, -scores, 1))
        kept &= np.bincount(seen.point, kept)[seen.point] > 1
        if kept.all() or round == ROUNDS:
            break
        network = replace(network, seen=seen[kept], points=solution.points)
    return replace(network, seen=replace(seen, sigma=seen.sigma * factor), points=solution.points)


def _standardised(network: Network, residuals: Array) -> tuple[Array, Array]:
    """The residuals over the root of their redundancy, (2 n - 3) / n in n views; their cells."""
    seen, sizes = network.seen, np.array([camera.size for camera in network.cameras])
    views = np.bincount(seen.point)[seen.point]
    return residuals / np.sqrt(2 - 3 / views)[:, None], cells_of(seen, sizes, CELLS)


def drifts(network: Network, residuals: Array) -> Array:
    """K, in pixels: the RMS of the error that varies over each image, which no shift can hold.

    It is that of the mean residuals of cells, enlarged by the share that the points absorb.
    """
    (enlarged, cells), count = _standardised(network, residuals), len(network.cameras)
    ties, *sums = (np.bincount(cells, each, count * CELLS**2) for each in (None, *enlarged.T))
    squares = (sums[0] ** 2 + sums[1] ** 2) / np.maximum(ties, 1)
    return np.sqrt(squares.reshape(count, -1).sum(axis=1) / ties.reshape(count, -1).sum(axis=1))
