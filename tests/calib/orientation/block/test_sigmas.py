"""Monte Carlo: simulated ties, in place of matched ones, go through the rest of `calib.adjust`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import calib
from calib.control.gps import DRONE_SIGMA, SHARED_SIGMA
from calib.control.stations import FLIGHT_BAROMETER_SIGMA
from calib.control.ties import PICKED_SIGMA
from calib.orientation.block.bundle import cleaned
from calib.orientation.block.model import Model
from sample_data.flight_ties import exact_ties
from sample_data.flights import flight
from tests.calib.orientation.block.truth import SMALL, positions

# The ties state a sigma that is wrong, which the adjustment has to find out.
STATED, NOISE = 0.3, 0.1
SURVEY_SIGMA, TRIALS = 0.05, 40
# The columns of a camera's errors.
GROUPS = {
    "focal length": [0],
    "principal point": [2, 3],
    "distortion": [4, 6, 7],
    "attitude": [9, 10, 11],
    "east and north": [12, 13],
    "height": [14],
}


def remeasured(flown, random):
    """The flight with fresh errors, for each trial.

    A few errors move the whole block, and by luck their scatter would be some 12% out. So those
    are drawn with exactly their covariance over the trials (moment matching).
    """
    true, axes = positions(flown.rig), [0, 0, 1]
    draws = np.linalg.qr(random.standard_normal((TRIALS, 3 + 3 * len(flown.points))))[0]
    for shared, *surveyed in np.sqrt(TRIALS) * draws.reshape(TRIALS, -1, 3):
        fixes = random.normal(
            true + shared * np.take(SHARED_SIGMA, axes), np.take(DRONE_SIGMA, axes)
        )
        points = [
            replace(
                point,
                position=point.position + SURVEY_SIGMA * error,
                marks={name: random.normal(at, PICKED_SIGMA) for name, at in point.marks.items()},
            )
            for point, error in zip(flown.points, surveyed, strict=True)
        ]
        above = random.normal(true[:, 2] - flown.terrain.centre[2], FLIGHT_BAROMETER_SIGMA)
        yield replace(flown, fixes=fixes, above_take_off=above, points=points)


def errors_of(found, true):
    turn = Rotation.from_matrix(found.pose.rotation @ true.pose.rotation.T).as_rotvec()
    lens = found.lens.parameters - true.lens.parameters
    return np.concatenate([lens, turn, found.pose.position - true.pose.position])


@pytest.mark.long
@pytest.mark.parametrize("controlled", [True, False], ids=["control", "gps alone"])
def test_stated_sigmas_are_within_a_quarter_of_the_scatter(controlled, tmp_path, monkeypatch):
    flown = flight(2, 4, bodies=[SMALL], tilt=5, checks=0, mark_sigma=0, seed=5)
    seen, points = exact_ties(flown, 40, STATED)
    poses = {n: camera.pose for n, camera in enumerate(flown.cameras)}
    random, blank = np.random.default_rng(0), [np.zeros(SMALL.lens.size[::-1], np.uint8)] * 8

    def tied(pixels, lenses, places):
        noisy = replace(seen, pixels=random.normal(seen.pixels, NOISE))
        start = (replace(lenses.unknowns[0], lens=SMALL.lens),)
        return [cleaned(Model(start, lenses.of, poses, noisy, points), noisy)], {}

    monkeypatch.setattr("calib.orientation.block.run.tied_parts", tied)
    ratios, bases = [], []
    for trial in remeasured(flown, random):
        control = (
            trial.write_control(tmp_path / "control.csv", SURVEY_SIGMA) if controlled else None
        )
        rig = calib.adjust(trial.write_images(tmp_path, blank), gcp=control).rig
        errors = np.array(list(map(errors_of, rig.cameras, flown.rig.cameras)))
        ratios.append(errors / [list(rig.sigma(n).values()) for n in poses])
        for ends in [(0, 1), (2, 5), (3, 7)]:
            apart = np.hstack([-np.eye(15), np.eye(15)])[12:]
            sigma = np.sqrt(np.diag(apart @ rig.selected(ends).covariance @ apart.T))
            bases.append(apart @ errors[list(ends)].ravel() / sigma)
    found = {name: np.array(ratios)[..., own] for name, own in GROUPS.items()} | {"base": bases}
    stated_by_actual = {name: np.mean(np.square(each)) ** -0.5 for name, each in found.items()}
    assert stated_by_actual == pytest.approx(dict.fromkeys(found, 1.0), abs=0.25)
