"""What a batch keeps in its folder, and the locks that guard it.

A job is finished if and only if its job.json says "done". That is the last thing that an
attempt writes, and the first thing that the next attempt takes back.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock

from relief_core.errors import HeldOpenError, ReliefError
from relief_core.jobs.claim import claim
from relief_core.jobs.task import Record
from relief_core.output import atomic_file, check_output, json_text

BATCH_FORMAT, JOB_FORMAT, VERSION = "relief-batch", "relief-job", 1
STATE, MARK = ".relief-batch", "batch.json"
INDEX, RESULTS = "index.html", "results.csv"
STAND_IN = ".relief-new"
RECORD, LOG, THUMBNAIL, PREVIOUS = "job.json", "job.log", "thumbnail.jpg", "previous"
OWN_NAMES = (INDEX, RESULTS, RECORD, LOG, THUMBNAIL)


def check_folder(root: Path, overwrite: bool) -> None:
    """Refuse a folder of a newer relief, or one whose index and results are someone else's."""
    if root.exists() and not root.is_dir():
        raise ReliefError(f"{root} is a file. Give a folder for the batch.")
    ours = _read(root / STATE / MARK, BATCH_FORMAT) is not None
    for name in (INDEX, RESULTS):
        if (root / name).exists():
            check_output(root / name, overwrite or ours)


@contextmanager
def claimed(root: Path) -> Iterator[None]:
    with claim(root, STATE, "batch"):
        (root / STATE / "locks").mkdir(exist_ok=True)
        _write(root / STATE / MARK, {"format": BATCH_FORMAT, "version": VERSION})
        yield


def run_mark(root: Path, run: str) -> Path:
    """Shows a cluster's worker that it sees this very folder, and not one of its own disk."""
    return root / STATE / f"run-{run}"


@contextmanager
def marked(root: Path, run: str) -> Iterator[None]:
    for stale in (root / STATE).glob(run_mark(root, "*").name):
        stale.unlink()
    run_mark(root, run).touch()
    try:
        yield
    finally:
        run_mark(root, run).unlink(missing_ok=True)


def job_lock(folder: Path) -> BaseFileLock:
    """Held by whoever writes in a job's folder. On a cluster that may outlive the run."""
    return FileLock(folder.parent / STATE / "locks" / folder.name)


def publish(root: Path, name: str, write: Callable[[Path], None]) -> Path | None:
    """Replace one of the batch's own files, and say where it went.

    While another program holds it open, it goes to a stand-in; nowhere if that is held too.
    """
    own = root / name
    stand_in = own.with_stem(own.stem + STAND_IN)
    for path in (own, stand_in):
        with suppress(HeldOpenError):
            with atomic_file(path, overwrite=True) as file:
                write(file)
            if path == own:
                with suppress(OSError):
                    stand_in.unlink()
            return path
    return None


def read_record(folder: Path) -> Record:
    """The job's record; empty if it has none that can be read."""
    return _read(folder / RECORD, JOB_FORMAT) or {}


def write_record(folder: Path, record: Record) -> None:
    _write(folder / RECORD, {"format": JOB_FORMAT, "version": VERSION} | record)


def recorded_files(record: Record) -> dict[str, int]:
    """The size of each output, by a name that cannot lead out of the job's folder."""
    return {name: size for name, size in record.get("files", {}).items() if Path(name).name == name}


def altered_outputs(folder: Path, record: Record) -> list[str]:
    """The recorded outputs that are gone, or no longer of their size."""
    return [
        name
        for name, size in recorded_files(record).items()
        if not (folder / name).is_file() or (folder / name).stat().st_size != size
    ]


def _read(path: Path, kind: str) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("format") != kind:
        return None
    if record.get("version") != VERSION:
        raise ReliefError(
            f"{path} is of version {record.get('version')}, and this relief reads version "
            f"{VERSION}. Upgrade relief, or choose another folder."
        )
    return record


def _write(path: Path, record: Record) -> None:
    with atomic_file(path, overwrite=True) as file:
        file.write_text(json_text(record), encoding="utf-8")
