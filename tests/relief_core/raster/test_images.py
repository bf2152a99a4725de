import http.server
import struct
import threading
import zlib

import cv2
import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags
from PIL import Image as Pillow

from relief_core import ReliefError, limits, progress
from relief_core.raster import images
from relief_core.raster.images import colour, open_image
from relief_core.raster.sources import read_all
from relief_core.raster.windows import Window

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
RGB = np.random.default_rng(0).integers(1, 256, (40, 56, 3), np.uint8)
GREY = RGB[..., :1]


def tiff(path, pixels, **profile):
    height, width, count = pixels.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=pixels.dtype, **profile
    ) as f:
        f.write(pixels.transpose(2, 0, 1))
    return path


def pixels_of(path, memory=None):
    return read_all(open_image(path, memory))


@given(
    kind=st.sampled_from(["uint8", "uint16", "int16", "uint32", "float32", "float64"]),
    bands=st.sampled_from([1, 3, 8]),
    profile=st.fixed_dictionaries(
        {
            "compress": st.sampled_from(["none", "lzw", "deflate"]),
            "bigtiff": st.sampled_from(["yes", "no"]),
            "interleave": st.sampled_from(["pixel", "band"]),
            "endianness": st.sampled_from(["little", "big"]),
            "tiled": st.booleans(),
        }
    ),
    window=st.builds(Window, *[st.integers(-9, 50)] * 2, *[st.integers(1, 30)] * 2),
    memory=st.sampled_from([1000, 10**9]),
)
def test_any_window_of_any_tiff_has_the_stored_values(
    tmp_path, kind, bands, profile, window, memory
):
    stored = np.tile(RGB, 3)[..., :bands].astype(kind)
    path = tiff(tmp_path / "a.tif", stored, blockxsize=16, blockysize=16, **profile)
    padded = np.pad(stored.astype("f4"), ((50, 50), (50, 50), (0, 0)), constant_values=np.nan)
    expected = padded[window.within(Window(-50, -50, 0, 0))]
    np.testing.assert_array_equal(open_image(path, memory).read(window), expected)


@pytest.mark.parametrize("name", ["a b.PNG", "写真 é.tif", "a#1?x=!%20.bmp", "a.ppm", "a.webp"])
def test_any_name_and_lossless_format_gives_the_pixels(tmp_path, name):
    Pillow.fromarray(RGB).save(tmp_path / name, lossless=True)
    assert np.array_equal(pixels_of(tmp_path / name), RGB)
    assert np.array_equal(pixels_of((tmp_path / name).rename(tmp_path / "misnamed.jpg")), RGB)


def test_twelve_bits_in_sixteen_keep_their_values_and_fill_the_display(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), GREY.astype(np.uint16) * 16)
    image = open_image(tmp_path / "a.png")
    assert np.array_equal(read_all(image), GREY * 16.0)
    assert image.white == 4095
    assert np.abs(read_all(colour(image)) - GREY).max() < 3


