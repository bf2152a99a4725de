"""Work spread over threads, in order and within a memory budget."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from operator import length_hint
from typing import TypeVar

from relief_core import progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_alone: ContextVar[bool] = ContextVar("alone", default=False)


def cores() -> int:
    """How many threads to use: RELIEF_THREADS, or else the cores that this process may run on."""
    if _alone.get():
        return 1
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


@contextmanager
def on_one_thread() -> Iterator[None]:
    """For work that is itself one of as many as there are cores."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def in_parallel(
    work: Callable[[Item], Outcome],
    items: Iterable[Item],
    name: str,
    threads: int | None = None,
    count: int | None = None,
) -> Iterator[Outcome]:
    """Yield `work(item)` in order, computed on threads and only a little ahead of the reader.

    Give the `count` of items that are made as they are needed, which is done on this thread.
    """
    threads, count = threads or cores(), length_hint(items) if count is None else count
    with progress.step(name, count) as step:
        if min(threads, count) <= 1:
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
                while len(pending) > threads or (pending and index == count - 1):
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
