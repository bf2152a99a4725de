import cv2
import numpy as np
import pytest
from pyproj import Geod, Transformer

from relief_core.raster.images import open_image
from sample_data.flights import flight, wide_body

SMALL = [wide_body((160, 120))]
TO_DEGREES = Transformer.from_crs(32633, 4326, always_xy=True)


def test_tags_hold_the_fixes_and_a_focal_length_that_is_out(tmp_path):
    flown = flight(1, 2, bodies=SMALL)
    tags = open_image(flown.write_images(tmp_path)[1]).tags
    east, north = TO_DEGREES.transform(tags.longitude, tags.latitude, direction="INVERSE")
    np.testing.assert_allclose([east, north, tags.altitude], flown.fixes[1], atol=0.002, rtol=0)
    assert tags.focal_mm * tags.pixels_per_mm == pytest.approx(1.03 * 128, rel=1e-4)


def test_a_long_strip_is_true_on_the_curved_earth():
    flown = flight(1, 301, bodies=SMALL)
    world, on_map = (
        np.array([cameras[n].pose.position for n in (0, -1)])
        for cameras in (flown.cameras, flown.rig.cameras)
    )
    length, radius = np.linalg.norm(world[1, :2] - world[0, :2]), 6.38e6
    longitudes, latitudes = TO_DEGREES.transform(*on_map[:, :2].T)
    geodesic = Geod(ellps="WGS84").line_length(longitudes, latitudes)
    assert geodesic * (1 + world[0, 2] / radius) == pytest.approx(length, abs=0.01)
    assert on_map[:, 2] - world[:, 2] == pytest.approx((length / 2) ** 2 / (2 * radius), rel=0.02)


def test_marks_show_the_same_ground_in_every_photograph():
    flown = flight(2, 3, bodies=SMALL, mark_sigma=0)
    images = {camera.name: flown.photograph(n)[..., 1] for n, camera in enumerate(flown.cameras)}

    def disagreement(error):
        greys = [
            [
                cv2.getRectSubPix(images[name], (1, 1), pixel + error, patchType=cv2.CV_32F)
                for name, pixel in point.marks.items()
            ]
            for point in flown.points
        ]
        return np.mean([np.std(each) for each in greys if len(each) > 1])

    assert disagreement(0) < 0.5 * disagreement(1)
    x, y, z = np.transpose([point.position for point in flown.points])
    np.testing.assert_allclose(flown.heights(x, y), z, atol=1e-3, rtol=0)
    assert (flown.views(x, y) >= [len(point.marks) for point in flown.points]).all()


def test_exposure_scales_each_photograph():
    even, uneven = (flight(1, 2, bodies=SMALL, exposure=each) for each in (0, 0.2))
    ratios = [uneven.photograph(n).mean() / even.photograph(n).mean() for n in (0, 1)]
    assert ratios == pytest.approx(uneven.gains, rel=0.01)
    assert np.ptp(ratios) > 0.05
