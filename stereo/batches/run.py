"""A batch from end to end: read and check the jobs, decide which need doing, run and report."""

import os
import time
import uuid
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, cast

from relief_core import progress
from relief_core.errors import UsageError
from relief_core.frames.files import frame_count
from relief_core.frames.sequence import stereo_sequence
from relief_core.jobs.cluster import run_on_cluster
from relief_core.jobs.local import run_locally, worker_count
from relief_core.jobs.task import Record, Task, failed
from relief_core.options import takes
from relief_core.raster.stereo_files import stereo_pictures
from relief_core.report.page import write_page
from relief_core.staging import PARTIAL
from stereo.batches import folder as stored
from stereo.batches.attempt import JobTask, tidy
from stereo.batches.inputs import Inputs
from stereo.batches.job_files import JobFile, check_count, read_jobs, sequence_entries, settings_of
from stereo.batches.jobs import Job, checked_jobs
from stereo.batches.options import BatchOptions
from stereo.batches.result import Batch, JobResult, render, result_of, write_results

# How often the page and the table are brought up to date while jobs run.
REPORT_SECONDS = 15


@takes(BatchOptions)
def batch(options: BatchOptions) -> Batch:
    """Run the jobs of a CSV or TOML file, or of a list of dicts, into folders under `output`.

    Jobs that an earlier run finished are kept. A job that fails does so alone, without raising.

    >>> failed = stereo.batch("jobs.csv", output="results", timeout="20min").failed
    """
    root = cast(Path, options.output)
    with progress.listening(progress.Journal()) as journal:
        jobs, unpaired = _jobs(options)
        groups = waves(jobs, root)
        stored.check_folder(root, options.overwrite)
        run = _BatchRun(options, root, jobs, unpaired, journal)
        if options.dry_run:
            run.foresee(groups)
        else:
            with stored.claimed(root), stored.marked(root, run.id):
                run.carry_out(groups)
        if doubtful := sum(bool(job.warnings) for job in run.results.values()):
            progress.warn(f"{doubtful} of the jobs gave warnings.", f"See {root / stored.INDEX}.")
    return run.outcome()


def _jobs(options: BatchOptions) -> tuple[list[Job], list[Path]]:
    """The jobs, and the frames of a sequence that have no partner."""
    file = JobFile() if options.jobs is None else read_jobs(options.jobs)
    entries, unpaired = file.entries, []
    if options.left is not None:
        if entries:
            raise UsageError("With --left and --right, a job file can give only [defaults].")
        right = None if options.right is None else Path(options.right)
        check_count(min(map(frame_count, filter(None, (Path(options.left), right)))), "--left")
        sequence = stereo_sequence(Path(options.left), right)
        if not (right or options.split or stereo_pictures(sequence.frames[0].left)):
            raise UsageError("--left and --right go together. Give both, or --split.")
        entries, unpaired = sequence_entries(sequence.frames), sequence.unpaired
    if not entries:
        raise UsageError(f"{options.jobs} has no jobs. Add a row, or a [[job]] table, for each.")
    given = list(cast(Sequence[dict[str, Any]], options.defaults))
    given.append({"rig": options.rig, "split": options.split})
    shared = [each for values in given for each in settings_of(values, "the defaults", Path.cwd())]
    return checked_jobs(entries, [file.defaults, shared]), unpaired


