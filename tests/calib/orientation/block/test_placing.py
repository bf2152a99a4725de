"""What places a block where there is no control: tags, a table, or nothing."""

from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.cameras.rig import UNSCALED
from calib.orientation.absolute.similarity import Similarity
from sample_data.flights import flight, normal_body
from tests.calib.orientation.block.truth import (
    SMALL,
    only,
    position_errors,
    position_sigmas,
    positions,
    told,
)

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def small():
    return flight(2, 3, bodies=[SMALL], seed=1)


def test_a_table_of_positions_overrules_the_tags(small, tmp_path):
    small.write_images(tmp_path / "images")
    precise = np.random.default_rng(0).normal(positions(small.rig), 0.02)
    assert np.linalg.norm(small.fixes - precise, axis=1).min() > 1
    table = replace(small, fixes=precise).write_positions(tmp_path / "positions.csv", 0.02)
    block = calib.adjust(tmp_path / "images", positions=table)
    assert (block.placed_by, block.rig.crs, block.left_out) == ("gps", "EPSG:32633", {})
    assert {each.role for each in block.positions} == {"used"}
    errors = position_errors(block.rig, small)
    assert np.abs(errors).max() < 0.06
    assert (np.abs(errors) < 4 * position_sigmas(block.rig)).all()
    assert block.position_sigma.max() < 0.05


def test_with_no_gps_the_shape_is_right_and_claims_no_scale(small, tmp_path):
    untagged = replace(small, fixes=small.fixes * np.nan)
    block = calib.adjust(untagged.write_images(tmp_path))
    assert (block.placed_by, block.rig.crs, block.rig.units) == (None, None, UNSCALED)
    found, true = positions(block.rig), positions(small.rig)
    assert np.abs(Similarity.fitted(found, true).apply(found) - true).max() < 0.1
    assert block.warnings


@pytest.mark.parametrize("recurs", [False, True], ids=["plain", "a pattern recurs in both"])
def test_a_flight_in_two_parts_is_said_to_be_and_each_lies_on_its_fixes(recurs, tmp_path):
    flown = only(flight(2, 12, bodies=[SMALL], seed=2), [0, 1, 2, 3, 9, 10, 11, 12, 13, 14, 20, 21])
    flown = replace(flown, terrain=replace(flown.terrain, mirrored=not recurs))
    block = calib.adjust(flown.write_images(tmp_path))
    names = [[block.rig.cameras[n].name for n in part] for part in block.parts]
    assert sorted(map(sorted, names)) == [
        [f"IMG_{n:04}.jpg" for n in part] for part in [(1, 2, 3, 4, 21, 22), range(10, 16)]
    ]
    assert "parts" in told(block)
    errors = position_errors(block.rig, flown)
    assert (np.abs(errors) < 4 * position_sigmas(block.rig)).all()
    shared = np.mean(flown.fixes - positions(flown.rig), axis=0)
    assert np.abs(errors - shared).max() < 1.5


def test_two_cameras_in_one_folder_get_a_lens_each(tmp_path):
    bodies = [SMALL, normal_body(SMALL.lens.size)]
    flown = flight(3, 4, bodies=bodies, seed=3)
    flown.write_images(tmp_path / "images")
    block = calib.adjust(tmp_path / "images", gcp=flown.write_control(tmp_path / "control.csv"))
    assert [each.cameras for each in block.lenses] == [(0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7)]
    for found, body in zip(block.lenses, bodies, strict=True):
        assert body.model in found.name
        assert found.lens.fx == pytest.approx(body.lens.fx, rel=0.005)
        assert found.lens.distortion[0] == pytest.approx(body.lens.distortion[0], abs=0.005)
        assert all(block.rig.cameras[n].lens == found.lens for n in found.cameras)
    assert np.linalg.norm(position_errors(block.rig, flown), axis=1).max() < 0.3


def test_over_flat_ground_the_focal_prior_holds_and_the_sigma_covers_the_error(tmp_path):
    flown = flight(2, 3, bodies=[SMALL], relief=0, tilt=0.1, seed=4)
    block = calib.adjust(flown.write_images(tmp_path))
    (found,) = block.lenses
    assert (block.placed_by, block.left_out, found.focal_from_prior) == ("gps", {}, True)
    assert found.lens.fx == pytest.approx(SMALL.tagged_focal, rel=0.03)
    assert 0.015 < found.sigma["fx"] / SMALL.tagged_focal <= 0.03
    assert abs(found.lens.fx - SMALL.lens.fx) < 2.5 * found.sigma["fx"]
    assert (np.abs(position_errors(block.rig, flown)) < 4 * position_sigmas(block.rig)).all()
    assert "focal length" in told(block)
