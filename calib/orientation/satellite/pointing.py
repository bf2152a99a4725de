"""Bias compensation of two RPC models: to each other by ties, and to the ground by control."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.cameras.pair import SatellitePair, root
from calib.cameras.rpc import EARTH_HEIGHTS
from calib.control.blunders import Tested, point_residuals, tested, without_blunders
from calib.control.points import Control, PointResidual
from calib.control.ties import LEAST_TIES, PICKED_SIGMA, Ties
from relief_core import progress
from relief_core.arrays import Array, unit
from relief_core.errors import ReliefError
from relief_core.geodesy.units import converted

# Ties agree if they lie this near the median offset across the epipolar curves, in pixels.
AGREEMENT = 1.5
# Images that see one metre of height as less parallax than this are not a stereo pair.
LEAST_PARALLAX = 0.002
MOST_STEPS = 8
# Tie points miss the highest roofs and the deepest pits: metres, and a share of their span.
HEIGHT_MARGIN, HEIGHT_SHARE = 50.0, 0.3
# Without control, each model is taken to be out by this many pixels, or by what the ties show.
LEAST_POINTING_SIGMA = 1.0
# Control that is left further out than this, in pixels, contradicts itself.
MOST_MISFIT = 6.0


@dataclass(frozen=True, eq=False)
class Pointing:
    """The corrected cameras, with the covariance of their four shifts."""

    cameras: SatellitePair
    ties: Ties
    """Those that agree."""
    relative_px: float
    """What the right model was moved by, across the epipolar curves."""
    absolute_px: Array | None = None
    """What control then moved the left and the right model by: 2 x 2."""
    points: tuple[PointResidual, ...] = ()

    def summary(self) -> dict[str, Any]:
        return {
            "relative_pointing_px": self.relative_px,
            "absolute_pointing_px": self.absolute_px,
            "heights_searched_m": self.cameras.left.heights,
            "points": self.points,
        }


def tied_together(cameras: SatellitePair, ties: Ties, names: str) -> Pointing:
    """Move the right model across the epipolar curves onto the ties, and bound the heights.

    An error along the curves looks just like height, and only control can remove it.
    Cameras that have a covariance were corrected in a block. It stands, and grows by what is left.
    """
    left, right = cameras.left, cameras.right
    pixels = ties.left if len(ties) else np.array([left.size]) / 2
    heights, foot, tangent = _on_curves(cameras, pixels, ties.right if len(ties) else None)
    if not np.nanmedian(np.hypot(*tangent.T)) > LEAST_PARALLAX:
        raise ReliefError(f"{names} look from one direction, so they show no height.")
    across = unit(tangent) @ [[0, 1], [-1, 0]]
    offsets = np.sum((ties.right - foot) * across, axis=1) if len(ties) else np.zeros(0)
    offset = float(np.nanmedian(offsets)) if len(ties) else 0.0
    agree = np.abs(offsets - offset) < AGREEMENT
    if agree.sum() < max(LEAST_TIES, len(ties) / 3):
        raise ReliefError(
            f"{names} have only {agree.sum()} tie points that fit their RPC models. They may be "
            "cloudy, of different places, or not the images that the models were made for."
        )
    bounds = height_bounds(heights[agree], ties.left[agree])
    right = right.perturbed(offset * unit(across[agree].mean(axis=0)))
    # The errors along the curves are unseen, and are likely as large as those across them.
    covariance = max(LEAST_POINTING_SIGMA**2, offset**2 / 2) * np.eye(4)
    if cameras.covariance is not None:
        covariance = cameras.covariance + offset**2 / 2 * np.eye(4)
        if abs(offset) > AGREEMENT:
            progress.warn(
                f"With the rig's corrections, {names} still disagree by {abs(offset):.1f} pixels.",
                "That was removed, and the sigma allows for it. Their heights may not agree with "
                "those of the block's other pairs.",
            )
    agree &= (heights > bounds[0]) & (heights < bounds[1])
    cameras = replace(cameras, right=right, covariance=covariance).between(*bounds)
    return Pointing(cameras, ties[agree], offset)


def _on_curves(
    cameras: SatellitePair, left: Array, right: Array | None
) -> tuple[Array, Array, Array]:
    """The height at which each left pixel's epipolar curve c(h) passes nearest to its right pixel.

    By Gauss-Newton, h += c' . (right - c) / |c'|^2. Also gives c and c' there, in pixels and in
    pixels a metre. With no right pixels, it stays at the middle height.
    """

    def curve(heights: Array) -> Array:
        return cameras.right.rpc.project(cameras.left.rpc.locate(left, heights))

    heights = np.full(len(left), np.mean(cameras.left.heights))
    for _ in range(MOST_STEPS):
        foot = curve(heights)
        tangent = curve(heights + 1) - foot
        steepness = np.sum(tangent**2, axis=1)
        if right is None or not np.nanmedian(steepness) > LEAST_PARALLAX**2:
            break
        step = np.sum((right - foot) * tangent, axis=1) / steepness
        heights = np.clip(heights + step, *EARTH_HEIGHTS)
        if not (np.abs(step) > 1e-3).any():
            break
    return heights, foot, tangent


def height_bounds(heights: Array, pixels: Array) -> tuple[float, float]:
    """The span of the heights that their neighbours bear out, so one false tie cannot widen it."""
    from scipy.spatial import cKDTree

    nearest = cKDTree(pixels).query(pixels, k=5)[1]
    borne_out = np.median(heights[nearest], axis=1)
    margin = HEIGHT_MARGIN + HEIGHT_SHARE * np.ptp(borne_out)
    return float(borne_out.min() - margin), float(borne_out.max() + margin)


def on_control(pointing: Pointing, control: Control) -> Pointing:
    """Move both models so that the ground shifts, as one, onto the control points."""
    pair, seen = pointing.cameras, np.hstack([control.left, control.right])
    surveyed, level = control, ~control.has_height
    if (level & ~control.check).any():
        progress.note(f"The points in {control.name} that have no height serve only as checks.")
    points = np.nan_to_num(control.points, nan=float(np.mean(pair.left.heights)))
    control = replace(control, points=points, check=control.check | level)
    cameras, metre = (pair.left, pair.right), converted(1, "m", pair.units or "m")
    errors = seen - np.hstack([camera.project(control.points) for camera in cameras])
    known = np.isfinite(errors)

    def enough(used: Array) -> bool:
        return bool(known[used].any(axis=0).all())

    if not enough(used := ~control.check & known.any(axis=1)):
        raise ReliefError(f"{control.name} needs a control point in each image, to fix the height.")
    # The four shifts that a move of the ground makes, by a metre along each axis.
    middle = control.points[used].mean(axis=0) + metre * np.eye(4, 3, k=-1)
    moved = np.hstack([camera.project(middle) for camera in cameras])
    by_ground = (moved[1:] - moved[0]).T

    def solved(used: Array) -> tuple[Array, Array]:
        """The four shifts that fit best, and their cofactor matrix."""
        design = np.broadcast_to(by_ground, (used.sum(), 4, 3))[known[used]]
        move = np.linalg.lstsq(design, errors[used][known[used]])[0]
        return by_ground @ move, by_ground @ np.linalg.inv(design.T @ design) @ by_ground.T

    def adjust(_: Array, used: Array, factor: float) -> Tested[Array]:
        shift, cofactors = solved(used)
        by_cameras = np.repeat(PICKED_SIGMA * factor * root(cofactors)[:, None], len(used), axis=1)
        return tested(shift, used, factor, errors - shift, by_cameras, by_cameras[:0])

    fit, _ = without_blunders(adjust, (np.zeros(4), used, 1.0), control, enough)
    (shift, cofactors), residuals = solved(fit.used), errors - fit.cameras
    squares = np.nansum(residuals[fit.used] ** 2, axis=1)
    if (worst := np.sqrt(squares.max())) > MOST_MISFIT:
        raise ReliefError(
            f"The points of {control.name} disagree by up to {worst:.0f} pixels, and "
            "no single one is to blame. Check them, or add more."
        )
    variance = max(squares.sum() / max(known[fit.used].sum() - 3, 1), PICKED_SIGMA**2)
    left, right = (c.perturbed(each) for c, each in zip(cameras, shift.reshape(2, 2), strict=True))
    on_ground = np.nan_to_num(residuals) @ np.linalg.pinv(by_ground).T * metre
    residuals[level] -= on_ground[level, 2:] / metre * by_ground[:, 2]
    on_ground[level, 2] = 0
    # The ground is now that much lower by the models, and so must be the heights that are searched.
    low, high = np.subtract(left.heights, (np.linalg.pinv(by_ground) @ shift)[2])
    covariance, datum = variance * cofactors, control.height_datum
    moved_pair = replace(pair, left=left, right=right, covariance=covariance, height_datum=datum)
    return replace(
        pointing,
        cameras=moved_pair.between(low, high),
        absolute_px=shift.reshape(2, 2),
        points=point_residuals(
            replace(surveyed, check=control.check), fit.used, on_ground, residuals
        ),
    )
