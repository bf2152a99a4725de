"""Runs tasks on this machine, in worker processes whose hang or death is a failed job."""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path

import psutil

from relief_core.jobs.task import Record, Task
from relief_core.jobs.worker import STARTED
from relief_core.threads import cores

# A container's limit, which the system's own count of free memory does not show.
MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def worker_count(bytes_each: int) -> int:
    """One worker for each core, as far as the free memory goes."""
    free = psutil.virtual_memory().available
    for file in MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(file).read_text()))
    return max(1, min(cores(), free // bytes_each))


def run_locally(tasks: Sequence[Task], workers: int) -> Generator[tuple[Task, Record], None, None]:
    """Each task with its record, as it ends. Closing the generator ends every worker."""
    if not tasks:
        return
    workers = min(workers, len(tasks))
    supervisors = [Supervisor(max(1, cores() // workers)) for _ in range(workers)]
    unclaimed, own = list(supervisors), threading.local()
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(own, "worker", unclaimed.pop()))
    try:
        futures = (pool.submit(lambda t: (t, own.worker.run(t)), task) for task in tasks)
        for future in as_completed(futures):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for supervisor in supervisors:
            supervisor.close()
        pool.shutdown()


THREAD_SETTINGS = (
    "RELIEF_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)
# A worker that has grown by this much since its first job is replaced by a fresh one.
MOST_GROWTH_BYTES = 500_000_000
# Imports take seconds, or minutes from a slow shared disk.
LONGEST_START_SECONDS = 600
CANNOT_START = "A worker process could not start."


class Supervisor:
    """`run` is for one thread, which must outlive the worker; `close` is for any."""

    def __init__(self, threads: int) -> None:
        self._settings = dict.fromkeys(THREAD_SETTINGS, str(threads))
        self._settings["PYTHONIOENCODING"] = "utf-8:backslashreplace"
        self._process: subprocess.Popen[str] | None = None
        self._lock, self._closed = threading.Lock(), False
        self._first_bytes = 0

    def run(self, task: Task) -> Record:
        """The task's record; its status is "pending" if the supervisor was closed meanwhile."""
        # A worker may have ended while it was idle, which is no fault of this job.
        process = self._handed(task) or self._handed(task)
        start, reply, late = time.perf_counter(), "", False
        if process:
            reply, late = _reply(process, task.timeout)
            if reply.endswith("\n"):
                self._retire_if_grown(process)
                return json.loads(reply)
        status = self._discard()
        if self._closed:
            return {"status": "pending"}
        cause = _cause(task, status, late) if process else CANNOT_START
        return task.abandon(cause, time.perf_counter() - start)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._process:
                _kill(self._process)
                self._process.wait()

    def _handed(self, task: Task) -> "subprocess.Popen[str] | None":
        """The worker, once it has taken the task up."""
        with suppress(OSError):
            with self._lock:
                if self._closed:
                    return None
                process = self._process = self._process or subprocess.Popen(
                    [sys.executable, "-P", "-u", "-m", "relief_core.jobs.worker"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                    env=os.environ | self._settings,
                    start_new_session=True,  # Ctrl-C is for the run, which ends its workers
                )
            print(pickle.dumps(task).hex(), file=process.stdin, flush=True)
            if _reply(process, LONGEST_START_SECONDS)[0] == STARTED:
                return process
        self._discard()
        return None

    def _retire_if_grown(self, process: "subprocess.Popen[str]") -> None:
        with suppress(psutil.Error):
            held = psutil.Process(process.pid).memory_info().rss
            self._first_bytes = self._first_bytes or held
            if held > self._first_bytes + MOST_GROWTH_BYTES:
                self._discard()

    def _discard(self) -> int:
        """End the worker, and give its exit status."""
        with self._lock:
            process, self._process, self._first_bytes = self._process, None, 0
            if process is None:
                return 0
            with suppress(OSError), process:
                _kill(process)
            return process.wait()


def _reply(process: "subprocess.Popen[str]", timeout: float | None) -> tuple[str, bool]:
    """The worker's next line, and whether it was killed for want of one in time."""
    assert process.stdout
    late = threading.Event()

    def expire() -> None:
        late.set()
        _kill(process)

    timer = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), expire)
    timer.daemon = True
    if timeout:
        timer.start()
    try:
        return process.stdout.readline(), late.is_set()
    finally:
        timer.cancel()


def _kill(process: "subprocess.Popen[str]") -> None:
    """Kill the worker, with any process that it started."""
    if process.returncode is None:
        with suppress(OSError):
            if sys.platform != "win32":
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()


def _cause(task: Task, status: int, late: bool) -> str:
    if late:
        return f"Timed out after {task.timeout:g} s on {task.subject}. Give a longer --timeout."
    if status == -9:
        return (
            f"The job was killed on {task.subject}, most likely for want of memory. "
            "Give it a smaller memory, or give fewer --workers."
        )
    how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return f"The job crashed on {task.subject} ({how}). Its log shows where."
