import numpy as np
import pytest

from calib.control.positions import read_positions
from calib.orientation.known import known_cameras, posed_cameras
from calib.orientation.pair import oriented
from relief_core import ReliefError, UsageError, progress
from relief_core.geodesy.crs import WGS84, reproject
from tests.calib.orientation.scenes import CRS, scene, told

IMAGES = ("A 1.JPG", "B.JPG", "unlisted.JPG")
PLACES = [[15.1, 47.2, 400.5], [15.2, 47.3, 401.5], [np.nan] * 3]
METASHAPE = "#Label,X/Longitude,Y/Latitude,Z/Altitude"
FORMS = {
    "geo.txt": (
        "EPSG:4326\nA 1.JPG 15.1 47.2 400.5 90 30 0 0.02 0.04 RTK fixed\n# lost\n"
        "B.JPG\t15.2 47.3 401.5\nC.JPG 15.3 47.4",
        (0.02, 0.04),
        None,
    ),
    "geo.txt with a comment and no angles": (
        "'+proj=longlat +datum=WGS84'\n# image_name geo_x geo_y geo_z\n"
        "A 1.JPG 15.1 47.2 400.5 NaN NaN NaN 1 2\nB.JPG 15.2 47.3 401.5 0 0 0 1 2",
        (1, 2),
        None,
    ),
    "metashape": (
        f"{METASHAPE},Accuracy_X/Y_(m),Accuracy_Z_(m),Yaw,Pitch,Roll,Accuracy_(deg)\n"
        "A 1,15.1,47.2,400.5,0.1,0.2,90,1,2,10\nB,15.2,47.3,401.5,0.1,0.2,90,1,2,10\n"
        "C,,,,,,,,,\n#Total error,,,,,,,,,",
        (0.1, 0.2),
        None,
    ),
    "metashape's estimates": (
        f"{METASHAPE},Accuracy_X/Y/Z_(m),Omega,Phi,Kappa,X_est,Y_est,Z_est\n"
        "A 1,15,47,390,10,0,0,0,15.1,47.2,400.5\nB,15,47,390,10,0,0,0,15.2,47.3,401.5",
        (10, 10),
        None,
    ),
    "sensefly": (
        "#Rev: sensefly/geoinfo/2\nfileName\tlatitude\tlongitude\taltitude_amsl\taltitude_wgs84\t"
        "heading\tpitch\troll\nA 1.JPG\t47.2\t15.1\t353\t400.5\t1\t2\t3\t\n"
        "B.JPG\t47.3\t15.2\t354\t401.5\t1\t2\t3\t",
        (np.nan, np.nan),
        "ellipsoid",
    ),
    "spreadsheet": (
        "Photo;Lat;Lon;Altitude (MSL);Horizontal accuracy (cm);Vertical accuracy (cm)\n"
        "a 1.jpg;47,2;15,1;400,5;3;5\nb.jpg;47,3;15,2;401,5;3;5",
        (0.03, 0.05),
        "sea level",
    ),
}


def read(tmp_path, text, images=IMAGES, crs=None):
    (tmp_path / "table.txt").write_text(text)
    return read_positions(tmp_path / "table.txt", images, crs)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_positions_and_no_angles(tmp_path, form):
    text, sigma, datum = FORMS[form]
    listed = read(tmp_path, text)
    np.testing.assert_allclose(listed.points, PLACES)
    np.testing.assert_allclose(reproject(listed.points[:2], listed.crs, WGS84), PLACES[:2])
    np.testing.assert_allclose(listed.sigma[0], sigma)
    assert listed.height_datum == datum
    assert np.isnan(listed.angles).all()


def test_metashapes_adjusted_poses_go_before_the_measured_ones(tmp_path):
    header = "#Label,X,Y,Z,Omega,Phi,Kappa,X_est,Y_est,Z_est,Omega_est,Phi_est,Kappa_est"
    listed = read(tmp_path, f"{header}\nB,0,0,0,0,0,0,1,2,3,4,5,6", ["B.JPG"])
    assert [*listed.points[0], *np.degrees(listed.angles[0])] == pytest.approx([1, 2, 3, 4, 5, 6])


def test_folders_tell_images_of_one_name_apart(tmp_path):
    text = "image,x,y,z\ncam1/1.jpg,4,5,6\ncam0/1.jpg,1,2,3"
    assert read(tmp_path, text, ["a/cam0/1.jpg", "a/cam1/1.jpg"]).points[:, 0].tolist() == [1, 4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("EPSG:4326\nB.JPG 15 47 90 30 0 1 2\nC.JPG 15 47 400 90 30 0 1 2", "line 2 has 7 numbers"),
        ("EPSG:4326\nB.JPG 15 47 4O0 90 30 0\nC.JPG 15 47 400 90 30 0", "line 2"),
        ("EPSG:4326\nB.JPG 15 47 4\nC.JPG 15 47 4\nEPSG:32633\nD.JPG 5 4 4", "another CRS"),
        ("EPSG:4326\nB.JPG 47 120 400", "east comes before north"),
        ("image,x,y,z,omega,phi,kapa\nB.JPG,1,2,3,4,5,6", 'no column "kappa"'),
        ("image,x,y,z,omega,phi,kappa\nB.JPG,1,2,3,4,,6", "lacks one of its angles"),
        ("#Label,Enable,X,Y,Z\nB.JPG,0,1,2,3", "switched off"),
        ('# CoordinateSystem: GEOCCS["WGS 84"]\n#Label,X,Y,Z\nB.JPG,1,2,3', "no known CRS"),
    ],
)
def test_a_row_that_could_be_misread_is_refused(tmp_path, text, cause):
    with pytest.raises(ReliefError, match=cause):
        read(tmp_path, text)


