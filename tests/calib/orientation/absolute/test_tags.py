"""What GPS tags and a maker's calibration offer, from real files' bytes to the oriented pair."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import ExifTags, Image
from pyproj import Transformer

from calib.cameras.lens import Lens
from calib.control.fixes import tagged_fix
from calib.control.gps import read_fixes
from calib.orientation.relative.lenses import lens_from_maker
from relief_core import progress
from relief_core.raster.images import open_image
from tests.calib.orientation.scenes import CRS, SIZE, image, retagged, scene, told, write_control

GPS = ExifTags.GPS
TRUTH = scene(count=80, noise=0.05)
RTK = {"rtk_flag": 50, "rtk_sigma": (0.01, 0.012, 0.025)}


def tags_of(tmp_path, gps=None, xmp="/>", version=b"0232"):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ExifVersion] = version
    place = {1: "N", 2: (35.0, 30.0, 0.0), 3: "E", 4: (139.0, 45.0, 0.0), 6: 20.0}
    exif.get_ifd(ExifTags.IFD.GPSInfo).update(place | (gps or {}))
    packet = f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description {xmp}</x:xmpmeta>'
    Image.new("L", (64, 48)).save(tmp_path / "a.jpg", exif=exif, xmp=packet.encode())
    return open_image(tmp_path / "a.jpg").tags


@pytest.mark.parametrize(
    ("reference", "version", "height", "datum"),
    [
        (0, b"0232", 20, None),
        (1, b"0232", -20, None),
        (0, b"0300", 20, "ellipsoid"),
        (1, b"0300", -20, "ellipsoid"),
        (2, b"0300", 20, "sea level"),
        (3, b"0300", -20, "sea level"),
    ],
)
def test_every_altitude_reference(tmp_path, reference, version, height, datum):
    fix = tagged_fix(tags_of(tmp_path, {GPS.GPSAltitudeRef: bytes([reference])}, version=version))
    assert (fix.position[2], fix.height_datum) == (height, datum)


STDS = 'drone-dji:RtkStdLon="0.02" drone-dji:RtkStdLat="3e-2" drone-dji:RtkStdHgt="0.05"/>'


@pytest.mark.parametrize(
    ("gps", "xmp", "sigma", "datum"),
    [
        ({}, f'drone-dji:RtkFlag="50" {STDS}', (0.03, 0.05), "ellipsoid"),
        ({}, f'drone-dji:RtkFlag="34" {STDS}', (0.3, 0.3), "ellipsoid"),
        ({}, f'drone-dji:RtkFlag="16" {STDS}', (np.nan, np.nan), None),
        ({}, f'drone-dji:RtkFlag="0" {STDS}', (np.nan, np.nan), None),
        ({GPS.GPSHPositioningError: 4.5}, "/>", (4.5, np.nan), None),
        (
            {},
            "><Camera:GPSXYAccuracy>3/100</Camera:GPSXYAccuracy></rdf:Description>",
            (0.03, np.nan),
            None,
        ),
    ],
)
def test_stated_accuracies_count_only_where_they_mean_something(tmp_path, gps, xmp, sigma, datum):
    fix = tagged_fix(tags_of(tmp_path, gps, xmp))
    np.testing.assert_allclose(fix.sigma, sigma)
    assert fix.height_datum == datum


def test_a_void_fix_is_not_used(tmp_path):
    assert tagged_fix(tags_of(tmp_path, {GPS.GPSStatus: "A"}))
    void = tags_of(tmp_path, {GPS.GPSStatus: "V"}).fix_void
    result = TRUTH.orient(images=retagged(TRUTH.images(gps=True), {}, {"fix_void": void}))
    assert result.rig.crs is None
    assert "right.jpg: the receiver marked it void" in told(result)


def test_fixes_on_the_tokyo_datum_are_moved_to_the_map(tmp_path):
    left, right = image("a.jpg"), image("b.jpg")
    left.tags = tags_of(tmp_path, {GPS.GPSMapDatum: "TOKYO"})
    right.tags = replace(left.tags, longitude=139.7504)
    true, unmoved = (
        Transformer.from_crs(datum, 32654, always_xy=True).transform(139.7502, 35.5)
        for datum in (4301, 4326)
    )
    assert np.hypot(*np.subtract(true, unmoved)) > 400
    np.testing.assert_allclose(read_fixes(left, right, None).middle[:2], true, atol=0.01, rtol=0)
    with progress.listening(progress.Journal()) as journal:
        fixes = read_fixes(*retagged([left, right], *[{"map_datum": "GCJ-02"}] * 2), None)
    assert '"GCJ-02", which is not known' in told(journal)
    assert fixes.shared_sigma[0] > 100


def test_rtk_gives_a_tight_sigma_that_a_poor_fix_widens():
    def sigmas(*changes):
        images = retagged(TRUTH.images(gps=True, gimbal=True), *changes)
        rig = TRUTH.orient(images=images).rig
        return rig.sigma(0)["x"], rig.sigma(0)["z"]

    assert max(sigmas(RTK, RTK)) < 0.04
    assert sigmas({}, {}) == pytest.approx((2, 5), rel=0.02)
    assert min(sigmas(RTK, {"rtk_flag": 16})) > 1
    assert sigmas(*[{"horizontal_error": 4.0}] * 2)[0] > 4
    lost = TRUTH.orient(images=TRUTH.images(gps=True, horizontal_error=65.0))
    assert "too near" in told(lost)


def test_rtk_is_not_overruled_by_a_steep_slope_or_the_take_off():
    truth = scene(count=80, noise=0.05, relief=2, slope=(0.9, 0), base=(20, 0, 0))
    result = truth.orient(images=truth.images(gps=True, relative_altitude=8.0, **RTK))
    assert len(result.warnings) == 1
    assert np.abs(np.median(truth.errors(result), axis=0)).max() < 1.5


DEWARP = (3657.0, 3657.0, -4.0, 24.0, -0.267, 0.112, 0.0009, 0.0001, -0.033)
PHANTOM = {"dewarp": DEWARP, "focal_35mm": 24.0, "focal_mm": 8.8, "optical_centre": (2736, 1824)}


def test_dewarp_data_is_read_after_its_date(tmp_path):
    text = ",".join(map(str, DEWARP))
    tags = tags_of(tmp_path, xmp=f'drone-dji:DewarpData=" 2018-09-07;{text}" a:DewarpFlag="1"/>')
    assert (tags.dewarp, tags.dewarped) == (DEWARP, True)


@pytest.mark.parametrize(
    ("size", "recorded", "scale"),
    [
        ((5472, 3648), (5472, 3648), 1),
        ((1368, 912), (5472, 3648), 0.25),
        ((1368, 912), (1368, 912), 0.25),
        ((5472, 3078), (5472, 3078), 1),
        ((2432, 1824), (4864, 3648), 0.5),
    ],
)
def test_the_makers_lens_is_scaled_about_the_middle(size, recorded, scale):
    lens, _ = lens_from_maker(image("a.jpg", size, recorded_size=recorded, **PHANTOM))
    middle = np.subtract(size, 1) / 2
    expected = [3657 * scale, 3657 * scale, *(middle + scale * np.array([-4, 24])), *DEWARP[4:]]
    np.testing.assert_allclose(lens.parameters, expected)


@pytest.mark.parametrize(
    ("size", "tags"),
    [((1368, 912), {"dewarped": True}), ((912, 1368), {}), ((1368, 912), {"focal_35mm": 48.0})],
)
def test_the_makers_lens_is_not_used_for_other_pixels(size, tags):
    assert lens_from_maker(image("a.jpg", size, **PHANTOM | tags)) is None


@pytest.mark.long
def test_the_makers_lens_serves_unless_the_images_were_undistorted_since(tmp_path):
    dewarp = (1201.5, 1199.5, 3.0, -5.0, -0.2, 0.05, 0.0, 0.0, 0.0)
    tags = {"gps": True, "gimbal": True, "dewarp": dewarp, "recorded_size": SIZE, **RTK}
    true = Lens("brown", SIZE, 1200.0, 1200.0, 803.0, 594.0, (-0.202, 0.051, 0, 0, 0))
    truth = scene(lenses=(true, true), noise=0.05, count=120)
    result = truth.orient(None, truth.images(**tags))
    assert (result.calibrated, result.rig.crs, len(result.warnings)) == (True, CRS, 1)
    assert np.abs(truth.errors(result)).max() < 0.3
    gcp = write_control(tmp_path / "gcp.csv", truth.control())
    assert np.abs(truth.errors(truth.orient(None, truth.images(**tags), gcp=gcp))).max() < 0.1
    plain = scene(noise=0.05, count=120)
    result = plain.orient(None, plain.images(**tags))
    assert "calibration in the tags does not fit" in told(result)
    assert abs(result.rig.cameras[0].lens.distortion[0]) < 0.02
