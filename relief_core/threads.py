"""Work spread over threads, in order and within a memory budget."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

from relief_core import progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def cores() -> int:
    """How many threads to use: RELIEF_THREADS, or else the cores that this process may run on."""
    asked = os.environ.get("RELIEF_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threads_within(memory: int, bytes_each: float) -> int:
    """How many threads fit in `memory`; at least one.

    Fit the threads to the tiles, never the tiles to the threads: a result must not depend on
    the number of cores.
    """
    return max(1, min(cores(), int(memory // max(bytes_each, 1))))


def in_parallel(
    work: Callable[[Item], Outcome], items: Sequence[Item], name: str, threads: int | None = None
) -> Iterator[Outcome]:
    """Yield `work(item)` in order, computed on threads and only a little ahead of the reader."""
    threads = threads or cores()
    with progress.step(name, len(items)) as step:
        if min(threads, len(items)) <= 1:
            for item in items:
                yield work(item)
                step.advance()
            return
        context = copy_context()
        pool = ThreadPoolExecutor(threads)
        pending: deque[Future[Outcome]] = deque()
        try:
            for index, item in enumerate(items):
                pending.append(pool.submit(context.copy().run, work, item))
                while len(pending) > threads or (pending and index == len(items) - 1):
                    yield pending.popleft().result()
                    step.advance()
        finally:
            pool.shutdown(cancel_futures=True)


def for_each(
    work: Callable[[Item], object], items: Sequence[Item], name: str, threads: int | None = None
) -> None:
    """Run `work` on every item, on threads, for what it writes."""
    deque(in_parallel(work, items, name, threads), maxlen=0)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Run `work` on another thread during the block, and raise its error, if any, at the end."""
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(copy_context().run, work)
        yield
        done.result()
