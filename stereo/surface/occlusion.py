"""Which places of a height field an eye cannot see, by ray marching."""

import math

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import kernel
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window

# A line of sight is tested at every cell, and then in steps of this share of the way gone.
STEP_SHARE = 0.06
# It is blocked by what rises this many cells above it; less is the roughness of the surface.
CLEARANCE = 1.0
# The heights are read for so many cells of the way at first, and then for more at a time.
FIRST_LEG, LONGEST_LEG = 48, 512


def occluded(places: Array, eye: Array, heights: Source, cell_size: float, top: float) -> Array:
    """Whether the surface rises above the line from each of N neighbouring places to `eye`.

    Those are a column, a row and a height in cells. No height is above `top`.
    """
    reach = np.maximum(np.hypot(*(eye - places)[:, :2].T), 1e-9)
    per_cell = (eye - places) / reach[:, None]
    with np.errstate(divide="ignore"):
        above_all = (top / cell_size - places[:, 2]) / np.maximum(per_cell[:, 2], 0)
    reach = np.fmin(np.fmin(reach, above_all), sum(heights.size))
    hidden, gone = np.zeros(len(places), bool), 1.0
    while len(going := np.flatnonzero(~hidden & (reach > gone))):
        steps, end = [], gone + min(max(3 * gone, FIRST_LEG), LONGEST_LEG)
        while gone < end:
            steps.append(gone)
            gone += max(1, STEP_SHARE * gone)
        starts, slopes = places[going], per_cell[going]
        ends = np.vstack([starts[:, :2] + step * slopes[:, :2] for step in (steps[0], steps[-1])])
        (left, up), (right, down) = ([math.floor(f(x)) for x in ends.T] for f in (np.min, np.max))
        window = Window(left, up, right - left + 2, down - up + 2).clipped(heights.size)
        if not window.empty:
            surface = heights.read(window)[..., 0] / np.float32(cell_size) - np.float32(CLEARANCE)
            highest, blocked = float(np.fmax.reduce(surface, None)), np.zeros(len(going), bool)
            starts[:, :2] -= window[:2]
            _march(starts, slopes, reach[going], np.array(steps), surface, highest, blocked)
            hidden[going[blocked]] = True
    return hidden


@kernel
def _march(
    starts: Array,
    slopes: Array,
    reach: Array,
    steps: Array,
    surface: Array,
    highest: float,
    blocked: Array,
) -> None:
    rows, columns = surface.shape
    for n in range(len(starts)):
        for gone in steps:
            z = starts[n, 2] + gone * slopes[n, 2]
            if gone >= reach[n] or (z > highest and slopes[n, 2] >= 0):
                break
            x = math.floor(starts[n, 0] + gone * slopes[n, 0] + 0.5)
            y = math.floor(starts[n, 1] + gone * slopes[n, 1] + 0.5)
            if 0 <= x < columns and 0 <= y < rows and surface[y, x] > z:
                blocked[n] = True
                break
