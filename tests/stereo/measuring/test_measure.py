import csv
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import stereo
from calib.cameras.frame import FrameCamera
from calib.cameras.lens import Lens
from calib.cameras.pose import Pose
from calib.cameras.rig import Rig
from relief_core.errors import ReliefError
from sample_data.pairs import aerial_pair

PIXELS = np.random.default_rng(0).uniform([110, 25], [295, 215], (60, 2))


@pytest.fixture(scope="module")
def pair():
    lens = Lens("brown", (320, 240), 320, 320, 159.5, 119.5, (-0.15, 0.03, 0, 0, 0))
    return aerial_pair((320, 240), lenses=(lens, lens), colour=False, noise=2)


def truth(pair, pixels):
    return pair.terrain.meet(pair.rig.cameras[0].rays(pixels))


@pytest.mark.long
def test_points_are_where_the_ground_is_and_as_sure_as_they_say(pair):
    found = stereo.measure(pair.left, pair.right, rig=pair.rig, points=PIXELS)
    assert found.measured >= 58
    errors = found.positions - truth(pair, PIXELS)
    assert np.nanmedian(np.abs(errors[:, 2])) < 0.08 * pair.metres_per_pixel
    ratios = np.linalg.norm(errors, axis=1) / [point.sigma for point in found.points]
    assert 0.6 < np.sqrt(np.nanmean(ratios**2)) < 1.4


@pytest.mark.long
def test_sigma_includes_the_cameras_error(pair):
    together = np.concatenate([np.array(c.parameter_names) == "z" for c in pair.rig.cameras])
    rig = replace(pair.rig, covariance=25.0 * np.outer(together, together))
    without, with_error = (
        stereo.measure(pair.left, pair.right, rig=each, points=PIXELS[0]).points[0].covariance
        for each in (pair.rig, rig)
    )
    np.testing.assert_allclose(with_error - without, np.diag([0, 0, 25]), atol=0.01)


def test_each_point_that_cannot_be_measured_says_why():
    random = np.random.default_rng(0)
    wall, board = ndimage.gaussian_filter(random.normal(size=(2, 240, 400)), (0, 1, 1))
    wall[5:75, 180:260] = 0
    wall[170:, 150:350] = np.tile(wall[170:, :10], 20)
    left, right = wall[:, :320].copy(), wall[:, 10:330].copy()
    left[90:150, 120:180] = right[90:150, 90:150] = board[:60, :60]
    lens = Lens("pinhole", (320, 240), 300, 300, 160, 120)
    poses = (Pose(np.eye(3), np.array([x, 0.0, 0])) for x in (0, 1))
    rig = Rig(tuple(FrameCamera("", lens, pose) for pose in poses))
    cases = {
        (400, 9): "outside the left",
        (100, 2): "edge",
        (220, 40): "texture",
        (250, 208): "ambiguous",
        (110, 120): "occluded",
    }
    found = stereo.measure(left, right, rig=rig, points=[*cases, (150, 120), (60, 60)])
    for point, words in zip(found.points, cases.values(), strict=False):
        assert words in point.reason
    assert np.isnan(found.positions[:5]).all()
    assert found.positions[5:, 2] == pytest.approx([10, 30], rel=0.003)


@pytest.mark.long
def test_cameras_that_do_not_fit_the_images_are_refused(pair):
    first, second = pair.rig.cameras
    tilt = 0.03 * (np.array(second.parameter_names) == "rx")
    cases = {
        "do not fit the cameras": (
            pair.right,
            replace(pair.rig, cameras=(first, second.perturbed(tilt))),
        ),
        "same picture": (pair.left, pair.rig),
        "is blank": (0 * pair.right, pair.rig),
        "too little in common": (np.random.default_rng(0).permuted(pair.right, axis=1), pair.rig),
    }
    for cause, (right, rig) in cases.items():
        with pytest.raises(ReliefError, match=cause):
            stereo.measure(pair.left, right, rig=rig, points=PIXELS)
    with pytest.raises(ReliefError, match=r"Swap the two images"):
        stereo.measure(pair.right, pair.left, rig=pair.rig, points=PIXELS)


@pytest.mark.long
def test_the_command_writes_a_row_for_every_point(relief, pair, tmp_path):
    left, right, rig = pair.write(tmp_path)
    (points := tmp_path / "in.csv").write_text("Name;x;y\nmast;200,5;100\nlost;-40;7\n")
    call = "measure", left, right, "--rig", rig, "--points", points, "-o", tmp_path / "out.csv"
    assert relief(*call).exit_code == 0
    mast, lost = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    expected = truth(pair, np.array([[200.5, 100]]))[0]
    assert [float(mast[axis]) for axis in "XYZ"] == pytest.approx(expected, abs=1.5)
    assert (mast["id"], mast["reason"], lost["Z"]) == ("mast", "", "")
    assert "outside" in lost["reason"]
    points.write_text("-40 7\n")
    assert relief(*call, "--overwrite").exit_code == 1


def test_names_stay_text_and_the_table_can_be_given_again(relief, pair, tmp_path):
    left, right, rig = pair.write(tmp_path)
    (tmp_path / "in.csv").write_text("id,u,v\n=1+1,200,100\n#2,-40,7\nend,210,110\n")
    call = "measure", left, right, "--rig", rig, "--points"
    for given, written in (("in.csv", "a.csv"), ("a.csv", "b.csv")):
        assert relief(*call, tmp_path / given, "-o", tmp_path / written).exit_code == 0
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    assert [row["id"] for row in rows] == ["'=1+1", "#2", "end"]
    assert rows[1]["u"] == "-40.000"


def test_a_satellite_pair_is_measured_by_its_rpcs(data):
    folder = data / "satellite" / "reunion"
    pixels = np.mgrid[350:651:100, 350:651:100].reshape(2, -1).T
    found = stereo.measure(folder / "img_01.tif", folder / "img_02.tif", points=pixels)
    points = found.positions[np.isfinite(found.positions[:, 0])]
    with rasterio.open(folder / "s2p_dsm.tif") as file:
        errors = points[:, 2] - np.ravel(list(file.sample(points[:, :2])))
    assert found.crs == "EPSG:32740"
    assert np.isfinite(errors).sum() >= 10
    assert np.nanmedian(np.abs(errors)) < 0.6
