"""`relief depth` on folders and videos, and batches of frames."""

import csv
import json
import shutil

import numpy as np
import pytest
import rasterio
from PIL import Image

import stereo
from relief_core.errors import ReliefError


def run(folder, **options):
    given = {"rig": folder / "rig.json", "output": folder / "out", "quality": "fast"} | options
    return stereo.depth(folder / "cam0", folder / "cam1", **given)


def bands(path):
    with rasterio.open(path) as file:
        return file.read()


def statuses(result):
    return [frame.status for frame in result.frames]


@pytest.mark.long
def test_each_frame_gets_a_tiff_of_depth_and_sigma_whatever_the_threads(
    recording, scene, relief, monkeypatch
):
    monkeypatch.setenv("RELIEF_THREADS", "3")
    words = "--rig", recording / "rig.json", "--quality", "fast", "-o", recording / "out", "--json"
    done = relief("depth", recording / "cam0", recording / "cam1/*.png", *words)
    assert done.exit_code == 0, done.stderr
    assert json.loads(done.stdout)["frames_done"] == 4 and "Warning" not in done.stderr
    monkeypatch.setenv("RELIEF_THREADS", "1")
    estimator = stereo.DepthEstimator(recording / "rig.json", quality="fast")
    for n in (0, 1):
        np.testing.assert_array_equal(
            bands(recording / f"out/f{n}.tif"), estimator(scene(n).left, scene(n).right)
        )


def test_a_broken_frame_costs_only_itself_even_the_first(recording, relief):
    (recording / "cam1/f0.png").write_bytes((recording / "cam1/f0.png").read_bytes()[:3000])
    Image.new("L", (128, 96), 9).save(recording / "cam0/f2.png")
    words = "--rig", recording / "rig.json", "--quality", "fast", "-o", recording / "out"
    done = relief("depth", recording / "cam0", recording / "cam1", *words)
    assert done.exit_code == 1 and "f0.png is truncated" in done.stderr
    assert sorted(file.name for file in recording.glob("out/*.tif")) == ["f1.tif", "f3.tif"]
    with (recording / "out/results.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["failed", "done"] * 2


@pytest.mark.long
def test_a_run_resumes_and_redoes_only_what_is_missing_or_changed(recording):
    first = run(recording)
    before = {frame.name: bands(frame.file) for frame in first.frames}
    (recording / "out/f1.tif").unlink()
    (recording / "out/summary.json").unlink()
    (recording / "out/results.csv").unlink()
    (recording / "out/.relief-partial-x").mkdir()
    for side in "01":
        shutil.copy(recording / f"cam{side}/f0.png", recording / f"cam{side}/f3.png")
    again = run(recording)
    assert statuses(again) == ["kept", "done", "kept", "done"]
    assert again.frames[0].median_depth == first.frames[0].median_depth
    np.testing.assert_array_equal(bands(recording / "out/f1.tif"), before["f1"])
    np.testing.assert_array_equal(bands(recording / "out/f3.tif"), before["f0"])
    assert not list(recording.glob("out/.relief-partial*"))
    moved = shutil.copytree(recording, recording.with_name(recording.name + "-moved"))
    assert statuses(run(moved)) == ["kept"] * 4


@pytest.mark.long
def test_other_results_and_other_files_are_replaced_only_on_request(recording):
    run(recording, every=4)
    with pytest.raises(ReliefError, match=r"other options.*--overwrite"):
        run(recording, depths="100:900")
    other = {"rig": recording / "rig.json", "output": recording / "out", "quality": "fast"}
    (recording / "b").mkdir()
    shutil.copy(recording / "cam0/f1.png", recording / "b/f0.png")
    with pytest.raises(ReliefError, match="from other images"):
        stereo.depth(recording / "b/f0.png", recording / "cam1/f1.png", **other)
    (recording / "out/f2.tif").write_text("mine")
    with pytest.raises(ReliefError, match="already exists"):
        run(recording)
    assert statuses(run(recording, every=2, overwrite=True)) == ["done"] * 2


@pytest.fixture
def video(recording, scene, write_video):
    frames = [np.vstack([scene(n % 2).left, scene(n % 2).right]) for n in range(5)]
    return write_video(recording / "both.mkv", frames)


@pytest.mark.long
def test_a_video_gives_numbered_frames(recording, scene, video):
    options = {"rig": recording / "rig.json", "quality": "fast"}
    result = stereo.depth(video, split="top-bottom", every=3, output=recording / "out", **options)
    assert [frame.file.name for frame in result.frames] == ["000000.tif", "000003.tif"]
    alone = stereo.depth(scene(1).left, scene(1).right, **options)
    np.testing.assert_array_equal(bands(result.frames[1].file), [alone.depth, alone.sigma])


def test_one_sequence_with_no_split_gets_the_hint(recording, video, relief):
    done = relief("depth", video, "--rig", recording / "rig.json", "-o", recording / "out")
    assert done.exit_code == 2 and "--split" in done.stderr and not (recording / "out").exists()


@pytest.mark.long
def test_a_batch_runs_depth_on_a_sequence_and_on_a_videos_frames(recording, video):
    job = {
        "name": "all",
        "command": "depth",
        "left": recording / "cam0/f[01]*",
        "right": recording / "cam1",
    }
    shared = {"rig": recording / "rig.json", "defaults": {"quality": "fast"}, "workers": 1}
    whole = stereo.batch([job], output=recording / "a", **shared).jobs[0]
    assert whole.figures["frames_done"] == 2 and recording / "a/all/f1.tif" in whole.files
    shared["defaults"] |= {"command": "depth"}
    framed = {"left": video, "split": "top-bottom", "output": recording / "b"} | shared
    assert stereo.batch(**framed).counts == {"done": 5, "failed": 0, "pending": 0, "kept": 0}
    np.testing.assert_array_equal(
        bands(recording / "b/000003/000003.tif"), bands(recording / "a/all/f1.tif")
    )
    assert stereo.batch(**framed).counts["kept"] == 5


@pytest.mark.long
def test_a_doubt_about_pairing_reaches_the_batchs_table_and_report(recording):
    for side, times in (("cam0", (0, 100, 200, 300)), ("cam1", (0, 120, 400, 300))):
        for n, time in enumerate(times):
            (recording / side / f"f{n}.png").rename(
                recording / side / f"{1700000000000 + time}.png"
            )
    shared = {"rig": recording / "rig.json", "defaults": {"command": "rectify"}, "workers": 1}
    batch = stereo.batch(
        left=recording / "cam0", right=recording / "cam1", output=recording / "out", **shared
    )
    with (recording / "out/results.csv").open() as file:
        assert ["20 ms apart" in row["warnings"] for row in csv.DictReader(file)] == [
            False,
            True,
            False,
        ]
    page = (recording / "out/index.html").read_text(encoding="utf-8")
    assert "20 ms apart" in page and all(file.name in page for file in batch.unpaired)
    assert [file.stem[-3:] for file in batch.unpaired] == ["200", "400"]


def test_the_recorded_frames_with_times_give_four_walls(data, tmp_path):
    folder = data.parent / "faults/timestamps"
    cameras = folder / "dropped/cam0", folder / "dropped/cam1"
    result = stereo.depth(*cameras, rig=folder / "rig.json", quality="fast", output=tmp_path)
    assert [frame.median_depth for frame in result.frames] == pytest.approx([700] * 4, abs=1)
