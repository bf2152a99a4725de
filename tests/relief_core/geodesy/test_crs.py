import numpy as np
import pytest
from pyproj import CRS

from relief_core import ReliefError, UsageError
from relief_core.geodesy.crs import (
    crs_from_text,
    crs_units,
    height_units,
    parse_crs,
    reproject,
    same_crs,
    utm_crs,
)


def test_every_spelling_of_a_crs_gives_the_same_one(tmp_path):
    (tmp_path / "a.PRJ").write_text(CRS(32633).to_wkt("WKT1_ESRI"), encoding="utf-16")
    forms = [32633, "epsg 32633", "WGS84 UTM 33N", "+proj=utm +zone=33 +datum=WGS84"]
    for form in [*forms, CRS(32633).to_wkt(), tmp_path / "a.PRJ"]:
        assert same_crs(parse_crs(form), "EPSG:32633")
    assert not same_crs("EPSG:32633", "EPSG:32733")


def test_what_is_no_crs_is_refused(tmp_path):
    for text in ("utm", "EPSG:999999", "EPSG:5773", "EPSG:4978"):
        with pytest.raises(UsageError, match="not a known CRS"):
            parse_crs(text)
    (tmp_path / "a.prj").write_text("id,x,y")
    with pytest.raises(ReliefError, match="holds no CRS"):
        parse_crs(tmp_path / "a.prj")


@pytest.mark.parametrize("grid", ["../a.gsb", '"my grids/a.gsb"', "@C:\\a.gsb"])
def test_a_crs_in_a_file_cannot_name_another_file(grid):
    assert crs_from_text("+proj=utm +zone=33 +ellps=GRS80 +nadgrids=@null")
    assert crs_from_text(f"+proj=utm +zone=33 +ellps=GRS80 +nadgrids={grid}") is None


def test_coordinates_are_east_then_north_whatever_the_crs_says():
    # On its central meridian at the equator, UTM is (500000, 0) by definition.
    moved = reproject(np.array([[15.0, 0, 7], [15, 99, 0]]), "EPSG:4326", "EPSG:32633")
    assert moved[0] == pytest.approx([500_000, 0, 7], abs=1e-6)
    assert np.isnan(moved[1, :2]).all()


def test_units_and_zones():
    assert (crs_units("EPSG:2227"), height_units("EPSG:26910+6360")) == ("us-ft", "us-ft")
    places = [(15, 50), (-70.6, -33.4), (180, 1), (0, 89)]
    assert [utm_crs(*place)[5:] for place in places] == ["32633", "32719", "32601", "5041"]
