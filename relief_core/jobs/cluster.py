"""Runs tasks on a Dask cluster that shares this machine's file system.

Each Dask thread keeps a worker process, just as on one machine. So a job that hangs or crashes
leaves the cluster whole, and the results are the same.
"""

import os
import pickle
import socket
import threading
from collections.abc import Generator, Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.jobs.local import Supervisor
from relief_core.jobs.task import Record, Task, failed
from relief_core.threads import cores

CONNECT_SECONDS = 15

# In each Dask worker: the supervisors, by run and thread.
_supervisors: dict[tuple[str, int], Supervisor] = {}


def run_on_cluster(
    tasks: Sequence[Task], address: str
) -> Generator[tuple[Task, Record], None, None]:
    """Each task with its record, as it ends. The task of a lost Dask worker goes to another."""
    client = _connected(address)
    from distributed import KilledWorker, as_completed

    run, relief = tasks[0].run, version("relief-stereo")
    by_key = {f"relief-{run}-{task.name}": task for task in tasks}
    try:
        if not client.nthreads():
            progress.note(f"The cluster at {address} has no workers yet; waiting for them.")
        # No other reference to a future is kept, so that the cluster forgets it once it is read.
        futures = (
            client.submit(_run, pickle.dumps(t), relief, key=key) for key, t in by_key.items()
        )
        for future in as_completed(futures, loop=client.loop):
            task = by_key[future.key]
            if future.status == "cancelled":
                raise ReliefError(f"The scheduler at {address} was lost. Run again to resume.")
            try:
                record = future.result()
            except KilledWorker:
                record = failed(f"Each Dask worker that took up {task.subject} died.")
            except Exception as error:
                record = failed(f"The cluster could not run {task.subject}: {error!r}.")
            yield task, record
    finally:
        with suppress(Exception):  # the cluster may be gone
            if client.status == "running":
                client.run(_stop, run, on_error="ignore", callback_timeout=CONNECT_SECONDS)
        client.close()


def _connected(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ReliefError("--scheduler needs Dask: pip install 'relief-stereo[cluster]'") from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ReliefError(
            f"No Dask scheduler answers at {address}. Give the address that `dask scheduler` "
            "printed, such as tcp://HOST:8786."
        ) from error


def _run(pickled: bytes, relief: str) -> Record:
    """The task comes as bytes: Dask would look inside it, and another release could not load it."""
    host = socket.gethostname()
    if (own := version("relief-stereo")) != relief:
        return failed(f"{host} has relief {own}, not {relief}. Install the same one everywhere.")
    task: Task = pickle.loads(pickled)
    if obstacle := task.obstacle():
        return failed(f"{host} {obstacle}")
    key = (task.run, threading.get_ident())
    if key not in _supervisors:
        _supervisors[key] = Supervisor(cores() if "RELIEF_THREADS" in os.environ else 1)
    return _supervisors[key].run(task)


def _stop(run: str) -> None:
    # Closed supervisors stay listed, so that a task that was already queued starts no process.
    for (owner, _), supervisor in list(_supervisors.items()):
        if owner == run:
            supervisor.close()
