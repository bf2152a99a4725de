import os
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from pyproj import CRS

from calib.control.geoid import wanted_heights
from relief_core import progress
from relief_core.geodesy.vertical import datum_of, in_words, labelled
from tests.calib.orientation.scenes import CENTRE, told

ZONE, EGM96, EGM08 = "EPSG:32633", "EPSG:32633+5773", "EPSG:32633+3855"
ELLIPSOIDAL = CRS(ZONE).to_3d().to_wkt()


def write_geoid(path, height=47.0, west=10, **tags):
    profile = {"width": 12, "height": 12, "count": 1, "dtype": "float32", "crs": "EPSG:4326"}
    with rasterio.open(
        path, "w", transform=rasterio.Affine(1, 0, west, 0, -1, 56), **profile
    ) as file:
        file.write(np.full((1, 12, 12), height, np.float32))
        file.update_tags(**tags)
    return path


@pytest.mark.parametrize(
    ("given", "wanted", "grid", "lowered", "label", "warning"),
    [
        ("ellipsoid", EGM96, "n.tif", 47, "EGM96 geoid", None),
        ("ellipsoid", None, "egm2008-5.tif", 47, "EGM2008 geoid", None),
        ("ellipsoid", None, "n.tif", 47, "geoid of n.tif", None),
        ("ellipsoid", "EPSG:32633+5778", None, 0, None, "not labelled"),
        ("ellipsoid", "EPSG:32633+5778", "egm96.tif", 47, "EGM96 geoid", "not labelled"),
        (EGM96, EGM96, "n.tif", 0, "EGM96 geoid", None),
        (EGM96, None, "n.tif", 0, "EGM96 geoid", None),
        (EGM96, ELLIPSOIDAL, "n.tif", -47, "WGS 84 ellipsoid", None),
        (EGM96, "EPSG:32633+5778", "n.tif", 0, "EGM96 geoid", "not labelled"),
        ("sea level", None, "egm96.tif", 0, None, None),
        (None, EGM96, None, 0, None, "not labelled"),
        (None, ELLIPSOIDAL, None, 0, None, "not labelled"),
        (None, EGM96, "n.tif", 47, "EGM96 geoid", "taken as ellipsoidal"),
    ],
)
def test_heights_are_converted_once_and_labelled_truly(
    tmp_path, given, wanted, grid, lowered, label, warning
):
    datum = datum_of(given) if given == EGM96 else given
    with progress.listening(progress.Journal()) as journal:
        found = wanted_heights(ZONE, datum, CENTRE, wanted, grid and write_geoid(tmp_path / grid))
    assert (found.geoid.heights(CENTRE[None])[0] if found.geoid else 0) == pytest.approx(lowered)
    assert in_words(datum_of(found.crs)) == f"above the {label}" if label else found.crs == ZONE
    assert warning in told(journal) if warning else not journal.warnings


def test_a_grid_of_projs_is_known_by_its_tag(tmp_path):
    grid = write_geoid(tmp_path / "n.tif", target_crs_epsg_code="5778")
    assert CRS(wanted_heights(ZONE, "ellipsoid", CENTRE, None, grid).crs) == CRS("EPSG:32633+5778")


def test_a_label_has_the_unit_of_the_map():
    assert CRS(labelled("EPSG:2229", datum_of("EPSG:2229+5703"))) == CRS("EPSG:2229+6360")


def test_grids_that_proj_has_on_this_machine_are_used(tmp_path):
    write_geoid(tmp_path / "us_nga_egm96_15.tif", 47.0)
    write_geoid(tmp_path / "us_nga_egm08_25.tif", 46.25)
    code = f"""
import numpy as np
from calib.control.geoid import datum_of, wanted_heights
place = np.array({CENTRE.tolist()})
for datum in ("ellipsoid", datum_of("{EGM08}")):
    print(wanted_heights("{ZONE}", datum, place, "{EGM96}").geoid.heights(place[None])[0])
"""
    settings = os.environ | {"PROJ_USER_WRITABLE_DIRECTORY": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", code], env=settings, capture_output=True, text=True, timeout=300
    )
    assert [float(n) for n in run.stdout.split()] == pytest.approx([47, 0.75]), run.stderr
