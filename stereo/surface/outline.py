"""The outline of a DEM, and the holes inside it.

The outline is the morphological closing of the measured cells with a disc, and all that this
encloses. It spans the mouth of an occlusion that runs off the edge, but not a wide bay.
"""

import math

import cv2
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from relief_core.arrays import Array
from relief_core.raster.sources import Source, Store
from relief_core.raster.windows import Window, tile_windows

# The disc's radius, as a share of the side of a square with the measured area.
RADIUS = 0.1
# The closing is found on a grid of at most this side.
COARSE_SIDE = 1536
TILE = 1024


def holes_within_outline(heights: Source, memory: int, radius: float = 0.0) -> Store:
    """1 at each cell inside the outline that has no height. `radius` widens the disc, in cells."""
    size = heights.size
    factor = math.ceil(max(size) / COARSE_SIDE)
    measured = _any_measured(heights, factor)
    closed = _closed(measured, min(radius, max(size)) / factor)
    if factor > 1:  # a block on the outline lies partly outside it
        closed = cv2.erode(closed, np.ones((3, 3), np.uint8), borderValue=0)
    # Amid scattered patches, that can leave an island with no height to fill it from.
    parts = cv2.connectedComponents(closed)[1]
    closed &= np.isin(parts, np.unique(parts[measured > 0]))

    def regions(tile: Window) -> tuple[Array, Array]:
        """The cells with no height, and labels from 1 of those that the closing leaves open."""
        void = np.isnan(heights.read(tile)[..., 0])
        rows, columns = (np.arange(each.start, each.stop) // factor for each in tile.slices)
        open_ = void & (closed[np.ix_(rows, columns)] == 0)
        return void, cv2.connectedComponents(open_.astype(np.uint8), connectivity=4)[1]

    tiles, holes = tile_windows(size, TILE), Store(size, 1, memory, np.uint8)
    edges = {tile: _edges(regions(tile)[1]) for tile in tiles}
    for tile, outside in _reaching_the_border(edges).items():
        void, labels = regions(tile)
        holes.write(tile, void & ~np.isin(labels, outside))
    return holes


def _any_measured(heights: Source, factor: int) -> Array:
    """1 for each block of `factor` cells a side that has a height."""
    columns, rows = (math.ceil(side / factor) for side in heights.size)
    blocks = np.zeros((rows, columns), np.uint8)
    for tile in tile_windows((columns, rows), max(TILE // factor, 1)):
        known = np.isfinite(heights.read(Window(*(factor * n for n in tile))))
        blocks[tile.slices] = known.reshape(tile.height, factor, -1, factor).any(axis=(1, 3))
    return blocks


def _closed(measured: Array, least_radius: float) -> Array:
    """Dilated and then eroded by the disc, each as a threshold on a distance transform."""
    radius = max(RADIUS * math.sqrt(np.count_nonzero(measured)), least_radius)
    pad = math.ceil(radius) + 2
    mask = np.pad(measured, pad)
    for _ in range(2):
        distances = cv2.distanceTransform(1 - mask, cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        mask = (distances > radius).astype(np.uint8)
    return mask[pad:-pad, pad:-pad] | measured


def _edges(labels: Array) -> list[Array]:
    """Top, left, bottom and right."""
    return [each.copy() for each in (labels[0], labels[:, 0], labels[-1], labels[:, -1])]


def _reaching_the_border(edges: dict[Window, list[Array]]) -> dict[Window, Array]:
    """Each tile's labels that connect, through any other tiles, to the raster's border."""
    labels = {tile: np.unique(np.concatenate(sides)) for tile, sides in edges.items()}
    # A graph with a node for each label on a tile's edge. Node 0 is beyond the border.
    ends = 1 + np.cumsum([len(each) for each in labels.values()])
    first = {tile: end - len(labels[tile]) for tile, end in zip(labels, ends, strict=True)}
    by_corner = {tile[:2]: tile for tile in edges}

    def nodes(tile: Window, side: int) -> Array:
        edge = edges[tile][side]
        return np.where(edge > 0, first[tile] + np.searchsorted(labels[tile], edge), -1)

    links = []
    for tile in edges:
        for side, (right, down) in enumerate([(0, -1), (-1, 0), (0, 1), (1, 0)]):
            here = nodes(tile, side)
            other = by_corner.get((tile.x + right * TILE, tile.y + down * TILE))
            pairs = np.column_stack([here, nodes(other, (side + 2) % 4) if other else 0 * here])
            links.append(np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0))
    pairs = np.concatenate(links)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(ends[-1], ends[-1]))
    parts = connected_components(graph, directed=False)[1]
    return {tile: own[parts[first[tile] :][: len(own)] == parts[0]] for tile, own in labels.items()}
