"""Each fast kernel against a plain twin."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stereo.matching import cost, paths, planes
from stereo.matching.cost import BLOCK, RIM, Bands
from stereo.matching.speckles import drop_speckles
from stereo.matching.warp import Patch

# Bands that overlap, that do not, and one block that is not searched.
BANDS = Bands(np.array([[-5, 3], [30, 0], [-9, -2]]), np.array([[1, 2], [1, 0], [3, 1]]))
LOW, HIGH = BANDS.span
HEIGHT, WIDTH = 3 * BLOCK, 2 * BLOCK


@pytest.fixture
def random():
    return np.random.default_rng(0)


def unpacked(volume):
    """[y, x, shift - LOW], infinite outside the bands."""
    full = np.full((HEIGHT, WIDTH, HIGH - LOW), np.inf)
    for (row, column), vectors in np.ndenumerate(BANDS.vectors):
        start, first, count = (
            BANDS.starts[row, column],
            BANDS.first[row, column] - LOW,
            16 * vectors,
        )
        block = volume[start : start + BLOCK**2 * count].reshape(BLOCK, BLOCK, count)
        y, x = row * BLOCK, column * BLOCK
        full[y : y + BLOCK, x : x + BLOCK, first : first + count] = block
    return full


def plain_cost(own, other, radius):
    def normalised(image):
        windows = sliding_window_view(np.pad(image, 1), (3, 3)).reshape(*image.shape, 9)
        centred = windows - windows.mean(axis=2, keepdims=True)
        return centred / np.sqrt((centred**2).sum(axis=2, keepdims=True) + 9 * cost.FAINT**2)

    correlation = (normalised(own) * normalised(other)).sum(axis=2)
    change = np.abs(np.gradient(own, axis=1) - np.gradient(other, axis=1)) / cost.GRADIENT_LIMIT
    costs = (1 - cost.GRADIENT_SHARE) * np.minimum(1 - correlation, 1)
    costs = np.nan_to_num(costs + cost.GRADIENT_SHARE * np.minimum(change, 1), nan=cost.OUTSIDE)
    for axis in (1, 0):
        taps = range(-radius, radius + 1)
        unlike = [(np.roll(own, tap, axis) - own) / cost.LIKENESS for tap in taps]
        weights = [(radius + 1 - abs(tap)) / (1 + unlike[tap + radius] ** 2) ** 2 for tap in taps]
        total = sum(weights[tap + radius] * np.roll(costs, tap, axis) for tap in taps)
        costs = total / sum(weights)
    return cost.FULL_COST * costs[RIM:-RIM, RIM:-RIM]


def test_the_cost_volume_is_the_plain_cost_rounded(random):
    own = random.normal(50, 2, (HEIGHT + 2 * RIM, WIDTH + 2 * RIM)).astype(np.float32)
    other = random.normal(50, 2, (len(own), own.shape[1] + HIGH - LOW)).astype(np.float32)
    other[:, 12 : 12 + own.shape[1]] = own + random.normal(0, 0.2, own.shape)
    other[40:50, 60:70] = np.nan
    volume = np.empty(BANDS.cells, np.uint8)
    cost.cost_volume(own, other, BANDS, 2, volume)
    fast = unpacked(volume)
    for index in range(HIGH - LOW):
        plain = plain_cost(own.astype(float), other[:, index:][:, : own.shape[1]].astype(float), 2)
        searched = np.isfinite(fast[..., index])
        assert np.abs(fast[..., index] - plain)[searched].max(initial=0) < 0.55


def plain_sums(costs, image):
    sums = np.zeros_like(costs)
    for dy, dx in [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)]:
        path = costs.copy()
        for y in range(HEIGHT)[:: dy or 1]:
            for x in range(WIDTH)[:: dx or 1]:
                inside = 0 <= y - dy < HEIGHT and 0 <= x - dx < WIDTH
                if not inside or np.isinf(floor := (before := path[y - dy, x - dx]).min()):
                    continue
                edge = (image[y + RIM, x + RIM] - image[y + RIM - dy, x + RIM - dx]) / paths.EDGE
                step = paths.STEP_PENALTY
                best = np.minimum(
                    before, floor + int(step + (paths.JUMP_PENALTY - step) / (1 + edge**2))
                )
                best[1:] = np.minimum(best[1:], before[:-1] + step)
                best[:-1] = np.minimum(best[:-1], before[1:] + step)
                path[y, x] += best - floor
        sums += path
    return sums


def test_aggregation_over_ragged_bands_picks_what_plain_sgm_picks(random):
    image = random.integers(0, 4, (HEIGHT + 2 * RIM, WIDTH + 2 * RIM)).astype(np.float32) * 1.3
    volume = random.integers(0, cost.FULL_COST, BANDS.cells, np.uint8)
    fast = paths.best_shifts(volume, image, BANDS, np.empty(BANDS.cells, np.int16))
    sums = np.pad(
        plain_sums(unpacked(volume), image), [(0, 0), (0, 0), (1, 1)], constant_values=np.inf
    )
    winner = sums.argmin(axis=2)[..., None]
    before, least, after = (np.take_along_axis(sums, winner + k, 2)[..., 0] for k in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        fraction = (before - after) / (2 * (np.maximum(before, after) - least))
    assert np.isfinite(fraction).mean() > 0.6
    np.testing.assert_allclose(fast, LOW - 1 + winner[..., 0] + fraction, atol=1e-4)


def test_planes_are_weighted_least_squares_that_stop_at_an_edge(random):
    y, x = np.mgrid[:60, :70]
    surface = (0.2 * x - 0.1 * y + 9 * (x > 35) + random.normal(0, 0.1, x.shape)).astype(np.float32)
    surface[28:31, 20:23] = np.nan
    weight = random.uniform(0.1, 5, x.shape).astype(np.float32)
    moves = random.normal(0, 0.2, x.shape).astype(np.float32)
    fitted, _ = planes.fit_planes(surface, moves * weight, weight, 2)
    assert np.isnan(fitted[29, 21])
    i, j = np.mgrid[-2:3, -2:3]
    for row, column in [(20, 20), (27, 22), (40, 35), (40, 36), (43, 53)]:
        at = row + 2 * i, column + 2 * j
        used = np.abs(surface[at] - surface[row, column]) < 5
        weights = (np.outer(planes.TAPS, planes.TAPS) * weight[at])[used]
        design = np.column_stack([np.ones(used.sum()), i[used], j[used]])
        normal = design.T * weights @ design + np.diag([0, 0.05, 0.05]) * weights.sum()
        plane = np.linalg.solve(normal, design.T * weights @ (surface + moves)[at][used])
        assert fitted[row, column] == pytest.approx(plane[0], abs=1e-4)


def test_speckles_are_the_small_connected_components(random):
    shifts = random.choice([0, 1.2, 2.4, 5, np.nan], (50, 60)).astype(np.float32)
    index = np.arange(shifts.size).reshape(shifts.shape)
    a = np.r_[index[:, 1:].ravel(), index[1:].ravel()]
    b = np.r_[index[:, :-1].ravel(), index[:-1].ravel()]
    joined = np.abs(shifts.flat[a] - shifts.flat[b]) <= 1.5
    graph = coo_array((np.ones(joined.sum()), (a[joined], b[joined])), (shifts.size,) * 2)
    labels = connected_components(graph, directed=False)[1].reshape(shifts.shape)
    expected = np.where(np.bincount(labels.ravel())[labels] >= 12, shifts, np.nan)
    drop_speckles(shifts, np.ones_like(shifts), 12)
    assert 0.1 < np.isfinite(expected).mean() < 0.6
    np.testing.assert_array_equal(shifts, expected)


def test_warping_samples_a_wave_where_the_shifts_point(random):
    def wave(x):
        return np.sin(0.9 * x).astype(np.float32) * np.ones((4, 1), np.float32)

    shifts = random.uniform(-5, 5, (4, 40)).astype(np.float32)
    warped = Patch(wave(np.arange(40)), wave(np.arange(-10, 50)), -10).warped(shifts)
    np.testing.assert_allclose(warped, wave(np.arange(40) + shifts), atol=0.015)
