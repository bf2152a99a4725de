"""Scant, wrong and unusual evidence for a block's place, on simulated ties."""

import json
from dataclasses import replace

import numpy as np
import pytest

import calib
from calib.orientation.absolute.similarity import Similarity
from calib.orientation.block.bundle import cleaned
from calib.orientation.block.model import Model
from relief_core import ReliefError
from sample_data.flight_ties import exact_ties
from sample_data.flights import flight
from tests.calib.orientation.block.truth import (
    SMALL,
    position_errors,
    position_sigmas,
    positions,
    told,
)

pytestmark = pytest.mark.long


@pytest.fixture
def adjust(tmp_path, monkeypatch):
    def run(flown, **options):
        seen, points = exact_ties(flown, 40, 0.1)
        seen = replace(seen, pixels=np.random.default_rng(0).normal(seen.pixels, 0.1))
        poses = {n: camera.pose for n, camera in enumerate(flown.cameras)}
        turn = calib.Pose.identity().perturbed(np.array([0.4, -1.1, 2.0, 0, 0, 0])).rotation
        away = Similarity(0.02, turn, -0.02 * turn @ points[0])

        def tied(pixels, lenses, places):
            start = (replace(lenses.unknowns[0], lens=SMALL.lens),)
            return [cleaned(Model(start, lenses.of, poses, seen, points).moved(away), seen)], {}

        monkeypatch.setattr("calib.orientation.block.run.tied_parts", tied)
        blank = [np.zeros(SMALL.lens.size[::-1], np.uint8)] * len(poses)
        return calib.adjust(flown.write_images(tmp_path, blank), **options)

    return run


@pytest.fixture(scope="module")
def flown():
    return flight(3, 5, bodies=[SMALL], tilt=5, seed=6)


def within_sigmas(block, flown):
    return (np.abs(position_errors(block.rig, flown)) < 4 * position_sigmas(block.rig)).all()


def without_gps(flown):
    return replace(flown, fixes=flown.fixes * np.nan)


def with_points(flown, change):
    return replace(
        flown,
        points=[replace(p, position=change(n, p.position)) for n, p in enumerate(flown.points)],
    )


def test_one_strip_is_levelled_and_its_sigma_covers_the_roll(adjust):
    strip = flight(1, 7, bodies=[SMALL], seed=7)
    block = adjust(strip)
    assert "tilt open" in told(block)
    assert within_sigmas(block, strip)
    for index, (found, true) in enumerate(zip(block.rig.cameras, strip.rig.cameras, strict=True)):
        turn = np.linalg.norm((found.pose.rotation - true.pose.rotation)[2])
        assert turn < 3 * np.hypot(block.rig.sigma(index)["rx"], block.rig.sigma(index)["ry"]) < 0.5


def test_altitudes_that_drift_are_set_aside_and_tilt_nothing(adjust, flown):
    drift = np.outer(60 * np.exp(-np.arange(15) / 4), (0, 0, 1))
    block = adjust(replace(flown, fixes=flown.fixes + drift))
    assert "set aside" in told(block)
    assert {each.role for each in block.positions} == {"no altitude"}
    assert np.ptp(position_errors(block.rig, flown)[:, 2]) < 6
    assert within_sigmas(block, flown)


@pytest.mark.parametrize("altitudes", ["drift", "are absent"])
def test_fixes_that_lag_along_the_strips_do_not_tilt_a_block(adjust, flown, tmp_path, altitudes):
    lagging = flown.fixes.copy()
    along = (lagging[4] - lagging[0]) / np.linalg.norm(lagging[4] - lagging[0])
    lagging -= 0.25 * np.outer((lagging - lagging.mean(axis=0)) @ along, along)
    lagging[:, 2] += 8 * np.arange(15)
    table = replace(flown, fixes=lagging).write_positions(tmp_path / "positions.csv")
    if altitudes == "are absent":
        crs, *rows = table.read_text().splitlines()
        table.write_text("\n".join([crs, *(row.rsplit(",", 1)[0] for row in rows)]))
    block = adjust(without_gps(flown), positions=table)
    assert "tilt open" in told(block)
    for index, (found, true) in enumerate(zip(block.rig.cameras, flown.rig.cameras, strict=True)):
        tilt = np.linalg.norm((found.pose.rotation - true.pose.rotation)[:, 2])
        assert tilt < min(np.radians(2), 3 * block.rig.sigma(index)["rx"])


