import json

import numpy as np
import pyproj
import pytest
import rasterio
from affine import Affine
from scipy.ndimage import gaussian_filter

import stereo
from benchmarks.comparison import CASES, rms, trials
from relief_core.errors import ReliefError
from stereo.comparison.covariance import Covariance

UTM, EAST, NORTH = "EPSG:32610", 551_000.0, 4_181_000.0
FOOT = 1200 / 3937


def hills(x, y):
    return 300 + 9 * np.sin(x / 31 + y / 90) + 7 * np.cos(y / 23) + 3 * np.sin(x / 11 - y / 14)


def slope(x, y):
    return 300 + 0.5 * x - 0.2 * y


@pytest.fixture
def raster(tmp_path):
    """Writes a surface, given in metres from (EAST, NORTH), on a grid of any CRS."""

    def write(name, surface, cell=2.0, side=120, crs=UTM, corner=(0, 0), turn=0, **profile):
        to_own = pyproj.Transformer.from_crs(UTM, crs or UTM, always_xy=True)
        origin = to_own.transform(EAST + corner[0], NORTH + corner[1])
        cos, sin = cell * np.cos(np.radians(turn)), cell * np.sin(np.radians(turn))
        transform = Affine(cos, sin, origin[0], sin, -cos, origin[1])
        centres = rasterio.transform.xy(transform, *np.mgrid[:side, :side].reshape(2, -1))
        x, y = to_own.transform(*np.reshape(centres, (2, side, side)), direction="INVERSE")
        profile |= {"width": side, "height": side, "count": 1, "dtype": "float32", "crs": crs}
        with rasterio.open(tmp_path / name, "w", transform=transform, **profile) as file:
            file.write(surface(x - EAST, y - NORTH) + 0 * x, 1)
        return tmp_path / name

    return write


def test_the_figures_are_those_of_a_plain_subtraction(raster):
    errors = np.random.default_rng(0).normal(0.3, 0.5, (120, 120))
    errors[:30] = np.nan
    dem = raster("dem.tif", lambda x, y: hills(x, y) + errors)
    found, known = stereo.compare(dem, raster("ref.tif", hills)), errors[30:]
    np.testing.assert_allclose(found.difference, errors, atol=1e-4)
    median = np.median(known)
    expected = {
        "bias": median,
        "mean": known.mean(),
        "nmad": 1.4826 * np.median(np.abs(known - median)),
        "rmse": np.sqrt(np.mean(known**2)),
        "le90": np.percentile(np.abs(known), 90),
        "coverage": 0.75,
        "area": 4 * known.size,
        "cut": -4 * known[known < 0].sum(),
        "fill": 4 * known[known > 0].sum(),
    }
    assert {name: getattr(found, name) for name in expected} == pytest.approx(expected, rel=1e-3)
    assert found.warnings == ()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_finer_raster_is_averaged_onto_the_coarser(raster, sign):
    rough = np.random.default_rng(0).normal(size=(600, 600))
    files = raster("fine.tif", lambda *_: rough, 0.4, 600), raster("coarse.tif", lambda *_: 0)
    means = rough.reshape(120, 5, 120, 5).mean(axis=(1, 3))
    np.testing.assert_allclose(stereo.compare(*files[::sign]).difference, sign * means, atol=1e-5)


def test_a_cell_that_is_partly_void_is_not_biased_on_a_slope(raster):
    dem = raster("dem.tif", lambda x, y: np.where(x % 20 < 6, -9999, slope(x, y)))
    found = stereo.compare(dem, raster("ref.tif", slope, 20, 12))
    assert found.cells == 144
    assert np.abs(found.difference).max() < 1e-3


@pytest.mark.parametrize(
    ("crs", "cell", "unit"),
    [
        ("EPSG:4326", 3e-5, 1),
        ("EPSG:3857", 3.5, 1),
        ("EPSG:2227", 9, FOOT),
        ("EPSG:2227+5703", 9, 1),
        ("EPSG:32610+6360", 3, FOOT),
    ],
)
def test_the_volume_of_a_mound_does_not_depend_on_the_references_crs(raster, crs, cell, unit):
    def mound(x, y):
        return hills(x, y) + 4 * np.exp(-((x - 120) ** 2 + (y + 120) ** 2) / (2 * 15**2))

    reference = raster("ref.tif", lambda x, y: hills(x, y) / unit, cell, crs=crs, corner=(-9, 9))
    found = stereo.compare(raster("dem.tif", mound), reference)
    assert found.fill - found.cut == pytest.approx(4 * 2 * np.pi * 15**2, rel=0.01)
    assert found.area == pytest.approx(240**2, rel=0.02)
    assert (found.units, abs(found.bias) < 0.005) == ("m", True)