class _BatchRun:
    """One run of a batch, and how each job stands in it."""

    def __init__(
        self,
        options: BatchOptions,
        root: Path,
        jobs: list[Job],
        unpaired: list[Path],
        journal: progress.Journal,
    ) -> None:
        self.unpaired = tuple(unpaired)
        self.options, self.root, self.journal = options, root, journal
        self.id, self.start, self.reported = uuid.uuid4().hex, time.perf_counter(), 0.0
        pending, reason = {"status": "pending"}, "waits for another job"
        self.results = {job.name: result_of(job, root / job.name, pending, reason) for job in jobs}

    def outcome(self) -> Batch:
        jobs, seconds = tuple(self.results.values()), time.perf_counter() - self.start
        warnings = self.journal.warnings
        return Batch(self.root, jobs, seconds, self.options.dry_run, warnings, self.unpaired)

    def foresee(self, groups: list[list[Job]]) -> None:
        for group in groups:
            if self._pending(group, Inputs()):
                break  # what the later ones will find is not known yet

    def carry_out(self, groups: list[list[Job]]) -> None:
        with progress.step("Jobs", len(self.results)) as step:
            try:
                for group in groups:
                    self._do(group, step)
            finally:
                published = self._report()
        for name, path in published.items():
            if path != self.root / name:
                progress.warn(
                    f"{self.root / name} is out of date, as another program holds it open."
                    + (f" The new one is {path.name}." if path else ""),
                    "Close it and run the same command again; finished jobs are kept.",
                )

    def _pending(self, group: list[Job], inputs: Inputs) -> list[Job]:
        for job in group:
            self._settle(standing(job, self.root, inputs, self.options.overwrite))
        return [job for job in group if self.results[job.name].status == "pending"]

    def _do(self, group: list[Job], step: progress.Step) -> None:
        inputs = Inputs()
        for job in group:
            tidy(self.root / job.name)
        pending = {job.name: job for job in self._pending(group, inputs)}
        step.advance(len(group) - len(pending))
        if not pending:
            return
        self._report()
        with closing(self._records(list(pending.values()), inputs)) as records:
            for task, record in records:
                job = pending[task.name]
                result = result_of(job, self.root / job.name, record, self.results[job.name].reason)
                self._settle(result)
                step.advance()
                if result.status == "done":
                    progress.note(f"[{step.done}/{step.total}] {job.name}: {result.seconds:.1f} s")
                if time.perf_counter() > self.reported + REPORT_SECONDS:
                    self._report()

    def _records(
        self, jobs: list[Job], inputs: Inputs
    ) -> Generator[tuple[Task, Record], None, None]:
        options, tasks, timeout = self.options, [], cast(float | None, self.options.timeout)
        for job in jobs:
            folder, files = self.root.absolute() / job.name, list(map(str, files_read(job, inputs)))
            tasks.append(JobTask(self.id, str(folder), job, files, timeout))
        if options.scheduler:
            return run_on_cluster(tasks, options.scheduler)
        return run_locally(tasks, options.workers or worker_count(max(job.memory for job in jobs)))

    def _settle(self, result: JobResult) -> None:
        self.results[result.name] = result
        if result.status == "failed":
            progress.warn(f'Job "{result.name}" failed: {result.error}')

    def _report(self) -> dict[str, Path | None]:
        """Bring the table and the page up to date, and say where each went."""
        outcome = self.outcome()
        writers = {
            stored.RESULTS: partial(write_results, outcome),
            stored.INDEX: partial(write_page, html=render(outcome)),
        }
        published = {name: stored.publish(self.root, name, each) for name, each in writers.items()}
        self.reported = time.perf_counter()
        return published


def waves(jobs: Sequence[Job], root: Path) -> list[list[Job]]:
    """The jobs in groups, such that one that reads another's output comes in a later group."""
    by_folder = {Path(os.path.realpath(root)) / job.name: job for job in jobs}
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for job in jobs:
        sorter.add(job.name)
        for path, where in job.paths:
            real = Path(os.path.realpath(path))
            source = by_folder.get(real.parent) or by_folder.get(real)
            if source is job:
                raise UsageError(
                    f"{where}: {path} lies in the folder that this job writes to. "
                    "Give the batch another output folder."
                )
            if source:
                sorter.add(job.name, source.name)
    try:
        sorter.prepare()
    except CycleError as error:
        raise UsageError(f"These jobs wait for each other: {', '.join(error.args[1])}.") from None
    found, places = [], {job.name: place for place, job in enumerate(jobs)}
    while ready := sorter.get_ready():
        found.append([jobs[place] for place in sorted(places[name] for name in ready)])
        sorter.done(*ready)
    return found


def standing(job: Job, root: Path, inputs: Inputs, overwrite: bool) -> JobResult:
    """How a job stands before it is run: done, pending with a reason, or unable to start."""
    folder = root / job.name
    try:
        if obstacle := _obstacle(job, folder, inputs, overwrite):
            return result_of(job, folder, failed(obstacle))
        record = stored.read_record(folder)
        reason = "--overwrite" if overwrite and record else _reason(job, folder, record, inputs)
    except OSError as error:
        return result_of(job, folder, failed(f"Cannot read {error.filename}: {error.strerror}."))
    return result_of(job, folder, {"status": "pending"} if reason else record, reason)


def files_read(job: Job, inputs: Inputs) -> list[Path]:
    return [file for path, _ in job.paths for file in inputs.files_of(path)]


def _obstacle(job: Job, folder: Path, inputs: Inputs, overwrite: bool) -> str:
    for path, where in job.paths:
        if not inputs.files_of(path):
            return f"{where}: {path} {'holds no file' if path.is_dir() else 'does not exist'}."
    if folder.is_symlink() or (folder.exists() and not folder.is_dir()):
        return f"{folder} is a file or a link. Remove it, or give the job another name."
    names = {f.name for f in folder.glob("*") if not f.name.startswith(PARTIAL)}
    if names and not names & {stored.RECORD, stored.LOG} and not overwrite:
        return f"{folder} holds files that no batch wrote. Add --overwrite, or rename the job."
    return ""


def _reason(job: Job, folder: Path, record: Record, inputs: Inputs) -> str:
    """Why a job has to be done; empty if its result stands."""
    if record.get("status") != "done":
        return "new" if not record else "failed before" if record.get("error") else "unfinished"
    if record.get("signature") != job.signature:
        return "options changed"
    files, known = files_read(job, inputs), record.get("inputs", [])
    if len(files) != len(known):
        return "inputs changed"
    for file, before in zip(files, known, strict=True):
        same_name = Path(before["path"]).name == file.name
        if not same_name or inputs.fingerprint(file, before)["sha256"] != before["sha256"]:
            return f"{file.name} changed"
    return next(
        (f"{name} is missing or altered" for name in stored.altered_outputs(folder, record)), ""
    )
