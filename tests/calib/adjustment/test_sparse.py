"""The sparse form of the adjustment, against its dense twin."""

from dataclasses import replace

import numpy as np
import pytest

from calib.adjustment.problem import LensUnknown, Observations, PoseUnknown, Prior, Problem
from calib.adjustment.solve import adjust
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose, rotation_from_opk

LENS = Lens("brown", (1200, 900), 1000.0, 1000.0, 610.0, 440.0, (-0.1, 0.03, 0, 0, 0))
GPS = np.array([np.inf] * 3 + [1.0] * 3)


def corridor(rng, count=30):
    """Two lenses in turn, with GPS and its shared offset; the first camera's height is held."""
    places = np.column_stack([20.0 * rng.permutation(count), rng.normal(0, 5, count), [60] * count])
    poses = [Pose(rotation_from_opk(*rng.normal(0, 0.1, 3)), place) for place in places]
    points = rng.uniform([0, -20, -8], [20 * count - 20, 20, 8], (25 * count, 3))
    pixels = np.array([LENS.project(pose.apply(points)) for pose in poses])
    shown = ((pixels > 0) & (pixels < LENS.size)).all(axis=2)
    camera, point = np.nonzero(shown & (shown.sum(axis=0) > 1))
    noisy = pixels[camera, point] + rng.normal(0, 0.3, (len(point), 2))
    noisy[::97] += 20
    seen = Observations(noisy, camera, point, view=0 * point)
    prior = Prior(LENS, np.array([20, np.inf, 10, 10, 0.1, 0.1, 0, 0, 0]))
    lens = LensUnknown(LENS, LENS.parameter_names, True, prior)
    cameras = [
        PoseUnknown(pose.perturbed(rng.normal(0, 0.005, 6)), prior=Prior(pose, GPS))
        for pose in poses
    ]
    cameras[0] = replace(cameras[0], free=("rx", "ry", "rz", "x", "y"))
    offset = PoseUnknown(Pose.identity(), "xyz", Prior(Pose.identity(), 2 * GPS))
    lens_of = tuple(n % 2 for n in range(count))
    return Problem((lens, lens), tuple(cameras), points, seen, lens_of, np.inf, views=(offset,))


@pytest.fixture(scope="module")
def twins():
    problem = corridor(np.random.default_rng(0))
    return adjust(problem), adjust(replace(problem, sparse=True))


def test_both_forms_give_one_solution(twins):
    dense, sparse = twins
    assert sparse.converged and sparse.determined and not sparse.inliers[::97].all()
    np.testing.assert_array_equal(sparse.inliers, dense.inliers)
    np.testing.assert_allclose(
        sparse.residuals[dense.inliers], dense.residuals[dense.inliers], atol=1e-4
    )
    assert sparse.redundancy == pytest.approx(dense.redundancy)


def test_any_cameras_joint_covariance_is_the_dense_one(twins):
    dense, sparse = twins
    rig = dense.rig([str(n) for n in range(30)])
    for cameras in ([0, 1], [29, 4], [7, 8, 20]):
        wanted = rig.selected(cameras).covariance
        scale = np.sqrt(np.diag(wanted)) + 1e-12
        assert np.abs((sparse.block.joint(cameras) - wanted) / np.outer(scale, scale)).max() < 1e-3
    for camera in range(30):
        wanted = np.diag(rig.selected([camera]).covariance)
        np.testing.assert_allclose(np.diag(sparse.block.own(camera)), wanted, rtol=1e-3, atol=1e-15)
    assert len(sparse.block.links) < 5 * 30


def test_a_block_with_no_datum_is_reported():
    problem = corridor(np.random.default_rng(1), 10)
    cameras = tuple(PoseUnknown(each.pose) for each in problem.cameras)
    assert not adjust(replace(problem, cameras=cameras, sparse=True)).determined
