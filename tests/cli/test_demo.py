import json

import numpy as np
import rasterio


def test_the_demo_calibrates_reconstructs_and_tells_its_true_error(relief, tmp_path):
    run = relief("demo", "-o", tmp_path, "--json")
    assert run.exit_code == 0, run.stderr
    assert "outlier" not in run.stderr  # its worst residual is 0.02 px
    told = json.loads(run.stdout)["against_truth"]
    assert np.abs(told["focal_errors"]).max() < 0.0015
    with rasterio.open(tmp_path / "dem.tif") as dem, rasterio.open(tmp_path / "truth.tif") as truth:
        rmse = np.sqrt(np.nanmean((dem.read(1) - truth.read(1)) ** 2))
    assert abs(told["rmse"] - rmse) < 1e-3
    assert rmse < 0.4  # a quarter of a pixel of disparity
    assert (tmp_path / "mesh.ply").exists()
    again = relief("demo", "-o", tmp_path)
    assert again.exit_code == 1
    assert "--overwrite" in again.stderr
