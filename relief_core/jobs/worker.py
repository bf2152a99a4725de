"""The process that does jobs, one after another: a task on each line in, its record on a line out.

It ends, whatever it is doing, as soon as the process that started it does.
"""

import ctypes
import faulthandler
import gc
import json
import logging
import os
import pickle
import queue
import signal
import sys
import threading
from contextlib import suppress
from typing import TextIO

from relief_core.jobs.task import Task

STARTED = "started\n"
# On a cluster, nobody is left to end a worker whose run was killed.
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
    modules = 0
    with suppress(queue.Empty):
        while True:
            task: Task = pickle.loads(bytes.fromhex(lines.get(timeout=IDLE_SECONDS)))
            task.prepare()
            replies.write(STARTED)
            replies.write(json.dumps(task.carry_out()) + "\n")
            gc.collect()
            if len(sys.modules) > modules:  # spare later collections the libraries' own objects
                modules = len(sys.modules)
                gc.freeze()
    os._exit(0)


def _listen(requests: TextIO, lines: "queue.SimpleQueue[str]") -> None:
    for line in requests:
        if line.endswith("\n"):
            lines.put(line)
    os._exit(0)


if __name__ == "__main__":
    serve()
