"""What a survey takes in place of the adjustment, and the options that it shares with a pair."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from affine import Affine
from PIL import Image
from scipy.ndimage import binary_fill_holes
from scipy.spatial.transform import Rotation

import calib
import stereo
from relief_core.arrays import nmad
from relief_core.errors import ReliefError, UsageError
from relief_core.geodesy.crs import WGS84, reproject
from sample_data.flights import CENTRE

pytestmark = pytest.mark.usefixtures("in_process")


def errors_of(result, small):
    errors = result.dem.heights - small.flown.heights(*result.dem.centres())
    return errors[np.isfinite(errors)]


def assert_true(result, small, least_area=7000):
    errors = errors_of(result, small)
    assert abs(np.median(errors)) < 0.03 and nmad(errors) < 0.03 and np.abs(errors).max() < 2
    assert result.dem.cells * result.dem.cell_size**2 > least_area


def said(result):
    return " ".join(map(str, result.warnings))


def write_poses(small, folder, header="image,x,y,z,omega,phi,kappa", order=(0, 1, 2), skip=0):
    rows = [small.flown.frame.crs, header]
    for camera in small.flown.rig.cameras[skip:]:
        turn = Rotation.from_matrix(camera.pose.rotation.T @ np.diag([1, -1, -1]))
        angles = turn.as_euler("XYZ", degrees=True)[list(order)]
        rows.append(",".join(map(str, [camera.name, *camera.pose.position, *angles])))
    (folder / "poses.csv").write_text("\n".join(filter(None, rows)))
    lens = small.flown.rig.selected([0]).with_poses([None])
    return folder / "poses.csv", replace(
        lens, crs=None, earth=None, covariance=np.diag([0.04] * 4 + [0] * 5)
    )


def test_a_posed_rig_is_used_as_it_is(small):
    result = stereo.survey(small.photos, rig=small.rig)
    assert_true(result, small)
    assert result.summary()["cameras"]["method"] == "given" and not result.warnings


@pytest.mark.long
def test_the_rig_of_a_survey_gives_the_same_surface_again(small, tmp_path):
    first = stereo.survey(small.photos, output=tmp_path, products="dem")
    again = stereo.survey(small.photos, rig=tmp_path / "rig.json")
    assert again.dem.median_sigma == pytest.approx(first.dem.median_sigma, rel=0.01)
    assert again.dem.cells == pytest.approx(first.dem.cells, rel=0.02)
    assert np.nanmean(again.dem.heights) == pytest.approx(np.nanmean(first.dem.heights), abs=0.05)
    assert "loose datum" in said(first) and "loose datum" in said(again)


@pytest.mark.long
def test_a_table_of_poses_takes_its_lens_and_that_lens_error_from_the_rig(small, tmp_path):
    poses, lens = write_poses(small, tmp_path, skip=1)
    result = stereo.survey(small.photos, rig=lens, poses=poses, earth="curved")
    assert_true(result, small, 6000)
    assert list(result.left_out) == ["IMG_0001.jpg"] and "no row" in said(result)
    # A focal length of 320 +- 0.2 px, from 60 m.
    assert np.nanmedian(result.dem.shared_sigma) == pytest.approx(0.04, rel=0.5)


@pytest.mark.long
def test_angles_of_another_kind_are_refused_if_named_and_else_set_aside(small, tmp_path):
    poses, lens = write_poses(small, tmp_path, order=(2, 1, 0))
    with pytest.raises(ReliefError, match="do not fit their poses"):
        stereo.survey(small.photos, rig=lens, poses=poses)
    poses, lens = write_poses(small, tmp_path, header="", order=(2, 1, 0))
    result = stereo.survey(small.photos, rig=lens, poses=poses)
    assert "only the positions are used" in said(result)
    assert np.abs(np.median(errors_of(result, small))) < 0.5


@pytest.mark.long
def test_an_image_with_a_wrong_pose_is_left_out(small):
    cameras = list(small.flown.rig.cameras)
    cameras[4] = replace(
        cameras[4], pose=cameras[4].pose.perturbed(np.array([0.05, 0.05, 0.1, 0, 0, 0]))
    )
    result = stereo.survey(small.photos, rig=replace(small.flown.rig, cameras=tuple(cameras)))
    assert list(result.left_out) == ["IMG_0005.jpg"] and "does not fit its pose" in said(result)
    assert_true(result, small, 6000)


@pytest.mark.long
def test_check_points_leave_given_poses_alone_and_tell_of_a_wrong_datum(small, tmp_path):
    lifted = [
        replace(p, role="check", position=p.position + np.array([0, 0, 2.0]))
        for p in small.flown.points
    ]
    table = replace(small.flown, points=lifted).write_control(tmp_path / "checks.csv")
    result = stereo.survey(small.photos, rig=small.rig, gcp=table)
    assert_true(result, small)
    assert np.nanmedian([point.error for point in result.points]) == pytest.approx(-2, abs=0.05)
    assert "check points by more than its sigma" in said(result)


@pytest.mark.long
def test_control_without_heights_leaves_the_datum_loose_and_says_so(small, tmp_path):
    table = small.flown.write_control(tmp_path / "control.csv")
    rows = [line.split(",") for line in table.read_text().splitlines()]
    table.write_text("\n".join(map(",".join, rows[:2] + [[*r[:3], "", *r[4:]] for r in rows[2:]])))
    told = said(calib.adjust(small.photos, gcp=table))
    assert "loose datum" in told and "No control point has a height" in told


@pytest.mark.long
def test_arrays_with_no_place_give_an_unscaled_surface_that_faces_the_cameras(small):
    lens = replace(small.flown.rig.selected([0]).with_poses([None]), crs=None, earth=None)
    result = stereo.survey([np.asarray(Image.open(path)) for path in small.paths], rig=lens)
    assert result.units == "unscaled" and result.dem.crs is None
    found, true = ([c.pose.position for c in rig.cameras] for rig in (result.rig, small.flown.rig))
    scale = np.linalg.norm(true[5] - true[2]) / np.linalg.norm(found[5] - found[2])
    turn = small.flown.cameras[0].pose.inverse()
    points = turn.apply(scale * result.rig.cameras[0].pose.apply(np.asarray(result.cloud.points)))
    errors = points[::20, 2] - small.flown.terrain.heights(points[::20, 0], points[::20, 1])
    assert nmad(errors) < 0.3 and np.ptp(result.dem.height_range) * scale < 30
    json.dumps(result.summary())


@pytest.mark.long
@pytest.mark.parametrize("kind", ["map", "lonlat", "pixels"])
def test_roi_gives_that_area_alone(small, in_process, kind):
    box = np.array(CENTRE[:2]) + np.array([(-20, -15), (5, 10)])
    roi = {
        "map": "map:{},{},{},{}".format(*box.ravel()),
        "lonlat": "lonlat:{},{},{},{}".format(
            *reproject(box, small.flown.frame.crs, WGS84).ravel()
        ),
        "pixels": "200,40,120,100",
    }[kind]
    result = stereo.survey(small.photos, rig=small.rig, roi=roi)
    dem = result.dem
    assert_true(result, small, 500)
    assert np.isfinite(dem.heights).mean() > 0.97 and np.isfinite(dem.ortho).mean() > 0.97
    x, y = (each.mean() for each in dem.centres())
    if kind == "pixels":
        middle = small.flown.frame.from_map(np.array([[x, y, small.flown.heights(x, y)]]))
        assert small.flown.cameras[0].project(middle)[0] == pytest.approx((260, 90), abs=10)
    else:
        assert (x, y) == pytest.approx(box.mean(axis=0), abs=0.3)
        assert np.multiply(dem.size, dem.cell_size) == pytest.approx(
            (25, 25), abs=2.5
        )  # true north is 2 degrees off


@pytest.mark.long
def test_a_roi_elsewhere_is_refused_with_the_right_place(small, tmp_path):
    with pytest.raises(ReliefError, match=r"outside the ground .* 7119\d\d"):
        stereo.survey(small.photos, rig=small.rig, roi="map:0,0,100,100")


def with_lake(small, folder):
    """Masks in each of the usual namings, which leave out the same disc of the ground."""
    folder.mkdir()
    names = ["{}.jpg.png", "{}_mask.png", "{}.png"] * 2
    for camera, path, name in zip(small.flown.cameras, small.paths, names, strict=True):
        pixels = np.stack(np.meshgrid(*map(np.arange, camera.size)), axis=2).reshape(-1, 2)
        ground = small.flown.terrain.meet(camera.rays(pixels.astype(float)))
        kept = np.hypot(*(ground[:, :2] - CENTRE[:2]).T) > 6
        Image.fromarray(kept.reshape(camera.size[::-1])).save(folder / name.format(path.stem))
    return folder


@pytest.mark.long
def test_masked_ground_has_no_height_unless_it_is_filled(small, tmp_path):
    masks = with_lake(small, tmp_path / "masks")
    bare, filled = (stereo.survey(small.photos, rig=small.rig, mask=masks, fill=f) for f in (0, 1))
    x, y = bare.dem.centres()
    lake, known = np.hypot(x - CENTRE[0], y - CENTRE[1]) < 5.8, np.isfinite(bare.dem.heights)
    assert not known[lake].any() and np.isfinite(bare.dem.ortho[lake]).all()
    assert bare.dem.ortho[lake].std(axis=0).max() < 20  # none of the ground's own texture
    assert np.array_equal(filled.dem.heights[known], bare.dem.heights[known])
    assert np.isfinite(filled.dem.heights[binary_fill_holes(known)]).all()
    assert filled.dem.filled[lake].all() and not filled.counts[lake].any()
    errors = np.abs(filled.dem.heights - small.flown.heights(x, y))[lake]
    assert errors.max() < 1 and (errors < 1.96 * filled.dem.sigma[lake]).mean() > 0.9


@pytest.mark.long
def test_a_stamp_on_every_image_stays_out_of_the_dem_and_the_mosaic(small):
    images = [np.array(Image.open(path)) for path in small.paths]
    blocks = np.kron(np.random.default_rng(0).random((6, 20)) < 0.5, np.ones((4, 4), bool))
    for image in images:
        image[140:164, 160:240] = np.where(blocks[..., None], (255, 60, 255), (40, 0, 40))
    cameras = [replace(c, name=f"image{n + 1}") for n, c in enumerate(small.flown.rig.cameras)]
    result = stereo.survey(images, rig=replace(small.flown.rig, cameras=tuple(cameras)))
    assert_true(result, small, 6500)
    assert np.nanmax(result.dem.ortho[..., 2] - result.dem.ortho[..., 1]) < 10


@pytest.mark.long
def test_stages_rescue_noisy_images_and_are_recorded(small, tmp_path):
    random = np.random.default_rng(0)
    for path in small.paths:
        pixels = np.array(Image.open(path))
        spoilt = random.random(pixels.shape[:2]) < 0.12
        pixels[spoilt] = random.choice([0, 255], (spoilt.sum(), 1))
        Image.fromarray(pixels).save(tmp_path / f"{path.stem}.png")
    raw, rescued = (stereo.survey(tmp_path, rig=small.rig, pre=p) for p in ((), "adaptive-median"))
    assert nmad(errors_of(rescued, small)) < 0.5 * nmad(errors_of(raw, small))
    assert rescued.summary()["stages"]["IMG_0001.png"][0]["name"] == "adaptive-median"


@pytest.mark.long
def test_deep_images_make_an_even_mosaic_too(small, tmp_path):
    for path in small.paths:
        grey = np.asarray(Image.open(path), np.float32).mean(axis=2)
        Image.fromarray((12 * grey).astype(np.uint16)).save(tmp_path / f"{path.stem}.tif")
    deep, usual = (stereo.survey(each, rig=small.rig).dem for each in (tmp_path, small.photos))
    across = min(deep.size[0], usual.size[0]) // 2
    assert np.nanstd(deep.ortho) > 30 and np.nanmean(deep.ortho > 254) < 0.01
    first, second = (
        each.ortho[100:-100, across - 100 : across + 100].mean(axis=2) for each in (deep, usual)
    )
    both = np.isfinite(first + second)
    assert both.mean() > 0.9 and np.corrcoef(first[both], second[both])[0, 1] > 0.98


@pytest.mark.long
def test_what_one_image_burns_out_is_taken_from_another(small, tmp_path):
    for n, path in enumerate(small.paths):
        pixels = np.asarray(Image.open(path)) / small.flown.gains[n] * (1.8 if n == 1 else 1)
        Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(tmp_path / f"{path.stem}.png")
    box = "map:{},{},{},{}".format(
        *np.add.outer([-10, 10], small.flown.rig.cameras[1].pose.position[:2]).ravel()
    )
    burnt, sound = (
        stereo.survey(each, rig=small.rig, roi=box).dem.ortho for each in (tmp_path, small.photos)
    )
    assert np.mean(np.asarray(Image.open(tmp_path / "IMG_0002.png")) == 255) > 0.1
    errors = burnt / np.nanmean(burnt) - sound / np.nanmean(sound)
    assert np.nanpercentile(np.abs(errors), 99) < 0.1


@pytest.mark.long
def test_a_geoid_lowers_the_heights_and_leaves_the_mosaic_in_place(small, tmp_path):
    place = {"transform": Affine(5, 0, 0, 0, -5, 60), "crs": WGS84, "dtype": "float32"}
    with rasterio.open(tmp_path / "geoid.tif", "w", "GTiff", 8, 6, 1, **place) as file:
        file.write(np.full((1, 6, 8), 45, np.float32))
    plain, lowered = (
        stereo.survey(small.photos, rig=small.rig, geoid=geoid).dem
        for geoid in (None, tmp_path / "geoid.tif")
    )
    assert np.nanmedian(plain.heights - lowered.heights) == pytest.approx(45, abs=0.01)
    assert np.nanmean(np.abs(plain.ortho - lowered.ortho)) < 1


@pytest.mark.long
def test_heights_and_cell_size_apply(small):
    dem = stereo.survey(small.photos, rig=small.rig, heights="290:301", cell_size=0.5).dem
    assert dem.cell_size == 0.5 and 300.5 < dem.height_range[1] < 301.1


def test_what_cannot_be_surveyed_is_refused_and_leaves_nothing(small, tmp_path):
    for n in range(3):
        shutil.copy(small.paths[0], tmp_path / f"same{n}.jpg")
    with pytest.raises(ReliefError, match="No two of the images"):
        stereo.survey(tmp_path, output=tmp_path / "deep" / "site")
    assert not (tmp_path / "deep").exists()
    with pytest.raises(UsageError, match="--positions"):
        stereo.survey(small.photos, poses="a.csv", positions="b.csv")
    with pytest.raises(ReliefError, match="a mask for none"):
        stereo.survey(small.photos, mask=tmp_path)
