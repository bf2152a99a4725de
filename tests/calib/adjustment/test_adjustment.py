from dataclasses import replace

import numpy as np
import pytest

from calib.adjustment.linearize import Layout, linearize
from calib.adjustment.problem import (
    LensUnknown,
    Observations,
    PoseUnknown,
    Prior,
    Problem,
    pose_change,
)
from calib.adjustment.solve import adjust
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, looking_at, rotation_angle

LENS = Lens("brown", (1200, 900), 1000.0, 1000.0, 610.0, 440.0, (-0.15, 0.05, 0.001, -0.002, 0))
UTM = np.array([528_000.0, 5_982_000.0, 0.0])


def pair(rng, count=300, noise=0.3, origin=UTM):
    """Two aerial views of rough ground, with one lens, in the gauge of a fixed base."""
    points = origin + rng.uniform([-30, -25, -15], [30, 25, 15], (count, 3))
    poses = [looking_at(origin + np.array([x, 0, 100]), origin, [0, 1, 0]) for x in (-15, 15)]
    pixels = np.vstack([LENS.project(pose.apply(points)) for pose in poses])
    pixels += rng.normal(0, noise, pixels.shape)
    seen = Observations(pixels, np.repeat([0, 1], count), np.tile(np.arange(count), 2))
    cameras = (PoseUnknown(poses[0], ()), PoseUnknown(poses[1]))
    return Problem((LensUnknown(LENS),), cameras, points, seen, (0, 0), np.inf, fixed_base=True)


def perturbed(problem, rng):
    turned = problem.cameras[1].pose.perturbed(np.array([0.01, -0.02, 0.01, 0, 0, 0]))
    return replace(
        problem,
        cameras=(problem.cameras[0], replace(problem.cameras[1], pose=turned)),
        points=problem.points + rng.normal(0, 1, problem.points.shape),
    )


@pytest.mark.parametrize("point_sigma", [0.0, np.inf])
def test_derivatives_by_every_unknown_match_differences(point_sigma):
    rng = np.random.default_rng(0)

    def poses(count, z):
        start = Pose(np.eye(3), np.array([0, 0, z]))
        return tuple(PoseUnknown(start.perturbed(rng.normal(0, 0.15, 6))) for _ in range(count))

    camera, view, face = (rng.integers(0, n, 40) for n in (2, 3, 2))
    seen = Observations(np.zeros((40, 2)), camera, np.arange(40), view=view, face=face)
    lenses, points = (LensUnknown(LENS),) * 2, rng.normal(0, 0.4, (40, 3))
    problem = Problem(lenses, poses(2, 0.0), points, seen, point_sigma=point_sigma)
    problem = replace(problem, views=poses(3, 5.0), faces=poses(2, 0.0))
    layout = Layout(problem)
    shared, blocks = rng.normal(0, 1e-6, layout.size), rng.normal(0, 1e-6, layout.block_free.shape)
    ahead, behind = (
        linearize(layout.stepped(problem, s * shared, s * blocks), layout).residuals
        for s in (1, -1)
    )
    jacobians = linearize(problem, layout).jacobians
    predicted = np.full((40, 2), np.nan)
    for rows, runs, jacobian in zip(layout.rows, layout.runs, jacobians, strict=True):
        for run, columns in runs:
            own = blocks[layout.block_of[rows[run]]]
            step = np.hstack([own, np.tile(shared[columns], (len(own), 1))])
            predicted[rows[run]] = np.einsum("nij,nj->ni", jacobian[run], step)
    np.testing.assert_allclose(predicted, (ahead - behind) / 2, atol=1e-9)


def test_a_pair_is_recovered_in_map_coordinates_and_keeps_its_gauge():
    rng = np.random.default_rng(1)
    truth = pair(rng, noise=0)
    solved = adjust(perturbed(truth, rng))
    first, second = (camera.pose for camera in solved.problem.cameras)
    assert solved.converged and solved.determined and solved.inliers.all()
    assert first is truth.cameras[0].pose
    assert np.linalg.norm(second.position - first.position) == pytest.approx(30, abs=1e-8)
    assert rotation_angle(second.rotation @ truth.cameras[1].pose.rotation.T) < 1e-5
    np.testing.assert_allclose(solved.problem.points - UTM, truth.points - UTM, atol=1e-4)


