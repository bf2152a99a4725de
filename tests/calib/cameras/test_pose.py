import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from calib.adjustment.problem import pose_change
from calib.cameras.pose import (
    Pose,
    looking_at,
    nearest_rotation,
    rotation_angle,
    rotation_from_opk,
    rotation_from_vector,
)

vectors = st.tuples(*[st.floats(-1.7, 1.7)] * 3).map(np.array)
poses = st.builds(lambda turn, at: Pose(rotation_from_vector(turn), 100 * at), vectors, vectors)
POINTS = np.random.default_rng(0).normal(0, 50, (5, 3))


@given(vectors)
def test_a_rotation_vector_means_what_it_does_in_opencv(vector):
    rotation = rotation_from_vector(vector)
    np.testing.assert_allclose(rotation, cv2.Rodrigues(vector)[0], atol=1e-12)
    assert rotation_angle(rotation) == pytest.approx(np.degrees(np.linalg.norm(vector)), abs=1e-9)


@given(poses, poses)
def test_poses_compose_from_right_to_left_and_invert(c_from_b, b_from_a):
    moved = c_from_b.apply(b_from_a.apply(POINTS))
    np.testing.assert_allclose((c_from_b @ b_from_a).apply(POINTS), moved, atol=1e-9)
    np.testing.assert_allclose((c_from_b @ b_from_a).inverse().apply(moved), POINTS, atol=1e-9)


@given(vectors, vectors)
def test_the_translation_is_opencvs(turn, translation):
    pose = Pose.from_translation(rotation_from_vector(turn), translation)
    expected = Rotation.from_rotvec(turn).apply(POINTS) + translation
    np.testing.assert_allclose(pose.apply(POINTS), expected, atol=1e-9)
    np.testing.assert_allclose(pose.translation, translation, atol=1e-12)


@given(poses, vectors, vectors)
def test_a_perturbation_turns_in_the_camera_and_moves_in_the_world(pose, turn, move):
    changed = pose.perturbed(np.concatenate([turn, move]))
    expected = Rotation.from_rotvec(turn).apply(pose.apply(POINTS - move))
    np.testing.assert_allclose(changed.apply(POINTS), expected, atol=1e-9)
    np.testing.assert_allclose(pose_change(pose, changed), [*turn, *move], atol=1e-9)


@given(vectors)
def test_omega_phi_kappa_turn_a_camera_that_looks_down_with_y_up(angles):
    expected = Rotation.from_euler("XYZ", angles).apply([[1, 0, 0], [0, -1, 0], [0, 0, -1]])
    np.testing.assert_allclose(rotation_from_opk(*angles), expected, atol=1e-12)


def test_the_nearest_rotation_is_never_a_mirror():
    np.testing.assert_allclose(nearest_rotation(np.diag([2.0, 3.0, -0.1])), np.eye(3), atol=1e-12)


def test_a_camera_that_looks_north_has_east_on_its_right_and_up_above():
    pose = looking_at([1, 2, 3], [1, 12, 3], [0, 0, 1])
    np.testing.assert_allclose(pose.apply(np.array([[2.0, 12, 5]])), [[1, -2, 10]], atol=1e-12)
