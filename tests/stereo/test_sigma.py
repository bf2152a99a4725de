"""dem_sigma is true: 90 to 99% of errors lie within 1.96 of it."""

from dataclasses import replace

import numpy as np
import pytest
from affine import Affine

import stereo
from calib.cameras.pair import FramePair
from relief_core.raster.sources import from_array
from sample_data.pairs import CENTRE, aerial_pair

pytestmark = pytest.mark.long

SIZE = (400, 300)
# Of fx, fy, cx, cy, the turn and the position.
CAMERA_SIGMA = np.tile([0.3, 0.3, 0.2, 0.2, 2e-4, 3e-4, 2e-4, 0.1, 0.1, 0.3], 2)
# Of a shift, a turn and the scale, as GPS tags leave them.
DATUM_SIGMA = np.array([2, 2, 4, 1e-3, 1e-3, 3e-3, 3e-3])


def ratios(result, pair):
    errors = result.dem.heights - pair.terrain.heights(*result.dem.centres())
    return (errors / result.dem.sigma)[np.isfinite(errors)]


def with_error(rig, error):
    cameras = [c.perturbed(e) for c, e in zip(rig.cameras, error.reshape(2, -1), strict=True)]
    return replace(rig, cameras=tuple(cameras), covariance=np.diag(CAMERA_SIGMA**2))


@pytest.mark.parametrize(
    ("contrast", "noise", "base"),
    [(25, 1, 0.25), (8, 1.5, 0.25), (25, 5, 0.25), (12, 2, 0.1), (15, 2, 0.45), (40, 0.5, 0.15)],
)
def test_sigma_covers_the_errors_of_matching(contrast, noise, base):
    pair = aerial_pair(SIZE, contrast=contrast, noise=noise, base=base, colour=False, seed=contrast)
    result = stereo.reconstruct(pair.left, pair.right, rig=pair.rig)
    assert 0.90 < np.mean(np.abs(ratios(result, pair)) < 1.96) < 0.99


def test_sigma_covers_the_errors_of_cameras_drawn_from_their_covariance():
    pair, random = aerial_pair((200, 150), contrast=15, noise=2), np.random.default_rng(1)
    shares = []
    for _ in range(40):
        rig = with_error(pair.rig, random.normal(0, CAMERA_SIGMA))
        result = stereo.reconstruct(pair.left, pair.right, rig=rig)
        shares.append(np.mean(np.abs(ratios(result, pair)) < 1.96))
    figures = result.summary()["surface"]
    assert figures["median_camera_sigma"] > 2 * figures["median_matching_sigma"]
    assert 0.90 < np.mean(shares) < 0.99


def datum_errors(rig):
    """Rows of the cameras' parameters: one sigma of a shift, a turn and a scale of the whole."""
    poses, rows = [camera.pose for camera in rig.cameras], []
    for shift, turn, scale in (np.split(row, [3, 6]) for row in np.diag(DATUM_SIGMA)):
        arms = [pose.position - CENTRE for pose in poses]
        rows.append(
            [
                [0, 0, 0, 0, *(-pose.rotation @ turn), *(shift + np.cross(turn, arm) + scale * arm)]
                for pose, arm in zip(poses, arms, strict=True)
            ]
        )
    return np.reshape(rows, (7, 20))


@pytest.mark.parametrize(("contrast", "noise"), [(25, 1), (12, 3)])
def test_local_sigma_covers_the_errors_left_once_the_datum_is_removed(contrast, noise):
    pair = aerial_pair(SIZE, contrast=contrast, noise=noise, colour=False, seed=contrast)
    rows, drawn = datum_errors(pair.rig), np.random.default_rng(noise).normal(size=7)
    rig = replace(with_error(pair.rig, drawn @ rows), covariance=rows.T @ rows)
    dem = stereo.reconstruct(pair.left, pair.right, rig=rig).dem
    known = np.isfinite(dem.heights)
    points = np.column_stack([each[known] for each in (*dem.centres(), dem.heights)])
    shift, turn, scale = np.split(drawn * DATUM_SIGMA, [3, 6])
    true = points - shift - np.cross(turn, points - CENTRE) - scale * (points - CENTRE)
    whole, left = (p[:, 2] - pair.terrain.heights(*p.T[:2]) for p in (points, true))
    local = dem.local_sigma[known]
    assert 0.90 < np.mean(np.abs(left) < 1.96 * local) < 0.99
    assert np.mean(np.abs(whole) < 1.96 * local) < 0.5
    assert dem.median_sigma > 5 * dem.median_local_sigma
    assert dem.median_local_sigma == pytest.approx(np.median(local), rel=0.03)
    surest, least_sure = np.array_split(left[np.argsort(local)], 4)[::3]
    assert least_sure.std() > 1.15 * surest.std()


def test_the_cameras_error_is_all_in_the_shared_part():
    pair = aerial_pair((200, 150))
    rows = datum_errors(pair.rig)
    tight, loose = (
        stereo.reconstruct(pair.left, pair.right, rig=replace(pair.rig, covariance=c)).dem
        for c in (rows.T @ rows, 9 * rows.T @ rows)
    )
    np.testing.assert_allclose(loose.local_sigma, tight.local_sigma, rtol=1e-3)
    np.testing.assert_allclose(loose.shared_sigma, 3 * tight.shared_sigma, rtol=0.02)


def test_a_dem_made_as_in_the_first_release_has_all_its_sigma_local():
    sources = {"sigma": from_array(np.full((2, 3), 0.5))}
    dem = stereo.Dem((3, 2), 1.0, Affine.identity(), None, 6, (0.0, 1.0), 0.5, sources)
    assert (dem.local_sigma == 0.5).all() and not dem.shared_sigma.any()


def test_the_stated_covariance_of_points_is_the_scatter_of_wrong_cameras():
    pair, random = aerial_pair((80, 60)), np.random.default_rng(0)
    points = np.array(pair.terrain.centre) + random.uniform(-100, 100, (5, 3))
    pixels = [camera.project(points) for camera in pair.rig.cameras]
    rigs = [with_error(pair.rig, random.normal(0, CAMERA_SIGMA)) for _ in range(1000)]
    scatter = np.std([FramePair.of(rig).points(*pixels) for rig in rigs], axis=0)
    stated = FramePair.of(with_error(pair.rig, np.zeros(20))).point_covariance(*pixels)
    np.testing.assert_allclose(np.sqrt(np.einsum("nii->ni", stated)), scatter, rtol=0.08)


def test_filled_cells_are_less_sure():
    pair = aerial_pair(SIZE)
    right = pair.right.astype(np.float32)
    right[120:170, 120:180] = np.nan
    open_, filled = (
        stereo.reconstruct(pair.left, right, rig=pair.rig, fill=fill).dem for fill in (False, True)
    )
    hole = pair.terrain.meet(pair.rig.cameras[1].rays(np.array([[150.0, 145.0]])))[0]
    at = [tuple(map(int, ~dem.transform * hole[:2]))[::-1] for dem in (open_, filled)]
    assert np.isnan(open_.heights[at[0]])
    assert filled.sigma[at[1]] > 5 * open_.median_sigma
