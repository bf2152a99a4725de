"""Jobs, batches and cluster workers are killed. A job is made to hang by holding its lock."""

import json
import random
import re
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import stereo
from relief_core import ReliefError
from stereo.batches.folder import claimed, job_lock

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")


def blocking(project, name):
    with claimed(project.out):
        return job_lock(project.out / name)


def worker_stuck_at(project, name, running):
    log = project.out / name / "job.log"

    def waiting():
        assert not running.done(), running.result()
        return log.exists() and re.search(r"Process (\d+) .* waits", log.read_text())

    worker = psutil.Process(int(project.until(waiting)[1]))
    assert worker in project.workers_of(psutil.Process())
    return worker


def test_a_job_that_hangs_is_stopped_at_the_timeout(project):
    project.make(1)
    with blocking(project, "j0"):
        (job,) = stereo.batch(project.jobs, output=project.out, timeout=0.2).failed
    assert job.error.startswith("Timed out after 0.2 s on j0.png")


@pytest.mark.parametrize(("sent", "cause"), [("SIGKILL", "memory"), ("SIGSEGV", "crashed")])
def test_a_job_whose_process_dies_fails_alone(project, sent, cause):
    project.make(3)
    with ThreadPoolExecutor(1) as pool, blocking(project, "j1"):
        running = pool.submit(stereo.batch, project.jobs, output=project.out, workers=1)
        worker_stuck_at(project, "j1", running).send_signal(getattr(signal, sent))
        batch = running.result()
    assert [job.status for job in batch.jobs] == ["done", "failed", "done"]
    assert cause in batch.jobs[1].error and "j1.png" in batch.jobs[1].error
    assert project.is_right("j2")


def test_a_batch_killed_at_random_moments_ends_with_the_undisturbed_results(project):
    project.make(24)
    chance = random.Random(8)
    for sent in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        goal = min(len(project.done()) + chance.randint(1, 3), 23)
        with blocking(project, "j23"):  # so that no run gets to the end
            run = project.start("cli", "batch", project.jobs, "-o", project.out, "--workers", 1)
            workers = project.until(lambda run=run: project.workers_of(run))
            project.until(lambda goal=goal: len(project.done()) >= goal)
            time.sleep(chance.uniform(0, 0.05))
            run.send_signal(sent)
            assert run.wait() == (130 if sent == signal.SIGINT else -sent)
            project.until(lambda workers=workers: all(map(project.gone, workers)))
        whole = [name for name in project.names if (project.out / name / "restored.tif").exists()]
        assert set(project.done()) <= set(whole)
        assert all(map(project.is_right, whole))
    finished = project.done()
    batch = stereo.batch(project.jobs, output=project.out, workers=2)
    assert [job.name for job in batch.jobs if not job.reason] == finished
    project.assert_complete()


def test_a_cluster_that_loses_a_worker_midway_loses_no_job(project, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(project.folder))
    # Profiling costs more than these jobs do.
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")
    project.make(8)
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    file = project.folder / "scheduler.json"
    project.start(
        "distributed.cli.dask_scheduler", *loopback, "--port", 0, "--scheduler-file", file
    )
    project.until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    address = json.loads(file.read_text())["address"]
    alone = ("--nthreads", 1, "--no-nanny")
    nodes = [project.start("distributed.cli.dask_worker", address, *loopback, *alone) for _ in "ab"]
    with ThreadPoolExecutor(1) as pool:
        with blocking(project, "j3"):
            running = pool.submit(stereo.batch, project.jobs, output=project.out, scheduler=address)
            worker = worker_stuck_at(project, "j3", running)
            (node,) = (node for node in nodes if node.pid == worker.ppid())
            node.kill()
            project.until(lambda: project.gone(worker))
        assert running.result().failed == ()
    project.assert_complete()
    nodes.remove(node)
    assert project.workers_of(nodes[0]) == []


def test_an_address_that_is_no_scheduler_is_named(project):
    pytest.importorskip("distributed")
    with pytest.raises(ReliefError, match="No Dask scheduler answers at nonsense://"):
        stereo.batch(project.make(1).jobs, output=project.out, scheduler="nonsense://127.0.0.1:1")
