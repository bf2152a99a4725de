"""Symmetric and asymmetric grids of circles, counted and spaced as in OpenCV.

The centre of a circle's image is not the image of its centre: perspective and the lens move it by
an amount that grows as the radius squared. So each centre is measured on the target's plane.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from calib.targets.blobs import Lattice, lattices
from calib.targets.grid import QUARTER_TURN, Patch, square_widths
from calib.targets.outlines import outlines
from calib.targets.photo import Photo
from calib.targets.regular import LEAST_SHARE, RegularGrid
from calib.targets.subpixel import blur_across, local_map, measure, unspoilt
from calib.targets.target import Detection, TargetNotFound, nearest_board
from relief_core.arrays import Array
from relief_core.raster.sources import Source

THRESHOLDS = (0.5,)
BASES = [
    np.array([[a, b], [c, d]])
    for a, b, c, d in product((1, 2), (0, 1, 2), range(-2, 3), range(-2, 3))
    if a * d - b * c == 1
]
"""Changes of a lattice's two steps that keep all its points, but for quarter turns."""
STEPS = {1: np.eye(2, dtype=int), 2: np.array([[1, 1], [-1, 1]])}
"""By stride, the steps between neighbouring circles."""
# Of a full line. Clutter beside a grid can add a blob or two, but not a line.
LEAST_LINE_SHARE = 0.35
# A circle's window reaches this many radii beyond it, or pixels if that is more, but only this
# share of the way to the next circle.
SURROUND, SURROUND_PX, SURROUND_GAP = 0.6, 4.0, 0.9
# The first round's centres give the second its mapping from the plane.
ROUNDS = 2
# In radii: a centre that moves further was measured on something else.
MOST_SHIFT = 0.5


@dataclass(frozen=True, eq=False)
class SeenGrid:
    """A `Lattice` that is numbered along its rows and columns, from (0, 0)."""

    patch: Patch
    ellipses: Array
    stride: int


@dataclass(frozen=True)
class CircleGrid(RegularGrid):
    """`rows` of `columns` circles each. Circle j of row i is at (j, i) cells, or at
    (2 j + i mod 2, i) if the grid is asymmetric.
    """

    asymmetric: bool = False

    @property
    def stride(self) -> int:
        return 2 if self.asymmetric else 1

    def detect(self, image: Source) -> Detection:
        grids: list[SeenGrid] = []
        failure = None
        for traced in outlines(Photo.read(image), THRESHOLDS):
            seen = [grid for grid in map(_in_rows, lattices(traced)) if grid]
            grids += seen
            whole = [
                (replace(grid, patch=patch), abs(patch.square_px))
                for grid in seen
                if not any(_is_part(grid.patch, other.patch) for other in grids)
                and (patch := self._placed(grid))
            ]
            if whole:
                try:
                    return self._detection(traced.photo, nearest_board(whole, "circle grids"))
                except _TooFewCircles as error:
                    failure = failure or error
        largest = max(grids, key=lambda grid: len(grid.patch), default=None)
        raise failure or TargetNotFound(self._why_not(largest))

    def _placed(self, grid: SeenGrid) -> Patch | None:
        """The grid on this target's nodes, with x most nearly to the right; None if it is another.

        An asymmetric grid with an even count of rows has a mirror image, which is taken for the
        same grid seen from behind.
        """
        if grid.stride != self.stride or len(grid.patch) < LEAST_SHARE * len(self.nodes):
            return None
        for mirror in (1, -1):
            turns = (np.linalg.matrix_power(QUARTER_TURN, each) for each in range(4))
            turned = (grid.patch.nodes * (mirror, 1) @ turn for turn in turns)
            ways = [Patch(nodes - nodes.min(axis=0), grid.patch.pixels) for nodes in turned]
            ways = [w for w in ways if tuple(w.extent) == self.extent and self._holds(w.nodes)]
            if ways:
                return max(ways, key=lambda way: way.map.local_shape(way.nodes)[:, 0, 0].mean())
        return None

    def _detection(self, photo: Photo, grid: SeenGrid) -> Detection:
        patch, blur = _centres(photo, grid, self.nodes)
        if len(patch) < LEAST_SHARE * len(self.nodes):
            raise _TooFewCircles(self._too_few(len(patch)))
        found = Detection(*self._labels(patch.nodes), patch.pixels, np.zeros(len(patch), int), blur)
        return self.with_sides_told([found], photo.size)[0]

    def _too_few(self, count: int) -> str:
        return (
            f"Only {count} of the {self.columns} x {self.rows} circles can be measured. Uncover "
            "the board, and keep glare off it."
        )

    def _why_not(self, largest: SeenGrid | None) -> str:
        if largest is None or (largest.patch.extent % largest.stride).all():
            return (
                "No circle grid with rows of one length is in view. Check that it is sharp, well "
                "lit, not too small and wholly in the frame."
            )
        short, long = sorted(largest.patch.extent)
        if largest.stride == self.stride and [short, long] == sorted(self.extent):
            return self._too_few(len(largest.patch))
        across, down = (long, short) if self.extent[0] >= self.extent[1] else (short, long)
        if across % largest.stride:
            across, down = down, across
        kinds = {1: "symmetric", 2: "asymmetric"}
        return (
            f"The circle grid in view is {across / largest.stride:g} x {down} and "
            f"{kinds[largest.stride]}, not {self.columns} x {self.rows} and {kinds[self.stride]}. "
            "Count the circles in a row and then the rows, and keep the whole board in the frame."
        )


