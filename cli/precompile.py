"""Shares the first run's compiling with another process, since Numba compiles on one core.

That process takes the kernels of kernels.txt from the last to the first, and leaves them in Numba's
cache, where the command finds them when it gets there.
"""

import gc
import importlib
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from relief_core import progress
from relief_core.threads import cores

COMMAND = (sys.executable, "-P", "-m", "cli.precompile")


class _Helper(progress.Listener):
    def __init__(self, packages: tuple[str, ...]) -> None:
        self.packages = packages
        self.process: subprocess.Popen[bytes] | None = None

    def noticed(self, notice: progress.Notice) -> None:
        if notice.message == progress.COMPILING and self.packages and cores() > 1:
            with suppress(OSError):  # the command compiles whatever it does not find
                nowhere = subprocess.DEVNULL
                self.process = subprocess.Popen(
                    [*COMMAND, *self.packages], stdin=nowhere, stdout=nowhere, stderr=nowhere
                )


@contextmanager
def shared_compiling(packages: tuple[str, ...]) -> Iterator[None]:
    """If the block starts to compile, the kernels of these packages are compiled beside it."""
    with progress.listening(_Helper(packages)) as helper:
        try:
            yield
        finally:
            if helper.process:
                helper.process.kill()  # Numba renames a file into its cache only once it is whole
                helper.process.wait()


def kernels(packages: tuple[str, ...]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each kernel and its signature, from the last."""
    from numba import types

    def kind(word: str) -> Any:
        name, _, dimensions = word.partition(":")
        number = getattr(types, name)
        return types.Array(number, int(dimensions), "C") if dimensions else number

    for line in reversed(Path(__file__).with_name("kernels.txt").read_text("utf-8").splitlines()):
        if line.startswith(packages):
            module, name, *words = line.split()
            yield getattr(importlib.import_module(module), name), tuple(map(kind, words))


if __name__ == "__main__":
    gc.disable()  # it would take a fifth of the time
    for _kernel, _signature in kernels(tuple(sys.argv[1:])):
        _kernel.compile(_signature)
