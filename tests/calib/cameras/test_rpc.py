import shutil

import numpy as np
import pytest
import rasterio
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from calib.cameras.frame import pixel_grid
from calib.cameras.rpc import RpcCamera
from calib.formats.rpc import read_rpc
from relief_core import ReliefError
from relief_core.raster.images import open_image
from sample_data.orbits import orbit_rpc

MODEL = orbit_rpc((11.3, 47.1, 900.0), 6000, 10, -5)
PLACES = MODEL.ground_offset + np.random.default_rng(0).uniform(-1, 1, (50, 3)) * MODEL.ground_scale


def for_gdal(rpc):
    ground = zip(("long", "lat", "height"), rpc.ground_offset, rpc.ground_scale, strict=True)
    pixel = zip(("samp", "line"), rpc.pixel_offset, rpc.pixel_scale, strict=True)
    values = {}
    for name, offset, scale in (*ground, *pixel):
        values |= {f"{name}_off": offset, f"{name}_scale": scale}
    rows = zip(("samp_num", "samp_den", "line_num", "line_den"), rpc.coefficients, strict=True)
    return RPC(**values, **{f"{name}_coeff": row.tolist() for name, row in rows})


def by_gdal(rpcs, places):
    with RPCTransformer(rpcs) as transformer:
        rows, columns = transformer.rowcol(*places.T, op=float)
    return np.column_stack([columns, rows]) - 0.5


def written_by_gdal(path, rpc=MODEL, **options):
    profile = {"width": 40, "height": 30, "count": 1, "dtype": "uint8", "rpcs": for_gdal(rpc)}
    with rasterio.open(path, "w", driver="GTiff", **profile, **options) as file:
        file.write(np.zeros((1, 30, 40), np.uint8))
    return path


@pytest.mark.parametrize("form", [None, "RPB", "RPCTXT"])
def test_each_form_that_gdal_writes_projects_as_gdal_does(tmp_path, form):
    options = {"profile": "BASELINE", form: "YES"} if form else {}
    image = open_image(written_by_gdal(tmp_path / "a.tif", **options))
    assert bool(image.metadata("RPC")) == (form is None)
    assert np.abs(read_rpc(image).project(PLACES) - by_gdal(for_gdal(MODEL), PLACES)).max() < 0.01


def test_a_real_model_projects_as_gdal_does(data):
    path = data / "satellite/reunion/img_01.tif"
    rpc = read_rpc(open_image(path))
    places = rpc.locate(pixel_grid((1024, 1024), 7), 2300)
    with rasterio.open(path) as file:
        assert np.abs(rpc.project(places) - by_gdal(file.rpcs, places)).max() < 0.01


def test_a_geom_is_moved_to_its_crop(data, tmp_path):
    folder = data / "satellite/ventoux"
    shutil.copy(
        folder / "left_image.geom", written_by_gdal(tmp_path / "a.tif").with_suffix(".geom")
    )
    whole, crop = (read_rpc(open_image(p)) for p in (tmp_path / "a.tif", folder / "left_image.tif"))
    place = whole.ground_offset[None]
    np.testing.assert_allclose(whole.project(place) - crop.project(place), [[5000, 5000]])


@pytest.mark.parametrize("moved", [False, True])
def test_a_crop_is_allowed_for_once_whether_or_not_its_model_was_moved(tmp_path, moved):
    corner = np.array([2500.0, 1800.0])
    transform = rasterio.Affine.translation(*corner)
    path = written_by_gdal(tmp_path / "a.tif", MODEL.shifted(-corner * moved), transform=transform)
    pixels = read_rpc(open_image(path)).project(PLACES)
    np.testing.assert_allclose(pixels, MODEL.project(PLACES) - corner, atol=1e-4)


def test_a_ray_holds_the_points_that_project_to_its_pixel():
    camera = RpcCamera(MODEL, (6000, 6000), "EPSG:32632", (500.0, 1300.0))
    pixels = pixel_grid(camera.size, 5)
    origins, directions = camera.rays(pixels)
    points = origins + directions * ((1000 - origins[:, 2:]) / directions[:, 2:])
    assert np.abs(camera.project(points) - pixels).max() < 0.03


def test_a_cut_model_is_refused_by_name(tmp_path):
    path = written_by_gdal(tmp_path / "a.tif", profile="BASELINE", RPB="YES")
    beside = path.with_suffix(".RPB")
    beside.write_text(beside.read_text()[:-300])
    with pytest.raises(ReliefError, match=r"a\.RPB is no whole RPC model"):
        read_rpc(open_image(path))
