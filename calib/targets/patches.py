"""Groups saddles into flat rectangular patches of grid.

A patch grows by a whole line of corners at a time. Across a fold some corners still land where
a flat grid would put them, but never a whole line, so a patch stops there.
"""

import math
from collections.abc import Iterator

import numpy as np

from calib.targets.grid import Patch
from calib.targets.photo import Photo
from calib.targets.saddles import Saddles, find_saddles
from relief_core.arrays import Array

# The search starts on a level no longer than this, and goes finer only if it must.
FIRST_LEVEL_PX = 2000
# How far a new line may kink, in squares: the usual, a long lens, and buckled paper.
KINKS = (0.06, 0.02, 0.14)
# The third line is foretold by two, which know nothing yet of the lens.
FIRST_KINK = 0.2
# A saddle further than this from a foretold corner, in squares, is something else.
REACH = 0.3
MOST_SEEDS = 40
LEAST_CORNERS = 6


def searches(photo: Photo) -> Iterator[list[Patch]]:
    """The patches of a photograph, largest first, by ever more laborious searches."""
    first = max(0, math.ceil(math.log2(max(photo.size) / FIRST_LEVEL_PX)))
    for finest in (first, first - 1):
        saddles = find_saddles(photo, finest)
        seeds = _inner_first(saddles.dark_squares(), len(saddles.pixels))
        for kink in KINKS:
            yield _patches(photo, saddles, seeds, kink)


def _inner_first(squares: Array, count: int) -> Array:
    """Squares in the order of how deep they lie among others."""
    depth = np.ones(len(squares))
    for _ in range(3):
        at_corner = np.bincount(squares.ravel(), np.repeat(depth, 4), count)
        depth = at_corner[squares].sum(axis=1)
    return squares[np.argsort(-depth, kind="stable")]


def _patches(photo: Photo, saddles: Saddles, seeds: Array, kink: float) -> list[Patch]:
    covered = np.zeros(len(saddles.pixels), bool)
    grown: list[dict[tuple[int, int], int]] = []
    for seed in seeds:
        if len(grown) < MOST_SEEDS and covered[seed].sum() < 3:
            grown.append(_grow(photo, saddles, seed, kink))
            covered[list(grown[-1].values())] = True
    patches, kept = [], list[set[int]]()
    for members in sorted(grown, key=len, reverse=True):
        own = set(members.values())
        if len(own) >= LEAST_CORNERS and all(len(own & other) < 0.8 * len(own) for other in kept):
            kept.append(own)
            patches.append(Patch(np.array(list(members)), saddles.pixels[list(members.values())]))
    return patches


def _grow(photo: Photo, saddles: Saddles, seed: Array, kink: float) -> dict[tuple[int, int], int]:
    """From one dark square, add the best-fitting side until none fits. Gives saddles by node."""
    members = dict(zip([(0, 0), (1, 0), (0, 1), (1, 1)], seed.tolist(), strict=True))
    while True:
        patch = Patch(np.array(list(members)), saddles.pixels[list(members.values())])
        nodes, inward, side = _surround(patch.nodes)
        found, error, visible = _match(photo, saddles, patch, nodes)
        found[np.isin(found, list(members.values()))] = -1
        # The lines before tell what error the lens, or a bend in the paper, leads on to.
        behind = nodes + np.array([1, 2])[:, None, None] * inward
        before = np.array([members.get((u, v), -1) for u, v in behind.reshape(-1, 2).tolist()])
        drift = patch.map.to_grid(saddles.pixels[before]) - behind.reshape(-1, 2)
        last, earlier = np.where(before[:, None] >= 0, drift, 0).reshape(behind.shape)
        error = np.minimum(np.hypot(*(error - last).T), np.hypot(*(error - 2 * last + earlier).T))
        best, best_score, extent = None, 1.0, patch.extent
        for each in range(4):
            line = (side == each) & (found >= 0)
            if line.sum() < max(2, 0.5 * (visible & (side == each)).sum()):
                continue
            allowed = FIRST_KINK if extent[each // 2] == 2 else kink
            misfit = np.sort(error[line])[int(0.8 * line.sum() - 0.5)]
            if misfit / allowed < best_score:
                best, best_score = line & (error < 2.5 * allowed), misfit / allowed
        if best is None:
            return members
        members.update(zip(map(tuple, nodes[best].tolist()), found[best].tolist(), strict=True))


def _surround(nodes: Array) -> tuple[Array, Array, Array]:
    """The nodes along the four sides of a rectangle, the step back into it, and their side."""
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    lines, steps = [], []
    for axis in (0, 1):
        for place, step in ((low[axis] - 1, 1), (high[axis] + 1, -1)):
            line = np.full((high[1 - axis] - low[1 - axis] + 1, 2), place)
            line[:, 1 - axis] = np.arange(low[1 - axis], high[1 - axis] + 1)
            lines.append(line)
            steps.append((step * (1 - axis), step * axis))
    side = np.repeat(np.arange(4), [len(line) for line in lines])
    return np.vstack(lines), np.array(steps)[side], side


def _match(
    photo: Photo, saddles: Saddles, patch: Patch, nodes: Array
) -> tuple[Array, Array, Array]:
    """The saddle at each node or -1, its error in squares, and whether the node is in frame."""
    grid = patch.map
    foretold = grid.to_pixels(nodes)
    visible = photo.holds(foretold, 5)
    found = saddles.tree.query(np.where(visible[:, None], foretold, 0))[1]
    place = grid.to_grid(saddles.pixels[found])
    dark_way = grid.to_grid(saddles.pixels[found] + saddles.arms[found].sum(axis=1)) - place
    coloured = dark_way.prod(axis=1) * patch.darkness(nodes) > 0
    good = visible & coloured & (np.hypot(*(place - nodes).T) < REACH)
    return np.where(good, found, -1), place - nodes, visible
