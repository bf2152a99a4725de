"""One attempt at one job, in the worker's process, and what is left to do if that dies."""

import os
import socket
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from filelock import Timeout

from relief_core import progress
from relief_core.errors import ReliefError
from relief_core.jobs.task import Record, failed
from relief_core.output import plain
from relief_core.staging import sweep
from stereo.batches import folder as stored
from stereo.batches.commands import COMMANDS
from stereo.batches.folder import LOG, PREVIOUS, THUMBNAIL, job_lock, read_record
from stereo.batches.inputs import Inputs
from stereo.batches.jobs import Job

# A worker keeps its digests, since a thousand jobs may read one video.
_FINGERPRINTS = Inputs()


@dataclass(frozen=True)
class JobTask:
    """A batch's job as a `Task` of the runner."""

    run: str
    folder: str
    job: Job
    inputs: list[str]
    timeout: float | None

    @property
    def name(self) -> str:
        return self.job.name

    @property
    def subject(self) -> str:
        return Path(self.inputs[0]).name if self.inputs else self.name

    def obstacle(self) -> str | None:
        root = Path(self.folder).parent
        for path in (stored.run_mark(root, self.run), *map(Path, self.inputs)):
            if not os.path.exists(path):  # noqa: PTH110
                unseen = path if str(path) in self.inputs else root
                return f"does not see {unseen}. It must be on a shared disk, at the same path."
        return None if os.access(root, os.W_OK) else f"may not write in {root}."

    def prepare(self) -> None:
        COMMANDS[self.job.command].function()

    def carry_out(self) -> Record:
        folder = Path(self.folder)
        try:
            with _held(folder):
                record = read_record(folder)
                if (record.get("run"), record.get("status")) == (self.run, "done"):
                    return record  # a cluster may hand out a task twice
                folder.mkdir(exist_ok=True)
                with _printing_to(folder / LOG):
                    say(_this_process())
                    return attempt(self)
        except ReliefError as error:
            return failed(str(error))
        except OSError as error:
            return failed(f"Cannot write {folder}: {error.strerror}.")

    def abandon(self, cause: str, seconds: float) -> Record:
        folder = Path(self.folder)
        failure = failed(cause) | {"seconds": round(seconds, 3)}
        # If the lock is taken or the disk is full, the record stays unfinished, which is true too.
        with suppress(Timeout, OSError, ReliefError), job_lock(folder).acquire(blocking=False):
            record = read_record(folder)
            if record.get("run") == self.run:
                if record["status"] != "running":
                    return record
                _put_aside(folder, record)
                _withdraw(folder, record)
                stored.write_record(folder, record | failure)
                with (folder / LOG).open("a", encoding="utf-8", errors="replace") as log:
                    print(time.strftime("%H:%M:%S"), "Failed:", cause, file=log)
        return failure


class _Log(progress.Journal):
    """Prints steps and notices; the worker has turned its standard output to the job's log."""

    def began(self, step: progress.Step) -> None:
        if step.depth == 0:
            say(step.name)

    def noticed(self, notice: progress.Notice) -> None:
        if notice not in self.notices:
            say(f"{'Warning: ' * notice.warning}{notice}")
        super().noticed(notice)


def say(text: str) -> None:
    with suppress(OSError):  # a full disk is told by the job's own output
        print(time.strftime("%H:%M:%S"), text, flush=True)


def attempt(task: JobTask) -> Record:
    """Do the job and record how it ended. The caller holds its lock."""
    folder, start = Path(task.folder), time.perf_counter()
    record = _begin(task, folder)
    say(f"relief {record['relief']} {task.job.command}")
    for name, value in task.job.options.items():
        say(f"  {name} = {value}")
    with progress.listening(_Log(), alone=True) as log:
        try:
            record |= _work(task, folder)
        except Exception as error:
            record |= failed(_cause(error, task))
            _withdraw(folder, record)
    record["warnings"] = [{"message": w.message, "remedy": w.remedy} for w in log.warnings]
    record["seconds"] = round(time.perf_counter() - start, 3)
    say(f"Failed: {record['error']}" if "error" in record else f"Done in {record['seconds']} s")
    if record["status"] == "done":
        del record["others"]
        if not record["replaces"]:
            del record["replaces"]
    stored.write_record(folder, record)
    _forget(folder, record)
    return record


def tidy(folder: Path) -> None:
    """Put right what a killed attempt left, whether or not the job is to be done again."""
    if folder.is_symlink() or not folder.is_dir():
        return
    sweep(folder)
    if _is_halfway(read_record(folder)):
        # If the lock is taken, a cluster is still at the job, and will see to it.
        with suppress(OSError, ReliefError), job_lock(folder).acquire(blocking=False):
            if _is_halfway(record := read_record(folder)):
                (_forget if record.get("status") == "done" else _put_aside)(folder, record)


