"""Runs tasks on this machine's cores."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path

import psutil

from relief_core.jobs.supervisor import Supervisor
from relief_core.jobs.task import Record, Task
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
