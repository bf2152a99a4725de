"""What a block's report works out before it draws: planes, overlap, links and patterns."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from calib.cameras.frame import pixel_grid
from calib.orientation.block.result import Block, BlockLens
from relief_core.arrays import Array

# Cells along the longer side of the overlap map.
OVERLAP_CELLS = 500
# A footprint ends at this many times the median distance of the image's tie points, so that an
# oblique image has one. Seen straight down, that cuts only what is over 60 degrees off the axis.
REACH = 2.0
# The mean of unit vectors is at least this long if they point one way, as at a wall.
ONE_WAY = 0.6
LINKS_PER_IMAGE = 6
# The frame is cut into cells of about this many ties, within these counts along its longer side.
TIES_PER_CELL, PATTERN_CELLS = 60, (6, 24)
LEAST_IN_CELL = 5


@dataclass(frozen=True, eq=False)
class Plane:
    """The rows of `axes` are a map's right, its top and the way to its viewer, in the world."""

    axes: Array
    labels: tuple[str, str]
    seen: str

    def of(self, vectors: Array) -> Array:
        return vectors @ self.axes.T


@dataclass(frozen=True, eq=False)
class Overlap:
    """How many images see each cell of a plane. The first row is the lowest."""

    counts: Array
    extent: tuple[float, float, float, float]
    """Left, right, bottom and top."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """The mean residual of the ties in each cell of a lens's frame that has enough."""

    pixels: Array
    means: Array
    cell_px: float
    ties: int
    rms_px: float
    systematic_px: float
    """The RMS of the means, less what noise gives them: sqrt(mean(|m|^2 - s^2 / n))."""


def centres(block: Block) -> Array:
    return np.array([camera.camera_from_world.position for camera in block.rig.cameras])


def camera_axes(block: Block) -> Array:
    """N x 3 x 3: each camera's right, down and ahead, in the world."""
    return np.array([camera.camera_from_world.rotation for camera in block.rig.cameras])


def plan_of(block: Block) -> Plane:
    """The plane to map the cameras on. With no georeference, up is judged from the cameras."""
    units = block.rig.units or "units"
    if block.placed_by:
        across, along = ("East", "North") if block.rig.crs else ("X", "Y")
        return Plane(np.eye(3), (f"{across} ({units})", f"{along} ({units})"), "from above")
    rights, downs, aheads = camera_axes(block).transpose(1, 0, 2)
    places = centres(block) - centres(block).mean(axis=0)
    spread, directions = np.linalg.eigh(places.T @ places)
    ahead, down = aheads.mean(axis=0), downs.mean(axis=0)
    # Cameras that fill a plane are mapped on it; those along a line, as if they were upright.
    normal = directions[:, 0] if spread[1] > max(9 * spread[0], spread[2] / 400) else down
    facing = abs(normal @ ahead) > abs(normal @ down)
    up = -normal if normal @ (ahead if facing else down) > 0 else normal
    seen = "from behind the cameras" if facing else "from above, if the images are upright"
    return Plane(_axes(up, rights[0]), ("Across (no scale)", "Along (no scale)"), seen)


def face_of(block: Block, plan: Plane) -> Plane:
    """The plane to map the overlap on: the plan, unless the cameras face an upright scene."""
    ahead = camera_axes(block)[:, 2].mean(axis=0)
    right = np.cross(ahead, plan.axes[2])
    if np.linalg.norm(right) < max(ONE_WAY, 2 * abs(ahead @ plan.axes[2])):
        return plan
    units = (block.rig.units or "units") if block.placed_by else "no scale"
    axes = _axes(np.cross(right, plan.axes[2]), right)
    return Plane(axes, (f"Across ({units})", f"Up ({units})"), "from the cameras' side")


