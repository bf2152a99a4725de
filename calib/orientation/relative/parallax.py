"""Explanations of the ties' y-parallax, and how likely each is (Bayesian model comparison).

An explanation is a list of independent errors that the cameras may have, each of one sigma. Its
fit minimises e(x)' inv(C) e(x) + |x|^2 over their amounts x, with e the epipolar errors (the
Gauss-Helmert model of the coplanarity condition). C holds the ties' noise and a smooth pattern that
no model covers. No ground point is an unknown, so a fit is quick enough to try many.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander2d
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from calib.adjustment.problem import Prior
from calib.cameras.frame import FrameCamera, Rays, triangulate
from calib.cameras.rig import Rig
from calib.control.ties import Ties
from calib.orientation.relative.five_point import Pair, base_of
from calib.orientation.relative.propagation import pair_change, perturbed
from relief_core.arrays import Array, nmad, unit

SWEEPS = 6
"""An error has the columns of `Rig.covariance`, and then this many: the rotation vectors by which
the left and the right camera turned while a rolling shutter swept from top to bottom."""
# A drone that yaws or pitches at 20 degrees a second turns this far, in radians, in a 30 ms sweep.
SWEEP_SIGMA = 0.01
# No lens model is exact: stabilisers, focus and the sensor's own unflatness leave a smooth pattern.
# Each of its Legendre terms, to this degree, is about this share of the image's side. Without it,
# two thousand sharp ties take a tenth of a pixel for proof of a k1 of 0.2.
UNMODELLED, UNMODELLED_DEGREE = 6e-5, 4
# Even so, the lenses that a flight's pairs give scatter more than their sigmas. So evidence counts
# for this many times less than its squared sigmas (a tempered likelihood).
SCEPTICISM = 2.0
# No ground is flatter than this share of its extent.
LEAST_ROUGHNESS = 0.002
# What a tie costs, in sigmas, when a lens folds short of it: enough to turn the step back.
LOST = 30.0
MOST_STEPS = 60
# The overlap is cut into this many cells a side, to see whether neighbours err alike.
CELLS = 6


@dataclass(frozen=True, eq=False)
class Explanation:
    pair: Pair
    sweeps: Array
    errors: Array
    """Independent errors of one sigma that the fit still has."""
    squares: float
    """By how many squared sigmas it departs from the ties and from its priors."""
    complexity: float
    """What its freedoms cost in the same unit: log det of the normal matrix (the Occam factor)."""

    @property
    def cost(self) -> float:
        """Minus twice the log of its evidence, by Laplace's method, up to a constant."""
        return self.squares + self.complexity


def explained(
    mean: Pair, errors: Array, ties: Ties, start: Pair | None = None, prior: Prior | None = None
) -> Explanation:
    """The cameras that fit best, of those `errors` away from `mean`. `prior` is the right one's."""
    patterns, shares = _unmodelled(ties, max(mean[1].size))

    def whitened(values: Array) -> Array:
        return values - patterns @ (shares * (patterns.T @ values).T).T

    @lru_cache(maxsize=1)
    def linearised(*amounts: float) -> tuple[Array, Array]:
        change = np.array(amounts) @ errors
        pair = perturbed(mean, change[:-SWEEPS])
        parallax, slopes = y_parallax(pair, change[-SWEEPS:], ties)
        values = [whitened(np.nan_to_num(parallax / ties.sigma, nan=LOST)), np.array(amounts)]
        rows = [whitened(np.nan_to_num(slopes) @ errors.T / ties.sigma[:, None])]
        rows.append(np.eye(len(errors)))
        if prior:
            departure, slope = prior.linearized(pair[1].camera_from_world)
            values.append(departure)
            rows.append(slope @ errors[:, -SWEEPS - 6 : -SWEEPS].T)
        return np.concatenate(values), np.vstack(rows)

    fit = least_squares(
        lambda amounts: linearised(*amounts)[0],
        np.linalg.lstsq(errors[:, :-SWEEPS].T, pair_change(mean, start or mean))[0],
        lambda amounts: linearised(*amounts)[1],
        method="lm",
        x_scale="jac",
        ftol=1e-6,
        max_nfev=MOST_STEPS,
    )
    change, triangle = fit.x @ errors, _triangle(fit.jac)
    doubted = np.vstack([triangle, np.sqrt(SCEPTICISM - 1) * np.eye(len(errors))])
    scales = np.linalg.svd(prior.whitening, compute_uv=False) if prior else np.ones(1)
    return Explanation(
        perturbed(mean, change[:-SWEEPS]),
        change[-SWEEPS:],
        np.sqrt(SCEPTICISM) * np.linalg.solve(_triangle(doubted).T, errors),
        2 * float(fit.cost),
        2 * float(np.log(np.abs(np.diag(triangle))).sum() - np.log(scales).sum()),
    )


