import cv2
import numpy as np

from sample_data.pairs import aerial_pair, rectified_pair


def test_true_disparity_carries_the_right_image_onto_the_left():
    pair = rectified_pair((200, 150), span=12, noise=0)
    y, x = np.mgrid[:150, :200].astype(np.float32)

    def misfit(error):
        moved = cv2.remap(np.float32(pair.right), x - pair.disparity + error, y, cv2.INTER_LANCZOS4)
        return (moved - pair.left)[pair.visible].std()

    assert misfit(0) < 1.5
    assert misfit(0) < min(misfit(-0.1), misfit(0.1))


def test_rays_end_on_the_stated_heights_and_buildings_hide_ground():
    pair = aerial_pair((80, 60), buildings=8)
    pixels = np.random.default_rng(0).uniform(0, 59, (500, 2))
    points = pair.terrain.meet(pair.rig.cameras[0].rays(pixels))
    above = pair.terrain.heights(points[:, 0], points[:, 1]) - points[:, 2]
    x, y, z = points[np.abs(above) > 1e-4].T
    beside = [pair.terrain.heights(x + step, y + step) for step in (-1e-3, 1e-3)]
    assert 0 < len(z) < 50  # these are on walls, between a roof and the ground
    assert ((np.minimum(*beside) < z) & (z < np.maximum(*beside))).all()
    x, y = np.meshgrid(*(np.linspace(c - 100, c + 100, 200) for c in pair.terrain.centre[:2]))
    assert 0.8 < pair.seen_by_both(x, y).mean() < 0.999
