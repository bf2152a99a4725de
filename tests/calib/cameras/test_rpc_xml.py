"""Airbus's and Maxar's XML, against GDAL's reading of the same files."""

import re
import shutil

import numpy as np
import pytest
import rasterio

import calib
import stereo
from calib.cameras.rpc import POWERS
from calib.formats.rpc import read_rpc, rpb_text
from relief_core import ReliefError, UsageError
from relief_core.raster.images import open_image
from sample_data.orbits import orbit_rpc
from stereo.batches.inputs import Inputs
from tests.calib.cameras.test_rpc import MODEL, PLACES, by_gdal, for_gdal, written_by_gdal

OTHER = orbit_rpc((11.3, 47.1, 900.0), 6000, -10, 5)
TILES = """<Dimap_Document><Raster_Data><Data_Access><Data_Files>
<Data_File tile_R="1" tile_C="1"><DATA_FILE_PATH href="IMG_X_R1C1.TIF"/></Data_File>
<Data_File tile_R="3" tile_C="2"><DATA_FILE_PATH href="IMG_X_R3C2.TIF"/></Data_File>
</Data_Files></Data_Access><Raster_Dimensions><Tile_Set><Regular_Tiling>
<NTILES_SIZE nrows="1000" ncols="1500"/><OVERLAP_ROW>0</OVERLAP_ROW>
</Regular_Tiling></Tile_Set></Raster_Dimensions></Raster_Data></Dimap_Document>"""


def tag(name, *content):
    return f"<{name}>{''.join(map(str, content))}</{name}>\n"


def dimap(version, rpc=MODEL):
    first = {2: 1, 3: 0}[version]
    values = {k.upper(): v for k, v in for_gdal(rpc.shifted(np.full(2, first))).to_dict().items()}

    def terms(of):
        rows = {k.upper(): v for k, v in for_gdal(of).to_dict().items() if "coeff" in k}
        return [tag(f"{key}_{n}", v) for key, row in rows.items() for n, v in enumerate(row, 1)]

    direct, inverse, domain, profile = {
        2: ("Direct_Model", "Inverse_Model", "Direct_Model", "PHR_SENSOR"),
        3: ("ImagetoGround_Values", "GroundtoImage_Values", "ImagetoGround", "PNEO_SENSOR"),
    }[version]
    frame = [tag(key, value) for key, value in values.items() if key.endswith(("OFF", "SCALE"))]
    validity = tag(
        "RFM_Validity", tag(f"{domain}_Validity_Domain", tag("FIRST_COL", first)), *frame
    )
    scene = tag("Global_RFM", tag(direct, *terms(OTHER)), tag(inverse, *terms(rpc)), validity)
    about = tag("Metadata_Identification", tag("METADATA_PROFILE", profile))
    document = tag("Dimap_Document", about, tag("Rational_Function_Model", scene))
    return f'<?xml version="1.0"?>\n{document}'


def maxar(tiles=""):
    entries = []
    for key, value in for_gdal(MODEL).to_dict().items():
        name = key.upper().replace("_", "").replace("OFF", "OFFSET").replace("COEFF", "COEF")
        if isinstance(value, list):
            entries.append(tag(f"{name}List", tag(name, " ".join(map(str, value)))))
        elif value is not None:
            entries.append(tag(name, value))
    model = tag("RPB", tag("SPECID", "RPC00B"), tag("IMAGE", *entries))
    return '<?xml version="1.0"?>\n' + tag("isd", tag("IMD", tag("NUMROWS", 9)), tiles, model)


def blank(path, **options):
    path.unlink(missing_ok=True)  # or GDAL deletes the side files too
    profile = {"width": 40, "height": 30, "count": 1, "dtype": "uint8"}
    with rasterio.open(path, "w", driver="GTiff", **profile, **options) as file:
        file.write(np.zeros((1, 30, 40), np.uint8))
    return path


def shift(path, given=None):
    """How far the image's model puts the places from where the scene's does."""
    moved = read_rpc(open_image(path), given).project(PLACES) - MODEL.project(PLACES)
    assert np.ptp(moved, axis=0).max() < 1e-6
    return moved[0].round(4).tolist()


@pytest.mark.parametrize(
    ("image", "files", "expected"),
    [
        ("IMG_X_R1C1.TIF", {"RPC_X.XML": dimap(2), "DIM_X.XML": TILES}, [0, 0]),
        ("IMG_X_R1C1.TIF", {"RPC_X.XML": dimap(3), "DIM_X.XML": TILES}, [0, 0]),
        ("IMG_X_R3C2.TIF", {"RPC_X.XML": dimap(2), "DIM_X.XML": TILES}, [-1500, -2000]),
        ("21JAN-P1BS-01_P001.TIF", {"21JAN-P1BS-01_P001.XML": maxar()}, [0, 0]),
    ],
    ids=["dimap2", "dimap3", "tile", "maxar"],
)
def test_a_makers_file_is_found_and_projects_as_in_gdal(tmp_path, image, files, expected):
    path = blank(tmp_path / image)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert shift(path) == expected
    with rasterio.open(path) as file:
        assert np.abs(by_gdal(file.rpcs, PLACES) - MODEL.project(PLACES) - expected).max() < 0.01
    assert {file.name for file in Inputs().files_of(path)} == {image, *files}


