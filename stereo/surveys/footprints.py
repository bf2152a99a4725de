"""A coarse lattice on the ground that the tie points span, and the nodes that each image shows."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from calib.cameras.frame import ground_sample
from calib.orientation.block.posed import PosedBlock
from relief_core.arrays import Array
from relief_core.errors import ReliefError
from relief_core.raster.windows import Window
from stereo.surveys.site import Site, ground_box

# Nodes along the side of a typical footprint, and along that of a small --roi.
PER_IMAGE, PER_AREA = 24, 12
# A node has the median height of so many tie points.
NEAREST = 5
# Ground that is seen more obliquely than this, or this many times as coarsely as is usual, would
# only blur the rest.
MOST_OBLIQUE, COARSEST = math.radians(72), 4.0
# An image's footprint is sought between these percentiles of its ties' heights.
SPREAD = 48


@dataclass(frozen=True, eq=False)
class Footprint:
    """The N nodes that an image shows, in order, with what belongs to each."""

    nodes: Array
    pixels: Array
    sights: Array
    """Unit directions from the ground to the camera, in the DEM's frame."""
    gsd: Array
    ties: Array
    """How many of the image's tie points lie nearest to it."""


@dataclass(frozen=True, eq=False)
class Lattice:
    corner: Array
    """(x, y) of node 0. The nodes run east, and then north."""
    spacing: float
    columns: int

    def nodes_at(self, places: Array) -> Array:
        """The nearest ones; -1 beyond its sides."""
        column, row = np.rint((places[:, :2] - self.corner) / self.spacing).astype(np.int64).T
        return np.where((column >= 0) & (column < self.columns), row * self.columns + column, -1)

    def plan(self, nodes: Array) -> Array:
        return self.corner + self.spacing * np.column_stack(np.divmod(nodes, self.columns)[::-1])

    def box(self, nodes: Array, margin: float) -> Array:
        """The least and the greatest (x, y) of these nodes, with a margin of so many more."""
        plan, reach = self.plan(nodes), margin * self.spacing
        return np.array([plan.min(axis=0) - reach, plan.max(axis=0) + reach])


def footprints_of(
    block: PosedBlock, site: Site, roi: Array | None
) -> tuple[Lattice, dict[int, Footprint]]:
    """Of each image that shows any of the ground, or of the box `roi`."""
    tied = np.isfinite(block.points[:, 0])
    places = np.full(block.points.shape, np.nan)
    places[tied] = site.from_rig(block.points[tied])
    boxes = {
        image: ground_box(block, site, image, Window.whole(photo.size), SPREAD)
        for image, photo in enumerate(block.photos)
        if len(block.seen_by(image))
    }
    pixels = np.median([math.prod(block.photos[image].size) for image in boxes])
    spacing = math.sqrt(pixels) * site.gsd / PER_IMAGE
    corners = np.vstack(list(boxes.values()))
    whole = np.array([corners.min(axis=0), corners.max(axis=0)])
    if roi is not None:
        if (roi[0] >= whole[1]).any() or (roi[1] <= whole[0]).any():
            raise ReliefError(
                "--roi lies outside the ground that the images show, which runs from "
                "{:.8g}, {:.8g} to {:.8g}, {:.8g} on the map.".format(*whole.ravel())
            )
        whole = roi.clip(*whole)
        sides = np.ptp(whole, axis=0)
        spacing = min(spacing, math.sqrt(sides.prod()) / PER_AREA, sides.min())
    last = np.floor(np.ptp(whole, axis=0) / spacing - 0.5).clip(0)
    lattice = Lattice(whole[0] + spacing / 2, spacing, int(last[0]) + 1)
    tree, heights, found = KDTree(places[tied, :2]), places[tied, 2], {}
    for image, box in boxes.items():
        low, high = ((corner - lattice.corner) / spacing for corner in box)
        across, up = map(np.arange, np.floor(low).clip(0), np.fmin(np.ceil(high), last) + 1)
        if not len(nodes := np.add.outer(up * lattice.columns, across).ravel().astype(np.int64)):
            continue
        plan, camera = lattice.plan(nodes), block.cameras[image]
        near = tree.query(plan, [*range(1, min(NEAREST, tree.n) + 1)])[1]
        world = site.to_world(np.column_stack([plan, np.median(heights[near], axis=1)]))
        at = camera.project(world)
        inside = ((at >= 0) & (at <= np.subtract(camera.size, 1))).all(axis=1)
        if not inside.any():
            continue
        nodes, at, world = nodes[inside], at[inside], world[inside]
        sights = -camera.rays(at).directions @ site.dem_from_world.rotation.T
        gsd = ground_sample(camera, at, world)
        if (good := (sights[:, 2] > math.cos(MOST_OBLIQUE)) & (gsd < COARSEST * site.gsd)).any():
            own = np.sort(lattice.nodes_at(places[block.seen_by(image).point]))
            ties = np.searchsorted(own, nodes, "right") - np.searchsorted(own, nodes)
            found[image] = Footprint(*(each[good] for each in (nodes, at, sights, gsd, ties)))
    return lattice, found
