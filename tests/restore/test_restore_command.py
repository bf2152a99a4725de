import json
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
from PIL import ExifTags, Image
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rasterio.transform import Affine

import restore
from relief_core.errors import ReliefError
from relief_core.raster.image_output import write_image
from relief_core.raster.images import open_image
from relief_core.raster.sources import from_array, read_all

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

UNCHANGED = "smooth:mask=1"
PLACE = {"transform": Affine(2, 0, 500_000, 0, -2, 5_200_000), "crs": "EPSG:32633"}
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/" xmlns:d="d" d:RelativeAltitude="+40.1"/>'


def pixels(bands=1, dtype="uint8"):
    return np.random.default_rng(0).integers(1, 120, (bands, 30, 40)).astype(dtype)


def raster(path, values, driver="GTiff", prepare=lambda file: None, **profile):
    count, height, width = values.shape
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=values.dtype, **profile
    ) as file:
        prepare(file)
        file.write(values)
    return path


@pytest.mark.parametrize(
    ("dtype", "bands", "nodata"),
    [
        ("uint8", 3, 0),
        ("uint16", 5, 65535),
        ("int16", 1, -9999),
        ("float32", 1, -9999),
        ("float64", 2, np.nan),
    ],
)
def test_a_geotiff_keeps_its_type_place_and_nodata(tmp_path, dtype, bands, nodata):
    values = pixels(bands, dtype)
    values[:, 5:9, 5:9] = nodata
    source = raster(tmp_path / "in.tif", values, nodata=nodata, **PLACE)
    restore.apply(source, UNCHANGED, output=tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.crs, file.dtypes[0]) == (*PLACE.values(), dtype)
        np.testing.assert_equal(file.nodata, nodata)
        np.testing.assert_equal(file.read(), values)


def test_a_valid_pixel_never_becomes_nodata(tmp_path):
    source = raster(tmp_path / "in.tif", pixels(), nodata=0)
    restore.apply(source, "stretch:low=20", output=tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.read().min() == 1


def test_rpcs_control_points_scale_and_band_names_are_kept(tmp_path):
    terms = [0.123456789012345] + [0.0] * 19
    model = RPC(100, 500, 45, 0.1, terms, terms, 15, 15, 7, 0.1, terms, terms, 20, 20)

    def prepare(file):
        file.rpcs, file.scales, file.offsets, file.descriptions = model, [0.01], [-3], ["red edge"]
        file.gcps = [GroundControlPoint(1, 2, 7.5, 45.5)], rasterio.CRS.from_epsg(4326)

    values = pixels(1, "int16")
    source = raster(tmp_path / "in.tif", values, prepare=prepare)
    result = restore.apply(source, UNCHANGED, output=tmp_path / "out.tif")
    assert result.image == pytest.approx(values[0] * 0.01 - 3, abs=1e-5)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.rpcs.line_num_coeff == terms
        assert (file.scales, file.offsets, file.descriptions) == ((0.01,), (-3,), ("red edge",))
        assert (file.gcps[0][0].x, file.gcps[1].to_epsg()) == (7.5, 4326)
        assert np.array_equal(file.read(), values)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_sixteen_bits_with_alpha_come_through(tmp_path, suffix):
    values = pixels(4, "uint16") * 500
    values[3] = 65535
    values[:, :4] = 0
    restore.apply(
        raster(tmp_path / "in.png", values, "PNG"), UNCHANGED, output=tmp_path / f"out{suffix}"
    )
    with rasterio.open(tmp_path / f"out{suffix}") as file:
        assert file.colorinterp[3] == ColorInterp.alpha
        assert np.array_equal(file.read(), values)


@pytest.mark.parametrize("bands", [1, 3, 5])
def test_a_resampled_image_takes_the_other_grid_and_marks_its_voids(tmp_path, bands):
    like = open_image(raster(tmp_path / "moving.tif", pixels(bands, "uint16")))
    grid = open_image(raster(tmp_path / "reference.tif", pixels(), **PLACE))
    values = read_all(like)
    values[:3] = np.nan
    write_image(tmp_path / "out.tif", from_array(values), like, grid=grid)
    written = open_image(tmp_path / "out.tif")
    assert (written.transform, written.dtype) == (PLACE["transform"], np.uint16)
    np.testing.assert_equal(read_all(written), values)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_the_camera_tags_come_through_twice_over(tmp_path, suffix):
    exif = Image.Exif()
    exif[ExifTags.Base.Make], exif[ExifTags.Base.Orientation] = "Maker", 6
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLength: 8.8}
    exif[ExifTags.IFD.GPSInfo] = {1: "S", 2: (33.0, 51.0, 35.9123)}
    ramp = np.dstack([np.add.outer(np.arange(30), np.arange(40)).astype(np.uint8)] * 3)
    Image.fromarray(ramp).save(tmp_path / "in.jpg", exif=exif, xmp=XMP, icc_profile=b"profile")
    once, twice = tmp_path / f"once{suffix}", tmp_path / f"twice{suffix}"
    restore.apply(tmp_path / "in.jpg", "median", output=once)
    restore.apply(once, "median", output=twice)
    assert open_image(twice).tags == open_image(tmp_path / "in.jpg").tags
    assert np.abs(read_all(open_image(twice)) - ramp).max() <= 4  # not turned
    with Image.open(twice) as file:
        assert file.getexif().get_ifd(ExifTags.IFD.GPSInfo)[2] == (33, 51, 35.9123)
        assert file.getexif()[ExifTags.Base.Orientation] == 6
        assert ElementTree.fromstring(file.info["xmp"]).get("{d}RelativeAltitude") == "+40.1"
        assert file.info["icc_profile"] == b"profile"


def test_a_format_that_cannot_hold_the_image_is_refused_or_warned_of(tmp_path):
    with pytest.raises(ReliefError, match="uint16 values"):
        restore.apply(pixels(1, "uint16")[0], "median", output=tmp_path / "out.jpg")
    source = raster(tmp_path / "in.tif", pixels(), **PLACE)
    result = restore.apply(source, "median", output=tmp_path / "out.png")
    assert "georeferencing" in result.warnings[0].message
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "out.png"]


def test_the_command_reports_what_it_estimated_and_guards_its_output(tmp_path, relief):
    source, output = raster(tmp_path / "in.tif", pixels()), tmp_path / "out.tif"
    words = ("restore", source, "--stage", "median", "--stage", "stretch:high=90", "-o", output)
    applied = json.loads(relief(*words, "--json").stdout)["applied"]
    assert [stage["name"] for stage in applied] == ["median", "stretch"]
    assert 60 < applied[1]["estimated"]["white"] < 120
    assert relief(*words).exit_code == 1
    assert "found black=" in relief(*words, "--overwrite").stdout


def test_a_wrong_stage_is_refused_before_the_image_is_opened(tmp_path, relief):
    result = relief("restore", "absent.png", "--stage", "medain", "-o", tmp_path / "out.png")
    assert result.exit_code == 2
    assert 'Did you mean "median"?' in result.stderr


def test_the_list_shows_stages_with_their_defaults(relief):
    text = relief("restore", "--list").stdout
    assert "\nadaptive-median\n" in text
    assert "size=3  Pixels across the window. (odd, 3 to 15)" in text
