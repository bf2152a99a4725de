"""What is written is a cloud-optimised GeoTIFF, and its CRS reads back."""

import numpy as np
import pytest
import rasterio
import tifffile
from affine import Affine
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS

from relief_core import progress
from relief_core.raster.crs_encoding import wkt1
from relief_core.raster.geotiff import write_raster
from relief_core.raster.images import open_image
from relief_core.raster.sources import from_array, read_all

PLACE = Affine(2, 0, 500_000, 0, -2, 4_000_000)
LOCAL = "+proj=tmerc +lon_0=25 +k=1 "
BESSEL = LOCAL + "+ellps=bessel +towgs84=598.1,73.7,418.2"
OWN_HEIGHTS = (
    'VERTCRS["site height",VDATUM["site benchmark"],CS[vertical,1],'
    'AXIS["up",up,LENGTHUNIT["metre",1]]]'
)
# Those that any reader of GeoTIFF keys gets back whole.
KEYED = {
    "3D": CRS(32631).to_3d(),
    "vunits": CRS("+proj=utm +zone=31 +datum=WGS84 +vunits=m"),
    "compound": CRS("EPSG:32631+5773"),
    "compound with a code": CRS(7415),
    "feet": CRS(2227),
    "feet and feet": CRS("EPSG:2227+6360"),
    "feet and metres": CRS("EPSG:2227+5703"),
    "north first": CRS(2193),
    "custom": CRS(LOCAL + "+datum=WGS84"),
    "custom compound": CompoundCRS("map", [CRS(LOCAL + "+datum=WGS84"), CRS(3855)]),
    "bound": CRS(BESSEL),
    "no key for the projection": CRS("+proj=eqearth +datum=WGS84"),
}
OTHERS = {
    "3D in feet": CRS(LOCAL + "+ellps=GRS80 +units=us-ft +vunits=us-ft"),
    "3D in feet and metres": CRS(2227).to_3d(),
    "3D bound": CRS(BESSEL + " +vunits=m"),
    "bound compound": CompoundCRS("map", [CRS(BESSEL), CRS(5783)]),
    "own heights": CompoundCRS("map", [CRS(32631), CRS(OWN_HEIGHTS)]),
    "geoid grid": CRS("+proj=utm +zone=31 +datum=WGS84 +geoidgrids=egm96_15.gtx"),
}
EVERY = {name: CRS(crs.to_wkt()) for name, crs in (KEYED | OTHERS).items()}


def on_the_globe(crs):
    return Transformer.from_crs(crs.to_2d(), 4326, always_xy=True).transform(200_000, 500_000)


def height_unit(crs):
    return pytest.approx(crs.axis_info[-1].unit_conversion_factor, rel=1e-9)


@pytest.mark.parametrize("name", EVERY)
def test_a_crs_reads_back_from_the_one_file(tmp_path, name):
    crs, path = EVERY[name], tmp_path / "a.tif"
    write_raster(path, from_array(np.ones((2, 300))), transform=PLACE, crs=crs.to_wkt())
    assert list(tmp_path.iterdir()) == [path]
    assert CRS(open_image(path).crs).equals(crs, ignore_axis_order=True)
    with rasterio.open(path) as file:
        keyed = CRS(file.crs.to_wkt())
    assert on_the_globe(keyed) == pytest.approx(on_the_globe(crs), abs=1e-8)
    assert keyed.axis_info[-1].unit_conversion_factor == height_unit(crs)
    assert name in OTHERS or keyed.equals(crs, ignore_axis_order=True)
    assert "feet)" not in keyed.to_wkt()  # GDAL's guess for a vertical CRS called "unknown"


@pytest.mark.parametrize("name", EVERY)
def test_wkt1_keeps_the_place_and_the_heights(name):
    crs, text = EVERY[name], wkt1(EVERY[name].to_wkt())
    assert text.startswith(("PROJCS[", "COMPD_CS["))
    read = CRS(text)
    assert on_the_globe(read) == pytest.approx(on_the_globe(crs), abs=1e-8)
    assert (len(read.axis_info), read.is_compound) == (len(crs.axis_info), crs.is_compound)
    assert read.axis_info[-1].unit_conversion_factor == height_unit(crs)


def test_a_crs_that_was_assigned_later_wins_over_the_one_in_the_metadata(tmp_path):
    path, crs = tmp_path / "a.tif", OTHERS["3D in feet"].to_wkt()
    write_raster(path, from_array(np.ones((2, 2))), transform=PLACE, crs=crs)
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.crs = "EPSG:32633"
    assert CRS(open_image(path).crs).to_epsg() == 32633


def test_a_crs_that_no_key_can_hold_is_warned_of_and_kept(tmp_path):
    crs = CRS("+proj=ob_tran +o_proj=eqc +o_lat_p=30 +lon_0=10 +datum=WGS84")
    with progress.listening(progress.Journal()) as journal:
        source = from_array(np.ones((2, 2)))
        write_raster(tmp_path / "a.tif", source, transform=PLACE, crs=crs.to_wkt())
    assert "only relief" in journal.warnings[0].message
    assert CRS(open_image(tmp_path / "a.tif").crs).equals(crs)


@pytest.mark.parametrize(
    ("shape", "options", "levels"),
    [
        ((700, 1100, 2), {"band_names": ["a", "b"], "metadata": {None: {"UNITS": "m"}}}, 4),
        ((300, 600, 3), {"dtype": "u1", "alpha": True}, 3),
        ((200, 200, 1), {}, 1),
        ((480, 640, 2), {"overviews": False, "compress": False, "band_names": ["a", "b"]}, 1),
    ],
)
def test_the_layout_is_cloud_optimised(tmp_path, cog_levels, shape, options, levels):
    values = np.random.default_rng(0).uniform(0, 255, shape)
    write_raster(
        tmp_path / "a.tif", from_array(values), transform=PLACE, crs="EPSG:32631", **options
    )
    assert cog_levels(tmp_path / "a.tif") == levels
    with rasterio.open(tmp_path / "a.tif") as file:
        declared = file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG"
    assert declared == options.get("overviews", True)


@pytest.mark.parametrize("options", [{}, {"dtype": "u1", "alpha": True}, {"nodata": -9999}])
def test_overviews_neither_spread_voids_nor_take_them_for_values(tmp_path, options):
    values = np.full((512, 1024, 3), 200.0)
    values[::2, ::2] = values[:128] = np.nan
    write_raster(tmp_path / "a.tif", from_array(values), transform=PLACE, **options)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert [page.shape[:2] for page in file.pages] == [(512, 1024), (256, 512), (128, 256)]
    for level in (0, 1):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as file:
            small, void = file.read([1, 2, 3], masked=True), 64 >> level
        assert small.mask[:, :void].all() and not small.mask[:, void:].any()
        assert (small[:, void:] == 200).all()


@pytest.mark.parametrize("overviews", [True, False])
@pytest.mark.parametrize("bands", [1, 2, 3, 5])
def test_alpha_is_the_last_band(tmp_path, bands, overviews):
    values = np.ones((300, 4, bands)) * np.arange(bands)
    values[:9] = np.nan
    write_raster(
        tmp_path / "a.tif", from_array(values), dtype="u2", alpha=True, overviews=overviews
    )
    np.testing.assert_array_equal(read_all(open_image(tmp_path / "a.tif")), values)
