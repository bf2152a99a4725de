"""Cheap jobs, for tests whose point is the batch and not the work."""

import json
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from PIL import Image

import restore

# Long enough for any loaded machine; it is waited out only when a test fails.
PATIENCE_SECONDS = 300


class Project:
    """A folder of small images, a job file that restores each, and processes started on it."""

    def __init__(self, folder):
        self.folder, self.jobs, self.out = folder, folder / "jobs.csv", folder / "out"
        self.started = []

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

    def start(self, *words):
        with (self.folder / "printed.txt").open("a") as log:
            command = [sys.executable, "-m", *map(str, words)]
            # A script's background job ignores SIGINT, and its children would inherit that.
            before = signal.signal(signal.SIGINT, signal.default_int_handler)
            try:
                self.started.append(psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT))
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


@pytest.fixture
def project(tmp_path):
    made = Project(tmp_path)
    yield made
    for process in made.started:
        if process.poll() is None:
            process.kill()
        process.communicate()
