import cv2
import numpy as np
import pytest
from scipy import ndimage

from restore.correspondence.features import (
    Pairs,
    consistent,
    detect,
    detect_affine_simulated,
    match,
)


@pytest.fixture(scope="module")
def scene():
    return ndimage.gaussian_filter(np.random.default_rng(0).random((200, 260), np.float32), 2)


def test_features_follow_a_turn_whatever_the_depth_and_avoid_nodata(scene):
    turned = np.rot90(scene) * 40_000 - 9000
    turned[100:150, 50:120] = np.nan
    found = detect(turned)
    assert np.isfinite(turned[tuple(found.points[:, ::-1].round().astype(int).T)]).all()
    pairs = consistent(match(detect(scene), found))
    errors = pairs.moving - (pairs.reference[:, ::-1] * [1, -1] + [0, 259])
    assert len(pairs) > 200
    assert np.abs(np.median(errors, axis=0)).max() < 0.05
    assert np.median(pairs.shapes, axis=0) == pytest.approx(np.array([[0, 1], [-1, 0]]), abs=0.02)


def test_affine_simulated_features_match_what_plain_ones_cannot(scene):
    squeezed = detect(cv2.resize(scene, None, fx=1 / 3, fy=1, interpolation=cv2.INTER_AREA))
    assert len(consistent(match(detect(scene), squeezed))) < 5
    pairs = consistent(match(detect_affine_simulated(scene, 2.2, 0, 2000), squeezed))
    assert len(pairs) > 30
    assert np.median(np.abs(pairs.moving - pairs.reference * [1 / 3, 1])) < 0.5


def test_pairs_that_do_not_move_like_their_neighbours_are_dropped():
    random = np.random.default_rng(0)
    points = random.uniform(0, 500, (300, 2))
    images = np.vstack([points[:150] + 9, random.uniform(0, 500, (150, 2))])
    kept = consistent(Pairs(points, images, np.tile(np.eye(2), (300, 1, 1))))
    right = np.isclose(kept.moving - kept.reference, 9).all(axis=1)
    assert right.sum() > 140
    assert (~right).sum() <= 3


@pytest.mark.parametrize("image", [np.ones((80, 80)), np.full((80, 80), np.nan), np.eye(3)])
def test_an_image_with_nothing_in_it_has_no_features(image):
    assert not len(match(detect(image), detect(image)))
