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
from stereo.surface.dem import Dem, Grid, cell_centres, cells_under
from stereo.surface.occlusion import occluded

# Exposures are compared on about this many cells.
SAMPLES = 20_000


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
        return self.colours_of(self.camera.project(self._world(places)) - self.corner, cell_size)

    def colours_of(self, pixels: Array, cell_size: float) -> Array:
        """The same at pixels of `colours`."""
        factor = max(int(cell_size / self.gsd), 1)
        found = values_at(reduced(self.colours, factor), (pixels + 0.5) / factor - 0.5, "bilinear")
        return found * self.gain + self.offset

    def hidden(self, places: Array, heights: Source, grid: Grid) -> Array:
        """Whether `heights`, on that grid, hide each of these neighbouring places from it."""
        ends = np.vstack([places, self.eye(places[0])])
        in_cells = np.column_stack([cells_under(grid, ends), ends[:, 2] / grid.cell_size])
        return occluded(in_cells[:-1], in_cells[-1], heights, grid.cell_size, grid.height_range[1])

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
            seen[seen] = ~view.hidden(shown, heights, dem)
        colours[wanted[seen]], wanted = found[seen].clip(0, 255), wanted[~seen]
    return colours
