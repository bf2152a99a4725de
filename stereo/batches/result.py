"""What a batch returns, and results.csv."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from relief_core.jobs.task import Record
from relief_core.output import plain
from relief_core.progress import Notice
from stereo.batches.commands import COMMANDS
from stereo.batches.folder import recorded_files
from stereo.batches.jobs import Job

# Where a spreadsheet could start a formula: also after a semicolon, its separator in many lands.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])""")


@dataclass(frozen=True)
class JobResult:
    """`status` is "done", "failed" or "pending".

    `reason` says why this run took the job up, or would; it is empty for one that was finished
    before or cannot start. `files` are its outputs, and `figures` a few entries of its summary.
    """

    name: str
    command: str
    status: str
    reason: str
    folder: Path
    inputs: tuple[Path, ...]
    files: tuple[Path, ...]
    seconds: float | None
    error: str | None
    warnings: tuple[Notice, ...]
    figures: Mapping[str, Any]


@dataclass(frozen=True)
class Batch:
    """Every job, in the order of the job file. A job that fails raises nothing: see `failed`."""

    output: Path
    jobs: tuple[JobResult, ...]
    seconds: float
    dry_run: bool
    warnings: tuple[Notice, ...]

    @property
    def failed(self) -> tuple[JobResult, ...]:
        return tuple(job for job in self.jobs if job.status == "failed")

    @property
    def counts(self) -> dict[str, int]:
        """Jobs by status; "kept" are those of the done that an earlier run finished."""
        statuses = [job.status for job in self.jobs]
        kept = sum(job.status == "done" and not job.reason for job in self.jobs)
        return {each: statuses.count(each) for each in ("done", "failed", "pending")} | {
            "kept": kept
        }

    def summary(self) -> dict[str, Any]:
        return self.counts | plain(self)


def result_of(job: Job, folder: Path, record: Record, reason: str = "") -> JobResult:
    figures = {
        column: reduce(lambda at, key: (at or {}).get(key), path.split("."), record.get("summary"))
        for column, path in COMMANDS[job.command].figures.items()
    }
    return JobResult(
        job.name,
        job.command,
        record["status"],
        reason,
        folder,
        tuple(path for path, _ in job.paths),
        tuple(folder / name for name in recorded_files(record) if record["status"] == "done"),
        record.get("seconds"),
        record.get("error"),
        tuple(Notice(each["message"], each["remedy"]) for each in record.get("warnings", [])),
        {column: value for column, value in figures.items() if value is not None},
    )


def write_results(batch: Batch, path: Path) -> None:
    commands = {job.command for job in batch.jobs}
    used = (command for name, command in COMMANDS.items() if name in commands)
    figures = list(dict.fromkeys(column for command in used for column in command.figures))
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["name", "command", "status", "seconds", *figures, "warnings", "error"])
        for job in batch.jobs:
            row = [job.name, job.command, job.status, job.seconds, *map(job.figures.get, figures)]
            row += [" ".join(warning.message for warning in job.warnings), job.error]
            writer.writerow(_FORMULA.sub(r"\1'", c) if isinstance(c, str) else c for c in row)
