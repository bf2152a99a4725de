"""Outputs that appear whole or not at all."""

import dataclasses
import errno
import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from relief_core.errors import HeldOpenError, ReliefError
from relief_core.staging import PARTIAL, staging_in, swap, sweep

PathLike = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: PathLike, overwrite: bool) -> None:
    """Refuse, before any work is done, an output file that could not be written after it.

    What a killed run left in its folder is first put right.
    """
    target = Path(path)
    with _writing(target):
        standing = next(folder for folder in target.absolute().parents if folder.exists())
        sweep(standing)
        _check_name(target, overwrite)
        trial = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=standing))
        with suppress(FileNotFoundError):  # another run has swept it away
            trial.rmdir()


@contextmanager
def atomic_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Give a path with the same name to write to, and move the file into place on success."""
    target = Path(path)
    with atomic_files(target.parent, [target.name], overwrite) as staging:
        yield staging / target.name


@contextmanager
def atomic_files(folder: PathLike, owned: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Give a folder to write in, and move its files into `folder` on success.

    `owned` lists every name that this kind of output may have. Old files of those names go,
    whether or not they are written again, and no other file is touched. The last name goes
    first and comes last, so it marks a complete set. If the move fails the old files come back,
    and if it is killed the next `check_output` or `sweep` in the folder brings them back.
    """
    target = Path(folder)
    for name in owned:
        check_output(target / name, overwrite)
    missing = [each for each in (target, *target.parents) if not each.exists()]
    try:
        with _writing(target / owned[0] if len(owned) == 1 else target):
            target.mkdir(parents=True, exist_ok=True)
            with staging_in(target) as staging:
                yield staging
                _move_in(staging, target, owned, overwrite)
    finally:
        for made in missing:
            with suppress(OSError):
                made.rmdir()  # succeeds only if nothing arrived


def _check_name(target: Path, overwrite: bool) -> None:
    with suppress(FileNotFoundError):
        target.lstat()  # from Python 3.14 on, the tests below hide a name that is too long
    if target.is_dir():
        raise ReliefError(f"{target} is a folder. Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise ReliefError(f"{target} is not an ordinary file. Choose another output.")
    if target.exists() and not overwrite:
        raise ReliefError(f"{target} already exists. Add --overwrite, or choose another name.")


def _move_in(staging: Path, target: Path, owned: Sequence[str], overwrite: bool) -> None:
    written = [name for name in owned if (staging / name).exists()]
    for name in written:
        with (staging / name).open("r+b") as file:
            os.fsync(file.fileno())  # some file systems own up to a full disk only now
    sweep(target)  # another run may have finished, or been killed, meanwhile
    for name in owned:
        _check_name(target / name, overwrite)
    try:
        swap(staging, owned, written)
    except PermissionError as error:
        name = Path(error.filename).name if error.filename else owned[-1]
        raise HeldOpenError(
            f"Cannot replace {target / name}: {error.strerror}. If another program has it open, "
            "close it there and run again."
        ) from error


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Free some space, or write" if error.errno in NO_ROOM else "Write"
        raise ReliefError(
            f"Cannot write {target}: {error.strerror or error}. {remedy} somewhere else."
        ) from error


def plain(value: Any) -> Any:
    """`value` in the types that JSON has. NaN and infinity become null."""
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def attributes(result: object, *names: str) -> dict[str, Any]:
    """The named attributes of a result, as plain data for its summary."""
    return {name: plain(getattr(result, name)) for name in names}


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=2) + "\n"
