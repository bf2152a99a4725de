"""How far the surface reaches. Sky, cloud, the horizon and stray points lie beyond it."""

from dataclasses import dataclass

import numpy as np

from relief_core.arrays import Array
from relief_core.options import Span

# The surface ends at this many times the distance of its nearest quarter, where a pixel of
# disparity stands for 36 times as much...
FAR = 6.0
# ...unless this share of the points lies beyond, with rays that intersect at this many degrees.
BACKGROUND, LEAST_ANGLE = 0.2, 1.0
# And it ends this share of the span of its middle 98% beyond that, on each side.
OUTSKIRTS = 0.25


@dataclass(frozen=True, eq=False)
class Extent:
    """A point lies within `distance` of the left camera, and within `box` in the DEM's frame."""

    distance: float
    box: Array
    """The least and the greatest (x, y, z)."""

    def covers(self, points: Array) -> Array:
        """Whether each of N points lies over the box, at whatever height."""
        return ((points >= self.box[0]) & (points <= self.box[1]))[:, :2].all(axis=1)


def extent_of(points: Array, distances: Array, angles: Array, heights: Span | None) -> Extent:
    """From N sample points, their distances, and their intersection angles in degrees."""
    limit = FAR * float(np.percentile(distances, 25))
    background = distances[(distances > limit) & (angles > LEAST_ANGLE)]
    if len(background) > BACKGROUND * len(distances):
        limit = 1.5 * float(np.percentile(background, 90))
    low, high = np.percentile(points[distances <= limit, :2], [1, 99], axis=0)
    margin = OUTSKIRTS * (high - low).max()
    bottom, top = heights or (-np.inf, np.inf)
    return Extent(limit, np.array([[*(low - margin), bottom], [*(high + margin), top]]))
