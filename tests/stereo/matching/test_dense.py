import cv2
import numpy as np
import pytest

import stereo
from relief_core import ReliefError
from relief_core.arrays import nmad
from relief_core.raster.sources import from_array, read_all
from sample_data.pairs import rectified_pair
from stereo.matching import fill, finish, search
from stereo.matching.dense import match_rectified, preview_disparity

SIZE = (384, 256)
Y, X = np.mgrid[: SIZE[1], : SIZE[0]].astype(np.float32)


def rendered(**scene):
    pair = rectified_pair(SIZE, **{"span": 16} | scene)
    truth = np.where(pair.visible, pair.disparity, np.nan)
    return pair.left.astype(np.float32), pair.right.astype(np.float32), truth


@pytest.fixture(scope="module")
def hills():
    return rendered()


def matched(left, right, memory=2**30, **options):
    found = match_rectified(from_array(left), from_array(right), memory=memory, **options)
    return read_all(found.values)[..., 0], found


def right_share(values, truth):
    return np.mean(np.abs(values - truth)[np.isfinite(truth)] < 1)


def texture(shape, seed=1):
    noise = np.random.default_rng(seed).normal(0, 90, shape).astype(np.float32)
    return 128 + cv2.GaussianBlur(noise, (0, 0), 1)


def with_block(pair, x, y, width, height, disparity):
    """The pair with a flat thing hung in front of the ground."""
    left, right, truth = (each.copy() for each in pair)
    left[y : y + height, x : x + width] = face = texture((height, width))
    right[y : y + height, x - disparity : x - disparity + width] = face
    truth[y : y + height, x : x + width] = disparity
    return left, right, truth


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_hills_are_found_without_bias_or_pixel_locking(hills, quality):
    values, found = matched(*hills[:2], quality=quality)
    errors = values - hills[2]
    assert right_share(values, hills[2]) > 0.97
    assert abs(np.nanmedian(errors)) < 0.005
    assert nmad(errors) < 0.05
    true_counts = np.histogram(hills[2][np.isfinite(errors)] % 1, len(found.fractions), (0, 1))[0]
    np.testing.assert_allclose(found.fractions, true_counts, rtol=0.1)
    assert found.range == pytest.approx((np.nanmin(hills[2]), np.nanmax(hills[2])), abs=1.5)


@pytest.mark.parametrize(("contrast", "noise"), [(5, 1.5), (25, 1), (25, 6)])
def test_stated_sigma_matches_the_errors(contrast, noise):
    left, right, truth = rendered(contrast=contrast, noise=noise, seed=11)
    values, found = matched(left, right)
    ratios = np.abs(values - truth) / read_all(found.sigma)[..., 0]
    assert 0.92 < np.mean(ratios[np.isfinite(ratios)] < 1.96) < 0.99


def test_weak_texture_is_matched_to_a_tenth_of_a_pixel():
    left, right, truth = rendered(contrast=6, noise=1.5, span=8, seed=12)
    values, _ = matched(left, right)
    assert right_share(values, truth) > 0.97
    assert np.sqrt(np.nanmean((values - truth) ** 2)) < 0.1


def test_a_noisy_surface_does_not_leave_the_overlap_to_save_its_costs(hills):
    left, right, truth = hills
    impulses = np.random.default_rng(0).random(left.shape) < 0.15
    assert right_share(matched(np.where(impulses, 255, left), right)[0], truth) > 0.9


def test_a_plain_slope_is_not_taken_for_the_edge_of_a_shadow():
    ground = texture((256, 600)) + 110 * np.sign(np.sin(np.arange(256) / 5))[:, None] * (
        np.abs(Y[:, :1] - 128) < 40
    )
    right = cv2.remap(ground.astype(np.float32), X + 5 + 0.25 * Y, Y, cv2.INTER_LANCZOS4)
    _, found = matched(ground[:, :384].astype(np.float32), right)
    assert np.nanpercentile(read_all(found.sigma)[90:166, 80:360], 90) < 0.5


def test_faint_ground_is_found_under_a_hot_spot_that_moves_with_the_camera():
    y, x = np.mgrid[:640, :700].astype(np.float32)
    ground = texture((640, 800)) / 35
    left, right = (
        ground[:, start : start + 700] + 200 * np.exp(-((x - spot) ** 2 + (y - 300) ** 2) / 9e4)
        for start, spot in ((0, 150), (90, 520))
    )
    values, _ = matched(left, right)
    assert np.mean(np.abs(values[:, 100:] - 90) < 1) > 0.95


def test_units_bands_and_light_may_differ(hills):
    left, right, truth = hills
    relit = 4095 * (right / 255) ** 2 * (0.4 + X / SIZE[0])
    values, _ = matched(np.dstack([left / 255] * 3), 20_000 + relit)
    assert right_share(values, truth) > 0.98


def test_negative_disparities_and_unequal_widths(hills):
    left, right, truth = hills
    values, _ = matched(left[:, 150:], right)
    assert right_share(values, truth[:, 150:] - 150) > 0.98


def test_a_narrow_overlap_between_slanted_borders_has_no_gross_errors(hills):
    left, right, truth = hills
    left = np.where(X + 0.3 * Y < 290, left, np.nan)
    right = np.where(X - 0.2 * Y > 130, right, np.nan)
    shared = np.isfinite(left) & (X - truth - 0.2 * Y > 130)
    values, _ = matched(left, right)
    assert right_share(values, np.where(shared, truth, np.nan)) > 0.95
    assert np.isnan(values[np.isnan(left)]).all()
    assert np.sum(np.abs(values - truth) > 2) < 10


