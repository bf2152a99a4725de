"""A batch of 100 small pairs on one core and on two, beside a shell loop over the same command.

Run with `python -m benchmarks.batch [PAIRS]`, on Linux, which can pin a process to its cores.
"""

import os
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import RELIEF, run, run_tree, table
from sample_data.pairs import aerial_pair

SIZE = (200, 150)
SCENES = 4
PRODUCTS = "dem,sigma,ortho"
LOOPED = 3


@dataclass(frozen=True)
class Throughput:
    """The bytes are the peak of all processes together, in the first and last fifth of the jobs."""

    seconds: float
    cpu_seconds: float
    early_bytes: int
    late_bytes: int


def make_jobs(folder: Path, pairs: int) -> Path:
    for seed in range(SCENES):
        aerial_pair(SIZE, seed=seed).write(folder / f"scene{seed}")
    rows = ["name,left,right,rig"]
    for n in range(pairs):
        shutil.copytree(folder / f"scene{n % SCENES}", folder / f"pair{n}")
        rows.append(f"{n},pair{n}/left.png,pair{n}/right.png,pair{n}/rig.json")
    (folder / "jobs.csv").write_text("\n".join(rows))
    return folder / "jobs.csv"


def measure(jobs: Path, output: Path, cores: list[int]) -> Throughput:
    """Run the batch on these cores alone, from which it sizes its workers itself."""
    words = [*RELIEF, "batch", jobs, "-o", output, "--set", f"products={PRODUCTS}", "--quiet"]
    whole, samples = run_tree(words, cores, lambda: len(list(output.glob("[0-9]*"))))
    total = samples[-1][0]
    early = max(held for begun, held in samples if begun <= 0.2 * total)
    late = max(held for begun, held in samples if begun >= 0.8 * total)
    return Throughput(whole.seconds, whole.cpu_seconds, early, late)


def one_by_one(folder: Path, count: int) -> float:
    """Seconds for each pair when every pair starts a process of its own."""
    total = 0.0
    for n in range(count):
        left, right, rig = (folder / f"pair{n}" / f for f in ("left.png", "right.png", "rig.json"))
        options = ("--rig", rig, "--products", PRODUCTS, "--quiet", "--overwrite")
        total += run(*RELIEF, "reconstruct", left, right, *options, "-o", folder / "loop").seconds
    return total / count


def main(pairs: int = 100) -> None:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("This benchmark needs two cores.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs = make_jobs(folder, pairs)
        one_by_one(folder, 1)  # compiles, if that has not been done
        loop = one_by_one(folder, LOOPED) * pairs
        one, two = (measure(jobs, folder / f"out{n}", cores[:n]) for n in (1, 2))
        again = run(*RELIEF, "batch", jobs, "-o", folder / "out2", "--set", f"products={PRODUCTS}")
    rows: list[list[object]] = [
        [
            label,
            m.seconds,
            m.cpu_seconds,
            one.seconds / m.seconds,
            m.early_bytes / 1e6,
            m.late_bytes / 1e6,
        ]
        for label, m in (("batch, one core", one), ("batch, two cores", two))
    ]
    rows.append([f"shell loop, scaled from {LOOPED} pairs", loop, "", one.seconds / loop, "", ""])
    rows.append(["batch again, all finished", again.seconds, again.cpu_seconds, "", "", ""])
    header = ["run", "seconds", "CPU seconds", "speed", "MB, first fifth", "MB, last fifth"]
    table(f"{pairs} pairs of {SIZE[0]} x {SIZE[1]} to DEM, sigma and orthophoto", header, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
