"""Runs tasks on a Dask cluster that shares this machine's file system.

Dask would give most of a queue to the worker that ends its tasks soonest, which is the one that
cannot do them. So the queue stays here, and a task is bound to a fit worker when that has a thread
free.
"""

import pickle
import re
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.jobs import node
from relief_core.jobs.fitness import (
    ANSWER_SECONDS,
    GONE,
    NOWHERE,
    Examiner,
    close,
    connected,
    request,
)
from relief_core.jobs.task import Record, Task, failed

POLL_SECONDS = 0.5
# Workers that are started together join within seconds of each other, and the unfit may be first.
GRACE_SECONDS = 5
# A scheduler that is busy with others' work may be slow to answer.
LOST_SECONDS = 60
# As in Dask: a task that has lost this many workers is what kills them.
MOST_DEATHS = 4
# A cluster that adapts to its load counts the tasks that wait, so it is shown this many at most.
MOST_SHOWN = 200

# A run may call `run_on_cluster` many times, and says each thing once.
_said: set[tuple[str, ...]] = set()


def run_on_cluster(
    tasks: Sequence[Task], address: str
) -> Generator[tuple[Task, Record], None, None]:
    """Each task with its record, as it ends. The task of a lost or unfit worker goes to another.

    Every task comes once, done or failed, unless a ReliefError tells why the cluster cannot go on.
    """
    if not tasks:
        return
    client = connected(address)
    try:
        examiner = Examiner(client)
        if fault := examiner.fault_of_scheduler():
            raise ReliefError(f"The scheduler at {address} {fault}")
        dispatch = _Dispatch(client, address, examiner, tasks)
        try:
            yield from dispatch.records()
        finally:
            dispatch.stop()
    finally:
        close(client)


@dataclass(eq=False)
class _Worker:
    """It takes tasks once it is `examined`, unless it has a `fault`."""

    address: str
    threads: int
    examined: bool = False
    fault: str | None = None

    @property
    def fit(self) -> bool:
        return self.examined and not self.fault