def test_one_wrong_altitude_costs_only_itself(adjust, flown):
    block = adjust(replace(flown, fixes=flown.fixes + np.outer(np.arange(15) == 4, (0, 0, 25))))
    assert [each.role for each in block.positions] == ["used"] * 4 + ["no altitude"] + ["used"] * 10
    assert np.ptp(position_errors(block.rig, flown)[:, 2]) < 1


def test_one_stale_fix_in_every_image_georeferences_nothing(adjust, flown):
    block = adjust(replace(flown, fixes=flown.fixes * 0 + flown.fixes[0]))
    assert (block.placed_by, block.rig.crs) == (None, None)
    assert "not used" in told(block)


def test_one_control_point_takes_out_the_offset_of_the_positions(adjust, flown, tmp_path):
    middle = [point for point in flown.points if point.role == "control"][4]
    far = replace(flown, fixes=np.add(flown.fixes, (3, -2, 45)), points=[middle])
    block = adjust(far, gcp=far.write_control(tmp_path / "control.csv"))
    assert block.placed_by == "control"
    assert np.abs(position_errors(block.rig, flown)).max() < 1
    assert within_sigmas(block, flown)


@pytest.mark.parametrize("gps", [True, False], ids=["with gps", "without"])
def test_a_point_a_kilometre_out_does_not_hide_a_small_blunder(adjust, flown, tmp_path, gps):
    errors = {1: (1000, 0, 0), 4: (0, 0, 2.5)}
    wrong = with_points(flown if gps else without_gps(flown), lambda n, p: p + errors.get(n, 0))
    block = adjust(wrong, gcp=wrong.write_control(tmp_path / "control.csv"))
    assert [each.name for each in block.points if each.role == "blunder"] == [
        flown.points[n].name for n in errors
    ]
    assert np.abs(position_errors(block.rig, flown)).max() < 0.4


def test_images_with_no_fix_are_placed_by_their_ties(adjust, flown):
    block = adjust(replace(flown, fixes=np.where(np.arange(15)[:, None] % 3, flown.fixes, np.nan)))
    assert (len(block.rig.cameras), len(block.positions)) == (15, 10)
    assert within_sigmas(block, flown)


def test_check_points_alone_show_the_offset_of_the_positions(adjust, flown, tmp_path):
    checked = replace(flown, points=[replace(point, role="check") for point in flown.points])
    block = adjust(
        checked, gcp=checked.write_control(tmp_path / "control.csv"), output=tmp_path / "rig.json"
    )
    assert block.placed_by == "gps"
    found = np.mean([point.residual for point in block.points], axis=0)
    assert found == pytest.approx(position_errors(block.rig, flown).mean(axis=0), abs=0.5)


@pytest.mark.parametrize("lacking", [(0, 4), range(13)], ids=["two", "all"])
def test_points_with_no_height_fix_east_and_north(adjust, flown, tmp_path, lacking):
    level = with_points(flown, lambda n, p: p * (1, 1, np.nan if n in lacking else 1))
    block = adjust(
        level, gcp=level.write_control(tmp_path / "control.csv"), output=tmp_path / "rig.json"
    )
    assert "blunder" not in {point.role for point in block.points}
    assert np.abs(position_errors(block.rig, flown)[:, :2]).max() < 0.5
    assert within_sigmas(block, flown)


def test_two_images_are_a_block_too(adjust, tmp_path):
    pair = flight(1, 2, bodies=[SMALL], seed=9)
    block = adjust(pair, output=tmp_path / "rig.json")
    assert within_sigmas(block, pair)
    assert "relief orient" in told(block)


