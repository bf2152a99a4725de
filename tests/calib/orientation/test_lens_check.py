"""Lenses that have changed since their calibration, against extrinsics that have drifted."""

from dataclasses import replace

import numpy as np
import pytest

from calib.cameras.lens import Lens
from calib.cameras.pair import FramePair
from calib.cameras.rig import Rig
from calib.orientation.given import checked_cameras
from relief_core import progress
from relief_core.arrays import unit
from relief_core.errors import ReliefError
from tests.calib.orientation.scenes import HEIGHT, scene, told

pytestmark = pytest.mark.long

IN_AIR = Lens("brown", (640, 480), 600.0, 600.0, 323.0, 238.0, (-0.1, 0.03, 0.0, 0.0, 0.0))
UNDER_WATER = replace(IN_AIR, fx=800.0, fy=800.0, distortion=(0.2, 0.1, 0.0, 0.0, 0.0))
PARALLEL, TOED_IN = ((0, 0, 0), (0, 0, 0)), ((0, -3, 0), (0.3, 3, 0.5))


def zoomed(factor):
    return replace(IN_AIR, fx=600 * factor, fy=600 * factor)


def rig_pair(lenses=(IN_AIR, IN_AIR), relief=0, angles=PARALLEL, turn=(0, 0, 0)):
    """The truth, and the rig as it was calibrated: in air, and `turn` degrees ago."""
    truth = scene(
        lenses=lenses, relief=relief, base=(14, 0, 0), angles=angles, noise=0.08, count=300
    )
    left, right = (replace(camera, lens=IN_AIR) for camera in truth.cameras)
    right = replace(right, pose=right.pose.perturbed(np.append(np.radians(turn), (0, 0, 0))))
    return truth, Rig((left, right), "m")


def checked(truth, rig):
    with progress.listening(progress.Journal()) as journal:
        cameras, _ = checked_cameras(FramePair.of(rig), truth.ties, "a and b")
    return cameras, told(journal)


def in_sigmas(truth, cameras):
    pixels = [camera.project(truth.points) for camera in truth.cameras]
    errors = cameras.points(*pixels) - truth.points
    return np.abs(errors[:, 2]) / np.sqrt(cameras.point_covariance(*pixels)[:, 2, 2])


@pytest.mark.parametrize(
    "settings",
    [
        {"lenses": (UNDER_WATER, UNDER_WATER)},
        {"lenses": (zoomed(1.15), IN_AIR), "relief": 10},
    ],
    ids=["wall under water", "one lens zoomed"],
)
def test_changed_lenses_are_named_and_not_hidden_by_reorienting(settings):
    truth, rig = rig_pair(**settings)
    for attempt in (lambda: checked(truth, rig), lambda: truth.orient(rig, reorient=True)):
        with pytest.raises(ReliefError, match="lenses no longer fit") as refusal:
            attempt()
        assert "--reorient" not in str(refusal.value)


def test_a_pinhole_rig_behind_a_flat_port_is_no_different():
    truth, _ = rig_pair(relief=5)
    pinhole = replace(IN_AIR, model="pinhole", distortion=())
    rig = Rig(tuple(replace(camera, lens=pinhole) for camera in truth.cameras), "m")
    pixels = []
    for camera in truth.cameras:
        sines = 1.333 * unit(camera.pose.apply(truth.points))[:, :2]  # Snell's law
        pixels.append(pinhole.project(np.column_stack([sines, np.sqrt(1 - (sines**2).sum(1))])))
    truth.ties = replace(truth.ties, left=pixels[0], right=pixels[1])
    truth.ties = truth.ties[((np.hstack(pixels) > 0) & (np.hstack(pixels) < (640, 480) * 2)).all(1)]
    with pytest.raises(ReliefError, match="lenses no longer fit"):
        checked(truth, rig)


def test_a_refocused_lens_is_covered_by_the_sigma_and_refined_by_reorienting():
    truth, rig = rig_pair((IN_AIR, zoomed(1.02)), relief=30)
    cameras, warnings = checked(truth, rig)
    assert "lenses no longer fit" in warnings
    assert "--reorient" not in warnings
    assert np.percentile(in_sigmas(truth, cameras), 95) < 1.96
    result = truth.orient(rig, reorient=True)
    left, right = (camera.lens.fx for camera in result.rig.cameras)
    assert "lenses no longer fit" in told(result)
    assert right / left == pytest.approx(1.02, abs=0.003)
    assert truth.errors(result)[:, 2].std() < 0.003 * HEIGHT


def test_relief_and_toe_in_let_reorienting_find_the_lenses_under_water():
    truth, rig = rig_pair((UNDER_WATER, UNDER_WATER), relief=30, angles=TOED_IN)
    result = truth.orient(rig, reorient=True)
    assert "lenses no longer fit" in told(result)
    assert np.abs(truth.errors(result)).max() < 0.01 * HEIGHT


def test_a_zoom_that_toe_in_would_mimic_is_told_as_either():
    truth, rig = rig_pair((zoomed(1.2), zoomed(1.2)))
    warnings = checked(truth, rig)[1]
    assert "may no longer fit" in warnings
    assert "--reorient" not in warnings
    assert "may no longer fit" in told(truth.orient(rig, reorient=True))


@pytest.mark.parametrize("relief", [0, 20])
@pytest.mark.parametrize("turn", [(0, 2, 0), (0.15, 0, 0), (1, -2, 1)], ids=str)
def test_drift_is_not_blamed_on_the_lenses(relief, turn):
    truth, rig = rig_pair(relief=relief, turn=turn)
    result = truth.orient(rig, reorient=True)
    assert not result.warnings
    assert truth.errors(result)[:, 2].std() < 0.003 * HEIGHT


@pytest.mark.parametrize(
    ("command", "distance", "extra"),
    [
        ("reconstruct", 700, []),
        ("reconstruct", 1500, []),
        ("reconstruct", 700, ["--reorient"]),
        ("orient", 1500, ["--reorient"]),
        ("measure", 1500, ["--points"]),
    ],
)
def test_walls_through_a_flat_port_name_the_lenses(
    hard_pairs, relief, tmp_path, command, distance, extra
):
    folder, points = hard_pairs / "underwater", tmp_path / "points.csv"
    points.write_text("320,240\n")
    words = [*sorted(folder.glob(f"wall{distance}_*")), "--rig", folder / "air_rig.json", *extra]
    output = tmp_path / {"orient": "rig.json", "measure": "out.csv"}.get(command, "out")
    done = relief(command, *words, *[points] * (command == "measure"), "-o", output)
    assert done.exit_code == 1
    assert "lenses no longer fit" in done.stderr
    assert "--reorient" not in done.stderr
