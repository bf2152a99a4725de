import cv2
import numpy as np

from restore.correspondence.features import Pairs
from restore.correspondence.rivals import unique

PERIOD, SHIFT = 14, 20


def test_ties_on_a_lattice_stand_only_on_the_true_period():
    random, (y, x) = np.random.default_rng(0), np.mgrid[:240, : 320 + SHIFT]
    ground = 40 * np.sin(2 * np.pi * x / PERIOD) + 40 * np.sin(2 * np.pi * y / PERIOD)
    ground += 15 * cv2.GaussianBlur(random.normal(size=x.shape), (0, 0), 1.2)
    left, right = (
        np.float32(part + random.normal(size=part.shape))
        for part in (ground[:, :-SHIFT], ground[:, SHIFT:])
    )
    points = random.uniform((90, 60), (260, 180), (80, 2)).round()
    shapes = np.tile(np.eye(2), (80, 1, 1))
    assert unique(Pairs(points, points - (SHIFT, 0), shapes), left, right).all()
    assert not unique(Pairs(points, points - (SHIFT, PERIOD), shapes), left, right).any()
