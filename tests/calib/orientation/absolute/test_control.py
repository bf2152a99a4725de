import numpy as np
import pytest

from calib.cameras.pose import rotation_from_vector
from calib.cameras.rig import Rig
from calib.orientation.relative.bundle import StereoModel
from calib.orientation.relative.propagation import effects
from relief_core.errors import ReliefError
from relief_core.geodesy.crs import WGS84, reproject
from tests.calib.orientation.scenes import CRS, PIXEL, scene, told, write_control

TRUTH = scene(count=120, base=(35, 3, 0.5))


@pytest.fixture
def orient(tmp_path):
    def run(rows, truth=TRUTH, **form):
        return truth.orient(gcp=write_control(tmp_path / "gcp.csv", rows, **form))

    return run


def worst(result):
    return np.abs(TRUTH.errors(result)).max()


def blunders(result):
    return [point.name for point in result.points if point.role == "blunder"]


def test_control_puts_the_ground_in_place(orient):
    result = orient(TRUTH.control())
    assert (result.rig.crs, result.rig.units, result.placed_by) == (CRS, "m", "control")
    assert worst(result) < PIXEL
    assert not result.warnings


def test_points_that_only_one_image_shows_are_enough(orient):
    rows = TRUTH.control()
    rows[::2, 3:5] = rows[1::2, 5:] = np.nan
    assert worst(orient(rows)) < 2 * PIXEL


@pytest.mark.parametrize(
    ("column", "error"), [(0, 15 * PIXEL), (2, 25 * PIXEL), (3, 15), (6, 15), (1, 90_000)]
)
def test_a_blunder_is_named_and_left_out(orient, column, error):
    rows = TRUTH.control()
    rows[4, column] += error
    result = orient(rows)
    assert blunders(result) == ["P4"]
    assert '"P4" is a blunder' in told(result)
    assert worst(result) < PIXEL


def test_two_blunders_do_not_hide_each_other(orient):
    rows = TRUTH.control(9)
    rows[[1, 3], 6] += 15
    assert blunders(orient(rows)) == ["P1", "P3"]


def test_a_wrong_height_among_four_corners_is_told_but_not_pinned_on_one(orient):
    flat = scene(count=120, relief=0, base=(50, 0, 0))
    rows = flat.control(4)
    rows[1, 2] += 30 * PIXEL
    result = orient(rows, flat)
    assert not blunders(result)
    assert "too few points to be sure" in told(result)


def test_a_check_stays_out_of_the_solve_and_is_reported_apart(orient):
    rows = TRUTH.control(7)
    rows[6, 2] += 5
    result = orient(rows, roles=["control"] * 6 + ["check"])
    assert worst(result) < PIXEL
    assert result.points[6].residual == pytest.approx((0, 0, -5), abs=PIXEL)
    assert result.summary()["check_rms"] == pytest.approx(5, abs=PIXEL)
    assert result.summary()["control_rms"] < PIXEL
    assert 'Check point "P6"' in told(result)


def test_latitude_before_longitude_is_told_by_the_fit(orient):
    rows = TRUTH.control()
    rows[:, [1, 0, 2]] = reproject(rows[:, :3], CRS, WGS84)
    result = orient(rows, first=WGS84)
    assert result.rig.crs == CRS
    assert worst(result) < PIXEL
    assert "north before east" in told(result)


def test_control_that_cannot_place_a_pair_is_refused_with_the_cause(orient):
    rows = TRUTH.control()
    line = rows[0, :3] + np.linspace(0, 1, 5)[:, None] * (rows[1, :3] - rows[0, :3])
    one_image, shuffled = rows.copy(), rows.copy()
    one_image[:, 5:] = np.nan
    shuffled[:, :3] = rows[[3, 0, 5, 4, 1, 2], :3]
    for given, first, cause in [
        (rows[:2], CRS, "too few control points"),
        (np.hstack([line, *(camera.project(line) for camera in TRUTH.cameras)]), CRS, "collinear"),
        (one_image, CRS, "only one image"),
        (rows[:, [1, 0, 2, 3, 4, 5, 6]], "", "mirror image"),
        (shuffled, CRS, "do not fit"),
    ]:
        with pytest.raises(ReliefError, match=cause):
            orient(given, first=first)


@pytest.mark.long
@pytest.mark.parametrize("looseness", [1, 6])
def test_stated_sigma_matches_the_scatter_from_noisy_control(orient, looseness):
    random, scores = np.random.default_rng(0), []
    for seed in range(10):
        truth = scene(seed, count=60, base=(35, 3, 0), wrong=0)
        rows = truth.control(7)
        rows += looseness * random.normal(0, [0.5 * PIXEL] * 3 + [0.5] * 4, rows.shape)
        result = orient(rows, truth)
        model = StereoModel(result.rig.cameras, result.rig.covariance, result.ties)
        sigma = np.linalg.norm(effects(model, lambda pair, t=truth: t.seen_by(Rig(pair))), axis=0)
        scores.append(truth.errors(result) / sigma)
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_two_points_on_one_pixel_are_refused_unless_the_rest_show_the_wrong_one(orient):
    rows = TRUTH.control()
    rows[2, 3:5], rows[1:3, 5:] = rows[1, 3:5] + 0.4, np.nan
    with pytest.raises(ReliefError, match=r'"P1" and "P2" are .* marked on one pixel'):
        orient(rows[:3])
    result = orient(rows)
    assert blunders(result) == ["P2"]
    assert worst(result) < 2 * PIXEL


def test_one_position_marked_in_two_places_is_refused(orient):
    rows = TRUTH.control(3)
    rows[2, :3] = rows[0, :3]
    with pytest.raises(ReliefError, match='"P0" and "P2" have one position'):
        orient(rows)


def test_scant_control_with_a_mark_on_the_wrong_target_is_refused(orient):
    rows = TRUTH.control(3)
    rows[1:, 5:] = np.nan
    assert worst(orient(rows)) < 10 * PIXEL
    rows[2, 3:5] = rows[1, 3:5] + 0.1 * (rows[2, 3:5] - rows[1, 3:5])
    with pytest.raises(ReliefError, match="far off the surface"):
        orient(rows)


def test_three_points_that_stand_the_ground_on_end_are_belied_by_the_gimbal(tmp_path):
    rows, images = TRUTH.control(3), TRUTH.images(gimbal=True)
    assert worst(TRUTH.orient(images=images, gcp=write_control(tmp_path / "a.csv", rows))) < 0.3
    centre = rows[:, :3].mean(axis=0)
    rows[:, :3] = centre + (rows[:, :3] - centre) @ rotation_from_vector(np.array([1.0, 0, 0]))
    with pytest.raises(ReliefError, match="degrees from the gimbal's level"):
        TRUTH.orient(images=images, gcp=write_control(tmp_path / "b.csv", rows))


def test_a_real_list_with_two_points_on_one_target_is_refused(data, relief, tmp_path):
    folder = data / "blocks/copr"
    images = sorted((folder / "images").glob("IMG_003[14].*"))
    done = relief("reconstruct", *images, "--gcp", folder / "gcp_list.txt", "-o", tmp_path / "out")
    assert done.exit_code == 1
    assert '"gcp04" and "gcp00" are 20 m apart' in done.stderr