def _triangle(jacobian: Array) -> Array:
    """R, with R' R the normal matrix."""
    return np.asarray(np.linalg.qr(jacobian, "r"))


def log_odds(fit: Explanation, ties: Ties) -> float:
    """Up to a constant. Ground is seldom domed just as wrong cameras would make it, so a rough
    surface pays for its three curvatures; where there is real relief, all pay alike."""
    points = swept_points(fit.pair, fit.sweeps, ties)
    points = points[np.isfinite(points[:, 0])]
    cost, roughness = fit.cost + LOST * (len(ties) - len(points)), 1.0
    if len(points) > 3:
        offsets = points - np.median(points, axis=0)
        off_plane = offsets @ np.linalg.svd(unit(offsets + 1e-12), full_matrices=False)[2][2]
        roughness = nmad(off_plane) / float(np.median(np.linalg.norm(offsets, axis=1)))
    return float(-cost / (2 * SCEPTICISM) - 3 * np.log(roughness + LEAST_ROUGHNESS))


def smooth_patterns(pixels: Array) -> Array:
    """N x K: the Legendre polynomials over the pixels' box, up to UNMODELLED_DEGREE."""
    low, high = pixels.min(axis=0), pixels.max(axis=0)
    x, y = ((2 * pixels - low - high) / (high - low + 1)).T
    degrees = np.add.outer(*[np.arange(UNMODELLED_DEGREE + 1)] * 2).ravel()
    return legvander2d(x, y, [UNMODELLED_DEGREE] * 2)[:, degrees <= UNMODELLED_DEGREE]


def _unmodelled(ties: Ties, side: int) -> tuple[Array, Array]:
    """Orthonormal patterns U of y-parallax, and the share d of each that is taken for no evidence.

    With B the polynomials at their sigma, over the ties', (I + B B')^(-1/2) = I - U diag(d) U'.
    """
    scaled = UNMODELLED * side * smooth_patterns(ties.left) / ties.sigma[:, None]
    patterns, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return patterns, 1 - 1 / np.hypot(1, sizes)


def no_errors(pair: Pair, count: int) -> Array:
    return np.zeros((count, sum(len(camera.parameter_names) for camera in pair) + SWEEPS))


def free_pose(pair: Pair) -> Array:
    """Errors so wide that they leave the relative orientation to the ties alone."""
    errors, rows, base = no_errors(pair, 5), Rig(pair).span(1)[-6:], base_of(pair)
    errors[:3, rows[:3]] = np.eye(3)
    errors[3:, rows[3:]] = np.linalg.svd(base[None])[2][1:] * np.linalg.norm(base)
    return errors


def rolling_shutter(pair: Pair) -> Array:
    errors = no_errors(pair, SWEEPS)
    errors[:, -SWEEPS:] = SWEEP_SIGMA * np.eye(SWEEPS)
    return errors


def swept_points(pair: Pair, sweeps: Array, ties: Ties) -> Array:
    """N x 3: the ties triangulated with the rolling shutter's effect taken out."""
    rays = []
    for camera, sweep, pixels in zip(
        pair, sweeps.reshape(2, 3), (ties.left, ties.right), strict=True
    ):
        pose = camera.camera_from_world
        seen = _unswept(camera, sweep, pixels, camera.lens.directions(pixels))
        rays.append(Rays(np.broadcast_to(pose.position, seen.shape), seen @ pose.rotation))
    return triangulate(*rays).points


