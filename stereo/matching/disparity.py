"""What the matcher returns."""

from dataclasses import dataclass
from typing import Any

from relief_core.sources import Source
from stereo.matching.vertical import VerticalParallax


@dataclass(frozen=True)
class Disparity:
    """One-band rasters on the left image's grid, with x_right = x_left - value."""

    values: Source
    """In pixels; NaN where unknown."""
    sigma: Source
    """The standard deviation of each value, in pixels."""
    interpolated: Source
    """1 where the value fills a gap, and 0 elsewhere."""
    vertical: VerticalParallax
    """The parallax that was removed: y_right = y_left + vertical(points_left)."""
    range: tuple[float, float]
    """The least and the greatest value."""
    matched_share: float
    """Of the left image's valid pixels, the share that was measured."""
    interpolated_share: float
    """And the share that was interpolated or filled."""
    median_sigma: float
    """Of the measured pixels."""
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
            "vertical_parallax_px": {"rms": self.vertical.rms, "maximum": self.vertical.maximum},
            "fraction_histogram": self.fractions,
        }
