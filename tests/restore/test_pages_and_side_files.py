"""Stacks keep their pages and headers, raw files are told from previews, and RPCs go along."""

import shutil
import struct

import numpy as np
import pytest
import rasterio
import tifffile
from affine import Affine
from PIL import ExifTags, Image
from rasterio.rpc import RPC
from scipy.ndimage import gaussian_filter, median_filter

import restore
from calib.formats.rpc import read_rpc
from relief_core import ReliefError, progress
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all

UNCHANGED = "smooth:mask=1"
STACK = np.random.default_rng(0).integers(1, 250, (3, 2, 20, 30)).astype(np.uint16)
MEDIANS = median_filter(STACK, (1, 1, 3, 3))
GREEN = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
LABELS = {"axes": "TCYX", "unit": "um", "finterval": 2.5, "Labels": list("abcdef")}
IMAGEJ = {"imagej": True, "metadata": LABELS, "resolution": (4, 4)}
PLACE = {"transform": Affine(2, 0, 500_000, 0, -2, 5_200_000), "crs": "EPSG:32633"}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("u2", IMAGEJ),
        ("f4", IMAGEJ | {"byteorder": ">"}),
        ("u2", IMAGEJ | {"truncate": True, "byteorder": ">"}),
        ("u1", IMAGEJ | {"colormap": GREEN}),
        ("i2", {"ome": True, "metadata": {"axes": "ZCYX"}, "tile": (16, 16), "bigtiff": True}),
        ("u2", {"photometric": "minisblack", "planarconfig": "separate"}),
        ("u2", {"photometric": "minisblack", "truncate": True}),
    ],
)
def test_a_stack_keeps_its_pages_and_a_true_header(tmp_path, kind, options):
    source, output = tmp_path / "in #1?.tif", tmp_path / "out.tif"
    tifffile.imwrite(source, STACK.astype(kind), **options)
    result = restore.apply(source, "median", output=output)
    assert not result.warnings
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(output) as new:
        assert (new.series[0].kind, new.series[0].axes) == (old.series[0].kind, old.series[0].axes)
        np.testing.assert_array_equal(new.asarray(), MEDIANS.astype(kind), strict=True)
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        np.testing.assert_equal(new.pages[0].colormap, old.pages[0].colormap)
        assert new.pages[0].resolution == old.pages[0].resolution
        assert not new.pages[0].is_tiled  # ImageJ reads none
        assert [stage.page for stage in result.applied] == list(range(1, len(new.pages) + 1))
    np.testing.assert_array_equal(result.image, restore.apply(source, "median").image)
    assert result.image.size == STACK.size


def test_an_ome_header_names_the_new_file_or_is_left_out(tmp_path):
    def ome(*files):
        planes = "".join(
            f'<TiffData FirstZ="{z}" IFD="{z}" PlaneCount="1">'
            f'<UUID FileName="{name}.tif">urn:uuid:{name}</UUID></TiffData>'
            for z, name in enumerate(files)
        )
        sizes = 'SizeX="30" SizeY="20" SizeZ="2" SizeC="1" SizeT="1" DimensionOrder="XYZCT"'
        text = '<?xml version="1.0"?><OME UUID="urn:uuid:in"><Image Name="Zelle ä">'
        text += f'<Pixels {sizes} Type="uint16">'
        text += f"{planes}</Pixels></Image></OME>"
        tifffile.imwrite(tmp_path / "in.tif", STACK[0], description=text.encode(), metadata=None)
        result = restore.apply(tmp_path / "in.tif", "median", output=output, overwrite=True)
        return result.warnings, tifffile.tiffcomment(output) if not result.warnings else None

    output = tmp_path / "out.tif"
    warnings, header = ome("in", "in")
    assert not warnings and header.count('FileName="out.tif"') == 2 and "Zelle ä" in header
    assert "urn:uuid:in" not in header
    np.testing.assert_array_equal(tifffile.imread(output), MEDIANS[0])
    assert "several files" in ome("in", "other")[0][0].message
    with tifffile.TiffFile(output) as file:
        assert (file.is_ome, len(file.pages)) == (False, 2)


