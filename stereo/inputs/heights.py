"""`--heights`: the user's bounds on the surface, applied to the ties and to the search."""

from dataclasses import replace

import numpy as np

from calib.cameras.pair import SatellitePair
from calib.control.geoid import Geoid
from calib.orientation.pair import OrientedPair
from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.geodesy.units import converted
from relief_core.options import Span
from stereo.inputs.datum import dem_frame

# With more of the tie points than this outside the bounds, these are likely a mistake.
MOST_OUTSIDE = 0.5


def within_heights(
    orientation: OrientedPair, heights: Span | None, geoid: Geoid | None
) -> tuple[OrientedPair, Span | None]:
    """The pair with only the ties between `heights`, and those heights in the cameras' world."""
    if heights is None:
        return orientation, None
    cameras, ties, (low, high) = orientation.cameras, orientation.ties, heights
    points = cameras.points(ties.left, ties.right)
    ties, points = ties[np.isfinite(points[:, 0])], points[np.isfinite(points[:, 0])]
    places, frame = cameras.to_map(points), dem_frame(cameras)
    found = frame.apply(places)[:, 2] - (geoid.heights(places) if geoid else 0)
    lift = frame.apply(points)[:, 2] - found if len(ties) else np.zeros(1)
    inside = (found >= low) & (found <= high)
    if len(ties) and inside.mean() < 1 - MOST_OUTSIDE:
        least, most = np.percentile(found, [2, 98])
        message = f"{1 - inside.mean():.0%} of the ties lie outside --heights {low:g}:{high:g}."
        remedy = f"They lie from {least:.5g} to {most:.5g}. Check the bounds, their unit and datum."
        if not inside.any():
            raise ReliefError(f"{message} {remedy}")
        progress.warn(message, remedy)
    bounds = low + float(lift.min()), high + float(lift.max())
    if isinstance(cameras, SatellitePair):
        metre = converted(1, "m", cameras.units or "m")
        cameras = cameras.between(bounds[0] / metre, bounds[1] / metre)
    return replace(orientation, cameras=cameras, ties=ties[inside]), bounds