def test_false_ties_are_rejected_and_the_noise_is_measured_without_them():
    rng = np.random.default_rng(2)
    truth = pair(rng, count=1000)
    truth.observations.pixels[:150, 1] += rng.choice([-1, 1], 150) * rng.uniform(4, 60, 150)
    solved = adjust(perturbed(truth, rng))
    assert not solved.inliers[:150].any() and not solved.inliers[1000:1150].any()
    assert solved.inliers[150:1000].mean() > 0.995
    assert np.sqrt(solved.variance_factor) == pytest.approx(0.3, rel=0.07)


def test_protected_observations_stay_in():
    problem = pair(np.random.default_rng(3))
    problem.observations.pixels[0, 1] += 10
    seen = replace(problem.observations, protected=np.arange(600) == 0)
    assert not adjust(problem).inliers[0]
    assert adjust(replace(problem, observations=seen)).inliers[0]


def test_a_missing_datum_is_reported():
    problem = replace(pair(np.random.default_rng(4)), fixed_base=False)
    solved = adjust(problem)
    assert not solved.determined
    assert solved.rig(["a", "b"]).sigma(1)["x"] > 100


@pytest.mark.long
def test_stated_sigmas_match_the_scatter_with_control_and_priors():
    rng = np.random.default_rng(5)
    truth = pair(rng, count=60, noise=0)
    lens_sigma = np.array([8, np.inf, 3, 3, 0.01, 0, 0, 0, 0])
    gps = np.array([np.inf] * 3 + [0.5] * 3)
    point_sigma = np.where(np.arange(60) < 4, 0.05, np.inf)[:, None]
    errors, stated = [], []
    for _ in range(150):
        believed = LENS.with_parameters(LENS.parameters + _drawn(rng, lens_sigma))
        lens = LensUnknown(LENS, LENS.parameter_names, True, Prior(believed, lens_sigma))
        cameras = tuple(
            PoseUnknown(c.pose, prior=Prior(c.pose.perturbed(_drawn(rng, gps)), gps))
            for c in truth.cameras
        )
        pixels = truth.observations.pixels + rng.normal(0, 0.4, (120, 2))
        surveyed = truth.points + _drawn(rng, np.broadcast_to(point_sigma, (60, 3)))
        seen = replace(truth.observations, pixels=pixels)
        solved = adjust(
            Problem((lens,), cameras, truth.points, seen, (0, 0), point_sigma, surveyed)
        )
        off = pose_change(truth.cameras[1].pose, solved.problem.cameras[1].pose)
        errors.append([*(solved.problem.lens(1).parameters - LENS.parameters)[:5], *off])
        stated.append(list(solved.rig(["a", "b"]).sigma(1).values()))
    scatter = np.sqrt(np.mean(np.square(errors), axis=0))
    np.testing.assert_allclose(np.mean(stated, axis=0) / scatter, 1, atol=0.2)


def _drawn(rng, sigma):
    return rng.normal(0, np.where(np.isfinite(sigma), sigma, 0))


def test_a_prior_given_as_a_covariance_comes_back_when_the_data_adds_nothing():
    problem = pair(np.random.default_rng(6))
    root = np.random.default_rng(7).normal(0, 1, (9, 9)) * 1e-7
    lens = LensUnknown(LENS, LENS.parameter_names, prior=Prior(LENS, root @ root.T))
    covariance = adjust(replace(problem, lenses=(lens,))).covariance
    np.testing.assert_allclose(covariance[:9, :9], root @ root.T, atol=1e-17)
    np.testing.assert_allclose(covariance[:9, 15:24], root @ root.T, atol=1e-17)
