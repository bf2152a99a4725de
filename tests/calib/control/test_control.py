from dataclasses import replace

import numpy as np
import pytest
from pyproj import Transformer

from calib.control.points import control_readings, read_control
from relief_core import progress
from relief_core.errors import ReliefError
from tests.calib.orientation.scenes import image

LEFT, RIGHT = image("DJI_1.JPG"), image("DJI_2.JPG")
POINTS = np.array([[512010.5, 5210020.25, 301.5], [512040.75, 5209990.5, -2.5]])
FORMS = {
    "opendronemap": """WGS84 UTM 33N
512010.5 5210020.25 301.5 100.5 200.5 DJI_1.jpg A
512010.5 5210020.25 301.5 300.5 400.5 DJI_2.jpg A
512099 5210099 9 1 1 DJI_9.jpg elsewhere
512040.75 5209990.5 -2.5 500.5 600.5 DJI_1.jpg CHK-B""",
    "a row for each observation": """# EPSG:32633
Photo;Point;Northing;Easting;Height;Col;Row;Check
dji_1;A;5210020,25;512010,5;301,5;100,5;200,5;no
flight/DJI_2.JPG;A;5210020,25;512010,5;301,5;300,5;400,5;no
dji_1;B;5209990,5;512040,75;-2,5;500,5;600,5;yes""",
    "a row for each point": """CRS: EPSG:32633,,,
id,X,Y,Z,left_x,left_y,right_x,right_y,role
A,512010.5,5210020.25,301.5,100.5,200.5,300.5,400.5,GCP
B,512040.75,5209990.5,-2.5,500.5,600.5,,,Check point""",
    "no header, and numbers for names": """+proj=utm +zone=33 +datum=WGS84 +units=m +no_defs
1 512010.5 5210020.25 301.5 100.5 200.5 DJI_1.JPG
1 512010.5 5210020.25 301.5 300.5 400.5 DJI_2.JPG control
2 512040.75 5209990.5 -2.5 500.5 600.5 DJI_1.JPG check""",
}
HEADER = "id,x,y,z,left_x,left_y,right_x,right_y"


def read(tmp_path, text, left=LEFT, right=RIGHT, **options):
    (tmp_path / "gcp.txt").write_text(text)
    return read_control(tmp_path / "gcp.txt", left, right, **options)


def table(first, header, points):
    rows = (f"P{n},{x:.10f},{y:.10f},{z:.6f},10,20,30,40" for n, (x, y, z) in enumerate(points))
    return "\n".join([first, f"id,{header},left_x,left_y,right_x,right_y", *rows])


def moved(crs):
    x, y = Transformer.from_crs("EPSG:32633", crs, always_xy=True).transform(*POINTS.T[:2])
    return np.column_stack([x, y, POINTS[:, 2]])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points(tmp_path, form):
    control = read(tmp_path, FORMS[form])
    np.testing.assert_allclose(control.points, POINTS, atol=1e-6, rtol=0)
    np.testing.assert_array_equal(control.left, [[100.5, 200.5], [500.5, 600.5]])
    np.testing.assert_array_equal(control.right, [[300.5, 400.5], [np.nan, np.nan]])
    assert control.check.tolist() == [False, True]
    assert control.units == "m"


def test_a_real_opendronemap_list_is_read(data):
    images = (image(name, (4272, 2848)) for name in ("IMG_0037.JPG", "IMG_0121.JPG"))
    control = read_control(data / "terrain/copr/gcp_list.txt", *images)
    point = control.names.index("gcp02")
    np.testing.assert_allclose(control.points[point], [235269.88, 3811198.11, 0], rtol=0, atol=1e-6)
    np.testing.assert_allclose(control.right[point], [589.687, 1026.483], atol=1e-3)


@pytest.mark.parametrize(
    ("first", "header", "order"),
    [
        ("", "lon,lat,alt", [0, 1, 2]),
        ("", "lat,lon,h", [1, 0, 2]),
        ("EPSG:4326", "x,y,z", [0, 1, 2]),
    ],
)
def test_degrees_become_the_local_utm_zone(tmp_path, first, header, order):
    control = read(tmp_path, table(first, header, moved("EPSG:4326")[:, order]))
    assert control.crs == "EPSG:32633"
    np.testing.assert_allclose(control.points, POINTS, atol=1e-3, rtol=0)


