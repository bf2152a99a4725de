"""The finished DEM against the surveyed points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.orientation.block.verdict import some
from relief_core import progress
from restore.resampling.resample import values_at
from stereo.surface.dem import Dem, cells_under
from stereo.surveys.site import Site

# A point that is further out than this many sigmas, and than a cell, contradicts the DEM.
MOST_SIGMAS = 4.0


@dataclass(frozen=True)
class PointOnDem:
    """A surveyed point, in the DEM's frame. Its `role` is "control", "check" or "blunder"."""

    name: str
    role: str
    surveyed: tuple[float, float, float]
    error: float
    """The DEM's height there less the surveyed one; NaN where either has none."""
    sigma: float
    """The DEM's own, there."""


def points_on(dem: Dem, site: Site, listed: Sequence[Mapping[str, Any]]) -> tuple[PointOnDem, ...]:
    """Warns if the check points contradict the DEM."""
    if not listed:
        return ()
    given = np.array([each["surveyed"] for each in listed], np.float64)
    places = site.from_rig(np.nan_to_num(given)) + 0 * given
    heights, sigmas = (
        values_at(dem.sources[name], cells_under(dem, places), "bilinear")[:, 0].tolist()
        for name in ("heights", "sigma")
    )
    points = tuple(
        PointOnDem(each["name"], each["role"], tuple(place), height - place[2], sigma)
        for each, place, height, sigma in zip(listed, places.tolist(), heights, sigmas, strict=True)
    )
    checks = [point for point in points if point.role == "check" and np.isfinite(point.error)]
    if off := [p for p in checks if abs(p.error) > max(MOST_SIGMAS * p.sigma, dem.cell_size)]:
        worst = max(abs(point.error) for point in off)
        progress.warn(
            f"The DEM misses {len(off)} of {len(checks)} check points by more than its sigma "
            f"allows, up to {worst:.2g} {site.units or 'units'}: {some([p.name for p in off])}.",
            "Check their coordinates and datum. If those are right, use some of them as control.",
        )
    return points


def rms_of(points: Sequence[PointOnDem], role: str) -> float | None:
    errors = [each.error for each in points if each.role == role and np.isfinite(each.error)]
    return float(np.sqrt(np.mean(np.square(errors)))) if errors else None