def y_parallax(pair: Pair, sweeps: Array, ties: Ties) -> tuple[Array, Array]:
    """The N epipolar errors, and their derivatives by the columns of an error.

    With F = b . (r1 x r2), an error is F / |dF/d(right pixel)|. The derivatives are taken with the
    right pixel moved onto its line, where that of the divisor drops out.
    """
    pixels, turns, base = (ties.left, ties.right), sweeps.reshape(2, 3), base_of(pair)
    rotations = [camera.camera_from_world.rotation for camera in pair]
    seen = [camera.lens.directions(each) for camera, each in zip(pair, pixels, strict=True)]

    def in_world(side: int) -> Array:
        return _unswept(pair[side], turns[side], pixels[side], seen[side]) @ rotations[side]

    def gradients(side: int, by_ray: Array) -> tuple[Array, Array, Array, Array]:
        """Of F by the pixel, by the lens and by a turn; and of the ray by the pixel."""
        own = _unswept(pair[side], -turns[side], pixels[side], by_ray @ rotations[side].T)
        _, slopes, by_lens = pair[side].lens.project_with_derivatives(seen[side])
        axes = np.stack([np.cross(slopes[:, 1], seen[side]), np.cross(seen[side], slopes[:, 0])], 1)
        axes /= np.einsum("ni,ni->n", axes[:, 0], slopes[:, 0])[:, None, None]
        by_pixel = np.einsum("nij,nj->ni", axes, own)
        return (
            by_pixel,
            -np.einsum("ni,nij->nj", by_pixel, by_lens),
            np.cross(own, seen[side]),
            axes,
        )

    left = in_world(0)
    normals = np.cross(base, left)
    by_pixel, _, _, axes = gradients(1, normals)
    steepness = np.linalg.norm(by_pixel, axis=1)
    errors = np.einsum("ni,ni->n", normals, in_world(1)) / steepness
    seen[1] = seen[1] - np.einsum("ni,nij->nj", by_pixel * (errors / steepness)[:, None], axes)
    right = in_world(1)
    by_base, columns, by_sweeps = np.cross(left, right), [], []
    for side, by_ray in enumerate((np.cross(right, base), normals)):
        _, by_lens, by_turn, _ = gradients(side, by_ray)
        columns += [by_lens, by_turn, by_base * (2 * side - 1)]
        by_sweeps.append(by_turn * _times(pair[side], pixels[side]))
    return errors, np.hstack(columns + by_sweeps) / steepness[:, None]


def _times(camera: FrameCamera, pixels: Array) -> Array:
    """N x 1: when each was read, from -0.5 to 0.5. A sensor is swept across its shorter side."""
    axis = int(camera.size[1] <= camera.size[0])
    return pixels[:, [axis]] / camera.size[axis] - 0.5


def _unswept(camera: FrameCamera, sweep: Array, pixels: Array, vectors: Array) -> Array:
    """From the camera's frame as each pixel was read, to its frame in the middle of the sweep."""
    if not sweep.any():
        return vectors
    return Rotation.from_rotvec(-_times(camera, pixels) * sweep).apply(vectors)


def design_effect(errors: Array, pixels: Array) -> float:
    """How many ties it takes to make one independent one, from errors in sigmas.

    What the lens model leaves over is shared by neighbours and does not average out. It shows as
    means of cells that scatter more than their counts allow.
    """
    spans = np.ptp(pixels, axis=0) + 1
    cells = ((pixels - pixels.min(axis=0)) / spans * CELLS).astype(int) @ [1, CELLS]
    counts, sums = np.bincount(cells), np.bincount(cells, errors)
    filled = counts > 0
    freedom = max(filled.sum() - 5, filled.sum() / 2)
    return max(float((sums[filled] ** 2 / counts[filled]).sum() / freedom), 1.0)