def _axes(normal: Array, right: Array) -> Array:
    """With `right` as nearly to the right as it can be."""
    top = np.cross(normal, right)
    if np.linalg.norm(top) < 1e-6:
        return np.eye(3)
    axes = np.array([np.cross(top, normal), top, normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def footprints(block: Block, plane: Plane) -> list[Array]:
    """Where the rays of each image meet the median level of its own tie points; K x 2 each."""
    order = np.argsort(block.ties.image, kind="stable")
    ends = np.cumsum(np.bincount(block.ties.image, minlength=len(block.rig.cameras)))
    seen, outlines = np.split(block.ties.point[order], ends[:-1]), []
    for each in block.lenses:
        directions = each.lens.directions(pixel_grid(each.lens.size, 9))
        directions = directions[np.isfinite(directions).all(axis=1)]
        for index in (index for index in each.cameras if len(seen[index])):
            pose = block.rig.cameras[index].camera_from_world
            points = plane.of(block.tie_points[seen[index]] - pose.position)
            rays = plane.of(directions @ pose.rotation)
            reach = REACH * np.median(np.linalg.norm(points, axis=1))
            with np.errstate(divide="ignore", invalid="ignore"):
                lengths = np.median(points[:, 2]) / rays[:, 2]
            lengths = np.where(lengths >= 0, np.minimum(lengths, reach), reach)
            outlines.append(plane.of(pose.position)[:2] + lengths[:, None] * rays[:, :2])
    return outlines


def overlap_of(block: Block, plane: Plane) -> Overlap:
    outlines = footprints(block, plane)
    low, high = np.vstack(outlines).min(axis=0), np.vstack(outlines).max(axis=0)
    cell = (high - low).max() / OVERLAP_CELLS
    width, height = np.ceil((high - low) / cell).astype(int) + 1
    counts = np.zeros((height, width), np.int32)
    for outline in outlines:
        hull = cv2.convexHull(np.rint((outline - low) / cell).astype(np.int32))
        x, y, across, down = cv2.boundingRect(hull)
        inside = np.zeros((down, across), np.uint8)
        cv2.fillConvexPoly(inside, hull - np.array([x, y], np.int32), (1,))
        counts[y : y + down, x : x + across] += inside
    left, bottom = low - cell / 2
    return Overlap(counts, (left, left + width * cell, bottom, bottom + height * cell))


def links_of(block: Block) -> tuple[Array, Array]:
    """K x 2 cameras, and the tie points that each pair shares, the weakest first.

    They are each image's strongest, and the maximum spanning tree, so that a weak link on which
    the block hangs is among them.
    """
    ties, count = block.ties, len(block.rig.cameras)
    shape = count, len(block.tie_points)
    sees = csr_array((np.ones(len(ties), np.int32), (ties.image, ties.point)), shape)
    shared = coo_array(sees @ sees.T)
    order = np.lexsort((-shared.data, shared.row))
    order = order[shared.row[order] != shared.col[order]]
    first, second, common = shared.row[order], shared.col[order], shared.data[order]
    strong = np.arange(len(first)) - np.searchsorted(first, first) < LINKS_PER_IMAGE
    ends = first.astype(np.int32), second.astype(np.int32)
    tree = minimum_spanning_tree(csr_array((1 / common, ends), (count, count))).tocoo()
    pairs = np.vstack([np.column_stack(ends)[strong], np.column_stack([tree.row, tree.col])])
    pairs, kept = np.unique(np.sort(pairs), axis=0, return_index=True)
    strengths = np.concatenate([common[strong], np.rint(1 / tree.data)])[kept]
    return pairs[np.argsort(strengths)], np.sort(strengths)


def pattern_of(block: Block, lens: BlockLens) -> Pattern | None:
    """None if no cell has enough ties."""
    own = np.isin(block.ties.image, lens.cameras) & np.isfinite(block.tie_residuals).all(axis=1)
    size = np.array(lens.lens.size)
    # An image may be a resized copy of what the lens took.
    scales = (size / [camera.size for camera in block.rig.cameras])[block.ties.image[own]]
    pixels, residuals = (block.ties.pixels[own] + 0.5) * scales, block.tie_residuals[own] * scales
    along = np.clip(np.sqrt(len(pixels) / TIES_PER_CELL), *PATTERN_CELLS)
    shape = np.maximum(np.rint(size / size.max() * along), 1).astype(int)
    places = (pixels / size * shape).astype(int)
    cells = np.ravel_multi_index(tuple(places.T), tuple(shape), mode="clip")
    counts = np.bincount(cells)
    full = np.flatnonzero(counts >= LEAST_IN_CELL)
    if not len(full):
        return None
    lengths = (residuals**2).sum(axis=1)
    *mean, square = (np.bincount(cells, v)[full] / counts[full] for v in (*residuals.T, lengths))
    power = mean[0] ** 2 + mean[1] ** 2
    excess = np.average(power - (square - power) / (counts[full] - 1), weights=counts[full])
    middles = (np.column_stack(np.unravel_index(full, tuple(shape))) + 0.5) * size / shape - 0.5
    rms, systematic = np.sqrt([lengths.mean(), max(excess, 0)]).tolist()
    return Pattern(middles, np.column_stack(mean), min(size / shape), len(pixels), rms, systematic)
