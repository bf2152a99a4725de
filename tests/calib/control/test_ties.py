import cv2
import numpy as np
import pytest
from scipy import ndimage

from calib.control.ties import find_ties, read_ties
from relief_core.arrays import nmad, unit
from relief_core.errors import ReliefError
from relief_core.raster.images import open_image
from relief_core.raster.sources import Computed, from_array
from sample_data.pairs import aerial_pair


def texture(seed, shape=(160, 200), blur=1.5):
    return ndimage.gaussian_filter(np.random.default_rng(seed).random(shape, np.float32), blur)


@pytest.mark.parametrize(
    "scene", [{}, {"contrast": 6, "noise": 2}, {"angles": ((0, -7, 0), (0, 7, 125))}], ids=str
)
def test_ties_are_true_spread_and_as_good_as_they_say(scene):
    pair = aerial_pair((320, 240), colour=False, **scene)
    ties = find_ties(from_array(pair.left), from_array(pair.right))
    left, right = pair.rig.cameras
    rays = left.rays(ties.left)
    truth, further = (right.project(pair.terrain.meet(rays) + n * rays.directions) for n in (0, 1))
    assert np.mean(np.hypot(*(ties.right - truth).T) < 1) > 0.98
    across = np.sum((ties.right - truth) * unit(further - truth)[:, ::-1] * [-1, 1], axis=1)
    assert 0.3 < nmad(across / ties.sigma) < 1.2

    probes = np.mgrid[20:301:20, 20:221:20].reshape(2, -1).T.astype(float)
    there = right.project(pair.terrain.meet(left.rays(probes)))
    shared = probes[((there > 20) & (there < [300, 220])).all(axis=1)]
    assert np.linalg.norm(shared[:, None] - ties.left, axis=2).min(axis=1).max() < 25


@pytest.mark.long
def test_a_large_pair_is_read_in_windows_and_refined_at_full_size():
    coarse = cv2.resize(texture(0, (200, 300)), (2400, 1600), interpolation=cv2.INTER_CUBIC)
    scene, sizes = coarse + cv2.GaussianBlur(texture(1, (1600, 2400), 0), None, 1) / 4, []

    def spied(pixels):
        source = from_array(pixels)
        return Computed(source.size, 1, lambda w: sizes.append(max(w.size)) or source.read(w))

    ties = find_ties(spied(scene[:-3, :-501]), spied(scene[3:, 501:]))
    assert len(ties) > 1000
    assert np.percentile(np.abs(ties.left - ties.right - [501, 3]), 99) < 0.02
    assert max(sizes) < 1200


def test_ties_do_not_depend_on_the_number_of_threads(monkeypatch):
    found, scene = [], texture(0)
    for threads in "13":
        monkeypatch.setenv("RELIEF_THREADS", threads)
        found.append(find_ties(from_array(scene), from_array(np.rot90(scene))))
    assert len(found[0]) > 100
    np.testing.assert_array_equal(found[0].right, found[1].right)


@pytest.mark.parametrize(
    "other", [texture(1), np.zeros((160, 200)), np.full((90, 90), np.nan), np.ones((1, 1))]
)
def test_an_unrelated_or_blank_image_gives_no_ties(other):
    images = from_array(texture(0)), from_array(other)
    assert len(find_ties(*images)) == len(find_ties(*images[::-1])) == 0


def test_a_convergent_and_rolled_drone_pair_is_tied(data):
    from calib.orientation.known import posed_cameras

    folder = data / "terrain" / "tuniu"
    images = [open_image(folder / f"100_0005_014{n}.tif") for n in (0, 2)]
    cameras = posed_cameras(*images, folder / "camera.json", folder / "odm_xyz_opk.csv", 32651)
    ties = find_ties(*images)
    assert len(ties) > 400
    assert np.mean(cameras.reprojection_errors(ties.left, ties.right) < 1.5) > 0.95


@pytest.mark.parametrize(
    "text",
    [
        "left_x,left_y,right_x,right_y\n1.5,2,3,4\n5,6,7,8\n1.5,2,3,4\n",
        "Point;x2;y2;x1;y1\na;3;4;1,5;2\nb;7;8;5;6\n",
        "u_left v_left u_right v_right\n1.5 2 3 4\n5 6 7 8\n",
        "1.5 2 3 4\n5 6 7 8\n",
        "10 1.5 2 3 4\n11 5 6 7 8\n",
    ],
)
def test_a_table_of_ties_is_read_in_its_usual_forms(tmp_path, text):
    (path := tmp_path / "ties.csv").write_text(text)
    ties = read_ties(path)
    assert np.hstack([ties.left, ties.right]).tolist() == [[1.5, 2, 3, 4], [5, 6, 7, 8]]
    assert ties.sigma.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5 2 3 4 0.3\n5.5 6 7 8 0.3\n", "the first is no id"),
        ("x1,y1,x2,y2,sigma\n1,2,3,4,0\n", "must be above 0"),
        ("x1,y1,x2\n1,2,3\n", "right_y"),
    ],
)
def test_a_doubtful_table_of_ties_is_refused(tmp_path, text, cause):
    (path := tmp_path / "ties.csv").write_text(text)
    with pytest.raises(ReliefError, match=cause):
        read_ties(path)
