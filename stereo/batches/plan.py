"""Decides which jobs need doing, and in what order."""

import os
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from relief_core.errors import UsageError
from relief_core.jobs.task import Record
from relief_core.output import PARTIAL
from stereo.batches.folder import LOG, RECORD, altered_outputs, read_record
from stereo.batches.inputs import Inputs
from stereo.batches.jobs import Job
from stereo.batches.result import JobResult, result_of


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
    found = []
    while ready := set(sorter.get_ready()):
        found.append([job for job in jobs if job.name in ready])
        sorter.done(*ready)
    return found


def standing(job: Job, root: Path, inputs: Inputs, overwrite: bool) -> JobResult:
    """How a job stands before it is run: done, pending with a reason, or unable to start."""
    folder = root / job.name
    try:
        if obstacle := _obstacle(job, folder, inputs, overwrite):
            return result_of(job, folder, {"status": "failed", "error": obstacle})
        record = read_record(folder)
        reason = "--overwrite" if overwrite and record else _reason(job, folder, record, inputs)
    except OSError as error:
        cause = f"Cannot read {error.filename}: {error.strerror}."
        return result_of(job, folder, {"status": "failed", "error": cause})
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
    if names and not names & {RECORD, LOG} and not overwrite:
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
    return next((f"{name} is missing or altered" for name in altered_outputs(folder, record)), "")
