"""A batch from end to end: read and check the jobs, run those that need it, and report."""

import time
import uuid
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, cast

from relief_core import progress
from relief_core.errors import UsageError
from relief_core.jobs.cluster import run_on_cluster
from relief_core.jobs.local import run_locally, worker_count
from relief_core.jobs.task import Record, Task
from relief_core.options import takes
from relief_core.report.page import write_page
from stereo.batches.attempt import JobTask
from stereo.batches.folder import INDEX, RESULTS, check_folder, claimed, publish
from stereo.batches.inputs import Inputs
from stereo.batches.job_files import JobFile, read_jobs, settings_of
from stereo.batches.jobs import Job, checked_jobs
from stereo.batches.options import BatchOptions
from stereo.batches.plan import files_read, standing, waves
from stereo.batches.report import render
from stereo.batches.result import Batch, JobResult, result_of, write_results
from stereo.batches.sequences import sequence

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
        jobs = _jobs(options)
        groups = waves(jobs, root)
        check_folder(root, options.overwrite)
        run = _Run(options, root, jobs, journal)
        if options.dry_run:
            run.foresee(groups)
        else:
            with claimed(root):
                run.carry_out(groups)
        if doubtful := sum(bool(job.warnings) for job in run.results.values()):
            progress.warn(f"{doubtful} of the jobs gave warnings.", f"See {root / INDEX}.")
    return run.outcome()


def _jobs(options: BatchOptions) -> list[Job]:
    file = JobFile() if options.jobs is None else read_jobs(options.jobs)
    entries = file.entries
    if options.left is not None:
        if entries:
            raise UsageError("With --left and --right, a job file can give only [defaults].")
        entries = sequence(str(options.left), str(options.right))
    if not entries:
        raise UsageError(f"{options.jobs} has no jobs. Add a row, or a [[job]] table, for each.")
    given = [*cast(Sequence[dict[str, Any]], options.defaults), {"rig": options.rig}]
    shared = [each for values in given for each in settings_of(values, "the defaults", Path.cwd())]
    return checked_jobs(entries, [file.defaults, shared])


class _Run:
    """One run of a batch, and how each job stands in it."""

    def __init__(
        self, options: BatchOptions, root: Path, jobs: list[Job], journal: progress.Journal
    ) -> None:
        self.options, self.root, self.journal = options, root, journal
        self.id, self.start, self.reported = uuid.uuid4().hex, time.perf_counter(), 0.0
        self.results = {
            job.name: result_of(
                job, root / job.name, {"status": "pending"}, "waits for another job"
            )
            for job in jobs
        }

    def outcome(self) -> Batch:
        jobs, seconds = tuple(self.results.values()), time.perf_counter() - self.start
        return Batch(self.root, jobs, seconds, self.options.dry_run, self.journal.warnings)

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
                self._report()

    def _pending(self, group: list[Job], inputs: Inputs) -> list[Job]:
        for job in group:
            self._settle(standing(job, self.root, inputs, self.options.overwrite))
        return [job for job in group if self.results[job.name].status == "pending"]

    def _do(self, group: list[Job], step: progress.Step) -> None:
        inputs = Inputs()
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
        options = self.options
        tasks = [
            JobTask(
                self.id,
                str(self.root.absolute() / job.name),
                job.command,
                job.options,
                job.output,
                job.signature,
                [str(file) for file in files_read(job, inputs)],
                cast(float | None, options.timeout),
            )
            for job in jobs
        ]
        if options.scheduler:
            return run_on_cluster(tasks, options.scheduler)
        return run_locally(tasks, options.workers or worker_count(max(job.memory for job in jobs)))

    def _settle(self, result: JobResult) -> None:
        self.results[result.name] = result
        if result.status == "failed":
            progress.warn(f'Job "{result.name}" failed: {result.error}')

    def _report(self) -> None:
        outcome = self.outcome()
        publish(self.root, RESULTS, partial(write_results, outcome))
        publish(self.root, INDEX, partial(write_page, html=render(outcome)))
        self.reported = time.perf_counter()
