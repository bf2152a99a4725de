"""The true orthomosaic over one region: each cell from the steepest view that nothing hides.

Exposures were equalised before, so a seam needs only a narrow blend, and nothing is doubled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from calib.cameras.frame import Camera
from relief_core.arrays import Array
from relief_core.raster.images import open_image
from relief_core.raster.sources import Source
from relief_core.raster.windows import Window
from relief_core.threads import for_each, threads_within
from restore.filters.exposure import NODES
from restore.resampling.resample import sample
from stereo.inputs.areas import common_part
from stereo.surface.dem import cell_centres
from stereo.surface.true_colours import View
from stereo.surveys.shots import Shot
from stereo.surveys.site import Site, SiteGrid

COLOURS = "colours.npy"
TILE, TILE_BYTES = 256, 40_000_000
# What varies slowly is worked out at every so many cells.
STEP = 16
# Views are blended whose costs differ by less than this many cells' worth, which spans a seam of
# about as many.
BLEND = 16.0
# A highlight that is clipped would turn grey in a view that is darkened. From this share of white
# on, it adds up to this cost.
BURNING, BURNT = 0.94, 1.0
# With more images than this to a region, each gets a smaller share of the memory.
IN_MEMORY = 8


@dataclass(frozen=True, eq=False)
class Sight:
    """An image, with all that the mosaic needs of it."""

    shot: Shot
    camera: Camera
    gsd: float
    gains: Array
    """NODES x NODES x 3 over its area, like `costs`."""
    offsets: tuple[float, float]
    """A colour from 0 to 255 is (value - the first) * gain + the second."""
    white: float
    """The value at which it is clipped."""
    costs: Array
    """The tangent of the angle from the vertical, and more wherever the image is unwelcome."""
    shown: Array
    """False at each pixel of its thumbnail that is left out."""
    window: Window
    """Of the grid, which it does not reach beyond."""


@dataclass(frozen=True, eq=False)
class MosaicJob:
    """Writes COLOURS: red, green and blue in bytes, and then 2 for a cell that has a colour, 1 for
    one that lies in some image but is hidden or masked in all, and 0 for any other."""

    region: Window
    heights: Path
    """With no hole inside their outline."""
    site: Site
    grid: SiteGrid
    sights: Sequence[Sight]
    per_cost: float
    """The cells that one unit of cost is worth: about the side of a footprint."""

    @property
    def subject(self) -> str:
        return f"the mosaic at column {self.region.x}, row {self.region.y}"

    @property
    def reads(self) -> list[Path]:
        return [path for sight in self.sights for path in sight.shot.reads]

    def __call__(self, folder: Path, memory: int) -> dict[str, Any]:
        heights, site = open_image(self.heights, memory=1), self.site  # read in place

        @cache
        def view(sight: Sight) -> View:
            colours = sight.shot.colours(memory * IN_MEMORY // max(len(self.sights), IN_MEMORY))
            frames = site.dem_from_world, site.geoid, site.frame
            return View(sight.camera, colours, np.array(sight.shot.area[:2]), sight.gsd, *frames)

        out = np.zeros((self.region.height, self.region.width, 4), np.uint8)

        def work(tile: Window) -> None:
            out[tile.within(self.region)] = self._tile(tile, heights, view)

        for_each(
            work, self.region.tiles(TILE), "Colouring", threads_within(memory // 2, TILE_BYTES)
        )
        np.save(folder / COLOURS, out)
        return {}

    def _tile(self, tile: Window, heights: Source, view_of: Callable[[Sight], View]) -> Array:
        out = np.zeros((tile.height * tile.width, 4), np.uint8)
        z = heights.read(tile)[..., 0].ravel()
        if not len(cells := np.flatnonzero(np.isfinite(z))):
            return out.reshape(tile.height, tile.width, 4)
        rows, columns = np.divmod(cells, tile.width)
        places = np.column_stack(
            [*cell_centres(self.grid, columns + tile.x, rows + tile.y), z[cells]]
        )
        world = self._in_world(places)
        ranked = sorted(self._slow_fields(tile, heights), key=lambda each: each[1][..., 0].mean())
        least = np.full(len(cells), np.inf, np.float32)
        taken, framed = [], np.zeros(len(cells), bool)
        for sight, lattice in ranked:
            fields = _enlarged(lattice, tile).reshape(-1, 4)[cells]
            if not len(wanted := np.flatnonzero(fields[:, 0] < least + BLEND)):
                continue
            view = view_of(sight)
            pixels = sight.camera.project(world[wanted]) - view.corner
            inside = ((pixels > -0.5) & (pixels < np.subtract(view.colours.size, 0.5))).all(axis=1)
            wanted, pixels = wanted[inside], pixels[inside]
            framed[wanted] = True
            x, y = ((pixels + 0.5) // sight.shot.factor).astype(int).T
            seen = sight.shown[y.clip(0, len(sight.shown) - 1), x.clip(0, sight.shown.shape[1] - 1)]
            if seen.any():
                seen[seen] = ~view.hidden(places[wanted[seen]], heights, self.grid)
            colours, wanted = view.colours_of(pixels[seen], self.grid.cell_size), wanted[seen]
            found = np.isfinite(colours[:, 0])
            own, fields = wanted[found], fields[wanted[found]]
            colours, costs = colours[found], fields[:, 0]
            burnt = (colours.max(axis=1) / sight.white - BURNING) / (1 - BURNING)
            costs += np.where(fields[:, 2] < 1, BURNT * self.per_cost * burnt.clip(0, 1), 0)
            colours = (colours - sight.offsets[0]) * fields[:, 1:] + sight.offsets[1]
            taken.append((own, costs, colours))
            least[own] = np.minimum(least[own], costs)
        sums, weights = np.zeros((len(cells), 3), np.float32), np.zeros(len(cells), np.float32)
        for own, costs, colours in taken:
            weight = (1 - (costs - least[own]) / BLEND).clip(0)
            sums[own] += weight[:, None] * colours
            weights[own] += weight
        out[cells, :3] = (sums / weights.clip(1e-9)[:, None] + 0.5).clip(0, 255)
        out[cells, 3] = np.where(weights > 0, 2, framed)
        return out.reshape(tile.height, tile.width, 4)

    def _in_world(self, places: Array) -> Array:
        """Within a tile, the way to the cameras' world is as good as linear."""
        middle, step = places[len(places) // 2], TILE * self.grid.cell_size / 4
        origin, *others = self.site.to_world(middle + step * np.eye(4, 3, k=-1))
        return np.asarray((places - middle) @ ((others - origin) / step) + origin)

    def _slow_fields(self, tile: Window, heights: Source) -> list[tuple[Sight, Array]]:
        """Each view's cost, in cells, and gains; at the middles of blocks of STEP cells, from one
        before the tile to one after it. Neighbouring tiles thus agree on them."""
        columns, rows = (-(-side // STEP) + 2 for side in tile.size)
        around = Window(tile.x - STEP, tile.y - STEP, columns * STEP, rows * STEP)
        z = heights.read(around)[..., 0]
        known = np.isfinite(z)
        sums, counts = (
            each.reshape(rows, STEP, columns, STEP).sum(axis=(1, 3), dtype=np.float64)
            for each in (np.where(known, z, 0), known)
        )
        z = np.where(counts > 0, sums / counts.clip(1), sums.sum() / counts.sum())
        across, down = np.meshgrid(*(STEP * (np.arange(n) + 0.5) - 0.5 for n in (columns, rows)))
        plan = cell_centres(self.grid, across.ravel() + around.x, down.ravel() + around.y)
        world, found = self.site.to_world(np.column_stack([*plan, z.ravel()])), []
        for sight in (each for each in self.sights if not common_part(tile, each.window).empty):
            camera, area = sight.camera, sight.shot.area
            pixels = camera.project(world)
            if np.isnan(pixels).all():
                continue
            x, y = ((pixels + 0.5 - area[:2]) / area.size).clip(0, 1).T * (NODES - 1)
            costs = sample(sight.costs, x, y, "bilinear")
            fields = np.column_stack([self.per_cost * costs, sample(sight.gains, x, y, "bilinear")])
            found.append((sight, np.nan_to_num(fields, nan=1e9).reshape(rows, columns, 4)))
        return found


def _enlarged(lattice: Array, tile: Window) -> Array:
    fields = cv2.resize(lattice.astype(np.float32), None, fx=STEP, fy=STEP)
    return fields[STEP : STEP + tile.height, STEP : STEP + tile.width]
