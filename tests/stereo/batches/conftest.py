"""Cheap jobs, for tests whose point is the batch and not the work."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import suppress

import numpy as np
import psutil
import pytest
from PIL import Image

import restore
import stereo
from stereo.batches.folder import claimed, job_lock

# Long enough for any loaded machine; it is waited out only when a test fails.
PATIENCE_SECONDS = 300


class Processes:
    """Starts Python modules, waits for things with a limit, and ends what it started."""

    patience = PATIENCE_SECONDS

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            self.end(process)

    @staticmethod
    def end(process):
        if process.poll() is None:
            process.kill()
        process.communicate(timeout=PATIENCE_SECONDS)

    def start(self, *words, settings=None, cwd=None):
        with (self.folder / "printed.txt").open("a") as log:
            command = [sys.executable, "-m", *map(str, words)]
            # A script's background job ignores SIGINT, and its children would inherit that.
            before = signal.signal(signal.SIGINT, signal.default_int_handler)
            try:
                env = os.environ | (settings or {})
                self.started.append(
                    psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, env=env, cwd=cwd)
                )
            finally:
                signal.signal(signal.SIGINT, before)
        return self.started[-1]

    @staticmethod
    def until(condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (value := condition()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.01)
        return value

    @staticmethod
    def gone(process):
        with suppress(psutil.NoSuchProcess):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    @staticmethod
    def workers_of(process):
        found = []
        for child in process.children(recursive=True):
            with suppress(psutil.Error):
                found += [child] * ("relief_core.jobs.worker" in child.cmdline())
        return found


class Project(Processes):
    """A folder of small images, a job file that restores each, and processes started on it."""

    def __init__(self, folder):
        super().__init__(folder)
        self.jobs, self.out = folder / "jobs.csv", folder / "out"

    def make(self, count):
        self.names = [f"j{n}" for n in range(count)]
        for seed, name in enumerate(self.names):
            self.draw(name, seed)
        rows = [f"{name},restore,{name}.png,stretch" for name in self.names]
        self.jobs.write_text("\n".join(["name,command,image,stage", *rows]))
        return self

    def draw(self, name, seed):
        pixels = np.random.default_rng(seed).integers(60, 160, (48, 64), np.uint8)
        Image.fromarray(pixels).save(self.folder / f"{name}.png", compress_level=0)

    def status(self, name):
        with suppress(FileNotFoundError):
            return json.loads((self.out / name / "job.json").read_text())["status"]

    def done(self):
        return [name for name in self.names if self.status(name) == "done"]

    def is_right(self, name):
        """Whether a job's output is, byte for byte, what the command gives outside any batch."""
        alone = self.folder / "alone.tif"
        restore.apply(self.folder / f"{name}.png", "stretch", output=alone, overwrite=True)
        return (self.out / name / "restored.tif").read_bytes() == alone.read_bytes()

    def files(self):
        found = (path.relative_to(self.out) for path in self.out.rglob("*"))
        return {path.as_posix() for path in found if path.parts[0] != ".relief-batch"}

    def assert_complete(self):
        own = ("", "/job.json", "/job.log", "/restored.tif", "/thumbnail.jpg")
        expected = {name + file for name in self.names for file in own}
        assert self.files() == expected | {"index.html", "results.csv"}
        assert self.done() == self.names
        assert all(map(self.is_right, self.names))

    def meanwhile(self, output=None, **options):
        """The future of a batch, on a thread that nothing waits for if the test fails."""
        future = Future()

        def run():
            try:
                future.set_result(stereo.batch(self.jobs, output=output or self.out, **options))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future

    def blocking(self, name):
        """A job is made to hang by holding its lock."""
        with claimed(self.out):
            return job_lock(self.out / name).acquire(timeout=PATIENCE_SECONDS)

    def worker_stuck_at(self, name, running):
        log = self.out / name / "job.log"

        def waiting():
            assert not running.done(), running.result(0)
            return log.exists() and re.search(r"Process (\d+) .* waits", log.read_text())

        worker = psutil.Process(int(self.until(waiting)[1]))
        assert worker in self.workers_of(psutil.Process())
        return worker


@pytest.fixture
def project(tmp_path):
    with Project(tmp_path) as made:
        yield made


@pytest.fixture(scope="module")
def module_processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("processes")) as made:
        yield made