def _is_halfway(record: Record) -> bool:
    """Whether the old result was being put aside, or being deleted."""
    return bool(record.get("replaces" if record.get("status") == "done" else "files"))


def _begin(task: JobTask, folder: Path) -> Record:
    """Take back the old result. It waits in PREVIOUS until a new one is whole.

    "replaces" has the size of each file of that result, and "others" names the user's own files.
    """
    sweep(folder)
    old = read_record(folder)
    outdated = stored.recorded_files(old)
    record: Record = {"status": "running", "run": task.run, "relief": version("relief-stereo")}
    record |= {"signature": task.job.signature, "files": outdated}
    record["replaces"] = old.get("replaces", {}) | outdated
    record["others"] = sorted(_listing(folder).keys() - outdated.keys())
    stored.write_record(folder, record)
    _put_aside(folder, record)
    return record


def _put_aside(folder: Path, record: Record) -> None:
    outdated = stored.recorded_files(record)
    (folder / THUMBNAIL).unlink(missing_ok=True)
    for name in outdated.keys() & _listing(folder).keys():
        (folder / PREVIOUS).mkdir(exist_ok=True)
        (folder / name).replace(folder / PREVIOUS / name)
    record["files"] = {}
    if outdated:
        stored.write_record(folder, record)


def _work(task: JobTask, folder: Path) -> Record:
    from stereo.batches.thumbnails import write_thumbnail

    # Before the work, so that a file that changes meanwhile counts as changed.
    inputs = [_FINGERPRINTS.fingerprint(Path(file)) for file in task.inputs]
    before = _listing(folder)
    run = COMMANDS[task.job.command].function()
    summary = run(**task.job.options, output=folder / task.job.output, overwrite=True).summary()
    made = [name for name, stamp in _listing(folder).items() if stamp != before.get(name)]
    try:
        write_thumbnail(folder / THUMBNAIL, [*(folder / n for n in made), *map(Path, task.inputs)])
    except ReliefError as error:
        say(f"No thumbnail: {error}")
    files = {name: (folder / name).stat().st_size for name in made}
    return {"status": "done", "inputs": inputs, "files": files, "summary": plain(summary)}


def _listing(folder: Path) -> dict[str, tuple[int, int]]:
    files = [f for f in sorted(folder.iterdir()) if f.is_file() and f.name not in stored.OWN_NAMES]
    return {file.name: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


def _withdraw(folder: Path, record: Record) -> None:
    """Take whatever a failed attempt wrote out of sight."""
    sweep(folder)
    (folder / THUMBNAIL).unlink(missing_ok=True)
    for name in _listing(folder).keys() - set(record["others"]):
        (folder / PREVIOUS).mkdir(exist_ok=True)
        if not (folder / PREVIOUS / name).exists():
            (folder / name).replace(folder / PREVIOUS / name)
        else:
            (folder / name).unlink()


def _forget(folder: Path, record: Record) -> None:
    """Delete the old result of a job that is done, but no file that someone has worked on since."""
    if record["status"] != "done" or "replaces" not in record:
        return
    old = {"files": record.pop("replaces")}
    for name in stored.recorded_files(old).keys() - stored.altered_outputs(folder / PREVIOUS, old):
        (folder / PREVIOUS / name).unlink()
    with suppress(OSError):
        (folder / PREVIOUS).rmdir()
    stored.write_record(folder, record)


def _cause(error: Exception, task: JobTask) -> str:
    if isinstance(error, ReliefError):
        return str(error)
    with suppress(OSError):
        traceback.print_exc()
    if isinstance(error, MemoryError):
        return f"Out of memory on {task.subject}. Give a smaller memory, or fewer --workers."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return f"relief failed unexpectedly on {task.subject} ({type(error).__name__}: {error})."


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    """Hold the job's lock. A cluster may still be at this job for a run that was killed."""
    lock = job_lock(folder)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        folder.mkdir(exist_ok=True)
        with (folder / LOG).open("a") as log:
            print(f"{_this_process()} waits for another to leave this job.", file=log)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _this_process() -> str:
    return f"Process {os.getpid()} on {socket.gethostname()}"


@contextmanager
def _printing_to(log: Path) -> Iterator[None]:
    """Send all output there, that of compiled libraries and of a crash included."""
    log.unlink(missing_ok=True)
    usual = os.dup(2)
    with log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    try:
        yield
    finally:
        for stream in (1, 2):
            os.dup2(usual, stream)
        os.close(usual)
