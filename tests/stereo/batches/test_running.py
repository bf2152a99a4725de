import csv
import json
import os
import re
import shutil
from urllib.parse import unquote

import numpy as np
import pytest

import stereo
from relief_core import ReliefError
from relief_core.jobs import local
from relief_core.raster.images import open_image
from relief_core.raster.sources import read_all
from stereo.batches.folder import claimed


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def test_a_failure_is_alone_and_the_page_and_table_tell_all(project, relief):
    project.make(3)
    (project.folder / "j1.png").write_bytes((project.folder / "j1.png").read_bytes()[:900])
    with project.jobs.open("a") as file:
        file.write("\n=1+1;@a & #b,restore,j0.png,stretch\nlost,restore,<i>.png,stretch")
    done = relief("batch", project.jobs, "-o", project.out, "--workers", 1, "--json")
    assert done.exit_code == 1
    assert [json.loads(done.stdout)[key] for key in ("done", "failed")] == [3, 2]
    assert project.done() == ["j0", "j2"] and all(map(project.is_right, project.done()))
    logs = [(project.out / name / "job.log").read_text() for name in project.names]
    assert "j1.png is truncated" in logs[1]
    assert len({re.search(r"Process (\d+)", log)[1] for log in logs}) == 1

    with (project.out / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["done", "failed", "done", "done", "failed"]
    assert "j1.png is truncated" in rows[1]["error"]
    assert rows[3]["name"] == "'=1+1;'@a & #b"

    page = (project.out / "index.html").read_text(encoding="utf-8")
    assert "2 of 5 jobs failed" in page and "&lt;i&gt;.png" in page and "<i>" not in page
    links = set(re.findall(r'(?:href|src)="(?!data:)([^"]+)"', page))
    assert sum(link.endswith("thumbnail.jpg") for link in links) == 3
    assert all((project.out / unquote(link)).is_file() for link in links)


@pytest.mark.long
def test_a_rerun_redoes_what_changed_and_touches_nothing_else(project):
    project.make(8)
    stereo.batch(project.jobs, output=project.out, workers=1)
    kept = stamps(project.out / "j0")
    os.utime(project.folder / "j0.png")
    before = (project.folder / "j1.png").stat()
    project.draw("j1", 99)
    os.utime(project.folder / "j1.png", ns=(before.st_atime_ns, before.st_mtime_ns))
    (project.out / "j1/notes.txt").write_text("mine")
    project.jobs.write_text(
        project.jobs.read_text().replace("j2.png,stretch", "j2.png,stretch|stretch")
    )
    (project.out / "j3/restored.tif").write_text("retouched")
    (project.out / "j4/job.json").write_text('{"format": "relief-j')
    (project.folder / "j5.prj").write_text("a file beside the image")
    (project.folder / "j6.png").write_text("no longer an image")
    (project.folder / "j7.png").unlink()

    batch = stereo.batch(project.jobs, output=project.out, workers=1)
    assert [job.reason for job in batch.jobs] == [
        *("", "j1.png changed", "options changed", "restored.tif is missing or altered"),
        *("new", "inputs changed", "j6.png changed", ""),
    ]
    assert [job.name for job in batch.failed] == ["j6", "j7"]
    assert stamps(project.out / "j0") == kept
    assert all(map(project.is_right, ["j1", "j3", "j4"]))
    files = project.files()
    assert {"j1/notes.txt", "j6/previous/restored.tif", "j7/restored.tif"} <= files
    assert not {"j1/previous", "j6/restored.tif", "j6/thumbnail.jpg"} & files
    assert (project.out / "j3/previous/restored.tif").read_text() == "retouched"

    moved = project.folder.with_name(project.folder.name + "-moved")
    shutil.copytree(project.folder, moved)
    plans = (
        stereo.batch(moved / "jobs.csv", output=moved / "out", dry_run=True, overwrite=again).counts
        for again in (False, True)
    )
    assert [plan["kept"] for plan in plans] == [6, 0]


@pytest.mark.long
def test_a_job_waits_for_the_one_whose_output_it_reads_and_gives_the_commands_own_dem(tmp_path):
    from sample_data.pairs import aerial_pair

    left, right, rig = aerial_pair((200, 150), colour=False).write(tmp_path)
    options = {"rig": rig, "products": "dem", "quality": "fast"}
    stretched = tmp_path / "out/first/left.png"
    jobs = [
        {"name": "second", "left": stretched, "right": right},
        {
            "name": "first",
            "command": "restore",
            "image": left,
            "stage": "stretch",
            "output": "left.png",
        },
    ]
    batch = stereo.batch(jobs, output=tmp_path / "out", defaults=options)
    assert batch.failed == ()
    stereo.reconstruct(stretched, right, output=tmp_path / "alone", **options)
    dems = (read_all(open_image(tmp_path / name / "dem.tif")) for name in ("out/second", "alone"))
    np.testing.assert_array_equal(*dems)
    assert set(batch.jobs[0].figures) == {"matched_share", "cell_size", "median_sigma", "units"}


def test_what_the_batch_did_not_write_is_left_alone(project):
    project.make(2)
    (project.out / "j0").mkdir(parents=True)
    (project.out / "j0/restored.tif").write_text("mine")
    (project.out / "j1").symlink_to(project.folder / "elsewhere")
    (project.out / "index.html").write_text("mine")
    with pytest.raises(ReliefError, match=r"index\.html already exists"):
        stereo.batch(project.jobs, output=project.out)
    (project.out / "index.html").unlink()
    first, second = stereo.batch(project.jobs, output=project.out).failed
    assert "--overwrite" in first.error and "link" in second.error
    assert (project.out / "j0/restored.tif").read_text() == "mine"


def test_a_second_run_on_a_folder_in_use_is_refused(project):
    project.make(1)
    with claimed(project.out), pytest.raises(ReliefError, match="Another batch is running"):
        stereo.batch(project.jobs, output=project.out)
    assert project.files() == set()


def test_the_folder_of_a_newer_relief_is_refused(project):
    project.make(1)
    (project.out / ".relief-batch").mkdir(parents=True)
    (project.out / ".relief-batch/batch.json").write_text(
        '{"format": "relief-batch", "version": 2}'
    )
    with pytest.raises(ReliefError, match="version 2"):
        stereo.batch(project.jobs, output=project.out, overwrite=True)


def test_workers_are_sized_from_cores_and_memory(monkeypatch):
    monkeypatch.setenv("RELIEF_THREADS", "5")
    assert (local.worker_count(1), local.worker_count(10**15)) == (5, 1)


@pytest.mark.parametrize(
    "held", [["results.csv"], ["results.csv", "results.relief-new.csv", "index.html"]]
)
def test_a_table_that_a_spreadsheet_holds_open_ends_no_batch(project, monkeypatch, relief, held):
    words = ("batch", project.make(1).jobs, "-o", project.out, "--workers", 1)
    with claimed(project.out):
        (project.out / "results.csv").write_text("as it was opened")

    def as_on_windows(source, target, replace=os.replace):
        if os.path.basename(target) in held:  # noqa: PTH119
            raise PermissionError(13, "Access is denied", os.fspath(source))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_on_windows)
        run = relief(*words)
    assert run.exit_code == 0 and project.done() == ["j0"]
    assert " ".join(run.stderr.split()).count("results.csv is out of date") == 1
    assert (project.out / "results.csv").read_text() == "as it was opened"
    if "index.html" in held:
        assert "All jobs are done" in (project.out / "index.relief-new.html").read_text("utf-8")
    else:
        assert "j0,restore,done" in (project.out / "results.relief-new.csv").read_text()
    assert relief(*words).exit_code == 0
    assert "j0,restore,done" in (project.out / "results.csv").read_text()
    project.assert_complete()


def test_a_job_that_is_left_pending_is_no_success(project, monkeypatch, relief):
    words = ("batch", project.make(1).jobs, "-o", project.out)
    assert relief(*words, "--dry-run").exit_code == 0
    monkeypatch.setattr(local.Supervisor, "run", lambda *_: {"status": "pending"})
    run = relief(*words)
    assert run.exit_code == 1 and "0 of 1 jobs" in run.stdout