def test_pages_keep_their_own_size_type_place_and_nodata(tmp_path):
    pages = [STACK[0, :1].astype("f4"), STACK[:, 1, :10].astype("u1"), np.zeros((1, 9, 9), "i2")]
    for n, page in enumerate(pages):
        place = {"transform": Affine(2, 0, 500_000 + 2 * n, 0, -2, 9), "crs": PLACE["crs"]}
        profile = {"dtype": page.dtype, "nodata": 0, "append_subdataset": n > 0} | place
        with rasterio.open(
            tmp_path / "in.tif", "w" if not n else "w+", "GTiff", *page.shape[::-1], **profile
        ) as file:
            file.write(page)
    result = restore.apply(tmp_path / "in.tif", UNCHANGED, output=tmp_path / "out.tif")
    for n, page in enumerate(pages):
        with rasterio.open(f"GTIFF_DIR:{n + 1}:{tmp_path / 'out.tif'}") as file:
            np.testing.assert_array_equal(file.read(), page, strict=True)
            assert (file.transform.c, file.crs, file.nodata) == (500_000 + 2 * n, PLACE["crs"], 0)
    with pytest.raises(ReliefError, match="differ in size"):
        np.asarray(result)
    with pytest.raises(ReliefError, match="cannot hold the 3 pages"):
        restore.apply(tmp_path / "in.tif", UNCHANGED, output=tmp_path / "out.png")


def test_a_stack_that_was_cut_short_is_warned_of(tmp_path):
    for page in STACK[:, 0]:
        tifffile.imwrite(tmp_path / "in.tif", page, append=True, metadata=None)
    with tifffile.TiffFile(tmp_path / "in.tif") as file:
        end = file.pages[2].offset
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:end])
    assert "after page 2" in restore.apply(tmp_path / "in.tif", "median").warnings[0].message


def test_other_commands_say_which_page_they_use_and_drop_the_header(tmp_path):
    scene = gaussian_filter(np.random.default_rng(0).normal(size=(3, 96, 96)), (0, 1.5, 1.5))
    tifffile.imwrite(stack := tmp_path / "in.tif", scene.astype("f4"), imagej=True)
    found = restore.register(stack, stack, model="translation", output=tmp_path / "out.tif")
    assert found.warnings[0].message == "in.tif has 3 pages, and only the first is used."
    assert b"images=3" not in (tmp_path / "out.tif").read_bytes()


def test_a_map_with_overviews_and_a_mask_is_one_page_and_stays_a_cog(tmp_path, cog_levels):
    values = np.random.default_rng(0).integers(1, 250, (3, 40, 600)).astype("u1")
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(
            tmp_path / "in.tif", "w", "GTiff", 600, 40, 3, dtype="uint8", **PLACE
        ) as file,
    ):
        file.write(values)
        file.write_mask(values[0] > 9)
        file.build_overviews([2, 4])
        file.descriptions, file.scales = ["r", "g", "b"], [1, 0.5, 0.25]
    result = restore.apply(tmp_path / "in.tif", UNCHANGED, output=tmp_path / "out.tif")
    assert not result.warnings and cog_levels(tmp_path / "out.tif") == 3
    valid = values[0] > 9
    np.testing.assert_array_equal(
        result.image[valid], (values.T * [1, 0.5, 0.25]).swapaxes(0, 1)[valid]
    )
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.descriptions[:3], file.scales[:3]) == (("r", "g", "b"), (1, 0.5, 0.25))
        np.testing.assert_array_equal(file.read(), [*values * valid, 255 * valid])