def test_web_mercator_is_no_world_for_cameras(tmp_path):
    control = read(tmp_path, table("EPSG:3857", "x,y,z", moved("EPSG:3857")))
    np.testing.assert_allclose(control.points, POINTS, atol=1e-3, rtol=0)
    assert "stretches" in control.assumed[0].message


def test_a_northing_first_crs_is_read_in_either_order(tmp_path):
    true = moved("EPSG:31469")
    for order in ([0, 1, 2], [1, 0, 2]):
        points = true[:, order] + np.array([0, 450_000, 0])[order]
        control = read(tmp_path, table("EPSG:31469", "x,y,z", points))
        np.testing.assert_allclose(control.points - true, [[0, 450_000, 0]] * 2, atol=1e-3)


def test_heights_follow_the_unit_of_the_crs(tmp_path):
    points = [(6_480_000, 1_840_000, 30.48)]
    control = read(tmp_path, table("EPSG:2229", "x (ft),y (ft),z (m)", points))
    assert control.units == "us-ft"
    np.testing.assert_allclose(control.points, [[6_480_000, 1_840_000, 100]], atol=1e-3, rtol=0)
    in_metres = read(
        tmp_path, table("EPSG:2229", "x,y,z", [(6.48e6, 1.84e6, 100)]), crs="EPSG:32611"
    )
    assert in_metres.points[0, 2] == pytest.approx(30.48, abs=1e-3)


def test_crs_serves_a_table_that_states_none(tmp_path):
    assert read(tmp_path, table("", "x,y,z", POINTS)).crs is None
    assert read(tmp_path, table("", "x,y,z", POINTS), crs="EPSG:25833").crs == "EPSG:25833"


def test_pixels_of_the_size_before_resizing_are_scaled_with_a_warning(tmp_path):
    text = f"{HEADER}\nA,1,2,3,3200.5,1600.5,4.5,2400.5"
    recorded = [image(each.name, recorded_size=(3200, 2400)) for each in (LEFT, RIGHT)]
    with progress.listening(progress.Journal()) as journal:
        by_tags = read(tmp_path, text.replace("3200.5", "3000.5"), *recorded)
    np.testing.assert_allclose(by_tags.left, [[1500, 800]])
    assert "3200 x 2400" in journal.warnings[0].message
    by_rig = read(tmp_path, text, sizes=[(6400, 4800)])
    np.testing.assert_allclose(by_rig.right, [[0.75, 599.75]])


@pytest.mark.parametrize(("tag", "turns"), [(6, -1), (3, 2), (8, 1)])
def test_pixels_picked_on_the_turned_picture_are_one_reading(tmp_path, tag, turns):
    marked = np.zeros((1200, 1600), bool)
    marked[30, 70] = True
    v, u = np.argwhere(np.rot90(marked, turns))[0]
    (tmp_path / "gcp.csv").write_text(f"{HEADER}\nA,1,2,3,{u},{v},{u},{v}")
    turned = image("a.jpg")
    turned.tags = replace(turned.tags, orientation=tag)
    readings = control_readings(tmp_path / "gcp.csv", turned, turned)
    assert [[70, 30]] in [each.left.tolist() for each in readings]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("EPSG:32633\n1 2 3 4 5 other.jpg", "no point in DJI_1.JPG"),
        ("EPSG:99999\n1 2 3 4 5 DJI_1.jpg", "no known CRS"),
        ("id,x,y,z\nA,1,2,3", "where its points are"),
        (f"{HEADER}\nA,1,2,3,4,,6,7", "half of a pixel"),
        (f"{HEADER}\nA,1,2,3,4,5,6,7\nA,9,2,3,4,5,6,7", "two different sets"),
        (f"{HEADER}\nA,1,2,3,4000,5,6000,7", "outside DJI_1.JPG"),
        (f"{HEADER},role\nA,1,2,3,4,5,6,7,perhaps", "control or check"),
        (f"EPSG:4326\n{HEADER}\nA,512000,5210000,3,4,5,6,7", "cannot be in"),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(ReliefError, match=cause):
        read(tmp_path, text)
