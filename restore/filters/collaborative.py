"""Block matching and 3D collaborative filtering (the BM3D method).

Like patches are stacked, and the stack is made sparse by a DCT within each patch and a Haar
transform across them. A first pass zeroes the small coefficients. A second matches again on
that estimate, and uses its spectrum as the signal of a Wiener filter.

Stacks are worked on BATCH at a time, stored as [patch][coefficient][stack], so that every
transform is plain arithmetic between long rows and vectorises.
"""

import math

import numpy as np

from relief_core.arrays import Array
from relief_core.jit import inlined, kernel

PATCH = 8
# Half a patch, so that a patch's distance is the sum of four cells that its neighbours share.
STEP = 4
# A reach of 19 gains 0.03 dB on photographs, for twice the time.
REACH = 12
ROWS = 2 * REACH + 1
# A row of candidates, rounded up to whole SIMD registers.
SIMD_WIDTH = 32
# Stands outside the image. Its square is finite in float32, and above any true distance.
FAR = 1e15


def similar_patches(guide: Array, count: int) -> Array:
    """The `count` best matches of each patch, itself first, as flat indices of top left corners.

    The sides of `guide` are multiples of STEP, and at least 2 * PATCH. The patches lie STEP
    apart and come row by row.
    """
    padded = np.pad(guide, ((REACH, REACH), (REACH, SIMD_WIDTH - REACH)), constant_values=FAR)
    down, across = (side // STEP - 1 for side in guide.shape)
    matches = np.empty((down, across, count), np.int32)
    _search(padded.astype(np.float32, copy=False), guide.shape[1], matches)
    return matches.reshape(-1, count)


@kernel
def _search(padded: Array, width: int, matches: Array) -> None:
    down, across, count = matches.shape
    cells = np.empty((2, across + 1, ROWS * SIMD_WIDTH), np.float32)
    distances = np.empty(ROWS * SIMD_WIDTH, np.float32)
    best = np.empty(count, np.float32)
    where = np.empty(count, np.int32)
    for row in range(down + 1):
        for column in range(across + 1):
            _cell_distances(padded, row * STEP, column * STEP, cells[row % 2, column])
            if row == 0 or column == 0:
                continue
            a, b = cells[0, column - 1], cells[0, column]
            c, d = cells[1, column - 1], cells[1, column]
            for i in range(ROWS * SIMD_WIDTH):
                distances[i] = (a[i] + c[i]) + (b[i] + d[i])
            distances[REACH * SIMD_WIDTH + REACH] = -1
            _keep_least(distances, best, where)
            for k in range(count):
                y = (row - 1) * STEP + where[k] // SIMD_WIDTH - REACH
                x = (column - 1) * STEP + where[k] % SIMD_WIDTH - REACH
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
        for dx in range(SIMD_WIDTH):
            total = np.float32(0)
            for i in range(STEP):
                for j in range(STEP):
                    step = flat[_index(corner + i * stride + j + dx)] - own[i * STEP + j]
                    total += step * step
            out[_index(dy * SIMD_WIDTH + dx)] = total


@inlined
def _keep_least(distances: Array, best: Array, where: Array) -> None:
    """Insertion into a short sorted list. Near rows come first, as they fill it soonest."""
    last = len(best) - 1
    best[:] = np.inf
    where[:] = REACH * SIMD_WIDTH + REACH
    for turn in range(ROWS):
        dy = REACH + (turn + 1) // 2 * (1 if turn % 2 else -1)
        for i in range(dy * SIMD_WIDTH, dy * SIMD_WIDTH + ROWS):
            value = distances[_index(i)]
            if value < best[last]:
                k = last
                while k > 0 and best[_index(k - 1)] > value:
                    best[_index(k)], where[_index(k)] = best[_index(k - 1)], where[_index(k - 1)]
                    k -= 1
                best[_index(k)], where[_index(k)] = value, i


STACK = 16
BATCH = 32
AREA = PATCH * PATCH
PLANE = AREA * BATCH
# In standard deviations of the noise.
THRESHOLD = 2.7
# Patches fade at their rims, which hides their outlines.
TAPER = np.outer(np.kaiser(PATCH, 2.0), np.kaiser(PATCH, 2.0)).astype(np.float32)
C1, C2, C3, C4, C5, C6, C7 = (np.float32(math.cos(k * math.pi / 16) / 2) for k in range(1, 8))
ROOT_HALF = np.float32(math.sqrt(0.5))

Real = np.float32
_index = np.uint64  # spares the check for a negative index, which would stop vectorising


def collaborative(planes: Array, noise: Array) -> Array:
    """Denoise bands x height x width, each band of its own `noise`; the first guides matching."""
    height, width = planes.shape[1:]
    pads = [(0, max(-side % STEP, 2 * PATCH - side)) for side in (height, width)]
    # About zero and in units of the noise, float32 serves images of any range.
    means = planes.mean(axis=(1, 2), keepdims=True)
    units = np.where(noise > 0, noise, planes.std(axis=(1, 2)) + 1e-20)[:, None, None]
    noisy = np.pad(((planes - means) / units).astype(np.float32), [(0, 0), *pads], "symmetric")
    estimate = noisy.copy()
    for refining in (False, True):
        matches = similar_patches(estimate[0], STACK)
        for band in np.flatnonzero(noise > 0):
            total, weights = np.zeros((2, *noisy[band].shape), np.float32)
            _filter(noisy[band], estimate[band], refining, matches, total, weights)
            estimate[band] = total / weights
    return (estimate[:, :height, :width] * units + means).astype(np.float32)


@kernel
def _filter(
    noisy: Array, pilot: Array, refining: bool, matches: Array, total: Array, weights: Array
) -> None:
    stacks = np.zeros(STACK * PLANE, np.float32)
    model = np.zeros(STACK * PLANE, np.float32)
    kept = np.empty(BATCH, np.float32)
    corners = np.zeros(noisy.size, np.float32)
    for first in range(0, len(matches), BATCH):
        batch = matches[first : first + BATCH]
        _spectra(noisy, batch, stacks)
        # The mean of a stack is kept whole, or the result would depend on the image's level.
        kept[:] = 1
        if refining:
            _spectra(pilot, batch, model)
            _shrink(stacks, model, kept)
        else:
            _threshold(stacks, kept)
        _put_back(stacks, batch, kept, total, corners)
    _spread(corners, weights)


@kernel
def _threshold(stacks: Array, kept: Array) -> None:
    for row in range(1, STACK * AREA):
        for g in range(BATCH):
            at = _index(row * BATCH + g)
            gain = np.float32(abs(stacks[at]) > np.float32(THRESHOLD))
            stacks[at] *= gain
            kept[g] += gain


@kernel
def _shrink(stacks: Array, model: Array, kept: Array) -> None:
    for row in range(1, STACK * AREA):
        for g in range(BATCH):
            at = _index(row * BATCH + g)
            power = model[at] * model[at]
            gain = power / (power + np.float32(1))
            stacks[at] *= gain
            kept[g] += gain * gain


@kernel
def _spectra(image: Array, batch: Array, stacks: Array) -> None:
    flat, width = image.reshape(-1), image.shape[1]
    for k in range(STACK):
        plane = stacks[k * PLANE : (k + 1) * PLANE]
        for g in range(len(batch)):
            corner = batch[g, k]
            for i in range(PATCH):
                for j in range(PATCH):
                    value = flat[_index(corner + i * width + j)]
                    plane[_index((i * PATCH + j) * BATCH + g)] = value
        for line in range(PATCH):
            _dct(plane[line * PATCH * BATCH :], BATCH, BATCH)
        _dct(plane, PATCH * BATCH, PATCH * BATCH)
    gap = 1
    while gap < STACK:
        _haar_level(stacks, gap)
        gap *= 2


@kernel
def _put_back(stacks: Array, batch: Array, kept: Array, total: Array, corners: Array) -> None:
    """Add each patch where it came from, weighted by the inverse of the noise left in it."""
    flat, width = total.reshape(-1), total.shape[1]
    gap = STACK // 2
    while gap:
        _haar_level(stacks, gap)
        gap //= 2
    for k in range(STACK):
        plane = stacks[k * PLANE : (k + 1) * PLANE]
        _inverse_dct(plane, PATCH * BATCH, PATCH * BATCH)
        for line in range(PATCH):
            _inverse_dct(plane[line * PATCH * BATCH :], BATCH, BATCH)
        for g in range(len(batch)):
            corner, weight = batch[g, k], np.float32(1) / kept[g]
            corners[corner] += weight
            for i in range(PATCH):
                for j in range(PATCH):
                    value = plane[_index((i * PATCH + j) * BATCH + g)]
                    flat[_index(corner + i * width + j)] += weight * TAPER[i, j] * value


@kernel
def _spread(corners: Array, weights: Array) -> None:
    """From the weight of the patches that start at each pixel, the weight that covers each."""
    flat, width = weights.reshape(-1), weights.shape[1]
    for i in range(PATCH):
        for j in range(PATCH):
            target, taper = flat[i * width + j :], TAPER[i, j]
            for at in range(len(target)):
                target[at] += taper * corners[at]


@kernel
def _haar_level(stacks: Array, gap: int) -> None:
    """Sums and differences of patches `gap` apart, in place. It is its own inverse."""
    for k in range(0, STACK, 2 * gap):
        low, high = stacks[k * PLANE :], stacks[(k + gap) * PLANE :]
        for i in range(PLANE):
            a, b = low[i], high[i]
            low[i], high[i] = (a + b) * ROOT_HALF, (a - b) * ROOT_HALF


@inlined
def _dct(v: Array, count: int, gap: int) -> None:
    """The orthonormal 8-point DCT-II, in place, of `count` vectors with elements `gap` apart."""
    for i in range(count):
        p0, p1, p2, p3 = _index(i), _index(i + gap), _index(i + 2 * gap), _index(i + 3 * gap)
        p4, p5 = _index(i + 4 * gap), _index(i + 5 * gap)
        p6, p7 = _index(i + 6 * gap), _index(i + 7 * gap)
        s0, s1, s2, s3 = v[p0] + v[p7], v[p1] + v[p6], v[p2] + v[p5], v[p3] + v[p4]
        d0, d1, d2, d3 = v[p0] - v[p7], v[p1] - v[p6], v[p2] - v[p5], v[p3] - v[p4]
        v[p0] = C4 * (s0 + s3 + s1 + s2)
        v[p4] = C4 * (s0 + s3 - s1 - s2)
        v[p2] = C2 * (s0 - s3) + C6 * (s1 - s2)
        v[p6] = C6 * (s0 - s3) - C2 * (s1 - s2)
        v[p1], v[p3], v[p5], v[p7] = _odd_part(d0, d1, d2, d3)


@inlined
def _inverse_dct(v: Array, count: int, gap: int) -> None:
    for i in range(count):
        p0, p1, p2, p3 = _index(i), _index(i + gap), _index(i + 2 * gap), _index(i + 3 * gap)
        p4, p5 = _index(i + 4 * gap), _index(i + 5 * gap)
        p6, p7 = _index(i + 6 * gap), _index(i + 7 * gap)
        outer, inner = C4 * (v[p0] + v[p4]), C4 * (v[p0] - v[p4])
        a, b = C2 * v[p2] + C6 * v[p6], C6 * v[p2] - C2 * v[p6]
        s0, s1, s2, s3 = outer + a, inner + b, inner - b, outer - a
        d0, d1, d2, d3 = _odd_part(v[p1], v[p3], v[p5], v[p7])
        v[p0], v[p1], v[p2], v[p3] = s0 + d0, s1 + d1, s2 + d2, s3 + d3
        v[p7], v[p6], v[p5], v[p4] = s0 - d0, s1 - d1, s2 - d2, s3 - d3


@inlined
def _odd_part(a: Real, b: Real, c: Real, d: Real) -> tuple[Real, ...]:
    """The DCT's odd frequencies. The matrix is symmetric, so it serves both ways."""
    return (
        C1 * a + C3 * b + C5 * c + C7 * d,
        C3 * a - C7 * b - C1 * c - C5 * d,
        C5 * a - C1 * b + C7 * c + C3 * d,
        C7 * a - C5 * b + C3 * c - C1 * d,
    )
