"""Jobs and batches are killed."""

import random
import re
import signal
import sys
import time
from pathlib import Path

import pytest

import stereo
from stereo.batches import run as batch_run
from stereo.batches.attempt import attempt

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")


def test_a_job_that_hangs_is_stopped_at_the_timeout(project):
    project.make(1)
    with project.blocking("j0"):
        (job,) = stereo.batch(project.jobs, output=project.out, timeout=0.2).failed
    assert job.error.startswith("Timed out after 0.2 s on j0.png")


@pytest.mark.parametrize(("sent", "cause"), [("SIGKILL", "memory"), ("SIGSEGV", "crashed")])
def test_a_job_whose_process_dies_fails_alone(project, sent, cause):
    project.make(3)
    with project.blocking("j1"):
        running = project.meanwhile(workers=1)
        project.worker_stuck_at("j1", running).send_signal(getattr(signal, sent))
        batch = running.result(project.patience)
    assert [job.status for job in batch.jobs] == ["done", "failed", "done"]
    assert cause in batch.jobs[1].error and "j1.png" in batch.jobs[1].error
    assert project.is_right("j2")


def test_a_batch_killed_at_random_moments_ends_with_the_undisturbed_results(project):
    project.make(24)
    chance = random.Random(8)
    for sent in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        goal = min(len(project.done()) + chance.randint(1, 3), 23)
        with project.blocking("j23"):  # so that no run gets to the end
            run = project.start("cli", "batch", project.jobs, "-o", project.out, "--workers", 1)
            workers = project.until(lambda run=run: project.workers_of(run))
            project.until(lambda goal=goal: len(project.done()) >= goal)
            time.sleep(chance.uniform(0, 0.05))
            run.send_signal(sent)
            assert run.wait(project.patience) == (130 if sent == signal.SIGINT else -sent)
            project.until(lambda workers=workers: all(map(project.gone, workers)))
        whole = [name for name in project.names if (project.out / name / "restored.tif").exists()]
        assert set(project.done()) <= set(whole)
        assert all(map(project.is_right, whole))
    finished = project.done()
    batch = stereo.batch(project.jobs, output=project.out, workers=2)
    assert [job.name for job in batch.jobs if not job.reason] == finished
    project.assert_complete()


def in_this_process(tasks, _):
    for task in tasks:
        Path(task.folder).mkdir(exist_ok=True)
        (Path(task.folder) / "job.log").touch()
        yield task, attempt(task)


def test_a_job_killed_at_any_step_of_being_redone_keeps_a_whole_result(project, kills, monkeypatch):
    monkeypatch.setattr(batch_run, "run_locally", in_this_process)
    monkeypatch.setattr(batch_run, "render", lambda _: "")
    project.make(1)
    stereo.batch(project.jobs, output=project.out)
    old = (project.out / "j0/restored.tif").read_bytes()
    project.draw("j0", 99)
    killed = kills(project.out, lambda: stereo.batch(project.jobs, output=project.out))
    new = (project.out / "j0/restored.tif").read_bytes()

    def state(out):  # what is inside a staging folder of one file makes no difference
        names = {re.sub(r"partial-.*", "", str(each.relative_to(out))) for each in out.rglob("*")}
        return frozenset(names), (out / "j0/job.json").read_text()

    killed = {state(out): out for out in killed}.values()
    assert old != new and len(killed) > 15
    image, away = project.folder / "j0.png", project.folder / "away.png"
    for project.out in killed:
        image.rename(away)  # so that the job cannot be done, and shows what the kill left
        assert len(stereo.batch(project.jobs, output=project.out).failed) == 1
        assert not list(project.out.rglob(".relief-partial-*"))
        results = [file.read_bytes() for file in project.out.rglob("restored.tif")]
        assert results and set(results) <= {old, new}
        away.rename(image)
        stereo.batch(project.jobs, output=project.out)
        project.assert_complete()
