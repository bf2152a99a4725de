"""The adjustment of satellite blocks, on simulated ties and marks."""

from dataclasses import replace

import numpy as np
import pytest

from calib.cameras.rpc import RpcCamera
from calib.control.survey import Survey
from calib.orientation.block.satellites.adjustment import SHARED_ERROR, slopes_at
from calib.orientation.block.satellites.control import Marked
from calib.orientation.block.satellites.run import adjusted, joined_network
from calib.orientation.block.tracks import Tracks
from relief_core import ReliefError, progress
from relief_core.geodesy.crs import WGS84, reproject
from relief_core.geodesy.vertical import ELLIPSOID
from sample_data.orbits import orbit_rpc

PLACE, CRS, SIDE = (5.4, 43.3, 300.0), "EPSG:32631", 20_000
CENTRE = reproject(np.array([PLACE]), WGS84, CRS)[0]
LOOKS = ((12, 4), (0, 4), (-12, 4), (5, -15))
CAMERAS = [RpcCamera(orbit_rpc(PLACE, SIDE, *v), (SIDE, SIDE), CRS, (0.0, 600.0)) for v in LOOKS]
SLOPES = np.array([slopes_at(camera, CENTRE) for camera in CAMERAS])
SHIFTS = np.array([(23.0, -12), (14, 5), (30, 17), (11, -4)])


def ground(rng, count):
    return CENTRE + rng.uniform(-1, 1, (count, 3)) * (3500, 3500, 150)


def pixels_of(points, shifts, rng, noise):
    exact = np.stack([camera.project(points) for camera in CAMERAS], axis=1) + shifts
    return exact + rng.normal(0, noise, exact.shape)


def block_of(points, pixels, marked=None):
    point, image = np.nonzero(np.isfinite(pixels[..., 0]))
    seen = Tracks(image, point, pixels[point, image], np.full(len(point), 0.05))
    with progress.listening(progress.Journal()) as journal:
        network, placed = joined_network(CAMERAS, seen, points + 20)
        block = adjusted(network, ["abcd"[n] for n in placed], marked and marked.within(placed))
    return replace(block, warnings=journal.warnings)


def marks_of(points, pixels, check=()):
    rows = np.arange(len(points))
    survey = Survey(
        name="gcp.csv",
        names=tuple(f"P{n}" for n in rows),
        points=points,
        check=np.isin(rows, check),
        sigma=np.full(points.shape, np.nan),
        crs=CRS,
        units="m",
        height_datum=ELLIPSOID,
    )
    return Marked(survey, pixels)


def shifts_of(block):
    return np.array([camera.shift for camera in block.rig.cameras])


@pytest.fixture
def job():
    """Ties with their pixels, and surveyed points with their marks."""
    rng = np.random.default_rng(1)
    ties, points = ground(rng, 200), ground(rng, 8)
    return ties, pixels_of(ties, SHIFTS, rng, 0.1), points, pixels_of(points, SHIFTS, rng, 0.3)


@pytest.mark.parametrize("controlled", [False, True])
def test_the_sigma_of_a_pair_s_ground_matches_its_scatter(controlled):
    rng, scores = np.random.default_rng(0), []
    to_ground = np.linalg.pinv(SLOPES[[0, 2]].reshape(4, 3))
    for _ in range(50):
        shifts = rng.normal(0, 2, (4, 2)) + SLOPES @ rng.normal(0, SHARED_ERROR, 3)
        ties, points = ground(rng, 40), ground(rng, 4)
        marked = marks_of(points, pixels_of(points, shifts, rng, 0.5)) if controlled else None
        block = block_of(ties, pixels_of(ties, shifts, rng, 0.1), marked)
        error = to_ground @ (shifts_of(block) - shifts)[[0, 2]].ravel()
        scores.append(error / np.diag(to_ground @ block.rig.joint([0, 2]) @ to_ground.T) ** 0.5)
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=0.25)


def test_a_drifting_model_is_told_and_makes_no_false_datum(job):
    ties, pixels, *_ = job
    steady = block_of(ties, pixels)
    pixels[:, 1, 0] += 10 * (pixels[:, 1, 1] / SIDE - 0.5)
    drifting = block_of(ties, pixels)
    assert not steady.warnings
    assert "RPC model of b varies" in drifting.warnings[0].message
    assert len(drifting.ties) > 0.98 * len(steady.ties)
    assert np.abs(shifts_of(drifting) - shifts_of(steady)).max() < 0.2
    assert (drifting.position_sigma > SHARED_ERROR).all()