def test_a_map_with_camera_tags_stays_a_cog(tmp_path, cog_levels):
    exif = Image.Exif()
    exif[ExifTags.Base.Make], exif[ExifTags.IFD.Exif] = "Maker", {ExifTags.Base.FocalLength: 8.8}
    Image.new("L", (600, 40), 7).save(
        tmp_path / "in.tif", exif=exif.tobytes(), icc_profile=b"profile"
    )
    with rasterio.open(tmp_path / "in.tif", "r+") as file:
        file.transform, file.crs = PLACE.values()
    restore.apply(tmp_path / "in.tif", UNCHANGED, output=tmp_path / "out.tif")
    written = open_image(tmp_path / "out.tif")
    assert cog_levels(written.path) == 3
    assert (written.tags.make, written.transform) == ("Maker", PLACE["transform"])
    assert (read_all(written) == 7).all()


PREVIEW, SENSOR = np.full((12, 16, 3), 9, np.uint8), np.tile(STACK[0, 0], (3, 3))
MAKER = [(271, "s", 0, "Maker", False)]


def raw_file(path, below, flagged=True, **sensor):
    """A preview first, as the makers have it, and the full image below it or after it."""
    with tifffile.TiffWriter(path) as file:
        first = {"subifds": 1} if below else {}
        file.write(PREVIEW, subfiletype=int(flagged), extratags=MAKER, metadata=None, **first)
        linear = sensor.get("photometric") == "linear_raw"
        file.write(np.dstack([SENSOR] * 3) if linear else SENSOR, metadata=None, **sensor)
    return path


def test_a_raw_files_preview_is_never_taken_for_its_image(tmp_path):
    files = [
        raw_file(tmp_path / "dng.tif", True, photometric="cfa"),
        raw_file(tmp_path / "unflagged.tif", False, False, photometric="cfa"),
        raw_file(tmp_path / "nef.tif", True),
    ]
    with tifffile.TiffFile(files[2], mode="r+b") as file:
        file.pages[0].pages[0].tags["Compression"].overwrite(34713)
    tifffile.imwrite(hidden := tmp_path / "a.ARW", PREVIEW)
    tifffile.imwrite(alone := tmp_path / "cut.dng", PREVIEW, subfiletype=1, extratags=MAKER)
    (cr2 := tmp_path / "cr2.tif").write_bytes(
        b"II*\0" + struct.pack("<I", 16) + b"CR\2\0" + bytes(40)
    )
    (cr3 := tmp_path / "a.cr3").write_bytes(b"\0\0\0\x18ftypcrx " + bytes(40))
    for path in (*files, hidden, alone, cr2, cr3):
        with pytest.raises(ReliefError, match="Develop the raw file first"):
            open_image(path)


def test_a_full_image_is_read_wherever_it_lies_beside_its_thumbnail(tmp_path):
    with tifffile.TiffWriter(tmp_path / "photograph.tif") as file:
        file.write(SENSOR, extratags=MAKER, metadata=None)
        file.write(PREVIEW, metadata=None)
    files = [raw_file(tmp_path / f"{below}.tif", below) for below in (True, False)]
    files += [raw_file(tmp_path / "a.dng", True, photometric="linear_raw")]
    with progress.listening(progress.Journal()) as journal:
        for path in (*files, tmp_path / "photograph.tif"):
            restore.apply(path, UNCHANGED, output=tmp_path / "out.tif", overwrite=True)
            for each in (path, tmp_path / "out.tif"):
                np.testing.assert_array_equal(read_all(open_image(each))[..., 0], SENSOR)
    assert not journal.warnings


def scene(path, **options):
    terms = np.eye(20)
    model = RPC(100, 500, 45, 0.1, terms[0], terms[2], 10, 10, 7, 0.1, terms[0], terms[1], 15, 15)
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(
        path, "w", "GTiff", 30, 20, 1, dtype="uint16", profile="BASELINE", **options
    ) as file:
        file.rpcs = RPC(
            **{k: getattr(v, "tolist", lambda v=v: v)() for k, v in model.to_dict().items()}
        )
        file.write(STACK[0, :1])
    return path


def projected(path):
    return read_rpc(open_image(path)).project(np.array([[7.01, 45.02, 100], [5.19, 44.2, 500]]))


