"""The process that does jobs, one after another: a task on each line in, its record on a line out.

It ends, whatever it is doing, as soon as the process that started it does.
"""

import ctypes
import faulthandler
import gc
import json
import logging
import os
import queue
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from filelock import Timeout

from relief_core.errors import ReliefError
from stereo.batches.attempt import Task, attempt, say
from stereo.batches.commands import COMMANDS
from stereo.batches.folder import LOG, Record, job_lock, read_record

STARTED = "started\n"
# On a cluster, nobody is left to end a worker whose batch was killed.
IDLE_SECONDS = 30
_PR_SET_PDEATHSIG = 1


def serve() -> None:
    # Libraries print what they like, so the conversation moves off the standard streams.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    logging.getLogger("relief").addHandler(logging.NullHandler())
    if sys.platform == "linux":  # this works even in a hang that never lets a thread run
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, lines), daemon=True).start()
    settled = set()
    with suppress(queue.Empty):
        while True:
            task = Task(**json.loads(lines.get(timeout=IDLE_SECONDS)))
            COMMANDS[task.command].function  # noqa: B018 - the import is not on the job's time
            replies.write(STARTED)
            replies.write(json.dumps(_done(task)) + "\n")
            gc.collect()
            if task.command not in settled:  # spare later collections the libraries' own objects
                settled.add(task.command)
                gc.freeze()
    os._exit(0)


def _listen(requests: TextIO, lines: "queue.SimpleQueue[str]") -> None:
    for line in requests:
        if line.endswith("\n"):
            lines.put(line)
    os._exit(0)


def _done(task: Task) -> Record:
    folder = Path(task.folder)
    try:
        with _held(folder):
            record = read_record(folder)
            if (record.get("run"), record.get("status")) == (task.run, "done"):
                return record  # a cluster may hand out a task twice
            folder.mkdir(exist_ok=True)
            with _printing_to(folder / LOG):
                say(_this_process())
                return attempt(task)
    except ReliefError as error:
        return {"status": "failed", "error": str(error)}
    except OSError as error:
        return {"status": "failed", "error": f"Cannot write {folder}: {error.strerror}."}


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    """Hold the job's lock. A cluster may still be at this job for a run that was killed."""
    lock = job_lock(folder)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        folder.mkdir(exist_ok=True)
        with (folder / LOG).open("a") as log:
            print(f"{_this_process()} waits for another to leave this job.", file=log)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _this_process() -> str:
    return f"Process {os.getpid()} on {socket.gethostname()}"


@contextmanager
def _printing_to(log: Path) -> Iterator[None]:
    """Send all output there, that of compiled libraries and of a crash included."""
    log.unlink(missing_ok=True)
    usual = os.dup(2)
    with log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    try:
        yield
    finally:
        for stream in (1, 2):
            os.dup2(usual, stream)
        os.close(usual)


if __name__ == "__main__":
    serve()
