"""Four satellite dates, each with its own light and pointing error. The steepest has a cloud."""

from types import SimpleNamespace

import numpy as np
import pytest

import stereo
from calib.cameras.frame import Rays
from calib.cameras.rpc import RpcCamera
from relief_core.arrays import nmad
from relief_core.geodesy.crs import WGS84, reproject
from sample_data.orbits import orbit_rpc, write_scene
from sample_data.render import photograph
from sample_data.terrain import Terrain

PLACE, CRS, SIDE = (11.2, 44.5, 300.0), "EPSG:32632", 320
LOOKS = ((14, 4), (1, 2), (-13, 7), (3, -16))
GAINS, ERRORS = (3, 9, 5, 12), np.array([(3.0, -2), (-4, 9), (2, -5), (0, 4)])

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("in_process")]


@pytest.fixture(scope="module")
def dates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dates")
    terrain = Terrain(tuple(reproject(np.array([PLACE]), WGS84, CRS)[0]), 200, 30, 0.5)
    for n, look in enumerate(LOOKS):
        camera = RpcCamera(orbit_rpc(PLACE, SIDE, *look), (SIDE,) * 2, CRS, (200, 400))
        pixels = photograph(terrain, camera, colour=False, seed=n).astype(float)
        if n == 1:
            cloud = np.clip(6 - np.hypot(*(np.indices(pixels.shape) - 160)) / 12, 0, 1)
            pixels += cloud * (245 - pixels)
        scene = (GAINS[n] * pixels).astype(np.uint16)
        write_scene(folder / f"{n}.tif", scene, camera.rpc.shifted(ERRORS[n]))
    rows = [CRS, "id,x,y,z,image,u,v"]
    point = terrain.meet(camera.rays(np.array([(60.0, 70)])))
    for n, look in enumerate(LOOKS):
        pixel = orbit_rpc(PLACE, SIDE, *look).project(reproject(point, CRS, WGS84))[0]
        rows.append(",".join(map(str, ["P", *point[0], f"{n}.tif", *pixel])))
    (folder / "control.csv").write_text("\n".join(rows))
    return SimpleNamespace(terrain=terrain, folder=folder, control=folder / "control.csv")


def test_the_dates_give_one_surface_and_a_mosaic_without_the_cloud(dates):
    dem = stereo.survey(dates.folder, gcp=dates.control).dem
    x, y = dem.centres()
    errors = dem.heights - dates.terrain.heights(x, y)
    assert abs(np.nanmedian(errors)) < 0.2 and nmad(errors) < 0.2 and np.nanmax(np.abs(errors)) < 5
    middle = np.hypot(x - dates.terrain.centre[0], y - dates.terrain.centre[1]) < 60
    assert np.isfinite(errors[middle]).mean() > 0.99
    above = np.column_stack([x[middle], y[middle], np.full(middle.sum(), 400)])
    ground = dates.terrain(Rays(above, np.broadcast_to([0, 0, -1.0], above.shape))).mean(axis=1)
    assert np.corrcoef(dem.ortho[middle, 0], ground)[0, 1] > 0.95


def test_an_area_in_degrees_is_surveyed_alone(dates):
    dem = stereo.survey(dates.folder, gcp=dates.control, roi="lonlat:11.2,44.5,11.2006,44.5004").dem
    assert np.multiply(dem.size, dem.cell_size) == pytest.approx((49, 46), abs=2)
    errors = dem.heights - dates.terrain.heights(*dem.centres())
    assert np.isfinite(errors).mean() > 0.97 and nmad(errors) < 0.2
    assert np.isfinite(dem.ortho).mean() > 0.97
