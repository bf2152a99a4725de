"""Where a survey keeps its finished pieces until the end, and how the others get done.

A piece is a folder that is named for all that its result depends on. Its record comes last, so a
run that was killed resumes with the pieces that have none.
"""

import ctypes
import gc
import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
import traceback
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.jobs.claim import claim
from relief_core.jobs.cluster import run_on_cluster
from relief_core.jobs.local import run_locally, worker_count
from relief_core.jobs.task import Record, failed
from relief_core.output import NO_ROOM, atomic_files, json_text, plain

STATE, RECORD = ".relief-survey", "record.json"
# What the run itself holds while it waits, and the least that a worker is quick in.
RUN_BYTES, WORKER_BYTES = 300_000_000, 700_000_000
LEAST_BYTES = 200_000_000


class Job(Protocol):
    """One piece of work. It is pickled to reach the process that does it."""

    @property
    def subject(self) -> str: ...

    @property
    def reads(self) -> Sequence[Path]:
        """The user's files that it needs."""

    def __call__(self, folder: Path, memory: int) -> dict[str, Any]:
        """Write its files into `folder`, and give its figures."""


@dataclass(frozen=True)
class Piece:
    """A `Job` as the runner takes it."""

    run: str
    folder: Path
    job: Job
    memory: int
    timeout: None = None

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def subject(self) -> str:
        return self.job.subject

    def obstacle(self) -> str | None:
        for path in (self.folder.parent / self.run, *self.job.reads):
            if not path.exists():
                shown = self.folder.parents[1] if path.name == self.run else path
                return f"cannot see {shown}. The cluster must share the images and the output."
        writable = os.access(self.folder.parent, os.W_OK)
        return None if writable else f"may not write in {self.folder.parents[1]}."

    def prepare(self) -> None:
        """Unpickling the job has imported all that it needs."""

    def carry_out(self) -> Record:
        start, journal = time.perf_counter(), progress.Journal()
        try:
            with finishing(self.folder) as record, progress.listening(journal):
                try:
                    record |= {"status": "done", **self.job(self.folder, self.memory)}
                except PermanentError as error:
                    record |= failed(str(error)) | {"final": True}
                record |= {"notices": journal.notices, "seconds": time.perf_counter() - start}
        except ReliefError as error:
            return failed(str(error))
        except OSError as error:
            return failed(f"Cannot write in {self.folder.parents[1]}: {error.strerror or error}.")
        except Exception as error:
            cause = traceback.format_exception_only(error)[-1].strip()
            return failed(f"relief failed unexpectedly on {self.subject} ({cause}).")
        return plain(record)

    def abandon(self, cause: str, seconds: float) -> Record:
        return failed(cause)


class PermanentError(ReliefError):
    """A failure that another run would only repeat."""


@contextmanager
def finishing(folder: Path) -> Iterator[Record]:
    """Empty a piece's folder, and give the record that marks it finished once the block ends."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    record: Record = {}
    yield record
    for path in folder.iterdir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
    record["files"] = {path.name: path.stat().st_size for path in folder.iterdir()}
    with atomic_files(folder, [RECORD], True) as staging:
        (staging / RECORD).write_text(json_text(record), encoding="utf-8")


def record_in(folder: Path) -> Record | None:
    """None unless the piece is finished, and its files are still whole."""
    with suppress(OSError, ValueError, KeyError):
        record = dict(json.loads((folder / RECORD).read_text(encoding="utf-8")))
        if all((folder / name).stat().st_size == size for name, size in record["files"].items()):
            return record
    return None


def _give_back_memory() -> None:
    """glibc keeps what the adjustment's threads have freed, and the workers need it."""
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def digest(*values: Any) -> str:
    """A short name for plain data and arrays."""

    def told(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return [value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
        return list(map(told, value)) if isinstance(value, list | tuple) else plain(value)

    return hashlib.sha256(json.dumps(told(values), default=str).encode()).hexdigest()[:12]


@dataclass(eq=False)
class Workspace:
    folder: Path
    memory: int
    workers: int | None
    scheduler: str | None
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    keep: bool = False
    """Whether the pieces stay when the run ends well, so that another can mend what failed."""

    def done(self, jobs: Mapping[str, Job], step_name: str) -> dict[str, Record]:
        """The record of each job, by its folder's name. Finished ones are not done again."""
        found = {name: record for name in jobs if (record := record_in(self.folder / name))}
        pending = [name for name in jobs if name not in found]
        if found and pending:
            progress.note(f"{step_name}: {len(found)} of {len(jobs)} were done by an earlier run.")
        if pending:
            _give_back_memory()
            spare = max(self.memory - RUN_BYTES, LEAST_BYTES)
            usual = min(worker_count(WORKER_BYTES), max(spare // WORKER_BYTES, 1))
            workers = min(self.workers or usual, len(pending))
            each = self.memory if self.scheduler else max(spare // workers, LEAST_BYTES)
            pieces = [Piece(self.run, self.folder / name, jobs[name], each) for name in pending]
            records = (
                run_on_cluster(pieces, self.scheduler)
                if self.scheduler
                else run_locally(pieces, workers)
            )
            with progress.step(step_name, len(pieces)) as step, closing(records):
                for piece, record in records:
                    found[piece.name] = record
                    step.advance()
        return {name: found[name] for name in jobs}

    def all_done(self, jobs: Mapping[str, Job], step_name: str) -> dict[str, Record]:
        """Likewise, for work that the result cannot do without."""
        records = self.done(jobs, step_name)
        for record in records.values():
            if record["status"] != "done":
                raise ReliefError(f"{record.get('error', '')} Run again to resume.".strip())
        return records


@contextmanager
def workspace(
    output: Path | None, memory: int, workers: int | None, scheduler: str | None
) -> Iterator[Workspace]:
    """In the output folder, which it holds against other runs; with none, in a temporary one."""
    if output is None:
        with tempfile.TemporaryDirectory(prefix="relief-", ignore_cleanup_errors=True) as scratch:
            yield Workspace(Path(scratch), memory, workers, scheduler)
        return
    made = [each for each in (output, *output.parents) if not each.exists()]
    space, ended = Workspace(output.absolute() / STATE, memory, workers, scheduler), False
    needless = False
    try:
        with claim(output, STATE, "survey"):
            try:
                (space.folder / space.run).touch()  # by which a cluster's worker knows the folder
                yield space
                ended = True
            except OSError as error:
                if error.errno not in NO_ROOM:
                    raise
                raise ReliefError(
                    f"Cannot write in {output}: {error.strerror}. Free some space, and run again "
                    "to resume."
                ) from error
            finally:
                (space.folder / space.run).unlink(missing_ok=True)
                needless = (ended and not space.keep) or not any(space.folder.glob(f"*/{RECORD}"))
                for piece in filter(Path.is_dir, space.folder.iterdir() if needless else ()):
                    shutil.rmtree(piece, ignore_errors=True)
    finally:
        if needless:  # only now, since Windows cannot remove a lock that is held
            shutil.rmtree(space.folder, ignore_errors=True)
            for folder in made:
                with suppress(OSError):
                    folder.rmdir()  # succeeds only if nothing arrived
