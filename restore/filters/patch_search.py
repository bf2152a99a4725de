"""Finds, for patches on a regular grid, the patches nearby that are most like them."""

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

PATCH = 8
# Half a patch, so that a patch's distance is the sum of four cells that its neighbours share.
STEP = 4
# A reach of 19 gains 0.03 dB on photographs, for twice the time.
REACH = 12
ROWS = 2 * REACH + 1
# A row of candidates, rounded up to whole vector registers.
LANES = 32
# Stands outside the image. Its square is finite in float32, and above any true distance.
FAR = 1e15

_index = np.uint64  # spares the check for a negative index, which would stop vectorising


def similar_patches(guide: Array, count: int) -> Array:
    """The `count` best matches of each patch, itself first, as flat indices of top left corners.

    The sides of `guide` are multiples of STEP, and at least 2 * PATCH. The patches lie STEP
    apart and come row by row.
    """
    padded = np.pad(guide, ((REACH, REACH), (REACH, LANES - REACH)), constant_values=FAR)
    down, across = (side // STEP - 1 for side in guide.shape)
    matches = np.empty((down, across, count), np.int32)
    _search(padded.astype(np.float32, copy=False), guide.shape[1], matches)
    return matches.reshape(-1, count)


@kernel
def _search(padded: Array, width: int, matches: Array) -> None:
    down, across, count = matches.shape
    cells = np.empty((2, across + 1, ROWS * LANES), np.float32)
    distances = np.empty(ROWS * LANES, np.float32)
    best = np.empty(count, np.float32)
    where = np.empty(count, np.int32)
    for row in range(down + 1):
        for column in range(across + 1):
            _cell_distances(padded, row * STEP, column * STEP, cells[row % 2, column])
            if row == 0 or column == 0:
                continue
            a, b = cells[0, column - 1], cells[0, column]
            c, d = cells[1, column - 1], cells[1, column]
            for i in range(ROWS * LANES):
                distances[i] = (a[i] + c[i]) + (b[i] + d[i])
            distances[REACH * LANES + REACH] = -1
            _keep_least(distances, best, where)
            for k in range(count):
                y = (row - 1) * STEP + where[k] // LANES - REACH
                x = (column - 1) * STEP + where[k] % LANES - REACH
                matches[row - 1, column - 1, k] = y * width + x


@kernel
def _cell_distances(padded: Array, y: int, x: int, out: Array) -> None:
    """The squared distance from one STEP x STEP cell to that cell at every offset."""
    flat, stride = padded.reshape(-1), padded.shape[1]
    own = np.empty(STEP * STEP, np.float32)
    for i in range(STEP * STEP):
        own[i] = padded[y + REACH + i // STEP, x + REACH + i % STEP]
    for dy in range(ROWS):
        corner = (y + dy) * stride + x
        for dx in range(LANES):
            total = np.float32(0)
            for i in range(STEP):
                for j in range(STEP):
                    step = flat[_index(corner + i * stride + j + dx)] - own[i * STEP + j]
                    total += step * step
            out[_index(dy * LANES + dx)] = total


@inlined
def _keep_least(distances: Array, best: Array, where: Array) -> None:
    """Insertion into a short sorted list. Near rows come first, as they fill it soonest."""
    last = len(best) - 1
    best[:] = np.inf
    where[:] = REACH * LANES + REACH
    for turn in range(ROWS):
        dy = REACH + (turn + 1) // 2 * (1 if turn % 2 else -1)
        for i in range(dy * LANES, dy * LANES + ROWS):
            value = distances[_index(i)]
            if value < best[last]:
                k = last
                while k > 0 and best[_index(k - 1)] > value:
                    best[_index(k)], where[_index(k)] = best[_index(k - 1)], where[_index(k - 1)]
                    k -= 1
                best[_index(k)], where[_index(k)] = value, i
