"""The outline, the two solvers and the fill, on rasters whose answers are known."""

import numpy as np
import pytest
from affine import Affine
from scipy.ndimage import (
    binary_dilation,
    binary_fill_holes,
    distance_transform_edt,
    gaussian_filter,
)

from relief_core.raster.sources import from_array, read_all
from relief_core.raster.windows import Window
from stereo.surface.dem import Layers
from stereo.surface.filling import filled_dem
from stereo.surface.multigrid import cone_envelope, harmonic
from stereo.surface.outline import holes_within_outline

MEMORY = 2**28


def holes_of(measured):
    heights = from_array(np.where(measured, 1.0, np.nan))
    return read_all(holes_within_outline(heights, MEMORY))[..., 0] > 0


def test_the_outline_spans_an_inlet_and_a_lake_but_not_a_bay():
    measured = np.zeros((300, 400), bool)
    measured[20:280, 20:380] = True
    measured[:100, 40:50] = measured[130:250, 60:180] = measured[:200, 220:340] = False
    holes = holes_of(measured)
    assert holes[22:100, 40:50].all() and holes[130:250, 60:180].all()
    assert not holes[:170, 220:340].any() and not holes[:20].any()
    assert not holes[measured].any()


def test_a_whole_surface_has_no_holes():
    assert not holes_of(np.ones((40, 50), bool)).any()


def test_an_outline_found_on_a_coarse_grid_has_no_fringe_and_leaves_no_pinhole(monkeypatch):
    monkeypatch.setattr("stereo.surface.outline.COARSE_SIDE", 40)
    monkeypatch.setattr("stereo.surface.outline.TILE", 23)
    disc = np.hypot(*(np.indices((301, 301)) - 150)) < 140
    measured = disc & (np.random.default_rng(0).random(disc.shape) > 0.3)
    whole = measured | holes_of(measured)
    np.testing.assert_array_equal(whole, binary_fill_holes(whole))
    assert not whole[~disc].any()


@pytest.mark.parametrize("radius", [3, 20, 280])
def test_a_harmonic_surface_is_recovered_from_its_rim(radius):
    y, x = (np.indices((620, 600)) - 300) / radius
    hole, true = np.hypot(x, y) < 1, 2000 + 10 * x + 5 * (x * x - y * y)
    rim = np.where(binary_dilation(hole, np.ones((3, 3))) & ~hole, true, np.nan)
    found = read_all(harmonic(from_array(rim), from_array(hole), MEMORY))[..., 0]
    assert np.abs(found - true)[hole].max() < 0.02 * np.ptp(true[hole])


def test_a_cone_on_zeros_gives_the_distance_across_a_vast_hole():
    void = np.hypot(*(np.indices((700, 700)) - 350)) < 340
    zeros, ones = from_array(np.where(void, np.nan, 0)), from_array(np.ones(void.shape))
    found = read_all(cone_envelope(zeros, ones, 2.0, MEMORY))[..., 0]
    np.testing.assert_allclose(found, 2 * distance_transform_edt(void), rtol=0.2)


def filled(heights):
    """With no photographs; cells of 1, a sigma of 5 of which 0.1 is local, and one grey."""
    values = np.dstack([heights, *(0 * heights + each for each in (5, 0.1, 99, 99, 99))])
    layers = Layers.empty(heights.shape[::-1], MEMORY)
    figures = layers.write(Window.whole(heights.shape[::-1]), values)
    return filled_dem(layers.dem(Affine.scale(1, -1), None, [figures]), [], MEMORY)


def test_the_ground_runs_level_to_the_foot_of_a_wall_and_a_roof_is_mended_at_its_height():
    true = np.full((100, 120), 50.0)
    true[30:70, 40:80] = 70
    heights = true.copy()
    heights[25:75, 28:40] = heights[45:55, 55:65] = np.nan
    dem = filled(heights)
    np.testing.assert_allclose(dem.heights, true, atol=0.01, rtol=0)
    assert 1.96 * dem.local_sigma[35:65, 39].min() > 20  # the roof might have reached this far
    assert dem.local_sigma[45:55, 55:65].max() < 3


def test_in_a_hole_the_local_sigma_grows_at_every_step_and_the_shared_one_stays():
    radii = np.hypot(*(np.indices((101, 101)) - 50))
    dem = filled(np.where(radii < 40, np.nan, 7.0))
    assert (np.diff(dem.local_sigma[50, 10:49]) > 0).all()
    np.testing.assert_allclose(dem.shared_sigma, np.sqrt(5**2 - 0.1**2), rtol=1e-3)


@pytest.mark.parametrize("coarse_side", [40, 1536])
@pytest.mark.parametrize(("grain", "share"), [(0.3, 0.5), (1, 0.03), (3, 0.2), (8, 0.5)])
def test_however_ragged_the_surface_no_layer_keeps_a_hole(grain, share, coarse_side, monkeypatch):
    monkeypatch.setattr("stereo.surface.outline.COARSE_SIDE", coarse_side)
    first, second = np.random.default_rng(0).normal(size=(2, 150, 190))
    patches = gaussian_filter(first, grain)
    dem = filled(np.where(patches < np.quantile(patches, share), 10 * second, np.nan))
    known = np.isfinite(dem.heights)
    assert dem.filled_cells == dem.filled.sum() > 0
    np.testing.assert_array_equal(known, binary_fill_holes(known))
    assert (dem.local_sigma[known] > 0).all() and (dem.sigma >= dem.local_sigma)[known].all()
    assert (dem.ortho[known] == 99).all()
