"""Lens models: from a direction in the camera's frame to a pixel, and back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from relief_core.arrays import Array, Size, unit

COEFFICIENTS = {
    "pinhole": (),
    "brown": ("k1", "k2", "p1", "p2", "k3"),
    "rational": ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"),
    "fisheye": ("k1", "k2", "k3", "k4"),
}
"""The distortion coefficients of each model, in OpenCV's order."""

# How far off its axis each kind of lens is ever asked to see, in radians.
WIDEST_PERSPECTIVE, WIDEST_FISHEYE = np.radians(88), np.radians(175)
# A ray is accepted if it projects back this near its pixel, in units of the focal length.
RAY_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Lens:
    """A camera's interior. `distortion` has one value for each of the model's COEFFICIENTS."""

    model: str
    size: Size
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("fx", "fy", "cx", "cy", *COEFFICIENTS[self.model])

    @property
    def parameters(self) -> Array:
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion], np.float64)

    def with_parameters(self, parameters: Array) -> "Lens":
        fx, fy, cx, cy, *distortion = map(float, parameters)
        return Lens(self.model, self.size, fx, fy, cx, cy, tuple(distortion))

    def resized(self, size: Size) -> "Lens":
        """The lens for the same picture resampled to `size`."""
        sx, sy = size[0] / self.size[0], size[1] / self.size[1]
        cx, cy = (self.cx + 0.5) * sx - 0.5, (self.cy + 0.5) * sy - 0.5
        return replace(self, size=size, fx=self.fx * sx, fy=self.fy * sy, cx=cx, cy=cy)

    def project(self, points: Array) -> Array:
        """N x 3 points in the camera's frame to N x 2 pixels; NaN beyond the `widest_angle`."""
        with np.errstate(all="ignore"):
            pixels = self._distorted(self._ideal(points)) * (self.fx, self.fy) + (self.cx, self.cy)
            angle = np.arctan2(np.hypot(points[:, 0], points[:, 1]), points[:, 2])
        pixels[~(angle < self.widest_angle)] = np.nan
        return pixels

    def project_with_derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """Pixels, and their derivatives by the point (N x 2 x 3) and by `parameters` (N x 2 x P).

        Unlike `project`, it follows the formula wherever that leads, as a solver needs.
        """
        ideal = self._ideal(points)
        distorted, focal = self._distorted(ideal), np.array([self.fx, self.fy])
        by_point = self._by_ideal(ideal) @ self._ideal_by_point(points, ideal) * focal[:, None]
        by_lens = np.zeros((len(points), 2, len(self.parameter_names)))
        by_lens[:, [0, 1], [0, 1]] = distorted
        by_lens[:, [0, 1], [2, 3]] = 1
        by_lens[:, :, 4:] = self._by_coefficients(ideal) * focal[:, None]
        return distorted * focal + (self.cx, self.cy), by_point, by_lens

    def directions(self, pixels: Array) -> Array:
        """Unit directions in the camera's frame; NaN for pixels that no ray reaches."""
        goal = (pixels - (self.cx, self.cy)) / (self.fx, self.fy)
        ideal = self._undistorted(goal) if any(self.distortion) else goal
        if self.model != "fisheye":
            return unit(np.column_stack([ideal, np.ones(len(ideal))]))
        angle = np.hypot(*ideal.T)
        return np.column_stack([ideal * np.sinc(angle / np.pi)[:, None], np.cos(angle)])

    @property
    def widest_angle(self) -> float:
        """The angle off the axis at which the model folds back on itself, or gives out."""
        radius = self._radial_table[0][-1]
        return float(radius if self.model == "fisheye" else np.arctan(radius))

    @property
    def folds_in_frame(self) -> bool:
        """Whether a corner of the image lies beyond where the model folds."""
        right, bottom = self.size[0] - 1, self.size[1] - 1
        corners = np.array([[0, 0], [right, 0], [0, bottom], [right, bottom]], np.float64)
        return bool(np.isnan(self.directions(corners)).any())

    # Every model is one formula on an ideal point q, with s = |q|^2:
    #   distorted = q * above(s) / below(s) + tangential(q)
    # q is (x, y) / z, except for the fisheye, where its length is the angle off the axis.

    @cached_property
    def _terms(self) -> tuple[Array, Array, float, float]:
        k = dict.fromkeys(COEFFICIENTS["rational"], 0.0)
        k.update(zip(COEFFICIENTS[self.model], self.distortion, strict=True))
        above, below = [1, k["k1"], k["k2"], k["k3"]], [1, k["k4"], k["k5"], k["k6"]]
        if self.model == "fisheye":
            above, below = [*above, k["k4"]], [1]
        return polynomial.polytrim(above), polynomial.polytrim(below), k["p1"], k["p2"]

    def _ideal(self, points: Array) -> Array:
        if self.model != "fisheye":
            return points[:, :2] / points[:, 2:]
        off_axis = np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-150)
        return points[:, :2] * (np.arctan2(off_axis, points[:, 2]) / off_axis)[:, None]

    def _ideal_by_point(self, points: Array, ideal: Array) -> Array:
        result, z = np.zeros((len(points), 2, 3)), points[:, 2]
        if self.model != "fisheye":
            result[:, [0, 1], [0, 1]] = 1 / z[:, None]
            result[:, :, 2] = -ideal / z[:, None]
            return result
        off_axis = np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-150)
        outward, length2 = points[:, :2] / off_axis[:, None], off_axis**2 + z**2
        scale = np.arctan2(off_axis, z) / off_axis
        radial = outward[:, :, None] * outward[:, None, :] * (z / length2 - scale)[:, None, None]
        result[:, :, :2] = radial + np.eye(2) * scale[:, None, None]
        result[:, :, 2] = -points[:, :2] / length2[:, None]
        return result

    def _gain(self, s: Array) -> Array:
        return polynomial.polyval(s, self._terms[0]) / polynomial.polyval(s, self._terms[1])

    def _distorted(self, ideal: Array) -> Array:
        if not any(self.distortion):
            return ideal
        (x, y), (*_, p1, p2) = ideal.T, self._terms
        s = x * x + y * y
        gain = self._gain(s) + 2 * (p1 * y + p2 * x)
        return np.column_stack([x * gain + p2 * s, y * gain + p1 * s])

    def _by_ideal(self, ideal: Array) -> Array:
        (x, y), (above, below, p1, p2) = ideal.T, self._terms
        s = x * x + y * y
        gain = self._gain(s)
        rise, fall = (polynomial.polyval(s, polynomial.polyder(c)) for c in (above, below))
        slope = 2 * (rise - gain * fall) / polynomial.polyval(s, below)
        result = np.empty((len(ideal), 2, 2))
        result[:, 0, 0] = gain + slope * x * x + 2 * p1 * y + 6 * p2 * x
        result[:, 1, 1] = gain + slope * y * y + 6 * p1 * y + 2 * p2 * x
        result[:, 0, 1] = result[:, 1, 0] = slope * x * y + 2 * (p1 * x + p2 * y)
        return result

    def _by_coefficients(self, ideal: Array) -> Array:
        x, y = ideal.T
        s = (x * x + y * y)[:, None]
        scaled = ideal / polynomial.polyval(s, self._terms[1])
        by = {f"k{n}": scaled * s**n for n in (1, 2, 3, 4)}
        if self.model == "rational":
            by |= {f"k{n + 3}": -by[f"k{n}"] * self._gain(s) for n in (1, 2, 3)}
        by["p1"] = np.column_stack([2 * x * y, s[:, 0] + 2 * y * y])
        by["p2"] = np.column_stack([s[:, 0] + 2 * x * x, 2 * x * y])
        columns = [by[name] for name in COEFFICIENTS[self.model]]
        return np.stack(columns, axis=2) if columns else np.empty((len(ideal), 2, 0))

    @cached_property
    def _radial_table(self) -> tuple[Array, Array]:
        """Ideal and distorted radii, as far out as the one rises with the other."""
        if self.model == "fisheye":
            radii = np.linspace(0, WIDEST_FISHEYE, 2048)
        else:
            radii = np.tan(np.linspace(0, WIDEST_PERSPECTIVE, 2048))
        with np.errstate(all="ignore"):
            distorted = radii * self._gain(radii**2)
        falling = np.flatnonzero(~(np.diff(distorted) > 0))
        end = max(falling[0], 1) if falling.size else len(radii)
        return radii[:end], distorted[:end]

    def _undistorted(self, goal: Array) -> Array:
        """Newton's method, started from the radial table so that it stays inside the fold."""
        radii, distorted = self._radial_table
        radius = np.maximum(np.hypot(*goal.T), 1e-150)
        ideal = goal * (np.interp(radius, distorted, radii) / radius)[:, None]
        active = np.arange(len(goal))
        with np.errstate(all="ignore"):
            for _ in range(20):
                error = self._distorted(ideal[active]) - goal[active]
                far = np.hypot(*error.T) > RAY_TOLERANCE
                active, (dx, dy) = active[far], error[far].T
                if not active.size:
                    break
                (a, b), (c, d) = self._by_ideal(ideal[active]).transpose(1, 2, 0)
                step = np.column_stack([d * dx - b * dy, a * dy - c * dx])
                ideal[active] -= step / (a * d - b * c)[:, None]
            ideal[active] = np.nan
            ideal[np.hypot(*ideal.T) > radii[-1]] = np.nan
        return ideal