class _Dispatch:
    def __init__(
        self, client: Any, address: str, examiner: Examiner, tasks: Sequence[Task]
    ) -> None:
        self.client, self.address, self.examiner = client, address, examiner
        self.run, self.call = tasks[0].run, uuid.uuid4().hex
        self.waiting = deque(tasks)
        self.running: dict[Any, tuple[Task, _Worker]] = {}
        self.deaths: Counter[str] = Counter()
        self.workers: dict[str, _Worker] = {}
        self.findings: SimpleQueue[tuple[_Worker, str | None]] = SimpleQueue()
        self.news = threading.Event()
        self.shown: list[Any] = []
        self.counted = float("-inf")
        self.hopeless_since: float | None = None
        self.last_fault = ""

    def records(self) -> Iterator[tuple[Task, Record]]:
        count = min(len(self.waiting), MOST_SHOWN)
        keys = [_key() for _ in range(count)]
        self.shown = self.client.map(int, range(count), key=keys, workers=[NOWHERE])
        while self.waiting or self.running:
            self.news.clear()
            self._count_workers()
            self._hear_findings()
            ended = list(self._ended())
            self._hand_out()
            yield from ended
            if self.waiting or self.running:
                self._check_hope()
                self.news.wait(POLL_SECONDS)

    def stop(self) -> None:
        with suppress(Exception):  # the cluster may be gone
            used = [w.address for w in self.workers.values() if w.examined]
            if used and self.client.status == "running":
                options = {"on_error": "ignore", "callback_timeout": ANSWER_SECONDS}
                self.client.run(node.stop, self.call, workers=used, **options)

    def _count_workers(self) -> None:
        if time.monotonic() < self.counted + POLL_SECONDS:
            return
        threads = None
        if self.client.status == "running":
            with suppress(Exception):
                threads = request(self.client, "ncores", LOST_SECONDS)
        if threads is None:
            raise self._lost()
        self.counted = time.monotonic()
        self.workers = {key: each for key, each in self.workers.items() if key in threads}
        for address in threads.keys() - self.workers.keys():
            worker = self.workers[address] = _Worker(address, threads[address])
            threading.Thread(target=self._examine, args=(worker,), daemon=True).start()

    def _examine(self, worker: _Worker) -> None:
        """On a thread of its own, so that a worker that is slow to answer holds up no other."""
        fault: str | None = GONE
        with suppress(Exception):  # the scheduler is lost, as the next count will tell
            fault = self.examiner.fault_of_worker(worker.address)
        self.findings.put((worker, fault))
        self.news.set()

    def _hear_findings(self) -> None:
        while not self.findings.empty():
            worker, fault = self.findings.get()
            worker.examined = fault is None
            if fault == GONE:
                self.workers.pop(worker.address, None)
            elif fault:
                self._set_aside(worker, fault)

    def _set_aside(self, worker: _Worker, fault: str) -> None:
        worker.fault = fault
        if self.hopeless_since is None and not any(each.fit for each in self.workers.values()):
            self.hopeless_since = time.monotonic()
        self.last_fault = f"The Dask worker at {worker.address} {fault}"
        if self._is_news(worker.address.rpartition(":")[0], _kind(fault)):
            finding, _, remedy = self.last_fault.partition(". ")
            aside = "It is set aside, with any like it on that machine."
            progress.warn(f"{finding.removesuffix('.')}. {aside}", remedy)

    def _ended(self) -> Iterator[tuple[Task, Record]]:
        for future, (task, worker) in list(self.running.items()):
            if future.status == "cancelled":
                raise self._lost()
            outcome = _outcome(future, task)
            if outcome is None and self.workers.get(worker.address) is worker:
                continue
            del self.running[future]
            future.release()
            if isinstance(outcome, str):
                if own := task.obstacle():  # so it is the task's fault, and not the worker's
                    yield task, failed(f"This machine {own}")
                else:
                    self._set_aside(worker, outcome)
                    self.waiting.appendleft(task)
            elif outcome and outcome["status"] != "pending":
                yield task, outcome
            else:
                self.deaths[task.name] += 1
                if self.deaths[task.name] < MOST_DEATHS:
                    self.waiting.appendleft(task)
                else:
                    yield task, failed(f"Each Dask worker that took up {task.subject} died.")

    def _hand_out(self) -> None:
        """The worker with the most free threads first, so that a short queue is spread out."""
        free = Counter({worker: worker.threads for worker in self.workers.values() if worker.fit})
        free.subtract(worker for _, worker in self.running.values())
        while self.waiting and (free := +free):
            for worker, _ in free.most_common(len(self.waiting)):
                task = self.waiting.popleft()
                future = self.client.submit(
                    node.run, pickle.dumps(task), self.call, key=_key(), workers=[worker.address]
                )
                future.add_done_callback(lambda _: self.news.set())
                self.running[future] = task, worker
                free[worker] -= 1
        while len(self.shown) > len(self.waiting):
            self.shown.pop().release()

    def _check_hope(self) -> None:
        """Wait for workers that are yet to come, but not when those that came are all unfit.

        An unfit Dask may end its worker, so the last finding stands until a fit worker is seen.
        """
        if any(worker.fit for worker in self.workers.values()):
            self.hopeless_since = None
        elif self.hopeless_since is None and any(each.fault for each in self.workers.values()):
            self.hopeless_since = time.monotonic()
        if self.hopeless_since is None:
            if not self.workers and self._is_news("no workers"):
                progress.note(f"The cluster at {self.address} has no workers; waiting for some.")
            return
        waited = time.monotonic() - self.hopeless_since
        # One that is being examined gets longer; not for ever, as nannies restart the unfit.
        examining = any(not worker.fault for worker in self.workers.values())
        if not self.running and waited > GRACE_SECONDS + examining * ANSWER_SECONDS:
            raise ReliefError(
                f"No worker of the cluster at {self.address} is fit for the work. "
                f"{self.last_fault} Then run again to resume."
            )

    def _is_news(self, *words: str) -> bool:
        known = (self.run, *words) in _said
        _said.add((self.run, *words))
        return not known

    def _lost(self) -> ReliefError:
        return ReliefError(f"The scheduler at {self.address} was lost. Run again to resume.")


def _kind(fault: str) -> str:
    """What a fault is, whichever file or port it names."""
    return re.split(r"[(/\\]", fault)[0]


def _key() -> str:
    return f"relief-{uuid.uuid4().hex}"


def _outcome(future: Any, task: Task) -> Record | str | None:
    """What `node.run` gave; None if there is no answer yet, and "pending" if there will be none."""
    from distributed import KilledWorker

    if not future.done():
        return None
    try:
        return future.result(ANSWER_SECONDS)
    except KilledWorker:
        return {"status": "pending"}
    except Exception as error:
        if future.status != "error":  # the worker was lost with its answer
            return None
        return failed(f"The cluster could not run {task.subject}: {error!r}.")