@pytest.mark.parametrize("offset", [0.3, -6.0])
def test_vertical_parallax_is_measured_and_removed(hills, offset):
    left, right, truth = hills
    tilt = 0.8 / SIZE[0]
    moved = cv2.remap(right, X, Y - offset - tilt * X, cv2.INTER_LANCZOS4, borderValue=np.nan)
    values, found = matched(left, moved)
    x, y = np.array([60, 200, 350]), np.array([30, 128, 220])
    expected = offset + tilt * (x - truth[y, x])
    np.testing.assert_allclose(found.y_parallax(np.column_stack([x, y])), expected, atol=0.06)
    assert nmad(values - truth) < 0.05


def test_a_thin_tall_thing_survives(hills):
    left, right, truth = with_block(hills, 200, 50, 6, 150, 45)
    values, _ = matched(left, right)
    assert right_share(values[50:200, 200:206], truth[50:200, 200:206]) > 0.7


@pytest.mark.parametrize("cover", ["cloud", "waves"])
def test_what_cannot_be_matched_stays_empty(hills, cover):
    left, right, _ = hills
    radius = np.hypot(X - 200, Y - 128)
    covers = (255, 255) if cover == "cloud" else (texture(X.shape, 1), texture(X.shape, 2))
    values, _ = matched(
        np.where(radius < 70, covers[0], left),
        np.where(np.roll(radius, -8, axis=1) < 70, covers[1], right),
    )
    assert np.isfinite(values[radius < 55]).mean() < 0.02


def test_hidden_ground_stays_empty_unless_filled_from_the_background(hills):
    left, right, truth = with_block(hills, 200, 80, 80, 100, 40)
    left[:, :20] = np.nan
    hidden = np.s_[85:175, 180:195]
    assert np.isnan(matched(left, right)[0][hidden]).mean() > 0.95
    values, found = matched(left, right, fill=True)
    sigma, interpolated = (read_all(each)[..., 0] for each in (found.sigma, found.interpolated))
    for raster in (values, sigma):
        np.testing.assert_array_equal(np.isfinite(raster), np.isfinite(left))
    assert np.mean(np.abs(values - truth)[hidden] < 4) > 0.95
    assert interpolated[hidden].mean() > 0.95
    assert np.median(sigma[hidden]) > 10 * found.median_sigma


def test_a_small_gap_is_interpolated_with_a_larger_sigma(hills):
    left, right, truth = hills
    right = right.copy()
    right[100:103, 150:190] = np.nan
    values, found = matched(left, right)
    gap = np.s_[100:103, 170:190]
    assert read_all(found.interpolated)[gap].all()
    assert np.abs(values - truth)[gap].max() < 0.3
    assert read_all(found.sigma)[gap].min() > 2 * found.median_sigma


def test_tiles_and_strips_leave_no_seam(hills, monkeypatch):
    left, right, _ = with_block(hills, 200, 80, 80, 100, 40)
    whole, _ = matched(left, right, fill=True)
    monkeypatch.setattr(search, "MOST_CELLS", 2_000_000)
    monkeypatch.setattr(finish, "TILE", (128, 128))
    monkeypatch.setattr(fill, "STRIP_PIXELS", 1)
    tiled, _ = matched(left, right, fill=True)
    assert np.mean(np.abs(tiled - whole) < 0.02) > 0.995


def test_the_result_depends_on_neither_threads_nor_memory(hills, monkeypatch):
    monkeypatch.setattr(finish, "TILE", (128, 128))
    monkeypatch.setenv("RELIEF_THREADS", "3")
    many, _ = matched(*hills[:2])
    np.testing.assert_array_equal(matched(*hills[:2], memory=100_000)[0], many)


def test_random_dots_are_matched_through_every_level():
    dots = np.random.default_rng(3).integers(0, 256, (400, 900)).astype(np.float32)
    values, _ = matched(dots[:, :800], dots[:, 44:844])
    assert np.mean(np.abs(values[:, 46:] - 44) < 0.25) > 0.98


def test_a_given_range_is_kept_to(hills):
    left, right, truth = with_block(hills, 200, 80, 80, 100, 40)
    values, _ = matched(left, right, search=(-5, 25))
    assert np.nanmax(values) <= 26
    assert right_share(values[:70], truth[:70]) > 0.97
    for wrong in ((100, 140), (5000, 6000)):
        with pytest.raises(ReliefError, match=f"from {wrong[0]} to {wrong[1]}"):
            matched(left, right, search=wrong)


@pytest.mark.long
@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (lambda left: texture(left.shape), "do not match"),
        (lambda left: np.full_like(left, 7), "right image is blank"),
        (lambda left: np.full_like(left, np.nan), "right image is blank"),
        (lambda left: left, "same view"),
        (lambda left: left + texture(left.shape) / 30, "same view"),
        (lambda left: left[:, :9], "too small"),
    ],
)
def test_a_pair_without_a_surface_is_refused_with_the_cause(hills, target, cause):
    with pytest.raises(ReliefError, match=cause):
        stereo.match(hills[0], target(hills[0]))


def test_the_preview_finds_the_overlap_and_nothing_else(hills):
    left, right, truth = hills
    found = preview_disparity(left[:, :250], right[:, 150:])
    shared = np.where(X - truth > 150, truth + 150, np.nan)[:, :250]
    assert right_share(found, shared) > 0.9
    assert np.sum(np.isfinite(found) & np.isnan(shared)) < 200
    assert np.isnan(preview_disparity(left[:100, :150], texture((100, 150)))).all()
