"""How work tells of its steps and its doubts, without knowing who listens."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

log = logging.getLogger("relief")
COMPILING = "Compiling for this machine. This happens once; later runs are faster."


@dataclass(frozen=True)
class Notice:
    """Something that the user should know. A warning's `remedy` says what to do about it."""

    message: str
    remedy: str = ""
    warning: bool = True

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()


@dataclass(eq=False)
class Step:
    """A named piece of work. `total` is None when its length is not known."""

    name: str
    total: int | None
    depth: int
    listeners: tuple["Listener", ...]
    done: int = 0
    seconds: float = 0.0

    def advance(self, count: int = 1) -> None:
        self.done += count
        for listener in self.listeners:
            listener.advanced(self)


class Listener:
    """Hears steps and notices, from any thread. Override what you need."""

    def began(self, step: Step) -> None: ...
    def advanced(self, step: Step) -> None: ...
    def ended(self, step: Step) -> None: ...
    def noticed(self, notice: Notice) -> None: ...


_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())
_depth: ContextVar[int] = ContextVar("depth", default=0)


@dataclass(eq=False)
class Journal(Listener):
    """Keeps the notices, and the seconds of the outermost steps, for a result's summary."""

    notices: list[Notice] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    depth: int = field(default_factory=_depth.get)

    def ended(self, step: Step) -> None:
        if step.depth == self.depth:
            self.timings[step.name] = self.timings.get(step.name, 0.0) + step.seconds

    def noticed(self, notice: Notice) -> None:
        if notice not in self.notices:
            self.notices.append(notice)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return tuple(notice for notice in self.notices if notice.warning)


AnyListener = TypeVar("AnyListener", bound=Listener)


@contextmanager
def listening(listener: AnyListener, *, alone: bool = False) -> Iterator[AnyListener]:
    """Let `listener` hear the work done inside; with `alone`, nobody else does."""
    token = _listeners.set((listener,) if alone else (*_listeners.get(), listener))
    try:
        yield listener
    finally:
        _listeners.reset(token)


@contextmanager
def step(name: str, total: int | None = None) -> Iterator[Step]:
    """Show and time a piece of work. Steps nest."""
    current = Step(name, total, _depth.get(), _listeners.get())
    for listener in current.listeners:
        listener.began(current)
    token = _depth.set(current.depth + 1)
    start = time.perf_counter()
    try:
        yield current
    finally:
        current.seconds = time.perf_counter() - start
        _depth.reset(token)
        for listener in current.listeners:
            listener.ended(current)


def warn(message: str, remedy: str = "") -> None:
    """Tell of a doubt about the result, and what the user can do about it."""
    tell(Notice(message, remedy))


def note(message: str) -> None:
    """Tell of a finding or a choice that casts no doubt on the result."""
    tell(Notice(message, warning=False))


def tell(notice: Notice) -> None:
    """Either of those, such as one that was kept from an earlier run."""
    log.log(logging.WARNING if notice.warning else logging.INFO, "%s", notice)
    for listener in _listeners.get():
        listener.noticed(notice)
