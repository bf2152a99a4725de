"""What the matcher returns, and the ways in which a pair can give nothing."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from relief_core.errors import ReliefError
from relief_core.raster.sources import Source

if TYPE_CHECKING:  # it would import Numba
    from stereo.matching.y_parallax import YParallax

# With this share of its pixels on a repeating pattern, a scene may be ambiguous as a whole.
MOSTLY_REPEATING = 0.5


@dataclass(frozen=True)
class Disparity:
    """One-band rasters on the left image's grid, with x_right = x_left - value."""

    values: Source
    """In pixels; NaN where unknown."""
    sigma: Source
    """The standard deviation of each value, in pixels."""
    interpolated: Source
    """1 where the value fills a gap, and 0 elsewhere."""
    y_parallax: "YParallax"
    """The parallax that was removed: y_right = y_left + y_parallax(points_left)."""
    range: tuple[float, float]
    """The least and the greatest value."""
    matched_share: float
    """Of the left image's valid pixels, the share that was measured."""
    interpolated_share: float
    """And the share that was interpolated or filled."""
    median_sigma: float
    """Of the measured pixels."""
    quartile_sigma: float
    """The lower quartile, likewise."""
    fractions: tuple[int, ...]
    """How many measured values have their fraction in each equal part of 0 to 1.

    On a sloping scene this is flat, unless values cling to whole pixels.
    """

    def summary(self) -> dict[str, Any]:
        """The figures, as they stand in a result's JSON."""
        return {
            "size": self.values.size,
            "range_px": self.range,
            "matched_share": self.matched_share,
            "interpolated_share": self.interpolated_share,
            "median_sigma_px": self.median_sigma,
            "vertical_parallax_px": {
                "rms": self.y_parallax.rms,
                "maximum": self.y_parallax.maximum,
            },
            "fraction_histogram": self.fractions,
        }


class MatchError(ReliefError):
    """A pair that gives no disparities. The message does not name the files."""


class AmbiguousError(MatchError):
    """A pair that matches as well at several disparities."""


def no_match(limits: tuple[float, float], repeating_share: float = 0.0) -> MatchError:
    if repeating_share > MOSTLY_REPEATING:
        return AmbiguousError(
            "The pattern repeats, and nothing tells one period from the next. Bound the search to "
            "less than a period, with --heights or --range, or take in more of its surroundings."
        )
    if math.isfinite(limits[0]):
        return MatchError(
            f"The images do not match at disparities from {limits[0]:g} to {limits[1]:g}. "
            "Leave the range out, and check that they are a rectified pair of one scene."
        )
    return MatchError(
        "No disparity range can be found: the images do not match along their rows. "
        "Check that they show the same scene, and that the rectification or the cameras are right."
    )