@pytest.mark.parametrize(
    ("shift", "grid"),
    [
        ((0.7, -1.3, 0.4), {}),
        ((-27.1, 18.6, -1.5), {}),
        ((3.1, 2.2, 1.0), {"cell": 5.3, "side": 50, "turn": 20}),
        ((3.1, -2.2, 1.0), {"cell": 1.3, "side": 200}),
        ((-3.1, 2.2, 1.0), {"cell": 3e-5, "crs": "EPSG:4326"}),
    ],
)
def test_a_known_shift_is_recovered_within_a_hundredth_of_a_cell(raster, shift, grid):
    def moved(x, y):
        quarry = np.hypot(x - 60, y + 60) < 25
        return hills(x - shift[0], y - shift[1]) + shift[2] - 12 * quarry

    found = stereo.compare(raster("dem.tif", moved), raster("ref.tif", hills, **grid), align=True)
    assert found.shift == pytest.approx(shift, abs=0.01 * max(2, grid.get("cell", 2)))
    assert found.nmad < 0.05
    assert abs(np.nanmedian(found.difference)) < 1e-3


def test_a_plain_slope_is_not_shifted_sideways(raster):
    noise = np.random.default_rng(0).normal(0, 0.05, (2, 120, 120))
    files = [raster(f"{n}.tif", lambda x, y, n=n: slope(x, y) + noise[n] - n) for n in (0, 1)]
    found = stereo.compare(*files, align=True)
    assert found.shift == pytest.approx((0, 0, 1), abs=0.005)
    assert "does not fix the horizontal shift" in found.warnings[0].message


@pytest.mark.parametrize(
    ("change", "words"), [(lambda h: h - 32, "geoid"), (lambda h: h / FOOT, "feet")]
)
def test_heights_that_are_stated_another_way_are_pointed_out(raster, change, words):
    dem = raster("dem.tif", lambda x, y: change(hills(x, y)))
    assert words in stereo.compare(dem, raster("ref.tif", hills)).warnings[0].message


def test_an_srtm_tile_serves_as_the_reference(raster, tmp_path):
    heights = np.full((1201, 1201), 100, ">i2")
    heights[271, 696] = -32768
    heights.tofile(tile := tmp_path / "N37W123.hgt")
    found = stereo.compare(raster("dem.tif", lambda *_: 68, 8), tile)
    assert (found.bias, found.rmse, found.crs) == (-32, pytest.approx(32), "EPSG:4326")
    assert "N37W123.hgt has EGM96" in found.warnings[0].message


def test_rasters_without_a_crs_are_compared_in_their_own_frame(raster):
    dem = raster("dem.tif", lambda x, y: slope(x, y) + 1, crs=None, corner=(100, 0))
    found = stereo.compare(dem, raster("ref.tif", slope, crs=None))
    assert (found.units, found.crs, found.fill) == (None, None, pytest.approx(140 * 240, rel=1e-4))
    assert stereo.compare(np.ones((9, 9)), np.zeros((9, 9))).fill == 81


def test_what_cannot_be_compared_is_refused(raster):
    dem = raster("dem.tif", hills)
    causes = {
        "do not overlap": raster("far.tif", hills, corner=(240, 0)),
        "no cell has a height": raster("void.tif", lambda *_: -1, nodata=-1),
        "no georeferencing": np.ones((120, 120)),
        "not a DEM": np.ones((120, 120, 3), np.uint8),
    }
    for cause, reference in causes.items():
        with pytest.raises(ReliefError, match=cause):
            stereo.compare(dem, reference)


def test_the_command_writes_a_georeferenced_difference_and_its_summary(relief, raster, tmp_path):
    dem = raster("dem.tif", lambda x, y: slope(x, y) + 0.5, 1.0, corner=(40, -20))
    call = "compare", dem, raster("ref.tif", slope), "-o", tmp_path / "out"
    printed = json.loads(relief(*call, "--json").stdout)
    assert printed == json.loads((tmp_path / "out" / "summary.json").read_text())
    assert printed["bias"] == pytest.approx(0.5, abs=1e-4)
    with rasterio.open(tmp_path / "out" / "difference.tif") as file:
        assert file.bounds == (EAST + 40, NORTH - 140, EAST + 160, NORTH - 20)
        assert file.crs.to_epsg() == 32610
        np.testing.assert_allclose(file.read(1), 0.5, atol=1e-4)
    assert relief(*call).exit_code == 1
    assert "NMAD" in relief(*call, "--overwrite").stdout


