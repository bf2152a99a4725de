"""Batches on a real scheduler and real workers, on loopback."""

import json
import sys
from pathlib import Path

import pytest

import stereo
from relief_core import ReliefError
from relief_core.jobs import cluster as dispatch

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc and signals")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# Each is run in a worker or the scheduler, and makes it one of an unlike installation.
RELEASE = """
import importlib.metadata as m
m.real = getattr(m, "real", m.version)
def version(name, m=m):
    if name != "relief-stereo" or {0!r} == "ours":
        return m.real(name)
    if {0!r} is None:
        raise m.PackageNotFoundError(name)
    return {0!r}
version.__module__, m.version = m.__name__, version
"""
OTHER_DASK = """
import distributed.node, distributed.versions as v
def get_versions(packages=None, real=v.get_versions):
    found = real(packages)
    found["packages"]["distributed"] = {!r}
    return found
distributed.node.get_versions = get_versions
"""
DIES_OF_A_TASK = """
import os, distributed.worker as w
w.Worker.execute = lambda *_, os=os, **__: os._exit(1)
"""


class Cluster:
    """A scheduler, and one fit worker that stays."""

    def __init__(self, processes):
        self.processes, file = processes, processes.folder / "scheduler.json"
        self._start("scheduler", "--port", 0, "--scheduler-file", file)
        processes.until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False, timeout=60)
        self.first = self.join()

    def _start(self, kind, *words, cwd=None):
        settings = {
            "DASK_TEMPORARY_DIRECTORY": str(self.processes.folder),
            # Profiling costs more than these jobs do.
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
            "PYTHONPATH": str(Path(stereo.__file__).parents[1]),
        }
        module, cwd = f"distributed.cli.dask_{kind}", cwd or self.processes.folder
        return self.processes.start(module, *words, *LOOPBACK, settings=settings, cwd=cwd)

    def start(self, code="", cwd=None):
        """A worker that runs `code` before it joins."""
        preload = ("--preload", code) if code else ()
        return self._start("worker", self.address, "--nthreads", 1, "--no-nanny", *preload, cwd=cwd)

    def join(self, code="", cwd=None):
        before = self.client.nthreads().keys()
        process = self.start(code, cwd)
        self.processes.until(lambda: self.client.nthreads().keys() - before)
        return process

    def dismiss_the_others(self):
        for process in self.processes.started[1:]:
            if process is not self.first:
                self.processes.end(process)
        self.processes.until(lambda: len(self.client.nthreads()) == 1)


@pytest.fixture(scope="module")
def shared(module_processes):
    made = Cluster(module_processes)
    with made.client:
        yield made


@pytest.fixture
def cluster(shared):
    yield shared
    shared.client.run(exec, RELEASE.format("ours"), {}, on_error="ignore", callback_timeout=60)
    shared.client.run_on_scheduler(exec, RELEASE.format("ours"), {})
    shared.dismiss_the_others()


def test_jobs_that_wait_for_others_all_run(project, cluster, relief):
    project.make(1)
    with project.jobs.open("a") as file:
        file.write("\nc,restore,out/b/restored.tif,stretch\nb,restore,out/j0/restored.tif,stretch")
    run = relief("batch", project.jobs, "-o", project.out, "--scheduler", cluster.address)
    assert run.exit_code == 0, run.stderr
    assert [project.status(name) for name in ("j0", "b", "c")] == ["done"] * 3
    assert project.workers_of(cluster.first) == []


def test_a_cluster_that_loses_a_worker_midway_loses_no_job(project, cluster):
    project.make(8)
    nodes = [cluster.first, cluster.join()]
    with project.blocking("j3"):
        running = project.meanwhile(scheduler=cluster.address)
        worker = project.worker_stuck_at("j3", running)
        (node,) = (node for node in nodes if node.pid == worker.ppid())
        nodes.remove(node)
        cluster.first = nodes[0]
        node.kill()
        project.until(lambda: project.gone(worker))
    assert running.result(project.patience).failed == ()
    project.assert_complete()
    assert project.workers_of(nodes[0]) == []


def test_unfit_workers_are_set_aside_and_named_once_whenever_they_join(
    project, cluster, monkeypatch, caplog
):
    """/proc/self/cwd is one path for all, and leads elsewhere in a worker that starts elsewhere."""
    project.make(12)
    with project.jobs.open("a") as file:
        file.write("\nlater,restore,out/j0/restored.tif,stretch")
    (shared := cluster.processes.folder / "shared").symlink_to(project.folder)
    monkeypatch.chdir(shared.parent)
    (project.folder / "own/shared/out/.relief-batch").mkdir(parents=True)
    (project.folder / "own/shared/out/.relief-batch/batch.json").write_text("{}")
    cluster.join(RELEASE.format("0.9"))
    causes = ["has relief 0.9, not", "has no relief", "does not see", "has Dask 2020.1, which"]
    with project.blocking("j0"):
        running = project.meanwhile("/proc/self/cwd/shared/out", scheduler=cluster.address)
        project.worker_stuck_at("j0", running)
        cluster.start(RELEASE.format(None))
        cluster.start(cwd=project.folder / "own")
        cluster.start(OTHER_DASK.format("2020.1") + DIES_OF_A_TASK)
        project.until(lambda: all(cause in caplog.text for cause in causes))
        assert project.done() == []
        cluster.start(OTHER_DASK.format("2030.1"))  # another Dask, which does fit
        project.until(lambda: len(project.done()) == 11)
    batch = running.result(project.patience)
    assert batch.counts["done"] == 13
    assert all(map(project.is_right, project.names))
    assert [caplog.text.count(cause) for cause in causes] == [1] * 4
    assert [("set aside" in each.message) for each in batch.warnings] == [True] * 4


@pytest.mark.parametrize(("release", "cause"), [(None, "has no relief"), ("0.9", "has relief 0.9")])
def test_a_cluster_with_nothing_fit_is_refused(project, cluster, monkeypatch, release, cause):
    project.make(2)
    monkeypatch.setattr(dispatch, "GRACE_SECONDS", 0)
    cluster.client.run(exec, RELEASE.format(release), {}, callback_timeout=60)
    with pytest.raises(ReliefError, match=f"No worker .* is fit .* {cause}"):
        stereo.batch(project.jobs, output=project.out, scheduler=cluster.address)
    cluster.client.run_on_scheduler(exec, RELEASE.format(release), {})
    with pytest.raises(ReliefError, match=f"The scheduler at {cluster.address} {cause}"):
        stereo.batch(project.jobs, output=project.out, scheduler=cluster.address)
    assert project.files() == {"index.html", "results.csv"}


def test_an_input_that_vanishes_fails_its_job_and_not_the_worker(project, cluster):
    project.make(3)
    with project.blocking("j0"):
        running = project.meanwhile(scheduler=cluster.address)
        project.worker_stuck_at("j0", running)
        (project.folder / "j1.png").unlink()
    batch = running.result(project.patience)
    assert [job.status for job in batch.jobs] == ["done", "failed", "done"]
    assert "j1.png" in batch.jobs[1].error


def test_an_address_that_is_no_scheduler_is_named(project):
    with pytest.raises(ReliefError, match="No Dask scheduler answers at nonsense://"):
        stereo.batch(project.make(1).jobs, output=project.out, scheduler="nonsense://127.0.0.1:1")
