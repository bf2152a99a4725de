from dataclasses import replace

import numpy as np
import pytest
from pyproj import Geod
from scipy.spatial.transform import Rotation

from calib import FrameCamera, Lens, Rig
from calib.control.positions import read_positions
from calib.orientation.absolute.pose_table import on_the_map, with_listed_poses
from relief_core import ReliefError
from relief_core.geodesy.crs import WGS84, reproject

CAMERA = FrameCamera("c", Lens("pinhole", (1000, 800), 1000, 1000, 499.5, 399.5))
RIG = Rig((CAMERA, CAMERA))
IMAGES = ("IMG 1.JPG", "IMG 2.JPG")
FORMS = {
    "plain": "filename,x,y,z,omega,phi,kappa\nIMG 2,60,0,500,0,0,0\nIMG 1,10.5,20,500,1.5,-2,90\n",
    "no header": '"IMG 1.jpg" 10.5 20 500 1.5 -2 90\n"IMG 2.jpg" 60 0 500 0 0 0\n',
    "spreadsheet": "Flight 3\r\n\r\nKappa;Phi;Omega;Height (m);Northing;Easting;Photo\r\n"
    "90;-2;1,5;500;20;10,5;C:\\a\\IMG 1.tif\r\n0;0;0;500;0;60;IMG 2\r\n;;;\r\n",
    "gon": "# Label\tX\tY\tZ\tOmega [gon]\tPhi [gon]\tKappa [gon]\n"
    "IMG 1.JPG\t10.5\t20\t500\t1.6666667\t-2.2222222\t100\nIMG 2.JPG\t60\t0\t500\t0\t0\t0\n",
}


def posed(tmp_path, text, crs=None):
    (tmp_path / "poses.csv").write_text(text, newline="")
    return with_listed_poses(RIG, read_positions(tmp_path / "poses.csv", IMAGES, crs), IMAGES)


@pytest.mark.parametrize("form", FORMS)
def test_a_pose_table_is_read_in_any_usual_form(tmp_path, form):
    pose = posed(tmp_path, FORMS[form]).cameras[0].pose
    world_from_photo = Rotation.from_euler("XYZ", [1.5, -2, 90], degrees=True).as_matrix()
    np.testing.assert_allclose(pose.rotation.T, world_from_photo * (1, -1, -1), atol=1e-8)
    assert pose.position.tolist() == [10.5, 20, 500]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FORMS["plain"].replace("IMG 2", "IMG 3"), r"no row for IMG 2\.JPG"),
        (FORMS["plain"] + "IMG 1,0,0,0,0,0,0\n", "two poses"),
        (FORMS["plain"].replace("omega,phi,kappa", "yaw,pitch,roll"), "omega"),
        (FORMS["plain"].replace("10.5", "nan"), "line 3"),
        ("EPSG:9999999\n" + FORMS["plain"], "EPSG:9999999"),
    ],
)
def test_a_table_that_cannot_give_the_poses_is_refused(tmp_path, text, cause):
    with pytest.raises(ReliefError, match=cause):
        posed(tmp_path, text)


def test_poses_in_degrees_move_to_utm_and_keep_true_north(tmp_path):
    text = "image,lon,lat,alt,omega,phi,kappa\nIMG 1,17.5,60,500,0,0,0\nIMG 2,17.502,60,500,0,0,0"
    rig = on_the_map(posed(tmp_path, text), None)
    assert (rig.crs, rig.units) == ("EPSG:32633", "m")
    due_north = [*Geod(ellps="WGS84").fwd(17.5, 60, 0, 100)[:2], 0]
    pixel = rig.cameras[0].project(reproject(np.array([due_north]), WGS84, rig.crs))
    np.testing.assert_allclose(pixel, [[499.5, 199.5]], atol=0.1)


def test_a_rig_carried_to_a_crs_in_feet_sees_the_same(tmp_path):
    text = FORMS["plain"].replace("60,0,", "583060,4507000,").replace("10.5,20,", "583010,4507020,")
    rig = replace(posed(tmp_path, text, "EPSG:26918"), covariance=np.eye(20))
    moved, point = on_the_map(rig, "EPSG:2263"), np.array([[583100.0, 4507050.0, 30.0]])
    seen = moved.cameras[0].project(reproject(point, "EPSG:26918", "EPSG:2263"))
    np.testing.assert_allclose(seen, rig.cameras[0].project(point), atol=0.1)
    assert moved.sigma(1)["z"] == pytest.approx(3937 / 1200)


def test_poses_far_outside_their_crs_are_refused(tmp_path):
    text = FORMS["plain"].replace("60,0,", "4507000,583060,").replace("10.5,20,", "4507020,583010,")
    with pytest.raises(ReliefError, match="east comes before north"):
        on_the_map(posed(tmp_path, text, "EPSG:26918"), None)