class _TooFewCircles(TargetNotFound):
    """Another scale of the search may do better."""


def _is_part(patch: Patch, other: Patch) -> bool:
    """Part of a larger grid is not the grid, whichever search finds it."""
    gap = np.linalg.norm(other.pixels - patch.pixels[0], axis=1).min()
    larger = other.extent.prod() > patch.extent.prod() and len(other) > len(patch)
    return bool(larger and gap < patch.square_px / 4)


def _in_rows(lattice: Lattice) -> SeenGrid | None:
    """Of all ways to number the lattice, the one in which it best fills a rectangle."""
    best, best_score = None, 0.0
    for (stride, steps), basis in product(STEPS.items(), BASES):
        nodes = lattice.patch.nodes @ basis @ steps
        kept = _without_strays(nodes, stride)
        if kept.any() and (extent := np.ptp(nodes[kept], axis=0) + 1).min() >= 3:
            score = 2 * kept.sum() - extent.prod() / stride  # circles, less gaps
            if score > best_score:
                patch = Patch(nodes[kept] - nodes[kept].min(axis=0), lattice.patch.pixels[kept])
                best, best_score = SeenGrid(patch, lattice.ellipses[kept], stride), score
    return best


def _without_strays(nodes: Array, stride: int) -> Array:
    """Which nodes remain when nearly empty outer lines are taken off, the emptiest first."""
    kept = np.ones(len(nodes), bool)
    while kept.any():
        ends = np.array([nodes[kept].min(axis=0), nodes[kept].max(axis=0)])
        lines = kept[:, None, None] & (nodes[:, None] == ends)
        shares = stride * lines.sum(axis=0) / (ends[1] - ends[0] + 1)[::-1]
        if shares.min() >= LEAST_LINE_SHARE:
            break
        kept &= ~lines.reshape(-1, 4)[:, shares.argmin()]
    return kept


def _centres(photo: Photo, grid: SeenGrid, nodes: Array) -> tuple[Patch, float]:
    """The centres of point symmetry on the plane, at those `nodes` that show one; and the blur."""
    patch = grid.patch
    to_cells = np.linalg.inv(patch.map.local_shape(patch.nodes)[:, :2])
    radii = np.sqrt(
        np.nanmedian(np.einsum("nik,nij,njk->nk", to_cells, grid.ellipses, to_cells), 0)
    )
    # In radii from here on. A grid that is seen from behind is turned over.
    radii *= (np.sign(patch.square_px), 1)
    patch, places = Patch(patch.nodes / radii, patch.pixels), nodes / radii
    steps = np.vstack([STEPS[grid.stride], grid.stride * np.eye(2)]) / radii
    gap = np.hypot(*steps.T).min() - 2
    surround = max(min(max(SURROUND, SURROUND_PX / patch.square_px), SURROUND_GAP * gap), 0.1)
    smooth = photo.smoothed_for(patch.square_px)
    for _ in range(ROUNDS):
        maps = [local_map(patch, place) for place in places]
        starts = np.array([each.to_pixels(at) for each, at in zip(maps, places, strict=True)])
        shape = np.vstack([m.local_shape(at[None]) for m, at in zip(maps, places, strict=True)])
        seen = measure(smooth, starts, shape, 1 + surround, np.inf)
        good = np.hypot(*(seen.pixels - starts).T) < MOST_SHIFT * square_widths(shape)
        good &= photo.holds(seen.pixels, np.linalg.norm(shape[:, :2], axis=1).min(axis=1))
        good &= unspoilt(places, np.where(good, seen.asymmetry, np.inf))
        patch = Patch(places[good], seen.pixels[good])
        if len(patch) < LEAST_SHARE * len(nodes):
            break
    sides = shape[good, :2]
    blur = blur_across(smooth, patch.pixels[:, None] + sides[:, ::-1], sides, surround)
    return Patch(nodes[good], patch.pixels), blur
