"""What the benchmarks share: the real data, whole processes timed, and tables."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from relief_core.threads import cores

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("RELIEF_DATA", ROOT.parent / "shared" / "data"))
RELIEF = (sys.executable, "-m", "cli")

# A child's peak memory starts at its parent's, so a small process in between does the launching.
_LAUNCHER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:])
_, status, usage = os.wait4(child.pid, 0)
print(f"\\n{usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}", end="")
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    stdout: str


def run(*command: object, repeats: int = 1) -> Run:
    """The fastest of `repeats` runs of a whole process."""
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        words = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
        done = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True)
        seconds = time.perf_counter() - start
        stdout, _, usage = done.stdout.rpartition("\n")
        cpu, peak = usage.split()
        peak_bytes = int(peak) * (1 if sys.platform == "darwin" else 1024)
        runs.append(Run(seconds, float(cpu), peak_bytes, stdout))
    return min(runs, key=lambda each: each.seconds)


def run_tree(
    command: Sequence[object], cores: Sequence[int], label: Callable[[], int] = int
) -> tuple[Run, list[tuple[int, int]]]:
    """A process and its workers, on these cores alone, which needs Linux. The peak is that of all
    together. Also gives that memory, four times a second, each with the `label` of the moment."""
    words, samples = list(map(str, command)), []
    before, start = os.times(), time.perf_counter()
    process = psutil.Popen(words, preexec_fn=lambda: os.sched_setaffinity(0, cores))
    while process.poll() is None:
        with suppress(psutil.Error):
            held = sum(each.memory_info().rss for each in [process, *process.children()])
            samples.append((label(), held))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    seconds, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return Run(seconds, cpu, max(held for _, held in samples), ""), samples


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, with the machine that made it."""
    print(f"\n{title} ({platform.machine()}, {cores()} cores)\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
