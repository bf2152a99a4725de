"""Corrects where two satellite models point: to each other by ties, to the ground by control."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calib.control import Control
from calib.orientation.result import PointResidual
from calib.rpc import RpcCamera
from calib.ties import Ties
from relief_core import progress
from relief_core.arrays import Array, nmad, unit
from relief_core.errors import ReliefError
from relief_core.units import converted

LEAST_TIES = 8
# Ties agree if they lie this near the median offset across the epipolar curves, in pixels.
AGREEMENT = 1.5
# Images that see one metre of height as less parallax than this are not a stereo pair.
LEAST_PARALLAX = 0.002
# Tie points miss the highest roofs and the deepest pits: metres, and a share of their span.
HEIGHT_MARGIN, HEIGHT_SHARE = 50.0, 0.3
# Without control, each model is taken to be out by this many pixels, or by what the ties show.
LEAST_POINTING_SIGMA = 1.0
# A control point is picked about this well in pixels, and is a blunder at this many times that.
CONTROL_SIGMA, BLUNDER = 0.5, 6.0


@dataclass(frozen=True, eq=False)
class Pointing:
    """The corrected cameras, and the covariance of their four shifts."""

    left: RpcCamera
    right: RpcCamera
    covariance: Array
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
            "heights_searched_m": self.left.heights,
            "points": self.points,
        }


def tied_together(left: RpcCamera, right: RpcCamera, ties: Ties, names: str) -> Pointing:
    """Move the right model across the epipolar curves onto the ties, and bound the heights.

    An error along the curves looks just like height, and only control can remove it.
    """
    low, high = left.heights
    pixels = ties.left if len(ties) else np.array([left.size]) / 2
    start, end = (right.project(left.locate(pixels, height)) for height in (low, high))
    parallax = np.hypot(*(end - start).T)
    if not np.median(parallax) / (high - low) > LEAST_PARALLAX:
        raise ReliefError(f"{names} look from one direction, so they show no height.")
    along = unit(end - start)
    across = along @ [[0, 1], [-1, 0]]
    offsets = np.sum((ties.right - start) * across, axis=1) if len(ties) else np.zeros(0)
    offset = float(np.median(offsets)) if len(ties) else 0.0
    agree = np.abs(offsets - offset) < AGREEMENT
    if agree.sum() < max(LEAST_TIES, len(ties) / 3):
        raise ReliefError(
            f"{names} have only {agree.sum()} tie points that fit their RPC models. They may be "
            "cloudy, of different places, or not the images that the models were made for."
        )
    heights = low + (high - low) * np.sum((ties.right - start) * along, axis=1) / parallax
    bounds = _bounds(heights[agree], ties.left[agree])
    right = right.perturbed(offset * unit(across.mean(axis=0)))
    # The errors along the curves are unseen, and are likely as large as those across them.
    variance = max(LEAST_POINTING_SIGMA**2, offset**2 / 2)
    agree &= (heights > bounds[0]) & (heights < bounds[1])
    cameras = replace(left, heights=bounds), replace(right, heights=bounds)
    return Pointing(*cameras, variance * np.eye(4), ties[agree], offset)


def _bounds(heights: Array, pixels: Array) -> tuple[float, float]:
    """The span of the heights that their neighbours bear out, so one false tie cannot widen it."""
    from scipy.spatial import cKDTree

    nearest = cKDTree(pixels).query(pixels, k=5)[1]
    borne_out = np.median(heights[nearest], axis=1)
    margin = HEIGHT_MARGIN + HEIGHT_SHARE * np.ptp(borne_out)
    return float(borne_out.min() - margin), float(borne_out.max() + margin)


def on_control(pointing: Pointing, control: Control, units: str) -> Pointing:
    """Move both models so that the ground shifts, as one, onto the control points."""
    cameras, seen = (pointing.left, pointing.right), np.hstack([control.left, control.right])
    points = control.points
    misses = seen - np.hstack([camera.project(points) for camera in cameras])
    used = ~control.check & np.isfinite(misses).any(axis=1)
    if not np.isfinite(misses[used]).any(axis=0).all():
        raise ReliefError(f"{control.name} needs a control point in each image, to fix the height.")
    # The four shifts that a move of the ground makes, by a metre along each axis.
    middle = points[used].mean(axis=0) + converted(1, "m", units) * np.eye(4, 3, k=-1)
    moved = np.hstack([camera.project(middle) for camera in cameras])
    by_ground = (moved[1:] - moved[0]).T
    while True:
        shift, covariance = _shift(by_ground, misses[used])
        errors = np.sqrt(np.nansum((misses - shift) ** 2, axis=1))
        worst = int(np.where(used, errors, -1).argmax())
        others = used & (np.arange(len(used)) != worst)
        if others.sum() < 2 or not np.isfinite(misses[others]).any(axis=0).all():
            break
        rest = misses - _shift(by_ground, misses[others])[0]
        if np.nanmax(np.abs(rest[worst])) < BLUNDER * max(CONTROL_SIGMA, nmad(rest[others])):
            break
        used = others
        progress.warn(
            f'Control point "{control.names[worst]}" is {np.nanmax(np.abs(rest[worst])):.1f} '
            "pixels from where the others put it, and was left out.",
            f"Check its row in {control.name}.",
        )
    if errors[used].max() > BLUNDER * 2 * CONTROL_SIGMA:
        raise ReliefError(
            f"The points of {control.name} disagree by up to {errors[used].max():.0f} pixels, and "
            "no single one is to blame. Check them, or add more."
        )
    left, right = (c.perturbed(each) for c, each in zip(cameras, shift.reshape(2, 2), strict=True))
    left_over = np.nan_to_num(misses - shift)
    on_ground = left_over @ np.linalg.pinv(by_ground).T * converted(1, "m", units)
    roles = np.where(control.check, "check", np.where(used, "control", "blunder"))
    listed = tuple(
        PointResidual(
            name,
            str(roles[n]),
            tuple(points[n].tolist()),
            tuple(on_ground[n].tolist()),
            float(errors[n]),
            *(None if np.isnan(at[0]) else tuple(at) for at in seen[n].reshape(2, 2).tolist()),
        )
        for n, name in enumerate(control.names)
    )
    return replace(
        pointing,
        left=left,
        right=right,
        covariance=covariance,
        absolute_px=shift.reshape(2, 2),
        points=listed,
    )


def _shift(by_ground: Array, misses: Array) -> tuple[Array, Array]:
    """The four shifts that fit N x 4 misses best among those that the ties allow."""
    known = np.isfinite(misses)
    design, values = np.broadcast_to(by_ground, (len(misses), 4, 3))[known], misses[known]
    move = np.linalg.lstsq(design, values)[0]
    scatter = np.sum((design @ move - values) ** 2) / max(len(values) - 3, 1)
    inverse = np.linalg.inv(design.T @ design)
    return by_ground @ move, max(scatter, CONTROL_SIGMA**2) * by_ground @ inverse @ by_ground.T