def test_a_reconstructions_summary_is_never_replaced(raster, tmp_path):
    dem = raster("dem.tif", hills)
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(ReliefError, match="holds a reconstruction"):
        stereo.compare(tmp_path, dem, output=tmp_path, overwrite=True)


SHIFT = (2.6, -1.4, 2.0)


def shifted(x, y):
    return hills(x - SHIFT[0], y - SHIFT[1]) + SHIFT[2]


def grain(seed, sigma=0.1):
    return np.random.default_rng(seed).normal(0, sigma, (120, 120))


@pytest.mark.parametrize(
    ("in_dem", "in_reference", "left_out"),
    [
        (lambda x: 0, lambda x: 0, True),
        (lambda x: 291.3, lambda x: 291.3, True),
        (lambda x: 47.3 + 1e-4 * x, lambda x: 47.3 + 1e-4 * x, True),  # a geoid was added
        (lambda x: 280.7, lambda x: 289.1, False),
        (lambda x: 285 + grain(2), lambda x: 289.1, False),
    ],
)
def test_water_over_most_of_the_ground_does_not_pin_the_shift(
    raster, in_dem, in_reference, left_out
):
    def flooded(land, water):
        return lambda x, y: np.where(np.hypot(x - 90, y + 110) < 70, land(x, y), water(x))

    dem = raster("dem.tif", flooded(lambda x, y: shifted(x, y) + grain(0), in_dem))
    reference = raster("ref.tif", flooded(hills, in_reference))
    found = stereo.compare(dem, reference, align=True)
    assert found.shift == pytest.approx(SHIFT, abs=0.03)
    if left_out:
        assert found.area == pytest.approx(np.pi * 70**2, rel=0.12)
        assert found.nmad == pytest.approx(0.085, abs=0.02)  # resampling smooths the noise
        assert "filled sea" in stereo.compare(dem, reference).warnings[0].message


def test_scattered_voids_do_not_hold_the_shift_to_whole_cells(raster):
    dem = raster(
        "dem.tif", lambda x, y: np.where(grain(1, 1) > 1, np.nan, shifted(x, y) + grain(0))
    )
    found = stereo.compare(dem, raster("ref.tif", hills), align=True)
    assert found.shift == pytest.approx(SHIFT, abs=0.03)


def test_a_pile_on_a_level_reference_is_measured_whole(raster):
    def pile(x, y):
        return 100.5 + np.maximum(4 - np.hypot(x - 120, y + 120) / 10, 0) + grain(0, 0.05)

    found = stereo.compare(raster("dem.tif", pile), raster("ref.tif", lambda *_: 100), align=True)
    assert found.shift == pytest.approx((0, 0, 0.5), abs=0.002)
    assert found.shift_sigma[:2] == (np.inf, np.inf)
    assert abs(found.net - np.pi * 40**2 * 4 / 3) < 3 * found.net_sigma < 100


def outline(crs, *boxes):
    to_crs = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform
    corners = [[(w, n), (e, n), (e, s), (w, s), (w, n)] for w, e, s, n in boxes]
    return [[list(to_crs(EAST + x, NORTH + y)) for x, y in ring] for ring in corners]


def stable_as(form, raster, folder):
    """The western 80 m, less a hole."""
    boxes = (0, 80, -240, 0), (20, 40, -100, -60)

    def inside(x, y):
        return (x < 80) & ~((abs(x - 30) < 10) & (abs(y + 80) < 20))

    if form == "array":
        return inside(*(np.indices((120, 120))[::-1] + 0.5) * [[[2]], [[-2]]])
    if form == "raster":
        return raster("mask.tif", inside, 1.5, 300, crs="EPSG:3857", corner=(-9, 9))
    shape = {"type": "Polygon", "coordinates": outline(form or UTM, *boxes)}
    document = {"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": shape}]}
    if form == "EPSG:2227":
        document["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2227"}}
    (folder / "stable.geojson").write_text(json.dumps(document), encoding="utf-8-sig")
    return folder / "stable.geojson"


