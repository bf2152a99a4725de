"""Satellite cameras, described by rational polynomial coefficients (RPC)."""

from dataclasses import dataclass, replace

import numpy as np

from calib.cameras.frame import Rays
from relief_core.arrays import Array, Size, unit
from relief_core.geodesy.crs import WGS84, reproject

# The powers of longitude, latitude and height in the twenty terms, in RPC00B order.
POWERS = np.array(
    [
        [0, 1, 0, 0, 1, 1, 0, 2, 0, 0, 1, 3, 1, 1, 2, 0, 0, 2, 0, 0],
        [0, 0, 1, 0, 1, 0, 1, 0, 2, 0, 1, 0, 2, 0, 1, 3, 1, 0, 2, 0],
        [0, 0, 0, 1, 0, 1, 1, 0, 0, 2, 1, 0, 0, 2, 0, 0, 2, 1, 1, 3],
    ]
)
LOCATING_TOLERANCE_PX = 1e-5
# All land lies between these heights above the ellipsoid, in metres.
EARTH_HEIGHTS = (-600.0, 9000.0)
# A model that declares a narrower range than this, either way, still holds that far.
LEAST_REACH = 500.0


@dataclass(frozen=True, eq=False)
class Rpc:
    """Pixels from (longitude, latitude, height above the WGS 84 ellipsoid).

    The rows of `coefficients` are the numerator and denominator of x, and then those of y.
    As in the RPC standard and here, and unlike in GDAL, (0, 0) is the first pixel's centre.
    """

    ground_offset: Array
    ground_scale: Array
    pixel_offset: Array
    pixel_scale: Array
    coefficients: Array

    @property
    def heights(self) -> tuple[float, float]:
        """The heights at which to look for the ground: the model's own, made plausible."""
        middle, reach = self.ground_offset[2], max(abs(self.ground_scale[2]), LEAST_REACH)
        low, high = np.clip([middle - reach, middle + reach], *EARTH_HEIGHTS).tolist()
        return low, high

    def shifted(self, pixels: Array) -> "Rpc":
        return replace(self, pixel_offset=self.pixel_offset + pixels)

    def project(self, places: Array) -> Array:
        relative = places - self.ground_offset
        relative[:, 0] = (relative[:, 0] + 180) % 360 - 180  # across the antimeridian
        return self._pixels(relative / self.ground_scale)

    def locate(self, pixels: Array, height: float | Array) -> Array:
        """The places at one height, or N, that show in these pixels, by Newton's method."""
        ground = np.zeros((len(pixels), 3))
        ground[:, 2] = (height - self.ground_offset[2]) / self.ground_scale[2]
        with np.errstate(all="ignore"):
            for _ in range(20):
                here = self._pixels(ground)
                dx, dy = (pixels - here).T
                unsettled = np.hypot(dx, dy) > LOCATING_TOLERANCE_PX
                if not unsettled.any():
                    break
                (a, c), (b, d) = (
                    (self._pixels(ground + 1e-6 * axis) - here).T / 1e-6 for axis in np.eye(3)[:2]
                )
                ground[:, :2] += (np.array([d * dx - b * dy, a * dy - c * dx]) / (a * d - b * c)).T
        ground[unsettled | np.isnan(dx + dy)] = np.nan
        return ground * self.ground_scale + self.ground_offset

    def _pixels(self, ground: Array) -> Array:
        x = ground.T
        powers = np.stack([np.ones_like(x), x, x * x, x * x * x], axis=1)
        terms = powers[0, POWERS[0]] * powers[1, POWERS[1]] * powers[2, POWERS[2]]
        sums = np.einsum("ij,jn->ni", self.coefficients, terms)
        return sums[:, ::2] / sums[:, 1::2] * self.pixel_scale + self.pixel_offset


@dataclass(frozen=True, eq=False)
class RpcCamera:
    """A satellite image whose world is a projected `crs`, with ellipsoidal heights.

    A line of sight bends a little in map coordinates. A ray is its chord between the two
    `heights` (in metres), so keep those close about the ground.
    """

    rpc: Rpc
    size: Size
    crs: str
    heights: tuple[float, float]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("x_shift", "y_shift")

    def project(self, points: Array) -> Array:
        return self.rpc.project(reproject(points, self.crs, WGS84))

    def locate(self, pixels: Array, height: float) -> Array:
        """The points of the world at one height, in metres, that show in these pixels."""
        return reproject(self.rpc.locate(pixels, height), WGS84, self.crs)

    def rays(self, pixels: Array) -> Rays:
        low, high = (self.locate(pixels, height) for height in self.heights)
        directions = unit(low - high)
        # From far above, so that a peak beyond `heights` is still in front of the camera.
        return Rays(high - 30_000 * directions, directions)

    def perturbed(self, change: Array) -> "RpcCamera":
        return replace(self, rpc=self.rpc.shifted(change))
