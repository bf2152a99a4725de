import json

import numpy as np
import pytest
from PIL import Image

import calib
import stereo
from relief_core import ReliefError
from sample_data.pairs import aerial_pair, rectified_pair

SIZE = (320, 240)
KEPT = np.ones(SIZE[::-1], bool)
KEPT[80:160, 120:200] = False


@pytest.fixture(scope="module")
def pair():
    return aerial_pair(SIZE, base=0.15, colour=False)


def hidden(pixels):
    x, y = np.rint(pixels).astype(int).clip(0, np.subtract(SIZE, 1)).T
    return ~KEPT[y, x]


def hidden_cells(pair, dem):
    """How many cells each camera sees in the masked box."""
    known = np.isfinite(dem.heights)
    points = np.column_stack([each[known] for each in (*dem.centres(), dem.heights)])
    return [hidden(camera.project(points)).sum() for camera in pair.rig.cameras]


@pytest.mark.parametrize(
    ("option", "empty"),
    [("mask", [True, True]), ("mask_left", [True, False]), ("mask_right", [False, True])],
)
def test_a_mask_keeps_its_image_out_of_the_surface(pair, option, empty):
    dem = stereo.reconstruct(pair.left, pair.right, rig=pair.rig, **{option: KEPT}).dem
    assert [count < 20 for count in hidden_cells(pair, dem)] == empty
    assert dem.cells > 25_000


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("bits.png", KEPT),
        ("ones.tif", np.uint8(KEPT)),
        ("lossy.jpg", np.uint8(255 * KEPT)),
        ("red.png", np.uint8(np.multiply.outer(KEPT, (255, 0, 0)))),
        ("alpha.png", np.uint8(np.dstack([np.full((*KEPT.shape, 3), 255), 255 * KEPT]))),
    ],
)
def test_a_mask_may_be_saved_in_any_usual_way(tmp_path, name, pixels):
    Image.fromarray(pixels).save(tmp_path / name)
    pair = rectified_pair(SIZE, span=8)
    found = np.isfinite(stereo.match(pair.left, pair.right, mask_left=tmp_path / name).disparity)
    assert not found[~KEPT].any() and found[KEPT].mean() > 0.9


@pytest.mark.parametrize(("mask", "cause"), [(KEPT.T, "240 x 320"), (KEPT & False, "all of")])
def test_a_mask_that_cannot_be_meant_is_refused(pair, mask, cause):
    with pytest.raises(ReliefError, match=cause):
        stereo.reconstruct(pair.left, pair.right, rig=pair.rig, mask=mask)


def test_ties_keep_off_a_mask_whether_found_or_given(pair):
    images, lenses = (pair.left, pair.right), pair.rig.with_poses([None, None])
    every = calib.orient(*images, rig=lenses).ties
    assert hidden(every.left).any()
    for given in (None, every):
        ties = calib.orient(*images, rig=lenses, ties=given, mask=KEPT).ties
        assert len(ties) > 100 and not (hidden(ties.left) | hidden(ties.right)).any()


def test_heights_bound_the_surface_and_change_nothing_within(pair):
    whole = stereo.reconstruct(pair.left, pair.right, rig=pair.rig).dem
    low, high = np.nanpercentile(whole.heights, [15, 85])
    dem = stereo.reconstruct(pair.left, pair.right, rig=pair.rig, heights=(low, high)).dem
    assert low <= dem.height_range[0] and dem.height_range[1] <= high
    assert 0.62 < dem.cells / whole.cells < 0.72
    errors = dem.heights - pair.terrain.heights(*dem.centres())
    assert np.nanpercentile(np.abs(errors), 99) < 0.3 * pair.metres_per_pixel


def test_heights_that_miss_the_ground_are_refused_with_its_own(pair):
    with pytest.raises(ReliefError, match=r"outside --heights 0:100\. They lie from 7\d\d"):
        stereo.reconstruct(pair.left, pair.right, rig=pair.rig, heights="0:100")


@pytest.mark.long
def test_a_batch_takes_masks_and_heights_and_redoes_a_job_whose_mask_changed(pair, tmp_path):
    pair.write(tmp_path)
    Image.fromarray(KEPT).save(tmp_path / "mask.png")
    (tmp_path / "jobs.csv").write_text(
        "name,left,right,rig,mask-left,heights,products\n"
        "a,left.png,right.png,rig.json,mask.png,-50:805,dem\n"
    )
    cells = []
    for _ in range(2):
        done = stereo.batch(tmp_path / "jobs.csv", output=tmp_path / "out", workers=1)
        assert (done.counts["done"], done.counts["kept"]) == (1, 0)
        dem = json.loads((tmp_path / "out/a/summary.json").read_text())["dem"]
        assert dem["height_range"][1] <= 805
        cells.append(dem["cells"])
        Image.fromarray(KEPT | True).save(tmp_path / "mask.png")
    assert cells[0] < cells[1] - 1000
