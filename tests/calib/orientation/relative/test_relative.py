from dataclasses import replace

import numpy as np
import pytest

from calib.cameras.lens import Lens
from calib.cameras.rig import UNSCALED
from calib.control.ties import Ties
from calib.orientation.relative.five_point import difference
from calib.orientation.relative.lenses import lens_from_tags
from relief_core.errors import ReliefError
from tests.calib.orientation.scenes import LENS, SIZE, image, scene, told

WIDE = replace(LENS, fx=1225.0, fy=1225.0, distortion=(-0.25, 0.09, 0.0, 0.0, -0.015))
FISHEYE = Lens("fisheye", SIZE, 600.0, 600.0, 799.5, 599.5, (0.02, 0.0, 0.0, 0.0))
PORTRAIT = Lens("pinhole", (900, 1300), 1500.0, 1500.0, 440.0, 655.0)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"relief": 0},
        {"relief": 0, "base": (0, 70, 0)},
        {"relief": 0, "base": (3, 15, 0), "angles": ((30, 0, 0), (31, 1, 2))},
        {"angles": ((0, -10, 0), (2, 10, 175)), "base": (40, 0, 0)},
        {"lenses": (WIDE, PORTRAIT)},
        {"lenses": (FISHEYE, FISHEYE)},
        {"wrong": 0.25},
    ],
    ids=str,
)
def test_the_relative_pose_is_recovered(settings):
    truth = scene(**settings)
    turn, swing = difference(truth.orient().rig.cameras, truth.cameras)
    assert turn < 0.06
    assert swing < 0.2


def test_with_no_measure_the_base_is_one_and_marked_unscaled():
    result = scene().orient()
    assert result.baseline == pytest.approx(1)
    assert result.rig.units == result.summary()["units"] == UNSCALED
    assert not result.rig.cameras[0].pose.position.any()
    assert "unscaled" in result.rig.provenance["caveats"][0]["message"]


def test_a_mismatch_along_its_epipolar_line_does_not_steer_a_flat_pair():
    truth = scene(relief=0, wrong=0, base=(25, 0, 0), angles=((0, 0, 0), (0, 0, 0)))
    truth.ties.right[0] += (-60, 0.4)
    assert truth.ties.left[0, 0] not in truth.orient().ties.left[:, 0]


def test_an_exif_lens_is_refined_and_called_uncalibrated():
    truth = scene(lenses=(WIDE, WIDE), relief=25, count=300, angles=((0, 0, 0), (0, 0, 2)))
    result = truth.orient(None)
    assert result.rig.cameras[0].lens.distortion[0] == pytest.approx(-0.25, abs=0.025)
    assert "uncalibrated" in told(result)
    assert not result.calibrated
    # Two views that look straight down say almost nothing of the focal length.
    assert result.rig.sigma(0)["fx"] > 0.015 * LENS.fx


@pytest.mark.long
def test_the_gimbal_keeps_flat_ground_from_doming():
    lens = replace(LENS, distortion=(-0.04, 0.0, 0.0, 0.0, 0.0))
    truth = scene(lenses=(lens, lens), relief=0, noise=0.6, count=120)
    alone = truth.orient(None, truth.images(gps=True))
    helped = truth.orient(None, truth.images(gps=True, gimbal=True))
    assert helped.rig.sigma(0)["k1"] < 0.7 * alone.rig.sigma(0)["k1"]
    assert truth.errors(helped)[:, 2].std() < 0.2


@pytest.mark.parametrize(
    ("size", "tags", "focal"),
    [
        ((1368, 912), {"focal_mm": 8.8, "focal_35mm": 24, "recorded_size": (5472, 3648)}, 912),
        ((912, 1368), {"focal_mm": 8.8, "focal_35mm": 24, "recorded_size": (5472, 3648)}, 912),
        ((4000, 2250), {"focal_mm": 3.61, "focal_35mm": 20}, 3.61 / 0.00156),
        ((1500, 1000), {"focal_mm": 24, "pixels_per_mm": 250, "recorded_size": (6000, 4000)}, 1500),
        ((1500, 1000), {"focal_mm": 24, "pixels_per_mm": 250, "focal_35mm": 36}, 1500),
    ],
)
def test_the_focal_length_allows_for_resizing_turning_and_wide_formats(size, tags, focal):
    assert lens_from_tags(image("a.jpg", size, **tags))[0].fx == pytest.approx(focal, rel=0.005)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({}, "does not record a focal length"),
        ({"focal_mm": 24}, "size of its sensor"),
        ({"focal_35mm": 24, "recorded_size": (4000, 2000)}, "cropped"),
        ({"focal_mm": 24, "pixels_per_mm": 400}, "reduced"),
    ],
)
def test_exif_that_gives_no_focal_length_is_refused(tags, cause):
    with pytest.raises(ReliefError, match=cause):
        lens_from_tags(image("a.jpg", **tags))


@pytest.mark.parametrize("rig", ["lenses", None])
def test_a_pure_rotation_is_refused(rig):
    truth = scene(base=(0, 0, 0), angles=((0, 0, 0), (4, 9, 3)), lenses=(WIDE, WIDE), count=100)
    with pytest.raises(ReliefError, match="only turned"):
        truth.orient(rig)


def test_ties_that_prove_nothing_are_refused_with_the_cause():
    truth = scene()
    ties = truth.ties
    shuffled = np.random.default_rng(0).permutation(ties.right)
    for given, cause in [
        (Ties(ties.left, ties.left, ties.sigma), "same picture"),
        (ties[:3], "do not overlap"),
        (Ties(ties.left, shuffled, ties.sigma), "agree on where"),
    ]:
        with pytest.raises(ReliefError, match=cause):
            replace(truth, ties=given).orient()


def test_a_base_too_wide_to_match_is_told():
    wide = scene(base=(130, 0, 0), angles=((0, -33, 0), (0, 33, 0)))
    assert "very wide" in told(wide.orient())
    assert "very wide" not in told(scene(base=(60, 0, 0)).orient())