@pytest.mark.parametrize("suffix", [".png", ".tif", ".gif", ".bmp"])
def test_a_palette_is_looked_up(tmp_path, suffix):
    indexed = Pillow.fromarray(RGB).quantize(64)
    indexed.save(tmp_path / f"a{suffix}")
    assert np.array_equal(pixels_of(tmp_path / f"a{suffix}"), indexed.convert("RGB"))


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("pixels", [RGB, GREY], ids=["colour", "grey"])
def test_alpha_is_nodata_and_not_a_band(tmp_path, suffix, pixels):
    alpha = np.where(GREY > 50, 255, 0).astype(np.uint8)
    Pillow.fromarray(np.dstack([pixels, alpha])).save(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(
        pixels_of(tmp_path / f"a{suffix}"), np.where(alpha, pixels, np.nan)
    )


@pytest.mark.parametrize(
    ("kind", "void", "declared"),
    [
        ("float32", np.nan, None),
        ("float32", -np.inf, None),
        ("float32", -3.4e38, None),
        ("float32", -9999.9, -9999.9),
        ("float64", -1.7e308, -1.7e308),
        ("int16", -32768, -32768),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_mark_of_a_void_becomes_nan(tmp_path, kind, void, declared):
    path = tiff(tmp_path / "a.tif", np.where(GREY > 50, GREY.astype(kind), void), nodata=declared)
    np.testing.assert_array_equal(pixels_of(path), np.where(GREY > 50, GREY, np.nan))


def test_a_pure_colour_is_not_nodata_zero(tmp_path):
    path = tiff(tmp_path / "a.tif", np.array([[[9, 0, 0], [0, 0, 0]]], np.uint8), nodata=0)
    assert np.isnan(pixels_of(path)[0]).tolist() == [[False] * 3, [True] * 3]


def test_arrays_are_images_too():
    masked = np.ma.masked_less(GREY[..., 0], 50)
    np.testing.assert_array_equal(pixels_of(masked), np.where(GREY < 50, np.nan, GREY))
    with pytest.raises(ReliefError, match="height x width"):
        open_image(np.zeros(5))


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("orientation", [3, 6, 8])
def test_an_orientation_tag_is_reported_and_turns_nothing(tmp_path, suffix, orientation):
    exif = Pillow.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Pillow.fromarray(RGB).save(tmp_path / f"plain{suffix}")
    Pillow.fromarray(RGB).save(tmp_path / f"tagged{suffix}", exif=exif)
    assert open_image(tmp_path / f"tagged{suffix}").tags.orientation == orientation
    assert np.array_equal(*(pixels_of(tmp_path / f"{n}{suffix}") for n in ("plain", "tagged")))


def test_the_tags_of_a_drone_photograph(data):
    tags = open_image(min((data / "terrain/brighton").glob("*.JPG"))).tags
    assert (tags.make, tags.model) == ("DJI", "FC300S")
    assert [tags.latitude, tags.longitude] == pytest.approx([46.84, -91.99], abs=0.01)
    assert tags.relative_altitude == pytest.approx(40, abs=1)
    assert tags.altitude - tags.relative_altitude == pytest.approx(158.5, abs=0.5)


def test_a_position_of_zeros_is_no_position(tmp_path):
    exif = Pillow.Exif()
    exif[ExifTags.IFD.GPSInfo] = {1: "N", 2: (0.0, 0.0, 0.0), 3: "E", 4: (0.0, 0.0, 0.0)}
    Pillow.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif)
    assert open_image(tmp_path / "a.jpg").tags.latitude is None


WRITERS = {
    "a.jpg": lambda path: Pillow.fromarray(RGB).save(path),
    "progressive.jpg": lambda path: Pillow.fromarray(RGB).save(path, progressive=True),
    "a.png": lambda path: Pillow.fromarray(RGB).save(path),
    "a.bmp": lambda path: Pillow.fromarray(RGB).save(path),
    "a.ppm": lambda path: Pillow.fromarray(RGB).save(path),
    "a.gif": lambda path: Pillow.fromarray(RGB).save(path),
    "a.webp": lambda path: Pillow.fromarray(RGB).save(path),
    "a.jp2": lambda path: Pillow.fromarray(RGB).save(path),
    "plain.tif": lambda path: tiff(path, RGB, blockysize=2),
    "tiled.tif": lambda path: tiff(path, RGB, tiled=True, blockxsize=16, blockysize=16),
    "jpeg.tif": lambda path: tiff(path, RGB, compress="jpeg"),
    "index-last.tif": lambda path: cv2.imwrite(str(path), RGB, [cv2.IMWRITE_TIFF_ROWSPERSTRIP, 2]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused_unless_every_pixel_is_there(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole, expected, refused = path.read_bytes(), pixels_of(path), 0
    for length in [
        *range(1, len(whole), len(whole) // 20),
        *range(len(whole) - 200, len(whole), 9),
    ]:
        path.write_bytes(whole[:length])
        try:
            assert np.array_equal(pixels_of(path), expected), length
        except ReliefError as error:
            assert name in str(error)
            refused += 1
    assert refused >= 20


@pytest.mark.parametrize("marker", [b"\xff\xdb", b"\xff\xd9"], ids=["in header", "at end"])
def test_a_jpeg_with_spare_bytes_is_read_but_not_if_it_is_also_cut(tmp_path, marker):
    path = tmp_path / "a.jpg"
    Pillow.fromarray(RGB).save(path)
    expected, untidy = pixels_of(path), path.read_bytes().replace(marker, bytes(30) + marker, 1)
    path.write_bytes(untidy)
    with progress.listening(progress.Journal()):
        assert np.array_equal(pixels_of(path), expected)
    path.write_bytes(untidy[:-400])
    with pytest.raises(ReliefError, match="truncated"):
        pixels_of(path)


def png_claiming(path, side):
    Pillow.fromarray(RGB).save(path)
    whole = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + whole[24:29]
    path.write_bytes(whole[:12] + header + struct.pack(">I", zlib.crc32(header)) + whole[33:])
    return path


def test_a_vast_image_is_refused_before_any_space_is_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "Store", None)
    with pytest.raises(ReliefError, match="limit"):
        open_image(png_claiming(tmp_path / "a.png", 100_000))
    with pytest.raises(ReliefError, match="truncated"):
        open_image(png_claiming(tmp_path / "a.png", 60_000)).read(Window(0, 0, 1, 1))
    with pytest.raises(ReliefError, match="bands"):
        open_image(tiff(tmp_path / "a.tif", np.zeros((1, 1, limits.IMAGE_BANDS + 1), np.uint8)))


@pytest.fixture
def server():
    """A web server of the test's own, and the list of what it was asked for."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{own.server_port}", asked
        own.shutdown()


def test_a_file_leads_to_no_other_file_and_no_request(tmp_path, server):
    url, asked = server
    other = tiff(tmp_path / "other.tif", GREY)
    for source in (other, f"/vsicurl/{url}/a.tif"):
        (tmp_path / "vrt.tif").write_text(
            '<VRTDataset rasterXSize="56" rasterYSize="40"><VRTRasterBand dataType="Byte" band="1">'
            f"<SimpleSource><SourceFilename>{source}</SourceFilename></SimpleSource>"
            "</VRTRasterBand></VRTDataset>"
        )
        with pytest.raises(ReliefError, match="not a JPEG, PNG or TIFF"):
            pixels_of(tmp_path / "vrt.tif")
    for name in (f"{url}/a.tif", f"/vsicurl/{url}/a.tif"):
        with pytest.raises(ReliefError, match="does not exist"):
            open_image(name)
    with rasterio.open(other, "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=f"/vsicurl/{url}/a.ovr")
    (tmp_path / "other.tfw").write_text("2\n0\n0\n-2\n100\n200\n")
    (tmp_path / "other.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><NoDataValue>{GREY[0, 0, 0]}</NoDataValue>'
        "</PAMRasterBand></PAMDataset>"
    )
    image = open_image(other)
    assert np.array_equal(read_all(image), GREY)
    assert image.transform is None
    assert asked == []


@pytest.mark.parametrize("rest", [b"><a></b>", b" b='", b" </x>", b" by='Ren\xe9'/>"])
def test_malformed_xmp_costs_neither_the_pixels_nor_the_tags_that_can_be_read(tmp_path, rest):
    xmp = b"<x drone-dji:RelativeAltitude='+41.5'" + rest
    Pillow.fromarray(RGB).save(tmp_path / "a.jpg", xmp=xmp)
    Pillow.fromarray(RGB).save(tmp_path / "plain.jpg")
    image = open_image(tmp_path / "a.jpg")
    np.testing.assert_array_equal(read_all(image), read_all(open_image(tmp_path / "plain.jpg")))
    assert image.tags.relative_altitude == 41.5
