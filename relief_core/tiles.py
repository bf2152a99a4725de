"""Windows on a raster, and work spread over them on threads."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import NamedTuple, TypeVar

from relief_core import progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Window(NamedTuple):
    """A rectangle of pixels, from column `x` and row `y`. It may reach outside its raster."""

    x: int
    y: int
    width: int
    height: int

    @staticmethod
    def whole(size: tuple[int, int]) -> "Window":
        return Window(0, 0, *size)

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    @property
    def empty(self) -> bool:
        return self.width <= 0 or self.height <= 0

    @property
    def slices(self) -> tuple[slice, slice]:
        """(rows, columns), to index an array with."""
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)

    def grown(self, margin: int) -> "Window":
        x, y, width, height = self
        return Window(x - margin, y - margin, width + 2 * margin, height + 2 * margin)

    def clipped(self, size: tuple[int, int]) -> "Window":
        """The part that lies inside a raster of this size."""
        x, y = max(self.x, 0), max(self.y, 0)
        right, bottom = min(self.x + self.width, size[0]), min(self.y + self.height, size[1])
        return Window(x, y, max(right - x, 0), max(bottom - y, 0))

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that was read from `outer`."""
        return self._replace(x=self.x - outer.x, y=self.y - outer.y).slices


def tile_windows(size: tuple[int, int], width: int, height: int | None = None) -> list[Window]:
    """Cut a raster into tiles, row by row. They are square unless `height` is given."""
    height = height or width
    return [
        Window(x, y, width, height).clipped(size)
        for y in range(0, size[1], height)
        for x in range(0, size[0], width)
    ]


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
