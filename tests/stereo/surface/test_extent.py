import laspy
import numpy as np
import pytest

import stereo
from sample_data.hostile.pairs import hostile_pair
from sample_data.pairs import CENTRE, FLYING_HEIGHT
from stereo.surface.extent import extent_of


@pytest.mark.long
def test_sky_and_horizon_reach_neither_the_dem_nor_the_cloud_nor_the_mesh(tmp_path):
    pair = hostile_pair("sky", 1, (400, 300))
    result = stereo.reconstruct(pair.left, pair.right, rig=pair.rig, output=tmp_path)
    cloud = laspy.read(tmp_path / "cloud.laz").xyz
    for points in (cloud, result._surface.mesh.vertices):
        assert np.linalg.norm(points - CENTRE, axis=1).max() < 20 * FLYING_HEIGHT
        assert np.abs(points[:, 2] - CENTRE[2]).max() < FLYING_HEIGHT / 2
    assert np.prod(result.dem.size) < 8 * 400 * 300
    assert any("too far for this base" in note for note in result.summary()["notes"])
    assert not result.warnings


def scene(near, far, degrees):
    """Points at a distance of 1, and at 10, where the rays intersect at `degrees`."""
    distances = np.repeat([1.0, 10.0], [near, far])
    across = np.random.default_rng(0).uniform(-0.5, 0.5, (near + far, 2))
    points = np.column_stack([across, np.ones(near + far)]) * distances[:, None]
    return extent_of(points, distances, 10 * degrees / distances, None), points


def test_a_large_background_is_kept_if_its_rays_intersect_well():
    assert scene(600, 400, degrees=2)[0].distance > 10
    assert 1 < scene(600, 400, degrees=0.3)[0].distance < 10


def test_a_few_far_points_set_no_bound():
    extent, points = scene(980, 20, degrees=2)
    assert extent.distance < 10
    assert np.abs(extent.box[:, :2]).max() < 1
    assert extent.covers(points[:980]).all()
