"""Progress bars, warnings and errors on standard error; the closing summary on standard output."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.text import Text

from relief_core import progress
from relief_core.progress import Notice, Step

# An outermost step that takes longer tells how far it is.
LONG_SECONDS = 3.0


class _Display(progress.Listener):
    """Bars on a terminal; elsewhere, lines as each outermost step goes on and ends."""

    def __init__(self, quiet: bool) -> None:
        self.quiet, self.started, self.said = quiet, 0.0, 0.0
        self.console = _console()
        self.told: set[Notice] = set()
        self.tasks: dict[Step, TaskID] = {}
        self.bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[rest]}", markup=False),
            console=self.console,
            transient=True,
            redirect_stdout=False,
        )

    def began(self, step: Step) -> None:
        name = "  " * step.depth + step.name
        self.tasks[step] = self.bars.add_task(name, total=step.total, rest="")
        if step.depth == 0:
            self.started = self.said = time.monotonic()

    def advanced(self, step: Step) -> None:
        self.bars.update(self.tasks[step], completed=step.done, total=step.total)
        now = time.monotonic()
        if step.depth or not step.total or now < self.started + LONG_SECONDS:
            return
        left = (now - self.started) * (step.total / max(step.done, 1) - 1)
        wait = f"{left:.0f} s" if left < 100 else f"{left / 60:.0f} min"
        rest = f"{step.done} of {step.total}, about {wait} left"
        self.bars.update(self.tasks[step], rest=rest)
        due = self.said + max(LONG_SECONDS, (now - self.started) / 4)
        if not (self.quiet or self.console.is_terminal) and now > due:
            self.said = now
            self.console.print(Text(f"{step.name}: {rest}"))

    def ended(self, step: Step) -> None:
        self.bars.remove_task(self.tasks.pop(step))
        if step.depth == 0 and not self.quiet and not self.console.is_terminal:
            self.console.print(Text(f"{step.name}: {step.seconds:.1f} s"))

    def noticed(self, notice: Notice) -> None:
        if notice in self.told or (self.quiet and not notice.warning):
            return
        self.told.add(notice)
        label = ("Warning: ", "yellow") if notice.warning else ""
        self.console.print(Text.assemble(label, str(notice)))


@contextmanager
def showing_progress(quiet: bool) -> Iterator[None]:
    if not progress.log.handlers:
        progress.log.addHandler(logging.NullHandler())  # the display prints the notices
    display = _Display(quiet)
    live = display.console.is_terminal and not quiet
    if live:
        display.bars.start()
    try:
        with progress.listening(display):
            yield
    finally:
        if live:
            display.bars.stop()


def show_error(message: str) -> None:
    _console().print(Text.assemble(("Error: ", "bold red"), message))


def show_rows(rows: Iterable[tuple[str, str]]) -> None:
    listed = list(rows)
    width = max((len(label) for label, _ in listed), default=0)
    console = Console(soft_wrap=True, highlight=False)
    for label, text in listed:
        console.print(Text.assemble((label.ljust(width + 2), "bold"), text))


def _console() -> Console:
    return Console(file=sys.stderr, soft_wrap=True, highlight=False)