def test_real_tables_are_read(data):
    listed = read_positions(data / "formats/sensefly_geoinfo.txt", ["IMG_2167.JPG"], None)
    np.testing.assert_allclose(listed.points, [[139.0402505, 37.5445143, 260.0406799316]])
    assert (listed.crs, listed.height_datum) == (WGS84, "ellipsoid")
    images, tables = ["100_0005_0140.tif"], data.parent / "faults/tables"
    listed = read_positions(tables / "tuniu_geo.txt", images, None)
    assert (listed.has_poses, listed.sigma.tolist()) == (False, [[0.02, 0.04]])
    listed = read_positions(tables / "tuniu_poses_metashape.txt", images, "EPSG:32650")
    assert listed.has_poses
    assert reproject(listed.points, listed.crs, WGS84)[0, 0] == pytest.approx(120.95, abs=0.01)


ANGLES = ((1.0, -0.8, 61.5), (-0.6, 1.1, 58.0))
TRUTH = scene(count=80, noise=0.05, angles=ANGLES)


def placed(tmp_path, first, endings, rig=TRUTH.lenses, scale=(1, 1, 1), **tags):
    rows = (
        " ".join([f"{camera.name}.jpg", *map(str, (*camera.pose.position * scale, *ending))])
        for camera, ending in zip(TRUTH.cameras, endings, strict=True)
    )
    (tmp_path / "list.txt").write_text("\n".join([first, *rows]))
    images = TRUTH.images(gimbal=True, **tags)
    with progress.listening(progress.Journal()) as journal:
        known = known_cameras(*images, rig, tmp_path / "list.txt", None)
        return oriented(*images, known, TRUTH.ties), told(journal)


def worst(found, metres=1):
    return np.abs(TRUTH.seen_by(found.cameras.rig) * metres - TRUTH.points).max()


def test_positions_place_the_pair_with_their_accuracies(tmp_path):
    found, _ = placed(tmp_path, CRS, [(-60, 0, 0, 0.02, 0.04)] * 2)
    assert (found.cameras.crs, found.details["placed_by"]) == (CRS, "gps")
    assert worst(found) < 0.2
    assert found.cameras.rig.sigma(0)["z"] == pytest.approx(0.05, abs=0.01)
    assert placed(tmp_path, CRS, [(), ()], rig=None)[0].cameras.rig.sigma(0)["z"] > 5
    with pytest.raises(ReliefError, match="yaw, pitch and roll are not"):
        posed_cameras(*TRUTH.images(), TRUTH.lenses, tmp_path / "list.txt")


def test_the_images_tell_what_angles_with_no_header_are(tmp_path):
    found, warnings = placed(tmp_path, CRS, ANGLES)
    assert (found.method, warnings) == ("given", "")
    found, warnings = placed(tmp_path, CRS, [(-61.5, 1, 0.8), (-58, -0.6, -1.1)])
    assert "may be yaw, pitch and roll" in warnings
    assert worst(found) < 0.2


def test_poses_need_a_lens(tmp_path):
    with pytest.raises(UsageError, match="Give their lenses with --rig"):
        placed(tmp_path, f"{CRS}\nimage x y z omega phi kappa", ANGLES, rig=None)


def test_the_tags_show_heights_in_metres_on_a_map_in_feet_and_a_wrong_zone(tmp_path):
    feet, scale = "+proj=utm +zone=33 +datum=WGS84 +units=ft", (1 / 0.3048, 1 / 0.3048, 1)
    found, warnings = placed(tmp_path, feet, [(), ()], scale=scale, gps=True)
    assert "only in m" in warnings
    assert worst(found, 0.3048) < 0.2
    assert "km from its GPS tags" in placed(tmp_path, "EPSG:32634", [(), ()], gps=True)[1]


def test_the_whole_table_tells_the_decimal_mark_of_a_row(tmp_path):
    text = 'image,x,y,z\nB.JPG,"1,250","2,500","3,125"\nC.JPG,"1,5",2,3'
    assert read(tmp_path, text, ["B.JPG"]).points.tolist() == [[1.25, 2.5, 3.125]]


@pytest.mark.parametrize("glued", [",RTK", ";RTK fixed", ", fixed", " ,fixed", ",a,b", ",2nd pass"])
@pytest.mark.parametrize("rows", [1, 2])
def test_text_glued_to_a_row_of_geo_txt_leaves_it_its_accuracies(tmp_path, glued, rows):
    first, second = "A.JPG 15.1 47.2 400.5 90 30 0 0.02 0.04", "B.JPG 15.2 47.3 401.5 9 3 0 1 2.5"
    text = f"EPSG:4326\n{first}{glued}\n{second}{glued * (rows - 1)}"
    listed = read(tmp_path, text, ["A.JPG", "B.JPG"])
    np.testing.assert_allclose(listed.points, PLACES[:2])
    np.testing.assert_allclose(listed.sigma, [[0.02, 0.04], [1, 2.5]])
