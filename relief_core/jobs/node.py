"""What runs inside a Dask worker. Each of its threads keeps a worker process, as on one machine."""

import os
import pickle
import threading

from relief_core.jobs.local import CANNOT_START, Supervisor
from relief_core.jobs.task import Record, Task
from relief_core.threads import cores

# By thread, for each call of `run_on_cluster`; a call that has ended has None.
_supervisors: dict[str, dict[int, Supervisor] | None] = {}
_lock = threading.Lock()


def run(pickled: bytes, call: str) -> Record | str:
    """The task's record, or else why this machine cannot take it, to follow its name.

    The task comes as bytes, or Dask would look inside it, and the scheduler would load it.
    """
    try:
        task: Task = pickle.loads(pickled)
    except Exception as error:
        return f"cannot load a job ({error!r}). Install the same relief and Python everywhere."
    if obstacle := task.obstacle():
        return obstacle
    with _lock:
        if (own := _supervisors.setdefault(call, {})) is None:
            return {"status": "pending"}
        threads = cores() if "RELIEF_THREADS" in os.environ else 1
        supervisor = own.setdefault(threading.get_ident(), Supervisor(threads))
    record = supervisor.run(task)
    if record.get("error") == CANNOT_START:
        return "cannot start a process for a job. Its log shows why; install relief there again."
    return record


def stop(call: str) -> None:
    """End the call's processes. A task of it that is still on its way starts no other."""
    with _lock:
        own, _supervisors[call] = _supervisors.get(call), None
    for supervisor in (own or {}).values():
        supervisor.close()
