"""Outputs that appear whole or not at all."""

import dataclasses
import errno
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from relief_core.errors import ReliefError

PathLike = str | os.PathLike[str]

PARTIAL = ".relief-partial-"
"""How the name of a folder of unfinished output starts."""


def check_output(path: PathLike, overwrite: bool) -> None:
    """Refuse, before any work is done, an output file that could not be written after it."""
    target = Path(path)
    with _writing(target):
        if target.is_dir():
            raise ReliefError(f"{target} is a folder. Give the name of a file to write.")
        if target.exists() and not target.is_file():
            raise ReliefError(f"{target} is not an ordinary file. Choose another output.")
        if target.exists() and not overwrite:
            raise ReliefError(f"{target} already exists. Add --overwrite, or choose another name.")
        standing = next(folder for folder in target.absolute().parents if folder.exists())
        Path(tempfile.mkdtemp(prefix=PARTIAL, dir=standing)).rmdir()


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
    first and comes last, so it marks a complete set.
    """
    target = Path(folder)
    for name in owned:
        check_output(target / name, overwrite)
    missing = [each for each in (target, *target.parents) if not each.exists()]
    staging = None
    try:
        with _writing(target / owned[0] if len(owned) == 1 else target):
            target.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=target))
            yield staging
            _move_in(staging, target, owned, overwrite)
    finally:
        if staging:
            shutil.rmtree(staging, ignore_errors=True)
        for made in missing:
            with suppress(OSError):
                made.rmdir()  # succeeds only if nothing arrived


def sweep(folder: Path) -> None:
    """Remove what a killed process left half written. The caller holds the folder's lock."""
    for partial in folder.glob(f"{PARTIAL}*"):
        shutil.rmtree(partial, ignore_errors=True)


def _move_in(staging: Path, target: Path, owned: Sequence[str], overwrite: bool) -> None:
    written = [name for name in owned if (staging / name).exists()]
    for name in written:
        with (staging / name).open("r+b") as file:
            os.fsync(file.fileno())  # some file systems own up to a full disk only now
    for name in owned:
        check_output(target / name, overwrite)  # another run may have finished meanwhile
    if len(owned) > 1:
        for name in reversed(owned):
            (target / name).unlink(missing_ok=True)
    for name in written:
        (staging / name).replace(target / name)


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, or write" if full else "Write"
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
