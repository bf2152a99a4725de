"""Keeps a folder to one run at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from relief_core.errors import ReliefError
from relief_core.staging import sweep


@contextmanager
def claim(root: Path, state: str, kind: str) -> Iterator[None]:
    """Hold `root` by a lock in its folder `state`, which the system frees however the run ends."""
    lock = FileLock(root / state / "lock", blocking=False)
    try:
        (root / state).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ReliefError(
            f"Another {kind} is running in {root}. Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise ReliefError(
            f"Cannot write {root}: {error.strerror}. Write somewhere else."
        ) from error
    try:
        sweep(root / state)
        yield
    finally:
        lock.release()