@pytest.mark.parametrize("form", ["array", "raster", "EPSG:4326", "EPSG:2227", None])
def test_only_stable_ground_is_aligned_on(raster, tmp_path, form):
    def slid(x, y):
        return np.where(x < 90, shifted(x, y), shifted(x - 5, y) - 1) + grain(0)

    files = raster("dem.tif", slid), raster("ref.tif", hills)
    found = stereo.compare(*files, stable=stable_as(form, raster, tmp_path))
    assert found.shift == pytest.approx(SHIFT, abs=0.03)
    assert found.stable_cells == pytest.approx((80 * 240 - 20 * 40) / 4, rel=0.015)


def test_stable_ground_that_cannot_be_used_is_refused(raster):
    dem = raster("dem.tif", hills)
    causes = {
        "too few to align on": {"type": "Polygon", "coordinates": outline(4326, (900, 990, 0, 90))},
        "has no polygon": {"type": "Point", "coordinates": [1, 2]},
        "not valid GeoJSON": {"type": "Polygon", "coordinates": [[1, 2]]},
        "size of neither": np.ones((7, 7)),
    }
    for cause, stable in causes.items():
        with pytest.raises(ReliefError, match=cause):
            stereo.compare(dem, dem, stable=stable)


@pytest.mark.parametrize(
    ("words", "bent"),
    [
        ("heights stretched by +2.0%", lambda x, y: 300 + 1.02 * (shifted(x, y) - 300)),
        ("tilted by 5 in 1,000", lambda x, y: shifted(x, y) + 0.003 * x - 0.004 * y),
        ("plan stretched by +0.50%", lambda x, y: shifted(0.6 + x / 1.005, y / 1.005 - 0.6)),
        ("rotated by +0.29 deg", lambda x, y: shifted(x + (y + 120) / 200, y - (x - 120) / 200)),
    ],
)
def test_a_distortion_is_named_and_does_not_bias_the_shift(raster, words, bent):
    dem = raster("dem.tif", lambda x, y: bent(x, y) + grain(0, 0.05))
    found = stereo.compare(dem, raster("ref.tif", hills), align=True)
    assert found.shift[:2] == pytest.approx(SHIFT[:2], abs=0.03)
    assert words in found.warnings[0].message and " and " not in found.warnings[0].message[:60]
    assert found.stretch == (pytest.approx(0.02, abs=0.001) if "heights" in words else None)


def test_noise_over_faint_relief_is_no_distortion(raster):
    dem = raster("dem.tif", lambda x, y: hills(x, y) / 3 + grain(0, 0.3))
    found = stereo.compare(dem, raster("ref.tif", lambda x, y: hills(x, y) / 3), align=True)
    assert (found.stretch, found.warnings) == (None, ())


def test_the_covariance_of_sums_is_the_plain_double_sum():
    weights = np.random.default_rng(0).normal(size=(2, 1, 9, 14))
    cells = np.indices((9, 14)).reshape(2, -1).T
    squares = np.sum((cells[:, None] - cells) ** 2, axis=2)
    plain = 0.5 * (squares == 0) + 2 * np.exp(-squares / 20)
    found = Covariance(np.array([np.inf, 1 / 20]), np.array([0.5, 2])).of_sums(weights)
    np.testing.assert_allclose(found, weights.reshape(2, -1) @ plain @ weights.reshape(2, -1).T)


@pytest.mark.long
@pytest.mark.parametrize("case", ["white and 6 cells, stable margin", "white, not aligned"])
def test_the_stated_errors_match_the_scatter_of_noisy_trials(tmp_path, case):
    errors, sigmas = trials(CASES[case], 24, tmp_path)
    ratios = rms(sigmas) / rms(errors)
    # 24 trials tell a scatter to 15%. Errors taken as independent would give a tenth.
    assert (np.abs(np.log(ratios[0 if CASES[case].align else 3 :])) < np.log(1.5)).all(), ratios


def test_a_large_grid_is_summed_in_blocks_and_keeps_its_long_errors(raster):
    random = np.random.default_rng(0)
    long = (
        0.1
        * 2
        * np.sqrt(np.pi)
        * 6
        * gaussian_filter(random.normal(size=(600, 600)), 6, mode="wrap")
    )
    dem = raster("dem.tif", lambda x, y: hills(x, y) + long + random.normal(size=x.shape), 1, 600)
    found = stereo.compare(dem, raster("ref.tif", hills, 1, 600))
    assert found.net_sigma == pytest.approx(600 * np.sqrt(1 + 0.1**2 * 4 * np.pi * 6**2), rel=0.25)