def test_too_little_control_is_refused_where_nothing_else_places_the_block(adjust, flown, tmp_path):
    scant = replace(without_gps(flown), points=flown.points[:2])
    with pytest.raises(ReliefError, match="too little control"):
        adjust(scant, gcp=scant.write_control(tmp_path / "control.csv"))


def test_control_of_something_else_is_refused(adjust, flown, tmp_path):
    order = np.random.default_rng(1).permutation(len(flown.points))
    mixed = with_points(without_gps(flown), lambda n, _: flown.points[order[n]].position)
    with pytest.raises(ReliefError, match="do not fit these images"):
        adjust(mixed, gcp=mixed.write_control(tmp_path / "control.csv"))


def test_control_in_a_site_grid_prevails_over_the_tags(adjust, flown, tmp_path):
    origin = flown.points[0].position - 100
    table = with_points(flown, lambda _, p: p - origin).write_control(tmp_path / "control.csv")
    table.write_text(table.read_text().split("\n", 1)[1])
    block = adjust(flown, gcp=table)
    assert (block.placed_by, block.rig.crs, block.positions) == ("control", None, ())
    assert np.abs(positions(block.rig) + origin - positions(flown.rig)).max() < 0.4


def test_a_map_in_feet_gets_every_length_in_feet(adjust, flown):
    in_metres = adjust(flown)
    in_feet = adjust(flown, crs="+proj=utm +zone=33 +datum=WGS84 +units=ft")
    assert in_feet.rig.units == "ft"
    assert 0.3048 * positions(in_feet.rig) == pytest.approx(positions(in_metres.rig), abs=0.02)
    assert 0.3048 * in_feet.position_sigma == pytest.approx(in_metres.position_sigma, rel=0.01)


def test_a_calibrated_lens_fixes_the_height_above_flat_ground(adjust):
    flat = flight(2, 4, bodies=[SMALL], relief=0, tilt=0.1, seed=4)
    block = adjust(flat, rig=calib.Rig((calib.FrameCamera("drone", SMALL.lens),)))
    assert block.lenses[0].source == "rig"
    above = np.mean(positions(block.rig)[:, 2]) - np.mean(block.tie_points[:, 2])
    assert above == pytest.approx(np.mean(positions(flat.rig)[:, 2]) - 300, rel=0.02)
    assert "focal length" not in told(block)


class TestItsFile:
    @pytest.fixture
    def saved(self, adjust, flown, tmp_path):
        rig = adjust(flown).rig
        calib.write_rig(rig, tmp_path / "rig.json")
        return rig, json.loads((tmp_path / "rig.json").read_text())

    def read(self, document, tmp_path):
        (tmp_path / "edited.json").write_text(json.dumps(document))
        return calib.read_rig(tmp_path / "edited.json")

    def test_cameras_may_be_renamed_reordered_and_deleted(self, saved, tmp_path):
        rig, document = saved
        document["cameras"] = [document["cameras"][n] | {"name": f"{n}.png"} for n in (9, 2, 3)]
        edited = self.read(document, tmp_path)
        calib.write_rig(edited.resized([SMALL.lens.size] * 3), tmp_path / "again.json")
        for each in (edited, calib.read_rig(tmp_path / "again.json")):
            assert each.selected([2, 0]).covariance == pytest.approx(
                rig.selected([3, 9]).covariance, rel=1e-6, abs=1e-14
            )

    def test_a_camera_with_no_pose_leaves_the_sigmas(self, saved, tmp_path):
        rig, document = saved
        del document["cameras"][0]["rotation"], document["cameras"][0]["position"]
        edited = self.read(document, tmp_path)
        assert edited.block is None
        assert edited.sigma(5) == pytest.approx(rig.sigma(5))

    def test_a_damaged_covariance_is_refused(self, saved, tmp_path):
        document = saved[1]
        document["block_covariance"]["precision"] = document["block_covariance"]["precision"][:-64]
        with pytest.raises(ReliefError, match="is damaged"):
            self.read(document, tmp_path)
