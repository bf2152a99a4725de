import cv2
import numpy as np
import pytest

from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from restore.masking.masks import without_fixed_content
from sample_data.hostile.pairs import PAINTERS
from sample_data.pairs import aerial_pair, rectified_pair


def left_out(left, right):
    masked = without_fixed_content((open_image(left), open_image(right)))
    return [np.isnan(read_all(each)[..., 0]) for each in masked]


@pytest.fixture(scope="module")
def ground():
    pair = aerial_pair(colour=False)
    return pair.left, pair.right


@pytest.mark.parametrize(("seed", "zoom"), [(2, 1), (3, 1), (4, 1), (5, 3)])
@pytest.mark.parametrize("kind", PAINTERS)
def test_what_is_fixed_to_the_image_is_left_out_and_little_else(ground, kind, seed, zoom):
    images, painted = [], []
    for side, image in enumerate(ground):
        image = cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
        paint, opacity = PAINTERS[kind](image.shape[::-1], side, np.random.default_rng(seed))
        images.append(np.float32(np.rint(image + opacity * (paint - image))))
        painted.append(opacity > 0.2)
    for found, truth in zip(left_out(*images), painted, strict=True):
        assert found[truth].mean() > 0.97
        # A stamp's mask runs on along its line, for digits that changed between the frames.
        assert found[~truth].mean() < (0.13 if kind == "stamp" else 0.12)


@pytest.mark.parametrize("value", [0, 77, 255])
def test_ragged_fill_in_one_image_alone_is_found(ground, value):
    blobs = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(480, 640)), (0, 0), 30) > 0.012
    first, second = left_out(np.where(blobs, np.uint8(value), ground[0]), ground[1])
    assert first[blobs].mean() > 0.97 and not second.any()


def test_burnt_out_highlights_are_not_fill(ground):
    glare = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(480, 640)), (0, 0), 30)
    burnt = [np.uint8(np.clip(image + 12_000 * glare.clip(0), 0, 255)) for image in ground]
    assert np.mean(burnt[0] == 255) > 0.05
    assert not np.any(left_out(burnt[0], burnt[1][::-1]))


@pytest.mark.parametrize("span", [3, 8, 40])
def test_ground_that_passes_through_no_disparity_is_no_overlay(span):
    pair = rectified_pair((400, 300), span=span, middle=0, buildings=2, seed=span)
    assert not np.any(left_out(pair.left, pair.right))


def test_real_photographs_lose_nothing(data):
    folders = [*(data / "middlebury").iterdir(), *(data / "outdoors").glob("*/*")]
    for folder in folders:
        images = sorted(p for p in folder.iterdir() if p.stem in ("im0", "im1", "left", "right"))
        assert not np.any(left_out(*images)), folder.name
