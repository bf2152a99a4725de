"""The hidden folder in which output is made, and the swap that brings a set of files into place.

    .relief-partial-XXXX/
        lock        held while the run lives; the system frees it however the run ends
        new/        the files, as they are written
        old/        those that they replace, during the swap
        swap.json   the names of both, during the swap

A swap is renames alone, and deletes nothing. So one that fails, or is killed, can be taken back,
and so can the taking back.
"""

import errno
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from filelock import BaseFileLock

PARTIAL = ".relief-partial-"
"""How the name of a folder of unfinished output starts."""
LOCK, NEW, OLD, PLAN = "lock", "new", "old", "swap.json"
TRIES = 20

# To list a folder of frames again for each frame would cost more than the frames do.
CROWD, SECONDS_BETWEEN_SWEEPS = 1_000, 30
_crowds_swept: dict[Path, float] = {}


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """An empty folder on the disk of `folder`, which no other run touches while this one lives."""
    partial, lock = _locked_folder(folder)
    try:
        (partial / NEW).mkdir()
        yield partial / NEW
    finally:
        _clear(partial, lock)


def swap(staging: Path, owned: Sequence[str], written: Sequence[str]) -> None:
    """Put the `written` files in place of all the `owned`. The last goes first and comes last."""
    partial, folder = staging.parent, staging.parent.parent
    if len(owned) > 1:  # one file is replaced in one step
        (partial / OLD).mkdir()
        with (partial / "draft").open("w", encoding="utf-8") as file:
            json.dump({"owned": list(owned), "written": list(written)}, file)
            file.flush()
            os.fsync(file.fileno())
        (partial / "draft").replace(partial / PLAN)
        for name in reversed(owned):
            if os.path.lexists(folder / name):
                (folder / name).replace(partial / OLD / name)
    for name in written:
        (staging / name).replace(folder / name)
    (partial / PLAN).unlink(missing_ok=True)


def sweep(folder: Path) -> None:
    """Take back any swap that a killed run left unfinished in `folder`, and clear what it left."""
    if time.monotonic() < _crowds_swept.get(folder, float("-inf")) + SECONDS_BETWEEN_SWEEPS:
        return
    try:
        names = os.listdir(folder)  # noqa: PTH208
    except OSError:
        return
    if len(names) > CROWD:
        _crowds_swept[folder] = time.monotonic()
    for partial in (folder / name for name in names if name.startswith(PARTIAL)):
        with suppress(OSError):  # it is a live run's, or another user's
            if partial.is_symlink():
                continue
            if not any(partial.iterdir()):
                partial.rmdir()
            elif lock := _lock_of(partial):
                _clear(partial, lock)


def _locked_folder(folder: Path) -> tuple[Path, "BaseFileLock | None"]:
    for _ in range(TRIES):  # another run may sweep it away in the instant before it is locked
        partial = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=folder))
        with suppress(OSError):
            lock = _lock_of(partial)
            if lock is None or (partial / LOCK).exists():
                return partial, lock
            lock.release()
        shutil.rmtree(partial, ignore_errors=True)
    return Path(tempfile.mkdtemp(prefix=PARTIAL, dir=folder)), None


def _lock_of(partial: Path) -> "BaseFileLock | None":
    """The lock, held; None on a disk that has no locks. An OSError if another run has it."""
    from filelock import FileLock

    lock = FileLock(partial / LOCK, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except NotImplementedError:
        return None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP):
            raise
        return None
    return lock


def _clear(partial: Path, lock: "BaseFileLock | None") -> None:
    """Remove a staging folder; but not while it holds old files that cannot be put back."""
    try:
        _take_back(partial)
        (partial / PLAN).unlink(missing_ok=True)  # first, for it would misread a half-empty folder
        shutil.rmtree(partial, ignore_errors=True)
    finally:
        if lock:
            lock.release()
    with suppress(OSError):  # Windows and NFS keep a file for as long as it is open
        if os.name == "nt":
            (partial / LOCK).unlink(missing_ok=True)
        partial.rmdir()


def _take_back(partial: Path) -> None:
    """Undo a swap, unless the folder holds a whole set: the old, the new, or a later one."""
    folder = partial.parent
    try:
        plan = json.loads((partial / PLAN).read_bytes())
        owned, written = ([Path(name).name for name in plan[key]] for key in ("owned", "written"))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return
    arrived = [name for name in written if not (partial / NEW / name).exists()]
    if os.path.lexists(folder / owned[-1]) or (written and arrived == written):
        return
    for name in reversed(arrived):
        if (folder / name).exists():
            (folder / name).replace(partial / NEW / name)
        else:  # someone has deleted it; the old one must not be mistaken for it later
            (partial / NEW / name).touch()
    for name in owned:
        if os.path.lexists(partial / OLD / name) and not os.path.lexists(folder / name):
            (partial / OLD / name).replace(folder / name)
