"""The colour of a place on the DEM, from a photograph in which nothing hides it.

Places are N x 3, in the DEM's frame and with its heights.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calib.cameras.frame import Camera
from calib.cameras.pose import Pose
from calib.control.geoid import Geoid
from relief_core.arrays import Array
from relief_core.geodesy.topocentric import TopocentricFrame
from relief_core.raster.sources import Source, reduced, sampled, stacked
from restore.resampling.resample import values_at
from stereo.surface.dem import Dem, cell_centres, cells_under

# Exposures are compared on about this many cells.
SAMPLES = 20_000
# A line of sight is tested at every cell, and then in steps of this share of the way gone.
STEP_SHARE = 0.06
# It is blocked by what rises this many cells above it; less is the roughness of the surface.
CLEARANCE = 1.0


@dataclass(frozen=True, eq=False)
class View:
    """`colours` are of a part of the camera's image, whose first pixel is `corner`."""

    camera: Camera
    colours: Source
    corner: Array
    gsd: float
    dem_from_world: Pose = field(default_factory=Pose.identity)
    geoid: Geoid | None = None
    """That which the DEM's heights are counted from, and the camera's are not."""
    frame: TopocentricFrame | None = None
    """The camera's world, if that is not the DEM's map."""
    gain: Array | float = 1.0
    offset: Array | float = 0.0

    def colours_at(self, places: Array, cell_size: float) -> Array:
        """N x 3 means over about a cell; NaN where the image has none."""
        factor = max(int(cell_size / self.gsd), 1)
        pixels = (self.camera.project(self._world(places)) - self.corner + 0.5) / factor - 0.5
        found = values_at(reduced(self.colours, factor), pixels, "bilinear")
        return np.clip(found * self.gain + self.offset, 0, 255)

    def eye(self, place: Array) -> Array:
        """Where the ray to one place starts. A satellite's serves the neighbouring places too."""
        world = self._world(place[None])
        ends = np.vstack([world, self.camera.rays(self.camera.project(world)).origins])
        start, end = self.frame.to_map(ends) if self.frame else ends
        return place + self.dem_from_world.rotation @ (end - start)

    def _world(self, places: Array) -> Array:
        world = self.dem_from_world.inverse().apply(places)
        if self.geoid:
            world = world + np.outer(self.geoid.heights(world), (0, 0, 1))
        return self.frame.from_map(world) if self.frame else world


def balanced(views: Sequence[View], dem: Dem) -> list[View]:
    """With the mean and the spread of each one's colours made the orthophoto's."""
    stride = math.ceil(math.sqrt(dem.cells / SAMPLES))
    cells = sampled(stacked(dem.sources["heights"], dem.sources["ortho"]), stride)
    rows, columns = np.nonzero(np.isfinite(cells[..., 0]))
    cells = cells[rows, columns]
    places = np.column_stack([*cell_centres(dem, stride * columns, stride * rows), cells[:, 0]])

    def matched(view: View) -> View:
        own = view.colours_at(places, dem.cell_size)
        shown = np.isfinite(own).all(axis=1)
        if not shown.any():
            return view
        own, wanted = own[shown], cells[shown, 1:]
        gain = wanted.std(axis=0) / np.maximum(own.std(axis=0), 1)
        return replace(view, gain=gain, offset=wanted.mean(axis=0) - gain * own.mean(axis=0))

    return [matched(view) for view in views] if len(places) else list(views)


def seen_colours(places: Array, views: Sequence[View], dem: Dem, heights: Source) -> Array:
    """At neighbouring places, from the first view that sees each; or else NaN.

    `heights` are the surface that may hide them, on the grid of `dem`.
    """
    colours, wanted = np.full((len(places), 3), np.nan, np.float32), np.arange(len(places))
    for view in views:
        if not len(wanted):
            break
        found = view.colours_at(places[wanted], dem.cell_size)
        seen = np.isfinite(found.sum(axis=1))
        if len(shown := places[wanted[seen]]):
            seen[seen] = ~_occluded(shown, view.eye(shown[0]), heights, dem)
        colours[wanted[seen]], wanted = found[seen], wanted[~seen]
    return colours


def _occluded(places: Array, eye: Array, heights: Source, dem: Dem) -> Array:
    """Ray marching: whether the surface rises above the line from each place to `eye`."""
    reach = np.maximum(np.hypot(*(eye - places)[:, :2].T) / dem.cell_size, 1e-9)
    per_cell = (eye - places) / reach[:, None]
    hidden, going, gone = np.zeros(len(places), bool), np.arange(len(places)), 1.0
    while len(going) and gone < sum(dem.size):
        at = places[going] + gone * per_cell[going]
        surface = values_at(heights, cells_under(dem, at), "nearest")[:, 0]
        before = gone < reach[going]
        blocked = before & (surface > at[:, 2] + CLEARANCE * dem.cell_size)
        hidden[going[blocked]] = True
        going = going[before & ~blocked & (at[:, 2] < dem.height_range[1])]
        gone += max(1, STEP_SHARE * gone)
    return hidden
