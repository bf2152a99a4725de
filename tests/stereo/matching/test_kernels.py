"""Each fast kernel against a plain twin."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stereo.matching import cost, planes, sgm
from stereo.matching.cost import BLOCK, RIM, SearchRanges
from stereo.matching.speckles import drop_speckles
from stereo.matching.warp import ImageWindows

# Ranges that overlap, that do not, and one block that is not searched.
RANGES = SearchRanges(np.array([[5, -3], [-30, 0], [9, 2]]), np.array([[1, 2], [1, 0], [3, 1]]))
HEIGHT, WIDTH = 3 * BLOCK, 2 * BLOCK


@pytest.fixture
def random():
    return np.random.default_rng(0)


def unpacked(volume):
    """[y, x, highest - disparity], infinite outside the ranges."""
    full = np.full((HEIGHT, WIDTH, RANGES.count), np.inf)
    for (row, column), vectors in np.ndenumerate(RANGES.vectors):
        start, first, count = (
            RANGES.starts[row, column],
            RANGES.highest - RANGES.first[row, column],
            16 * vectors,
        )
        block = volume[start : start + BLOCK**2 * count].reshape(BLOCK, BLOCK, count)
        y, x = row * BLOCK, column * BLOCK
        full[y : y + BLOCK, x : x + BLOCK, first : first + count] = block
    return full


def plain_cost(reference, target, radius):
    def normalised(image):
        windows = sliding_window_view(np.pad(image, 1), (3, 3)).reshape(*image.shape, 9)
        centred = windows - windows.mean(axis=2, keepdims=True)
        return centred / np.sqrt((centred**2).sum(axis=2, keepdims=True) + 9 * cost.FAINT**2)

    correlation = (normalised(reference) * normalised(target)).sum(axis=2)
    change = (
        np.abs(np.gradient(reference, axis=1) - np.gradient(target, axis=1)) / cost.GRADIENT_LIMIT
    )
    costs = (1 - cost.GRADIENT_SHARE) * np.minimum(1 - correlation, 1)
    costs = np.nan_to_num(costs + cost.GRADIENT_SHARE * np.minimum(change, 1), nan=cost.OUTSIDE)
    for axis in (1, 0):
        taps = range(-radius, radius + 1)
        unlike = [(np.roll(reference, tap, axis) - reference) / cost.LIKENESS for tap in taps]
        weights = [(radius + 1 - abs(tap)) / (1 + unlike[tap + radius] ** 2) ** 2 for tap in taps]
        total = sum(weights[tap + radius] * np.roll(costs, tap, axis) for tap in taps)
        costs = total / sum(weights)
    return cost.FULL_COST * costs[RIM:-RIM, RIM:-RIM]


def test_the_cost_volume_is_the_plain_cost_rounded(random):
    reference = random.normal(50, 2, (HEIGHT + 2 * RIM, WIDTH + 2 * RIM)).astype(np.float32)
    target = random.normal(50, 2, (len(reference), reference.shape[1] + RANGES.count)).astype(
        np.float32
    )
    target[:, 12 : 12 + reference.shape[1]] = reference + random.normal(0, 0.2, reference.shape)
    target[40:50, 60:70] = np.nan
    volume = np.empty(RANGES.cells, np.uint8)
    cost.cost_volume(reference, target, RANGES, 2, volume)
    fast = unpacked(volume)
    for index in range(RANGES.count):
        plain = plain_cost(
            reference.astype(float), target[:, index:][:, : reference.shape[1]].astype(float), 2
        )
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
                edge = (image[y + RIM, x + RIM] - image[y + RIM - dy, x + RIM - dx]) / sgm.EDGE
                step = sgm.P1
                best = np.minimum(before, floor + int(step + (sgm.P2 - step) / (1 + edge**2)))
                best[1:] = np.minimum(best[1:], before[:-1] + step)
                best[:-1] = np.minimum(best[:-1], before[1:] + step)
                path[y, x] += best - floor
        sums += path
    return sums


def test_aggregation_over_ragged_ranges_picks_what_plain_sgm_picks(random):
    image = random.integers(0, 4, (HEIGHT + 2 * RIM, WIDTH + 2 * RIM)).astype(np.float32) * 1.3
    volume = random.integers(0, cost.FULL_COST, RANGES.cells, np.uint8)
    fast = sgm.best_disparities(volume, image, RANGES, np.empty(RANGES.cells, np.int16))
    sums = np.pad(
        plain_sums(unpacked(volume), image), [(0, 0), (0, 0), (1, 1)], constant_values=np.inf
    )
    winner = sums.argmin(axis=2)[..., None]
    before, least, after = (np.take_along_axis(sums, winner + k, 2)[..., 0] for k in (-1, 0, 1))
    with np.errstate(invalid="ignore"):
        fraction = (before - after) / (2 * (np.maximum(before, after) - least))
    assert np.isfinite(fraction).mean() > 0.6
    np.testing.assert_allclose(fast, RANGES.highest + 1 - winner[..., 0] - fraction, atol=1e-4)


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
    disparities = random.choice([0, 1.2, 2.4, 5, np.nan], (50, 60)).astype(np.float32)
    index = np.arange(disparities.size).reshape(disparities.shape)
    a = np.r_[index[:, 1:].ravel(), index[1:].ravel()]
    b = np.r_[index[:, :-1].ravel(), index[:-1].ravel()]
    joined = np.abs(disparities.flat[a] - disparities.flat[b]) <= 1.5
    graph = coo_array((np.ones(joined.sum()), (a[joined], b[joined])), (disparities.size,) * 2)
    labels = connected_components(graph, directed=False)[1].reshape(disparities.shape)
    expected = np.where(np.bincount(labels.ravel())[labels] >= 12, disparities, np.nan)
    drop_speckles(disparities, np.ones_like(disparities), 12)
    assert 0.1 < np.isfinite(expected).mean() < 0.6
    np.testing.assert_array_equal(disparities, expected)


def test_warping_samples_a_wave_where_the_disparities_point(random):
    def wave(x):
        return np.sin(0.9 * x).astype(np.float32) * np.ones((4, 1), np.float32)

    disparities = random.uniform(-5, 5, (4, 40)).astype(np.float32)
    warped = ImageWindows(wave(np.arange(40)), wave(np.arange(-10, 50)), -10).warped(disparities)
    np.testing.assert_allclose(warped, wave(np.arange(40) - disparities), atol=0.015)
