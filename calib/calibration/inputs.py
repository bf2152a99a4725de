"""What was given for each camera: its name, its files, and which of them are synchronised."""

import glob
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calib.targets.target import Detection
from relief_core import progress
from relief_core.errors import ReliefError, UsageError
from relief_core.raster.images import Image

IMAGE_SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pnm", ".jp2"}
TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".pts", ".xyz"}
# Text that lies in folders of data without being data.
NOT_VIEWS = {"readme", "license", "licence", "notes"}


@dataclass(frozen=True, eq=False)
class Shot:
    """One view as it was given: a path, an image, an array of points or a Detection."""

    name: str
    content: Any

    @property
    def is_image(self) -> bool:
        if isinstance(self.content, Path):
            return self.content.suffix.lower() not in TABLE_SUFFIXES and _is_binary(self.content)
        if isinstance(self.content, np.ndarray):
            return not (self.content.ndim == 2 and self.content.shape[1] in (2, 5))
        return isinstance(self.content, Image)


@dataclass(frozen=True, eq=False)
class CameraInput:
    name: str
    shots: list[Shot]


def gather(cameras: Sequence[Any], target: Any) -> list[CameraInput]:
    """The target's own file is passed over where a folder or a glob takes it in."""
    skipped = os.path.realpath(target) if isinstance(target, str | os.PathLike) else ""
    shots = [_shots(given, skipped, number) for number, given in enumerate(cameras, 1)]
    paths = [[s.content for s in each if isinstance(s.content, Path)] for each in shots]
    taken: set[Path] = set()
    for path in (path for each in paths for path in each):
        if path.resolve() in taken:
            raise UsageError(f"{path} is given twice. Each file belongs to one camera.")
        taken.add(path.resolve())
    folders = [given if isinstance(given, Path) and given.is_dir() else None for given in cameras]
    return list(map(CameraInput, camera_names(paths, folders), shots))


def _shots(given: Any, skipped: str, number: int) -> list[Shot]:
    if isinstance(given, Path):
        return [Shot(path.name, path) for path in _files(given, skipped)]
    if isinstance(given, Mapping):
        shots = [_shot(item, str(name), renamed=True) for name, item in given.items()]
    else:
        items = given if isinstance(given, list | tuple) else [given]
        shots = [_shot(item, f"view {index}") for index, item in enumerate(items, 1)]
    if not shots:
        raise UsageError(f"Camera {number} has no views.")
    return shots


def _shot(item: Any, name: str, renamed: bool = False) -> Shot:
    if isinstance(item, str | os.PathLike):
        return Shot(name if renamed else Path(item).name, Path(item))
    if not isinstance(item, np.ndarray | Detection | Image):
        raise UsageError(f"A view is a path or an array, not a {type(item).__name__}.")
    return Shot(name, item)


def _files(given: Path, skipped: str) -> list[Path]:
    if given.is_dir():
        found = list(given.iterdir())
    elif given.exists():
        return [given]
    elif glob.has_magic(str(given)):
        found = [Path(each) for each in glob.glob(os.fspath(given.expanduser()))]  # noqa: PTH207
    else:
        raise ReliefError(f"{given} does not exist. Check the name and the folder.")
    found = [
        path
        for path in sorted(found, key=lambda path: natural_order(str(path)))
        if path.is_file() and not path.name.startswith(".") and os.path.realpath(path) != skipped
        if path.stem.lower() not in NOT_VIEWS
    ]
    for suffixes in (IMAGE_SUFFIXES, TABLE_SUFFIXES):
        if chosen := [path for path in found if path.suffix.lower() in suffixes]:
            return chosen
    if found and not given.is_dir():
        return found
    raise ReliefError(f"There are no images or tables in {given}. Check the name and the folder.")


def _is_binary(path: Path) -> bool:
    """Whether a file is an image, by its name or else by holding bytes that no text has."""
    if path.suffix.lower() in IMAGE_SUFFIXES or not path.is_file():
        return True
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except OSError:
        return True  # the image reader words the failure
    return b"\0" in start and not start.startswith((b"\xff\xfe", b"\xfe\xff"))


Tokens = tuple[str | int, ...]


def natural_order(name: str) -> list[tuple[int, str]]:
    """A key that sorts view2 before view10."""
    return [(t, "") if isinstance(t, int) else (-1, t) for t in _tokens(name)]


def frame_numbers(names: Sequence[Sequence[str]]) -> list[list[int]]:
    """For each camera's file names, the number of each one's synchronised frame.

    Names are read in several ways, and the way that pairs the most is taken. If none pairs any,
    cameras with equally many views are paired in order. The geometry checks the outcome later.
    """
    in_order = [list(range(len(each))) for each in names]
    if len(names) == 1 or all(len(each) == 1 for each in names):
        return in_order
    whole = [[_tokens(re.sub(r"\.[^\W\d]\w{0,3}$", "", name)) for name in each] for each in names]
    numbers = [[tuple(t for t in name if isinstance(t, int)) for name in each] for each in whole]
    readings: list[Sequence[Sequence[Tokens]]] = [
        whole,
        [_varying(each) for each in whole],
        numbers,
        [[name[-1:] for name in each] for each in numbers],
        [[name[:1] for name in each] for each in numbers],
    ]
    usable = [keys for keys in readings if all(len(set(each)) == len(each) for each in keys)]
    best = max(usable, key=_paired, default=None)
    if best and _paired(best):
        frames: dict[Hashable, int] = {}
        return [[frames.setdefault(key, len(frames)) for key in each] for each in best]
    if len({len(each) for each in names}) > 1:
        raise ReliefError(
            f"The views cannot be paired across cameras by name ({names[0][0]}, {names[1][0]}). "
            "Give those of one synchronised frame the same number, such as left03 and right03."
        )
    firsts = " with ".join(each[0] for each in names)
    progress.note(f"The names do not match, so views are paired in order: {firsts}, ...")
    return in_order


def camera_names(paths: Sequence[Sequence[Path]], folders: Sequence[Path | None]) -> list[str]:
    """The first that tells the cameras apart of: what their files are called, and their folders."""
    by_files = [
        folder.resolve().name if folder else _common_start(each)
        for each, folder in zip(paths, folders, strict=True)
    ]
    by_folders = [each[0].resolve().parent.name if each else "" for each in paths]
    for names in (by_files, by_folders):
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"camera{number}" for number in range(1, len(paths) + 1)]


def _tokens(name: str) -> Tokens:
    words = re.findall(r"\d{1,30}|[^\W\d_]+", unicodedata.normalize("NFC", name).casefold())
    return tuple(int(word) if word.isdecimal() else word for word in words)


def _varying(names: Sequence[Tokens]) -> list[Tokens]:
    """The names without the start and the end that they all share."""
    start, end = _shared(names), _shared([name[::-1] for name in names])
    return [name[start : len(name) - end] for name in names]


def _shared(names: Sequence[Sequence[Hashable]]) -> int:
    columns = list(zip(*names, strict=False))
    return next((n for n, column in enumerate(columns) if len(set(column)) > 1), len(columns))


def _paired(keys: Sequence[Sequence[Tokens]]) -> int:
    return sum(count - 1 for count in Counter(key for each in keys for key in each).values())


def _common_start(paths: Sequence[Path]) -> str:
    parts = [re.findall(r"\d+|[^\W\d_]+|.", path.stem) for path in paths]
    return "".join(parts[0][: _shared(parts)]).strip("_-. ") if parts else ""
