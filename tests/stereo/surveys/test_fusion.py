"""Levelling and fusing made-up pairs, whose pixel of disparity stands for 0.5 m."""

import numpy as np
import pytest

from relief_core.raster.geotiff import write_raster
from relief_core.raster.sources import from_array
from relief_core.raster.windows import Window
from stereo.surveys.fusion import FUSED, FusionJob, Layer
from stereo.surveys.levelling import bends

WHOLE, CELL, PIXEL, NOISE = Window(0, 0, 300, 200), 0.1, 0.5, 0.05
ROWS, COLUMNS = np.mgrid[:200, :300]
GROUND = 50 + np.sin(COLUMNS / 60) + 0.004 * ROWS


@pytest.fixture
def fused(tmp_path):
    def fuse(*surfaces, local=NOISE, shared=0.3, region=WHOLE):
        samples, paths = [], []
        for n, (heights, sigma) in enumerate(
            zip(surfaces, np.broadcast_to(local, len(surfaces)), strict=True)
        ):
            paths.append(tmp_path / f"{n}.tif")
            bands = np.dstack([heights, shared + 0 * heights, sigma + 0 * heights])
            write_raster(paths[-1], from_array(bands), overviews=False)
            rows = np.dstack([COLUMNS, ROWS, heights, bands[..., 2]])[::8, ::8].reshape(-1, 4)
            samples.append(rows[np.isfinite(rows[:, 2])])
        found = bends([WHOLE] * len(paths), samples, [PIXEL] * len(paths))
        layers = [Layer(path, bend, PIXEL) for path, bend in zip(paths, found, strict=True)]
        FusionJob(region, layers, CELL)(tmp_path, 10**9)
        return np.moveaxis(np.load(tmp_path / FUSED), 2, 0)

    return fuse


def noisy(count, sigma=NOISE):
    return GROUND + np.random.default_rng(0).normal(0, sigma, (count, *GROUND.shape))


def test_local_error_averages_out_and_the_shared_one_does_not(fused):
    heights, sigma, local, counts = fused(*noisy(4))
    assert np.std(heights - GROUND) == pytest.approx(NOISE / 2, rel=0.1)
    assert NOISE / 2 < np.median(local) < 0.8 * NOISE
    assert np.sqrt(sigma**2 - local**2) == pytest.approx(0.3, abs=0.003)
    assert (counts == 4).mean() > 0.99


def test_the_surer_pair_counts_for_more(fused):
    rough = GROUND + np.random.default_rng(1).normal(0, 0.2, GROUND.shape)
    heights = fused(noisy(1, 0.02)[0], rough, local=(0.02, 0.2))[0]
    assert np.nanstd(heights - GROUND) < 0.025


def test_a_height_that_the_others_contradict_is_dropped(fused):
    surfaces = noisy(3)
    surfaces[0, 50:120, 100:200] += 4
    heights, *_, counts = fused(*surfaces)
    assert np.nanmax(np.abs(heights - GROUND)) < 0.3
    assert (counts[50:120, 100:200] == 2).mean() > 0.99


@pytest.mark.parametrize("count", [2, 4])
def test_a_tie_gives_no_height(fused, count):
    surfaces = noisy(count)
    surfaces[: count // 2, 50:90, 100:150] += 4
    heights = fused(*surfaces)[0]
    assert np.isnan(heights[50:90, 100:150]).all() and np.isfinite(heights).mean() > 0.95


def test_a_wide_sigma_does_not_average_a_roof_with_the_road(fused):
    roofs = [GROUND + 5 * (COLUMNS >= edge) for edge in (148, 150, 152)]  # noqa: SIM300
    rise = fused(*roofs, local=3.0)[0] - GROUND
    assert np.abs(rise - 5 * (COLUMNS >= 150)).max() < 0.2


def test_no_step_shows_where_a_tilted_pair_ends(fused):
    tilted = np.where(COLUMNS < 180, GROUND + 0.6 - 0.002 * ROWS + 0.001 * COLUMNS, np.nan)
    heights, sigma, *_ = fused(tilted, np.where(COLUMNS > 90, GROUND, np.nan), shared=0)
    errors = heights - GROUND
    assert np.isfinite(errors).all() and np.abs(np.diff(errors, axis=1)).max() < 0.005
    # The pairs state no shared error, but they show one.
    assert np.mean(np.abs(errors) < 1.96 * sigma) > 0.9


def test_a_small_patch_needs_a_second_pair(fused):
    first, second = np.full((2, *GROUND.shape), np.nan)
    first[:, :100], first[20:35, 200:215] = GROUND[:, :100], GROUND[20:35, 200:215]
    first[90:105, 200:215] = second[90:105, 200:215] = GROUND[90:105, 200:215]
    known = np.isfinite(fused(first, second)[0])
    assert known[:, :95].all() and known[90:105, 200:215].all() and not known[20:35, 200:].any()


def test_a_region_gives_what_the_whole_does(fused):
    surfaces, part = noisy(3), Window(110, 60, 100, 90)
    surfaces[0, :, 150:] = surfaces[1, 100:] = np.nan
    whole = fused(*surfaces)[:, *part.slices]
    assert fused(*surfaces, region=part) == pytest.approx(whole, abs=1e-5, nan_ok=True)
