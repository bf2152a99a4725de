import csv

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import stereo
from benchmarks.filling import filled_errors
from benchmarks.scoring import differences, heights_of, less_coarse
from benchmarks.terrain import SITES, on_six_points
from calib import FrameCamera, Lens, Rig
from calib.cameras.pair import FramePair
from relief_core import ReliefError
from relief_core.arrays import nmad


def errors_at(name, data, output):
    site = SITES[name]
    site.reconstruct(data, output)
    errors = differences(output / "dem.tif", data / site.folder / site.reference)
    return errors[np.isfinite(errors)]


@pytest.mark.parametrize(
    ("name", "spread", "good", "gross"), [("ngi", 3, 13_000, 0.01), ("tuniu", 0.45, 10_000, 0.02)]
)
def test_aerial_pairs_lie_on_their_references(data, tmp_path, name, spread, good, gross):
    errors = errors_at(name, data, tmp_path)
    assert nmad(errors) <= spread
    assert np.sum(np.abs(errors) < SITES[name].good) >= good
    assert np.mean(np.abs(errors) > SITES[name].gross) < gross


def test_reunion_agrees_with_s2p(data, tmp_path):
    errors = errors_at("reunion", data, tmp_path)
    assert nmad(errors) <= 0.6
    assert abs(np.median(errors)) <= 0.5
    assert (
        errors.size >= 0.85 * np.isfinite(heights_of(data / "satellite/reunion/s2p_dsm.tif")).sum()
    )


@pytest.mark.parametrize("name", ["tuniu", "reunion"])
def test_the_local_sigma_of_filled_cells_covers_their_errors(data, tmp_path, name):
    errors, sigma, _ = filled_errors(SITES[name], data, tmp_path)
    assert len(errors) > 1000
    assert np.mean(errors < 1.96 * sigma) > 0.9
    assert np.median(errors / sigma) > 0.2  # a normal error would give 0.67


def test_ventoux_agrees_with_srtm_despite_its_pointing_error(data):
    folder = data / "satellite/ventoux"
    images = folder / "left_image.tif", folder / "right_image.tif"
    result = stereo.reconstruct(*images, geoid=folder / "egm96_crop.tif")
    pointing = result.summary()["cameras"]["details"]["relative_pointing_px"]
    assert abs(pointing) == pytest.approx(4.8, abs=0.3)
    assert abs(np.nanmedian(less_coarse(result.dem, folder / "N44E005.hgt"))) < 8


def test_the_great_pyramid_has_four_flat_faces_at_its_known_slope(data):
    folder = data / "satellite/giza"
    dem = stereo.reconstruct(folder / "img1.tif", folder / "img2.tif").dem
    x, y = dem.centres()
    top = dem.heights > np.nanpercentile(dem.heights, 99.8)
    east, north = x - np.median(x[top]), y - np.median(y[top])
    # In metres; a pixel of disparity is 6. One bound of 2 for all four faces was wrong: the north
    # face is in shadow, with a fifth of the others' contrast, and noise alone leaves its matches
    # uncertain by 0.7 px, or 4 m. The lit faces are held to half of that old bound.
    lit, in_shadow = 1, 5
    faces = (east, north, lit), (-east, north, lit), (-north, east, lit), (north, east, in_shadow)
    for out, aside, roughness in faces:
        face = (out > 20) & (out < 95) & (np.abs(aside) < 0.8 * out) & np.isfinite(dem.heights)
        design = np.column_stack([out[face], aside[face], np.ones(face.sum())])
        plane = np.linalg.lstsq(design, dem.heights[face])[0]
        assert np.degrees(np.arctan(-plane[0])) == pytest.approx(51.8, abs=2)
        assert nmad(dem.heights[face] - design @ plane) < roughness


@pytest.mark.parametrize("wrong_px", [0, 15])
def test_six_control_points_stand_in_for_the_poses_even_if_one_is_wrong(data, tmp_path, wrong_px):
    result = on_six_points(SITES["ngi"], data, tmp_path, wrong_px)
    named = [
        point["name"]
        for point in result.summary()["cameras"]["details"]["points"]
        if point["role"] == "blunder"
    ]
    assert named == (["P2"] if wrong_px else [])
    assert nmad(differences(tmp_path / "dem.tif", data / "terrain/ngi/dem.tif")) < 3.5


def test_a_glacier_seen_from_45_degrees_apart_is_right_or_refused(data):
    folder = data / "terrain/belvedere"
    cameras = []
    for name in ("cam1.txt", "cam2.txt"):
        v = np.loadtxt(folder / name)
        cameras.append(
            FrameCamera(name, Lens("brown", (6012, 4008), *v[[2, 6, 4, 7]], tuple(v[11:])))
        )
    images = folder / "IMG_2637.jpg", folder / "IMG_1112.jpg"
    try:
        result = stereo.reconstruct(*images, rig=Rig(tuple(cameras)), baseline=261)
    except ReliefError as refusal:
        assert "too wide" in str(refusal)
        return
    tables = [*(image.with_suffix(".csv") for image in images), folder / "target_world.csv"]
    rows = [{row[0]: row[1:] for row in csv.reader(t.read_text().splitlines()[1:])} for t in tables]
    targets = sorted(set.intersection(*map(set, rows)))
    left, right, surveyed = (np.array([each[t] for t in targets], float) for each in rows)
    found = FramePair.of(result.rig).points(left / 5.01, right / 5.01)
    np.testing.assert_allclose(pdist(found), pdist(surveyed), rtol=0.03)
