import itertools

import numpy as np
import pytest

import calib
import stereo
from relief_core.arrays import nmad


def area(result):
    return result.dem.cells * result.dem.cell_size**2


def test_brighton_is_one_surface_that_agrees_with_its_reference(data, tmp_path):
    images = data / "blocks/brighton/images"
    result = stereo.survey(images, output=tmp_path, products="dem,ortho")
    pairs = [pair["cells"] for pair in result.summary()["pairs"]]
    assert result.dem.cells > 5 * np.median(pairs) and area(result) > 5 * 800
    assert stereo.compare(tmp_path, data / "terrain/brighton/model_grid_25cm.tif").nmad < 0.25
    # Left to drift, the gains burn out the beach.
    assert np.nanmean(result.dem.ortho[::4, ::4].min(axis=2) > 250) < 0.003


def test_copr_has_a_level_beach(data):
    folder = data / "blocks/copr"
    result = stereo.survey(
        folder / "images", gcp=folder / "gcp_list.txt", quality="fast", cell_size=0.1
    )
    errors = np.array([point.error for point in result.points if point.role == "control"])
    assert np.isfinite(errors).sum() >= 6 and np.nanmax(np.abs(errors)) < 0.2
    x, y = result.dem.centres()
    known = np.isfinite(result.dem.heights)
    design = np.column_stack([x[known] - x.mean(), y[known] - y.mean(), np.ones(known.sum())])
    slopes = np.linalg.lstsq(design, result.dem.heights[known])[0][:2]
    assert np.degrees(np.arctan(np.hypot(*slopes))) < 2 and nmad(result.dem.heights) < 0.7


@pytest.mark.parametrize("given", [False, True], ids=["adjusted", "given"])
def test_three_satellite_views_beat_their_best_pair(data, tmp_path, given):
    folder = data / "satellite/marseille"
    images, reference = sorted(folder.glob("img_*.tif")), folder / "s2p_dsm.tif"
    rig = calib.adjust(images).rig
    result = stereo.survey(
        images, rig=rig if given else None, output=tmp_path / "all", products="dem"
    )
    fused = stereo.compare(result.output, reference)
    assert abs(fused.bias) < 0.5 and not result.warnings
    for n, (left, right) in enumerate(() if given else itertools.combinations(images, 2)):
        pair = stereo.reconstruct(left, right, rig=rig, output=tmp_path / str(n), products="dem")
        assert area(result) > area(pair)
        assert fused.nmad <= stereo.compare(pair.output, reference).nmad
    assert fused.nmad < 0.52 and fused.coverage > 0.99
