"""Each fast kernel against a plain twin."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from relief_core.raster.windows import Window
from stereo.matching import cells, cost, features, penalties, planes, sgm
from stereo.matching.speckles import drop_speckles
from stereo.matching.volume import BLOCK, RIM, SearchRanges
from stereo.matching.warp import ImageWindows, resampled

# Ranges that overlap, that do not, that are over a byte's count, and a block that is not searched.
RAGGED = SearchRanges(np.array([[5, -3], [-30, 0], [9, 2]]), np.array([[17, 31], [15, 0], [47, 9]]))
LONG = SearchRanges(np.full((3, 2), 140), np.full((3, 2), 301))
HEIGHT, WIDTH = 3 * BLOCK, 2 * BLOCK


@pytest.fixture
def random():
    return np.random.default_rng(0)


def unpacked(volume, ranges):
    """[y, x, highest - disparity], infinite outside the ranges."""
    full = np.full((HEIGHT, WIDTH, ranges.count), np.inf)
    for row, column in np.ndindex(3, 2):
        first, count, start = ranges.table[row, column]
        block = volume[start : start + BLOCK**2 * count].reshape(BLOCK, count, BLOCK)
        y, x = row * BLOCK, column * BLOCK
        full[y : y + BLOCK, x : x + BLOCK, first : first + count] = block.transpose(0, 2, 1)
    return full


def at(image, dy, dx):
    return np.roll(image, (-int(dy), -int(dx)), (0, 1))


def midway(a, b):
    return np.ceil((a + b) / 2)


def test_features_are_differences_over_the_local_contrast(random):
    image = random.normal(5000, 2, (20, 50)).astype(np.float32)
    image[10, 20] = np.nan
    found, inside = features.features(image)[:, 2:-2, 2:-2], np.s_[2:-2, 2:-2]
    contrast = sliding_window_view(np.pad(image.astype(float), 1), (3, 3)).std(axis=(2, 3))
    known = np.isfinite(contrast[inside])
    np.testing.assert_array_equal(found[features.PRESENT], 255 * known)
    for plane, (y, x, to_y, to_x, relative, plain, _) in zip(
        found, features.DIFFERENCES, strict=False
    ):
        gain = relative / np.hypot(contrast, features.FAINT) + plain
        expected = np.clip(128 + gain * (at(image, to_y, to_x) - at(image, y, x)), 0, 255)
        assert np.abs(plane - expected[inside])[known].max() < 0.51


def plain_cost(ours, theirs):
    limits = features.DIFFERENCES[:, -1, None, None]
    costs = np.minimum(np.abs(ours[: len(limits)] - theirs[: len(limits)]), limits).sum(axis=0)
    both = (ours > 0) & (theirs > 0)
    costs = np.where(both[features.PRESENT], costs, cost.OUTSIDE)
    for alike, (dy, dx, _) in zip(both[features.ALIKE :], features.SUPPORT, strict=True):
        ahead = np.where(alike, at(costs, dy, dx), costs)
        behind = np.where(at(alike, -dy, -dx), at(costs, -dy, -dx), costs)
        costs = midway(costs, midway(ahead, behind))
    return costs[RIM:-RIM, RIM:-RIM]


def test_the_cost_volume_is_the_plain_cost_and_prior(random):
    ranges, width = RAGGED, WIDTH + 2 * RIM
    reference = random.normal(50, 2, (HEIGHT + 2 * RIM, width)).astype(np.float32)
    target = random.normal(50, 2, (len(reference), width + ranges.count)).astype(np.float32)
    target[:, 12 : 12 + width] = reference + random.normal(0, 0.2, reference.shape)
    target[40:50, 60:70] = np.nan
    guide = random.integers(-160, 40, (HEIGHT, WIDTH)).astype(np.float32) / 8
    guide[:9] = np.nan
    volume = np.empty(ranges.cells, np.uint8)
    cost.cost_volume(reference, target, ranges, cost.Prior(guide, np.array(20), 1), volume)
    fast = unpacked(volume, ranges)
    ours, theirs = (features.features(each).astype(int) for each in (reference, target))
    for index in range(ranges.count):
        away = np.nan_to_num(np.clip(np.abs(ranges.highest - index - guide) - 1, 0, 2))
        plain = (
            np.minimum(plain_cost(ours, theirs[..., index : index + width]) + 10 * away, 255) // 4
        )
        # Costs are shared along a row only where they were worked out, and within the tile.
        searched = np.pad(np.isfinite(fast[..., index]), [(0, 0), (cost.RADIUS, cost.RADIUS)])
        whole = sliding_window_view(searched, 2 * cost.RADIUS + 1, axis=1).all(axis=2)
        np.testing.assert_array_equal(fast[..., index][whole], plain[whole])


def plain_path(costs, given, dy, dx):
    path, slopes = costs.copy(), given.slopes[0] * dy + given.slopes[1] * dx
    level = penalties.P1_ACROSS if dy else penalties.P1_ALONG
    eased = (level - penalties.LEAST_P1) * slopes / penalties.SLANT
    fall, rise = (np.floor(np.clip(level + s * eased, penalties.LEAST_P1, level)) for s in (1, -1))
    edges = (given.image - at(given.image, -dy, -dx))[RIM:-RIM, RIM:-RIM] / penalties.EDGE
    jump = np.floor(penalties.EDGE_P2 + (penalties.MOST_P2 - penalties.EDGE_P2) / (1 + edges**2))
    for y in range(HEIGHT)[:: dy or 1]:
        for x in range(WIDTH)[:: dx or 1]:
            inside = 0 <= y - dy < HEIGHT and 0 <= x - dx < WIDTH
            if not inside or np.isinf(floor := (before := path[y - dy, x - dx]).min()):
                continue
            best = np.minimum(before, floor + jump[y, x])
            best[1:] = np.minimum(best[1:], before[:-1] + fall[y, x])
            best[:-1] = np.minimum(best[:-1], before[1:] + rise[y, x])
            path[y, x] += best - floor
    return path


@pytest.mark.parametrize("ranges", [RAGGED, LONG])
def test_aggregation_picks_what_plain_sgm_picks_for_both_images(random, ranges):
    image = random.integers(0, 4, (HEIGHT + 2 * RIM, WIDTH + 2 * RIM)).astype(np.float32) * 1.3
    given = penalties.Penalties.of(image, None, last=True)
    given.slopes[:] = random.choice([-0.31, -0.0437, 0, 0.0713], given.slopes.shape)
    volume = random.integers(0, cost.FULL_COST, ranges.cells, np.uint8)
    fast = sgm.best_disparities(volume, given, ranges, Window(0, 0, 2, 3), np.empty_like(volume))
    costs, halves = unpacked(volume, ranges), []
    for way in (1, -1):
        a, b, c, d = (
            plain_path(costs, given, *to) for to in ((way, 1), (way, -1), (way, 0), (0, way))
        )
        halves.append(midway(midway(a, b), midway(c, d)))
    means = midway(*halves)
    padded, winner = (
        np.pad(means, [(0, 0), (0, 0), (1, 1)], constant_values=np.inf),
        means.argmin(2),
    )
    before, least, after = (
        np.take_along_axis(padded, winner[..., None] + k, 2)[..., 0] for k in range(3)
    )
    others = np.where(np.abs(np.arange(ranges.count) - winner[..., None]) > 1, means, np.inf)
    with np.errstate(invalid="ignore"):
        fraction = (before - after) / (2 * np.maximum(np.maximum(before, after) - least, 1))
        margins = others.min(axis=2) - least
    found = np.isfinite(fraction)
    assert found.mean() > 0.6
    np.testing.assert_allclose(fast.disparities, ranges.highest - winner - fraction, atol=1e-4)
    np.testing.assert_array_equal(fast.margins[found], margins[found])
    skewed = np.full((HEIGHT, WIDTH + ranges.count, ranges.count), np.inf)
    for index in range(ranges.count):
        skewed[:, index : index + WIDTH, index] = means[..., index]
    reached = np.isfinite(skewed.min(axis=2))
    back = sgm.back_disparities(fast.keys)[:, : WIDTH + ranges.count]
    np.testing.assert_array_equal(back[reached], (skewed.argmin(axis=2) - ranges.highest)[reached])
    assert not fast.keys[:, : WIDTH + ranges.count][~reached].any()


def test_a_step_is_cheap_only_the_way_that_the_guide_slopes():
    y, x = np.mgrid[:HEIGHT, :WIDTH].astype(np.float32)
    image = np.zeros((HEIGHT + 2 * RIM, WIDTH + 2 * RIM), np.float32)
    written = np.empty((penalties.PLANES, BLOCK, WIDTH), np.uint8)
    penalties.Penalties.of(image, 0.4 * y + np.float32(30) * (x > 40), last=True).write(
        1, 1, written
    )
    down, along = (written[path :: penalties.PATHS] for path in (1, 3))
    assert (down[penalties.RISE] == penalties.LEAST_P1).all()
    assert (down[penalties.FALL] == penalties.P1_ACROSS).all()
    assert (along[: penalties.JUMP] == penalties.P1_ALONG).all()


def test_cells_keep_a_slope_and_an_edge():
    y, x = np.mgrid[:20, :64].astype(np.float32)
    surface = 0.2 * x - 0.1 * y + np.float32(9) * (x > 34)
    surface[8:12, 10:14] = np.nan
    rough = surface + 0.3 * (-1) ** (x + y)
    smooth = cells.interpolated(cells.cell_surface(rough), rough)
    np.testing.assert_array_equal(np.isnan(smooth), np.isnan(surface))
    assert np.nanmax(np.abs(smooth - surface)) < 0.4
    np.testing.assert_allclose(smooth[1:-1, 37:-1], surface[1:-1, 37:-1], atol=1e-4)


def test_the_correlation_ignores_gain_offset_and_gaps(random):
    a, noise = random.normal(0, 1, (2, 60, 64)).astype(np.float32)
    b = 1000 + 3 * (a + noise)
    b[random.random(b.shape) < 0.2] = np.nan
    assert cells.Moments.of(a, b).correlation(9).mean() == pytest.approx(0.5**0.5, abs=0.02)


def test_planes_are_weighted_least_squares_that_stop_at_an_edge(random):
    y, x = np.mgrid[:60, :70]
    surface = (0.2 * x - 0.1 * y + 9 * (x > 35) + random.normal(0, 0.1, x.shape)).astype(np.float32)
    surface[28:31, 20:23] = np.nan
    weight = random.uniform(0.1, 5, x.shape).astype(np.float32)
    moves = random.normal(0, 0.2, x.shape).astype(np.float32)
    (fitted,), _ = planes.fit_planes(surface, moves * weight, weight, (2,))
    assert np.isnan(fitted[29, 21])
    i, j = np.mgrid[-2:3, -2:3]
    for row, column in [(20, 20), (27, 22), (40, 35), (40, 36), (43, 53)]:
        taps = row + 2 * i, column + 2 * j
        used = np.abs(surface[taps] - surface[row, column]) < 5
        weights = (np.outer(planes.TAPS, planes.TAPS) * weight[taps])[used]
        design = np.column_stack([np.ones(used.sum()), i[used], j[used]])
        normal = design.T * weights @ design + np.diag([0, 0.05, 0.05]) * weights.sum()
        plane = np.linalg.solve(normal, design.T * weights @ (surface + moves)[taps][used])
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
    down = resampled(
        wave(np.arange(-10, 50)).T.repeat(5, 1), 10 - disparities.T.repeat(5, 1), axis=0
    )
    np.testing.assert_allclose(down[:, ::5].T, warped, atol=1e-5)
