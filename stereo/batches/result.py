"""What a batch returns, and how it is reported: results.csv and index.html."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any
from urllib.parse import quote

from relief_core.jobs.task import Record
from relief_core.output import plain
from relief_core.progress import Notice
from relief_core.report.page import Verdict, figures, render_page
from relief_core.tables.writer import write_table
from stereo.batches.commands import COMMANDS
from stereo.batches.folder import LOG, RESULTS, THUMBNAIL, recorded_files
from stereo.batches.jobs import Job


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
    unpaired: tuple[Path, ...] = ()
    """The frames of a sequence that have no partner, and so no job."""

    @property
    def failed(self) -> tuple[JobResult, ...]:
        return tuple(job for job in self.jobs if job.status == "failed")

    @property
    def counts(self) -> dict[str, int]:
        """Jobs by status; "kept" are those of the done that an earlier run finished."""
        statuses = [job.status for job in self.jobs]
        kept = sum(job.status == "done" and not job.reason for job in self.jobs)
        counts = {each: statuses.count(each) for each in ("done", "failed", "pending")}
        return counts | {"kept": kept}

    def summary(self) -> dict[str, Any]:
        return self.counts | plain(self)


def result_of(job: Job, folder: Path, record: Record, reason: str = "") -> JobResult:
    figures = {
        column: reduce(lambda at, key: (at or {}).get(key), path.split("."), record.get("summary"))
        for column, path in COMMANDS[job.command].figures.items()
    }
    warnings = tuple(Notice(each["message"], each["remedy"]) for each in record.get("warnings", []))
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
        (job.doubt, *warnings) if job.doubt else warnings,
        {column: value for column, value in figures.items() if value is not None},
    )


def write_results(batch: Batch, path: Path) -> None:
    commands = {job.command for job in batch.jobs}
    used = (command for name, command in COMMANDS.items() if name in commands)
    figures = list(dict.fromkeys(column for command in used for column in command.figures))
    rows: list[list[Any]] = [
        ["name", "command", "status", "seconds", *figures, "warnings", "error"]
    ]
    for job in batch.jobs:
        row = [job.name, job.command, job.status, job.seconds, *map(job.figures.get, figures)]
        rows.append([*row, " ".join(warning.message for warning in job.warnings), job.error])
    write_table(path, rows)


LABELS = {
    "matched_share": "matched",
    "cell_size": "cell",
    "median_sigma": "median sigma",
    "median_sigma_px": "median sigma",
    "frames_done": "frames",
    "frames_failed": "failed",
    "y_parallax_px": "y-parallax",
    "rms_px": "RMS",
    "residual_px": "residual",
}
SHARES, LENGTHS = ("matched_share", "overlap"), ("cell_size", "median_sigma", "baseline")


def render(batch: Batch) -> str:
    counts, total = batch.counts, len(batch.jobs)
    doubtful = sum(job.status == "done" and bool(job.warnings) for job in batch.jobs)
    work = sum(job.seconds or 0 for job in batch.jobs)
    tiles = [
        ("Done", f"{counts['done']} of {total}", f"{counts['kept']} kept from before"),
        ("Failed", counts["failed"], ""),
        ("With warnings", doubtful, ""),
        ("Work", _duration(work), f"this run took {_duration(batch.seconds)}"),
    ]
    # What needs a look comes first.
    jobs = sorted(batch.jobs, key=lambda job: (job.status != "failed", not job.warnings))
    return render_page(
        Path(__file__).with_name("batch.html"),
        "Batch",
        batch.output.absolute().name,
        _verdict(counts, total, doubtful, len(batch.unpaired)),
        tiles=tiles,
        jobs=[_shown(job) for job in jobs],
        unpaired=batch.unpaired,
        results=RESULTS,
    )


def _verdict(counts: dict[str, int], total: int, doubtful: int, unpaired: int) -> Verdict:
    if counts["pending"]:
        text = "If the batch is no longer running, run the same command again to resume it."
        return Verdict("caution", f"{counts['pending']} of {total} jobs still to do", text)
    if counts["failed"]:
        text = "Correct the causes below and run the same command again; finished jobs are kept."
        return Verdict("bad", f"{counts['failed']} of {total} jobs failed", text)
    if doubtful:
        return Verdict("caution", f"All jobs are done, {doubtful} with warnings")
    if unpaired:
        return Verdict("caution", "All jobs are done, but some frames have no partner")
    return Verdict("good", "All jobs are done")


def _shown(job: JobResult) -> dict[str, Any]:
    def link(name: str) -> str:
        return quote(f"{job.name}/{name}", errors="replace")

    done = job.status == "done"
    names = sorted((file.name for file in job.files), key=lambda name: not name.endswith(".html"))
    if (done or (job.status == "failed" and job.reason)) and (job.folder / LOG).exists():
        names.append(LOG)
    return {
        "job": job,
        "level": "bad" if job.error else "good" if done and not job.warnings else "caution",
        "picture": link(THUMBNAIL) if done and (job.folder / THUMBNAIL).exists() else None,
        "links": [(name, link(name)) for name in names],
        "inputs": ", ".join(path.name for path in job.inputs),
        "figures": [_figure(job, key) for key in job.figures if key != "units"],
        "time": "" if job.seconds is None else _duration(job.seconds),
    }


def _figure(job: JobResult, key: str) -> str:
    label, value = LABELS.get(key, key), job.figures[key]
    if key in SHARES:
        return f"{label} {value:.0%}"
    unit = job.figures.get("units", "") if key in LENGTHS else "px" * key.endswith("_px")
    return f"{label} {value if isinstance(value, int) else figures(value)} {unit}".strip()


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