@pytest.mark.parametrize(("option", "name"), [("rpb", "b.png"), ("rpctxt", "b.tif")])
def test_an_rpc_in_a_side_file_goes_with_the_image(tmp_path, option, name):
    source = scene(tmp_path / "in" / "a.tif", **{option: True})
    for _ in range(2):  # the copy is not in the way of a second run
        (tmp_path / name).unlink(missing_ok=True)
        assert not restore.apply(source, "median", output=tmp_path / name).warnings
    np.testing.assert_array_equal(projected(tmp_path / name), projected(source))


def test_another_model_beside_the_output_is_neither_lost_nor_used_in_silence(tmp_path):
    source = scene(tmp_path / "in" / "a.tif", rpctxt=True)
    for name in ("b_RPC.TXT", "c.RPB"):
        (tmp_path / name).write_text("another")
    with pytest.raises(ReliefError, match=r"b_RPC\.TXT already exists"):
        restore.apply(source, "median", output=tmp_path / "b.tif")
    assert "c.RPB" in restore.apply(source, "median", output=tmp_path / "c.tif").warnings[0].message


def test_a_crop_keeps_its_geom_and_its_place_in_the_scene(tmp_path, data):
    source = data / "satellite/ventoux/left_image.tif"
    restore.apply(source, "median", output=tmp_path / "b.tif")
    np.testing.assert_array_equal(projected(tmp_path / "b.tif"), projected(source))
    warnings = restore.apply(source, "median", output=tmp_path / "c.png").warnings
    assert "crop's place" in warnings[0].message and not (tmp_path / "c.geom").exists()


@pytest.mark.parametrize(
    ("image", "model", "output", "carried"),
    [
        ("IMG_X_R1C1.TIF", "RPC_X.XML", "b.tif", {"b.XML"}),
        ("IMG_X_P_R2C1.TIF", "RPC_X.XML", "IMG_X_P_R2C1.tif", {"RPC_X.XML", "DIM_X.XML"}),
        ("IMG_X_R2C1.TIF", "RPC_X.XML", "b.tif", set()),
        ("X_R1C1-Y.TIF", "X-Y.XML", "b.tif", {"b.XML"}),
    ],
)
def test_a_makers_xml_goes_along_if_it_can_stay_true(tmp_path, image, model, output, carried):
    (folder := tmp_path / "in").mkdir()
    tifffile.imwrite(folder / image, STACK[0, 0])
    (folder / model).write_text("<Document><Global_RFM></Global_RFM></Document>")
    for other in ("DIM_X.XML", f"{image}.xml"):
        (folder / other).write_text("<Document/>")
    result = restore.apply(folder / image, "median", output=tmp_path / output)
    shutil.rmtree(folder)
    assert {path.name for path in tmp_path.iterdir()} == {output, *carried}
    assert bool(result.warnings) == (not carried)


def test_a_format_with_no_tags_says_so_and_a_grey_one_refuses_colour(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Make] = "Maker"
    Image.new("RGB", (31, 20), (9, 90, 200)).save(tmp_path / "in.png", exif=exif)
    result = restore.apply(tmp_path / "in.png", UNCHANGED, output=tmp_path / "out.bmp")
    assert Image.open(result.output).getpixel((30, 19)) == (9, 90, 200)
    assert "camera tags" in result.warnings[0].message
    with pytest.raises(ReliefError, match="cannot hold the 3 bands"):
        restore.apply(tmp_path / "in.png", UNCHANGED, output=tmp_path / "out.pgm")


@pytest.mark.parametrize(("scale", "offset"), [(10, 0), (1, -100), (1, 200), (0.5, 0)])
def test_scaled_integers_come_as_their_true_values(tmp_path, scale, offset):
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 30, 20, 1, dtype="uint8") as file:
        file.write(STACK[0, 0].astype(np.uint8), 1)
        file.scales, file.offsets = [scale], [offset]
    restored = restore.apply(tmp_path / "in.tif", "median").image
    np.testing.assert_array_equal(restored, MEDIANS[0, 0].astype(float) * scale + offset)
