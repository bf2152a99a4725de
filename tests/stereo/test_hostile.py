"""Pairs that mislead a matcher give the true surface, gaps, or a sigma that covers the error."""

import numpy as np
import pytest
import rasterio
from scipy.ndimage import map_coordinates

import stereo
from sample_data.hostile.pairs import KINDS, hostile_pair


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 4, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_a_hostile_pair_is_not_confidently_wrong_and_covers_its_sound_ground(kind, seed):
    pair = hostile_pair(kind, seed)
    dem = stereo.reconstruct(pair.left, pair.right, rig=pair.rig).dem
    assert pair.wrong_share(dem) < 0.005
    assert pair.covered_share(dem) > 0.5


@pytest.mark.parametrize(
    ("name", "lowest", "highest", "cell"),
    [
        ("film_border", 545, 670, 6),
        ("zero_fill", 566, 636, 0.6),
        ("crop_rows", 598.5, 601, 0.08),
        ("moved_shadows", 595, 602, 0.08),
        ("oblique_sky", 590, 610, 0.3),
        ("skysat", 649, 751, 0.8),
    ],
)
def test_the_recorded_faults_give_their_true_surfaces(data, name, lowest, highest, cell):
    folder = data.parent / "faults" / name
    if not folder.is_dir():
        pytest.skip(f"{folder} is absent")
    images = sorted(p for p in folder.iterdir() if p.stem in ("left", "right", "a", "b"))
    result = stereo.reconstruct(*images, rig=next(folder.glob("rig.json"), None))
    dem = result.dem
    with rasterio.open(folder / "truth.tif") as file:
        columns, rows = ~file.transform * dem.centres()
        truth = map_coordinates(file.read(1), [rows - 0.5, columns - 0.5], order=1, cval=np.nan)
    errors = np.abs(dem.heights - truth)
    pixel = result.summary()["surface"]["height_per_pixel"]
    assert np.sum(errors > np.maximum(pixel, 4 * dem.sigma)) < 0.001 * np.isfinite(errors).sum()
    assert lowest < dem.height_range[0] and dem.height_range[1] < highest
    assert dem.cell_size == cell and dem.cells > 250_000
    assert not result.warnings
