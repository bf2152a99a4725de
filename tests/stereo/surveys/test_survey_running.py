"""A survey in real worker processes and on Dask: killed, resumed, and with pairs that fail."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import rasterio

import stereo
from relief_core.errors import ReliefError
from relief_core.jobs.claim import claim
from stereo.surveys import pairs
from stereo.surveys.workspace import STATE

pytestmark = pytest.mark.long

RASTERS = ("dem.tif", "dem_sigma.tif", "dem_count.tif", "ortho.tif")


def rasters(folder):
    found = []
    for name in RASTERS:
        with rasterio.open(folder / name) as file:
            found.append((file.transform, file.read().tobytes()))
    return found


@pytest.fixture(scope="module")
def whole(small, tmp_path_factory):
    return stereo.survey(small.photos, output=tmp_path_factory.mktemp("whole"), workers=2)


def test_a_killed_run_resumes_without_redoing_a_pair(small, whole, tmp_path, in_process):
    command = [
        sys.executable,
        "-m",
        "cli",
        "survey",
        small.photos,
        "-o",
        tmp_path,
        "--workers",
        "1",
    ]
    run, deadline = subprocess.Popen(command, stderr=subprocess.DEVNULL), time.monotonic() + 300
    try:
        while len(list(tmp_path.glob(f"{STATE}/pair-*/record.json"))) < 2:
            assert run.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
    finally:
        run.kill()
        run.wait(60)
    finished = {path.parent.name for path in tmp_path.glob(f"{STATE}/pair-*/record.json")}
    result = stereo.survey(small.photos, output=tmp_path, memory="300MB")
    redone = {name for name in in_process if name.startswith("pair")}
    assert redone and not redone & finished and len(redone | finished) == len(whole.pairs)
    assert "Finding features" not in result.summary()["timings"]
    assert result.warnings == whole.warnings
    assert rasters(tmp_path) == rasters(whole.output) and not (tmp_path / STATE).exists()


def test_what_has_changed_since_is_not_taken_up(small, tmp_path, in_process, monkeypatch):
    def interrupted(**options):
        in_process.clear()
        with pytest.raises(KeyboardInterrupt):
            stereo.survey(small.photos, rig=small.rig, output=tmp_path, **options)
        return len(in_process)

    monkeypatch.setattr("stereo.surveys.run.fused", lambda *_: signal_interrupt())
    assert interrupted() and not interrupted(fill=True, products="dem")
    next(tmp_path.glob(f"{STATE}/pair-*/heights.tif")).write_bytes(b"cut short")
    assert interrupted() == 1
    assert interrupted(cell_size=0.5)
    os.utime(small.rig)
    assert interrupted()


def signal_interrupt():
    raise KeyboardInterrupt


def test_dask_gives_the_same_result(small, whole, tmp_path):
    from distributed import LocalCluster

    settings = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **settings) as cluster:
        stereo.survey(small.photos, output=tmp_path, scheduler=cluster.scheduler_address)
    assert rasters(tmp_path) == rasters(whole.output)


def failing(monkeypatch, error, name="IMG_0001.jpg"):
    match = pairs.trusted_match

    def trusted_match(*arguments):
        if name in arguments[2]:
            raise error
        return match(*arguments)

    monkeypatch.setattr(pairs, "trusted_match", trusted_match)


def test_a_failed_pair_costs_only_its_own_ground(
    small, whole, tmp_path, in_process, monkeypatch, relief
):
    failing(monkeypatch, ReliefError("It is all water."))
    result = relief("survey", small.photos, "-o", tmp_path, "--json")
    summary = json.loads(result.stdout)
    assert result.exit_code == 0 and "pairs failed" in result.stderr
    failed = [pair for pair in summary["pairs"] if pair["status"] == "failed"]
    assert failed and all("IMG_0001.jpg" in (pair["left"], pair["right"]) for pair in failed)
    assert "It is all water." in (tmp_path / "report.html").read_text()
    # All that two of the other images see is still there.
    x, y = (each[::6, ::6] for each in whole.dem.centres())
    with rasterio.open(tmp_path / "dem.tif") as file:
        kept = np.isfinite(list(file.sample(zip(x.ravel(), y.ravel(), strict=True)))).reshape(
            x.shape
        )
    assert kept[whole.counts[::6, ::6] >= 3].mean() > 0.99
    assert 0.75 < summary["dem"]["cells"] / whole.dem.cells < 0.99
    assert not (tmp_path / STATE).exists()


def test_after_a_crash_only_that_pair_is_done_again(
    small, whole, tmp_path, in_process, monkeypatch
):
    with monkeypatch.context() as patch:
        failing(patch, MemoryError())
        first = stereo.survey(small.photos, output=tmp_path)
    assert any("--overwrite" in warning.remedy for warning in first.warnings)
    in_process.clear()
    stereo.survey(small.photos, output=tmp_path, overwrite=True)
    assert all("0" in name.split("-")[1:3] for name in in_process if name.startswith("pair"))
    assert rasters(tmp_path) == rasters(whole.output) and not (tmp_path / STATE).exists()


def test_with_no_pair_matched_there_is_no_result(small, tmp_path, in_process, monkeypatch, relief):
    failing(monkeypatch, ReliefError("It is all water."), "IMG")
    result = relief("survey", small.photos, "--rig", small.rig, "-o", tmp_path)
    assert result.exit_code == 1 and "It is all water." in result.stderr
    assert not (tmp_path / "dem.tif").exists()


def test_a_folder_is_kept_to_one_run_and_a_result_to_overwrite(small, whole, tmp_path):
    with claim(tmp_path, STATE, "survey"), pytest.raises(ReliefError, match="Another survey"):
        stereo.survey(small.photos, output=tmp_path)
    with pytest.raises(ReliefError, match="--overwrite"):
        stereo.survey(small.photos, output=whole.output)


def test_the_demo_prints_its_error(tmp_path, relief, in_process):
    result = relief("demo", "--survey", "-o", tmp_path)
    assert result.exit_code == 0 and "Warning" not in result.stderr
    assert float(result.stdout.split("NMAD ")[1].split()[0]) < 0.05
    assert stereo.compare(tmp_path, tmp_path / "truth.tif").nmad < 0.05