def test_false_ties_are_left_out(job):
    ties, pixels, *_ = job
    sound = block_of(ties, pixels)
    pixels[:30, 1] += (0, 2.5)
    block = block_of(ties, pixels)
    assert np.abs(shifts_of(block) - shifts_of(sound)).max() < 0.03
    assert len(block.ties) == pytest.approx(800 - 30, abs=3)


def test_control_recovers_the_shifts_and_sound_points_raise_no_alarm(job):
    ties, pixels, points, marks = job
    points[1, 2], marks[2, 1:] = np.nan, np.nan
    block = block_of(ties, pixels, marks_of(points, marks, check=[7]))
    assert np.abs(shifts_of(block) - SHIFTS).max() < 0.3
    assert [point.role for point in block.points] == ["control"] * 7 + ["check"]
    assert block.rms("check") < 1
    assert (block.placed_by, block.warnings) == ("control", ())


def test_wrong_marks_and_wrong_coordinates_are_told_apart(job):
    ties, pixels, points, marks = job
    marks[0, 3] += (9, 4)
    marks[1, 3], marks[1, 0, 1] = np.nan, marks[1, 0, 1] + 12  # along a triplet's curves
    marks[2, 2:], marks[2, 1, 0] = np.nan, marks[2, 1, 0] + 10  # one of only two
    points[3, 2] += 8
    block = block_of(ties, pixels, marks_of(points, marks))
    assert [point.wrong_marks for point in block.points[:4]] == [("d",), ("a",), ("b",), ()]
    assert [point.name for point in block.points if point.role == "blunder"] == ["P3"]
    assert block.points[3].residual[2] == pytest.approx(-8, abs=1.5)
    assert len(block.warnings) == 4
    assert np.abs(shifts_of(block) - SHIFTS).max() < 0.3


def test_one_point_fixes_the_block_and_two_that_disagree_are_refused(job):
    ties, pixels, points, marks = job
    block = block_of(ties, pixels, marks_of(points[:1], marks[:1]))
    assert np.abs(shifts_of(block) - SHIFTS).max() < 0.8
    points[1, 0] += 30
    with pytest.raises(ReliefError, match="no single one is to blame"):
        block_of(ties, pixels, marks_of(points[:2], marks[:2]))


def test_control_with_no_heights_leaves_the_height_in_doubt(job):
    ties, pixels, points, marks = job
    points[:, 2] = np.nan
    sigma = block_of(ties, pixels, marks_of(points, marks)).position_sigma
    assert sigma[:2].max() < 0.2
    assert sigma[2] > SHARED_ERROR


def test_check_points_alone_move_nothing(job):
    ties, pixels, points, marks = job
    block = block_of(ties, pixels, marks_of(points, marks, check=range(8)))
    assert shifts_of(block) == pytest.approx(shifts_of(block_of(ties, pixels)))
    assert block.placed_by == "rpc"
    assert block.rms("check") > 8


def test_a_part_with_no_control_is_named_and_keeps_its_doubt(job):
    ties, pixels, points, marks = job
    pixels[:100, :2] = pixels[100:, 2:] = marks[:, 2:] = np.nan
    block = block_of(ties, pixels, marks_of(points, marks))
    assert block.parts == ((0, 1), (2, 3))
    assert "2 parts" in block.warnings[0].message
    assert "tied to c" in block.warnings[1].message
    assert block.rig.sigma(0)["x_shift"] < 0.3 < 6 < block.rig.sigma(2)["x_shift"]


def test_a_chain_of_pairs_is_said_not_to_agree_in_height(job):
    ties, pixels, *_ = job
    pixels[:, 3] = pixels[:100, 0] = pixels[100:, 2] = np.nan
    block = block_of(ties, pixels)
    assert "two at a time" in block.warnings[0].message
    ups = [np.linalg.pinv(SLOPES[n : n + 2].reshape(4, 3))[2] for n in (0, 1)]
    gap = np.array([*ups[0], 0, 0]) - (0, 0, *ups[1])
    error = gap @ (shifts_of(block) - SHIFTS[:3]).ravel()
    assert error == pytest.approx(-gap @ SHIFTS[:3].ravel(), abs=0.2)  # none of it is removed
    assert 10 < abs(error) < np.sqrt(gap @ block.rig.covariance @ gap)
