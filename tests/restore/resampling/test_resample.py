import numpy as np
import pytest
from scipy import ndimage

from relief_core.errors import UsageError
from relief_core.raster.sources import Computed, from_array, read_all
from relief_core.raster.windows import Window, tile_windows
from restore.resampling.resample import sample, values_at, warped


def noise(height=60, width=80, bands=2):
    return np.random.default_rng(0).random((height, width, bands), np.float32)


def ramps(size):
    """Each pixel holds its own x and y."""

    def compute(window):
        return np.dstack(np.mgrid[window.slices][::-1]).astype(np.float32)

    return Computed(size, 2, compute)


def barrel(points):
    ray = (points - [250, 200]) / 300
    r2 = (ray**2).sum(axis=1, keepdims=True)
    return [320.3, 260.7] + 300 * ray * (1 - 0.25 * r2 + 0.08 * r2**2)


def rippled(points):
    return points + 20 + 2 * np.sin(points[:, ::-1] / 9)


def reducing(points):
    return points @ [[1.3, 0.2], [0.1, 0.9]] / (1 - points[:, :1] / 1500) + 30


@pytest.mark.parametrize(
    ("kernel", "order", "prefilter", "tolerance"),
    [("nearest", 0, False, 0), ("bilinear", 1, False, 1e-3), ("bspline", 3, False, 1e-3),
     ("spline", 3, True, 4e-3)],
)  # fmt: skip
def test_kernels_agree_with_scipy(kernel, order, prefilter, tolerance):
    pixels = noise()
    x, y = np.random.default_rng(1).uniform(10, 50, (2, 500))
    expected = ndimage.map_coordinates(pixels[..., 1], [y, x], order=order, prefilter=prefilter)
    assert np.abs(sample(pixels, x, y, kernel)[:, 1] - expected).max() <= tolerance


@pytest.mark.parametrize(
    ("ours", "theirs", "tolerance"),
    [("cubic:a=-0.75", "INTER_CUBIC", 1e-5), ("sinc", "INTER_LANCZOS4", 0.01)],
)
def test_kernels_agree_with_opencv(ours, theirs, tolerance):
    import cv2

    pixels = noise(bands=1)[..., 0]
    x, y = np.random.default_rng(1).integers(10 * 32, 50 * 32, (2, 20, 20)).astype(np.float32) / 32
    expected = cv2.remap(pixels, x, y, getattr(cv2, theirs))
    assert np.abs(sample(pixels, x, y, ours) - expected).max() < tolerance


def test_cubic_reproduces_a_parabola():
    x = np.linspace(2, 7, 41)
    pixels = np.tile(np.arange(10.0) ** 2, (5, 1))
    assert sample(pixels, x, 2.25) == pytest.approx(x**2, abs=1e-4)


@pytest.mark.parametrize("kernel", ["bilinear", "bspline", "spline", "cubic", "sinc"])
@pytest.mark.parametrize("mapping", [barrel, rippled, reducing])
def test_every_pixel_is_taken_from_where_the_mapping_says(kernel, mapping):
    size = (400, 150)
    found = read_all(warped(ramps((1200, 900)), size, mapping, kernel)).reshape(-1, 2)
    wanted = mapping(read_all(ramps(size)).reshape(-1, 2).astype(float))
    assert np.abs(found - wanted).max() < 0.01


@pytest.mark.parametrize("mapping", [barrel, reducing])
def test_windows_leave_no_seam(mapping):
    image = warped(from_array(noise(300, 500)), (410, 200), mapping)
    whole = read_all(image)
    for window in tile_windows(image.size, 77, 61):
        np.testing.assert_allclose(image.read(window), whole[window.slices], atol=1e-6)


def test_a_smooth_mapping_is_asked_for_few_pixels():
    asked = []
    read_all(warped(ramps((640, 520)), (500, 400), lambda p: asked.append(len(p)) or barrel(p)))
    assert sum(asked) < 500 * 400 / 80


def test_nodata_spreads_only_as_far_as_it_has_weight():
    pixels = noise()
    pixels[20, 30, 0] = np.nan
    same = read_all(warped(from_array(pixels), (80, 60), lambda p: p))
    np.testing.assert_array_equal(same, pixels)
    moved = read_all(warped(from_array(pixels), (80, 60), lambda p: p + np.array([0.25, 0])))
    assert np.argwhere(np.isnan(moved)).tolist() == [[20, x, 0] for x in range(28, 32)]


def test_the_image_ends_half_a_pixel_beyond_its_outer_centres():
    values = sample(noise(), np.array([-0.51, -0.5, 79.5, 79.51, np.nan, np.inf]), 3.0)
    assert np.isfinite(values[:, 0]).tolist() == [False, True, True, False, False, False]


def test_pixels_without_a_position_are_nodata_and_their_neighbours_are_not():
    def disc(points):
        return np.where(np.hypot(*(points - 50).T)[:, None] < 41.5, points + 5.5, np.nan)

    found = read_all(warped(ramps((200, 200)), (150, 120), disc))
    wanted = disc(read_all(ramps((150, 120))).reshape(-1, 2)).reshape(found.shape)
    np.testing.assert_allclose(found, wanted, atol=0.01)


def test_reducing_removes_detail_too_fine_for_the_new_grid_and_only_that():
    y, x = np.mgrid[:60, :400]
    stripes = np.dstack([np.sin(x * 2.0), np.sin(x * 0.1), np.sin(y * 2.0)])
    small = read_all(warped(from_array(stripes), (100, 60), lambda p: p * [3.7, 1]))[5:-5, 5:-5]
    assert small.std(axis=(0, 1)) * np.sqrt(2) == pytest.approx([0, 1, 1], abs=0.03)


def test_a_great_reduction_of_a_huge_image_reads_it_in_small_blocks():
    read = []
    huge = ramps((100_000, 100_000))
    spy = Computed(huge.size, 2, lambda w: read.append(w.width * w.height) or huge.read(w))
    found = warped(spy, (2000, 2000), lambda p: p * 50 + 0.5).read(Window(1500, 9, 40, 20))
    assert found[3, 7] == pytest.approx([75350.5, 600.5], abs=0.02)
    assert max(read) <= 2_000_000


@pytest.mark.parametrize("name", ["cubik", "cubic:a=x", "sinc:a=-1", "cubic:a=4"])
def test_a_wrong_kernel_is_a_wrong_call(name):
    with pytest.raises(UsageError, match="cubic"):
        sample(noise(), 1.0, 1.0, name)


def test_scattered_positions_are_read_from_a_vast_source_in_small_windows():
    source, areas = ramps((100_000, 50_000)), []

    def compute(window):
        areas.append(window.width * window.height)
        return source.read(window)

    inside = np.random.default_rng(0).uniform(0, (99_999, 49_999), (40, 2))
    outside = [[-1, 5], [5, 50_000], [np.nan, 5]]
    found = values_at(Computed(source.size, 2, compute), np.vstack([inside, outside]), "bilinear")
    np.testing.assert_allclose(found[:40], inside, atol=0.02, rtol=0)
    assert np.isnan(found[40:]).all() and max(areas) <= 2_000_000