def test_tiles_and_crops_are_placed_once(tmp_path):
    (tmp_path / "rpc_x.xml").write_text(dimap(3))
    assert shift(blank(tmp_path / "IMG_X_P_R1C1.TIF")) == [0, 0]
    with pytest.raises(ReliefError, match="one tile of a scene"):
        shift(blank(tmp_path / "IMG_X_R3C2.TIF"))
    (tmp_path / "DIM_X.XML").write_text(TILES)
    for corner, expected in (((1500, 2000), [-1500, -2000]), ((10, 20), [-1510, -2020])):
        path = blank(tmp_path / "IMG_X_R3C2.TIF", transform=rasterio.Affine.translation(*corner))
        assert shift(path) == expected
    offsets = tag("FILENAME", "A_R2C1-01.TIF"), tag("ULCOLOFFSET", 0), tag("ULROWOFFSET", 4096)
    (tmp_path / "A-01.XML").write_text(maxar(tag("TIL", tag("TILE", *offsets))))
    assert shift(blank(tmp_path / "A_R2C1-01.TIF")) == [0, -4096]


def test_tags_outrank_the_products_file_and_other_xml_is_passed_over(tmp_path):
    path = written_by_gdal(tmp_path / "IMG_X_R1C1.TIF", MODEL.shifted(np.array([-5.0, -7.0])))
    (tmp_path / "RPC_X.XML").write_text(dimap(2))
    (tmp_path / "IMG_X_R1C1.xml").write_text("<annotation><broken")
    assert shift(path) == [-5, -7]
    assert shift(path, tmp_path / "RPC_X.XML") == [0, 0]


@pytest.mark.parametrize("text", [dimap(2), dimap(3), maxar()], ids=["dimap2", "dimap3", "maxar"])
def test_convert_writes_an_rpb_that_gdal_reads(tmp_path, text):
    (tmp_path / "model").write_text(text)
    path = blank(tmp_path / "a.tif")
    calib.convert(tmp_path / "model", to="rpb", output=tmp_path / "a.RPB")
    with rasterio.open(path) as file:
        assert np.abs(by_gdal(file.rpcs, PLACES) - MODEL.project(PLACES)).max() < 0.01
    with pytest.raises(ReliefError, match=r"not a rig.*--rpc"):
        calib.read_rig(tmp_path / "model")


def test_a_model_that_lacks_a_term_is_refused(tmp_path):
    (tmp_path / "a.xml").write_text(re.sub(r"<LINE_NUM_COEFF_7>.*", "", dimap(2)))
    with pytest.raises(ReliefError, match=r"a\.xml is no whole RPC model"):
        shift(blank(tmp_path / "a.tif"))


def test_a_real_dimap_undoes_its_own_image_to_ground_model(data, tmp_path):
    (file,) = data.glob("formats/RPC_PHR*.XML")
    shutil.copy(file, tmp_path)
    path = blank(tmp_path / f"IMG_{file.stem[4:]}_R1C1.TIF")
    rpc, direct = read_rpc(open_image(path)), file.read_text().split("Inverse_Model")[0]
    rows = np.array(re.findall(r"COEFF_\d+>([^<\s]+)<", direct), float).reshape(4, 20)
    # Its first and last pixels are numbered 1 and 40000, 22940, and normalised to -1 and 1.
    for corner, pixel in ((-1.0, (0, 0)), (1.0, (39_999, 22_939))):
        sums = rows @ np.prod(np.array([[corner], [corner], [0.0]]) ** POWERS, axis=0)
        place = rpc.ground_offset + np.append(sums[::2] / sums[1::2], 0) * rpc.ground_scale
        assert np.abs(rpc.project(place[None]) - pixel).max() < 0.02


def test_models_may_be_given_by_name(data, tmp_path):
    images = [data / f"satellite/reunion/img_0{n}.tif" for n in (1, 2)]
    bare, models = [tmp_path / "a.tif", tmp_path / "b.tif"], [tmp_path / "one", tmp_path / "two"]
    for image, path, model, form in zip(images, bare, models, ("xml", "rpb"), strict=True):
        with rasterio.open(image) as file:
            profile = {"width": 400, "height": 400, "count": 1, "dtype": "uint16"}
            with rasterio.open(path, "w", driver="GTiff", **profile) as out:
                out.write(file.read(window=((0, 400), (0, 400))))
        rpc = read_rpc(open_image(image))
        model.write_text(dimap(2, rpc) if form == "xml" else rpb_text(rpc))
    found = stereo.measure(*bare, rpc=models, points=[(200, 200)])
    with rasterio.open(data / "satellite/reunion/s2p_dsm.tif") as dsm:
        (height,) = next(dsm.sample([found.positions[0, :2]]))
    assert found.positions[0, 2] == pytest.approx(height, abs=2)
    with pytest.raises(UsageError, match="--rpc twice"):
        stereo.measure(*bare, rpc=models[:1], points=[(200, 200)])
